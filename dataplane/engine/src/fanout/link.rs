//! A member that is another call on this node. It has no leg: what is for it crosses to that call's home worker, as
//! input from the member with the same id there.
//!
//! That is so on one worker too, which keeps one call's decisions from running inside another's. A link may lose
//! messages as a network does, so where queues are full it drops them, and two workers never wait for each other.

use super::job::Target;
use super::{Coded, Fanout, Job, Payload};
use crate::crossing::{Cargo, Outbound};
use crate::{CallId, Direction, Encoding, LegId, WorkerId};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Link {
    pub(crate) leg: LegId,
    pub(crate) call: CallId,
    pub(crate) home: WorkerId,
}

/// Behind one pointer, since few calls have any.
#[derive(Debug, Default)]
pub(super) struct Links(Vec<Link>);

impl Fanout {
    pub(crate) fn put_link(&mut self, call: CallId, link: Link) {
        self.remove_link(call, link.leg);
        self.groups.get_mut(call).into_iter().for_each(|group| group.links.get_or_insert_default().0.push(link));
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
    /// Gives a job to each link that it is for. Returns how many had no room.
    pub(super) fn pass(&self, job: &Job, outbound: &mut Outbound) -> u64 {
        let format = match job.payload {
            Payload::Messages => None,
            Payload::Rtp(format) => Some(format),
            // As to a leg that has agreed on AMR-WB.
            Payload::Coded(format, Coded::Source(Some(Encoding::AmrWb)) | Coded::Stream)
                if format.encoding() == Some(Encoding::AmrWb) =>
            {
                Some(format)
            }
            Payload::Coded(..) | Payload::Report => return 0,
        };
        let mut dropped = 0;
        for link in self.0.iter().filter(|link| job.reaches_link(link.leg)) {
            let has_room = match format {
                Some(_) => outbound.admits_media(Direction::ToCall, job.priority),
                None => outbound.admits_message(Direction::ToCall, job.priority),
            };
            if has_room {
                let (bytes, received) = (job.bytes.clone(), job.waiting_since());
                outbound.push(link.home, link.call, Cargo::Linked { leg: link.leg, format, bytes, received });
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
            Target::Address(_) | Target::Train(_) | Target::Early(_) => false,
        }
    }
}
