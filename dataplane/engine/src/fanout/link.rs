//! A link is a member that is another call on this node. It has no leg. Packets for it become worker messages to the
//! other call's home worker, where they arrive as input from the member with the same id.
//!
//! That is so even if both calls are on one worker, which keeps one call's decisions from running inside another's.
//! Like a network, a link may lose messages. It drops them when a queue is full, so that two workers never wait for
//! each other.

use super::job::Target;
use super::{Coded, Fanout, Job, Payload};
use crate::worker_message::{MessageBody, Outbound};
use crate::{CallId, Direction, Encoding, LegId, Listeners, WorkerId};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Link {
    pub(crate) leg: LegId,
    pub(crate) call: CallId,
    pub(crate) home: WorkerId,
}

/// A call's links. The list is boxed in its group, because few calls have any.
#[derive(Debug, Default)]
pub(super) struct Links(Vec<Link>);

impl Fanout {
    pub(crate) fn put_link(&mut self, call: CallId, link: Link) {
        self.remove_link(call, link.leg);
        if let Some(group) = self.groups.get_mut(call) {
            group.links.get_or_insert_default().0.push(link);
        }
    }

    pub(crate) fn remove_link(&mut self, call: CallId, leg: LegId) {
        let Some(group) = self.groups.get_mut(call) else { return };
        group.links.take_if(|links| {
            links.0.retain(|link| link.leg != leg);
            links.0.is_empty()
        });
    }
}

impl Links {
    /// Passes a job's packet to each link in its audience. Returns how many were dropped for lack of room.
    pub(super) fn pass(&self, job: &Job, outbound: &mut Outbound) -> u64 {
        let format = match job.payload {
            Payload::Messages(_) => None,
            Payload::Rtp(format) => Some(format),
            // A link gets the same packets as a leg that has negotiated AMR-WB.
            Payload::Coded(
                format,
                Coded::Source(Some(Encoding::AmrWb)) | Coded::Stream,
                Listeners::All | Listeners::Others,
            ) if format.encoding() == Some(Encoding::AmrWb) => Some(format),
            Payload::Coded(..) | Payload::Report | Payload::OwnReport | Payload::Unread(_) => return 0,
        };
        let mut dropped = 0;
        for link in self.0.iter().filter(|link| job.reaches_link(link.leg)) {
            let has_room = match format {
                Some(_) => outbound.admits_media(Direction::ToCall, job.priority),
                None => outbound.admits_message(Direction::ToCall, job.priority),
            };
            if has_room {
                let bytes = job.bytes.clone();
                let received = job.waiting_since();
                outbound.push(link.home, link.call, MessageBody::Linked { leg: link.leg, format, bytes, received });
            }
            dropped += u64::from(!has_room);
        }
        dropped
    }
}

impl Job {
    fn reaches_link(&self, link: LegId) -> bool {
        match &self.target {
            Target::Leg(leg) => *leg == link,
            Target::Audience { audience, exclusions } => audience.includes_link(link) && !exclusions.has_leg(link),
            Target::Address(_) | Target::ReplayBatch(_) | Target::Early(_) => false,
        }
    }
}
