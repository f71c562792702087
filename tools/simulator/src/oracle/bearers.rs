//! Checks broadcasts. A packet may go only on a subchannel that was announced for its call and that no other call has.

use std::collections::BTreeMap;

use floorplane_engine::{CallKind, Channel, Event, EventKind};
use floorplane_wire::mcpt::{MessageType, MessageView};
use floorplane_wire::{RtpView, mcmc};

use super::Oracle;
use crate::bearers::place_of;
use crate::model::Model;
use crate::network::Packet;
use crate::user::tag_of;
use crate::{Verdict, Violation, require};

#[derive(Debug, Default)]
pub(super) struct Broadcasts {
    /// The call that holds each subchannel of each bearer, according to the events.
    holders: BTreeMap<(usize, usize), usize>,
    /// The subchannel of each call on each bearer according to Map and Unmap, and the last sequence number that was
    /// broadcast there.
    announced: BTreeMap<(usize, usize), (usize, Option<u16>)>,
}

fn index_in(name: &str) -> usize {
    name[1..].parse().expect("calls are named c0, c1, ..., and bearers b0, b1, ...")
}

impl Oracle {
    pub(crate) fn check_subchannels(&mut self, event: &Event) -> Verdict {
        let (Some((_, call)), Some(bearer)) = (&event.call, &event.subject) else { return Ok(()) };
        let call = index_in(call);
        match event.kind {
            EventKind::Mapped { subchannel } => {
                let holder = self.broadcasts.holders.insert((index_in(bearer), subchannel.into()), call);
                require!(holder.is_none(), "c{call} takes subchannel {subchannel} of {bearer} from {holder:?}");
            }
            EventKind::Unmapped { subchannel } => {
                let holder = self.broadcasts.holders.remove(&(index_in(bearer), subchannel.into()));
                require!(
                    holder == Some(call),
                    "c{call} gives up subchannel {subchannel} of {bearer}, which {holder:?} has"
                );
            }
            _ => {}
        }
        Ok(())
    }

    pub(crate) fn check_nothing_is_mapped(&self) -> Verdict {
        require!(
            self.broadcasts.holders.is_empty() && self.broadcasts.announced.is_empty(),
            "mappings outlive their calls: {:?}",
            self.broadcasts
        );
        Ok(())
    }

    /// Checks a broadcast packet, and returns the members who are listening for it.
    pub(crate) fn check_broadcast(&mut self, model: &Model, packet: &Packet) -> Result<Vec<usize>, Violation> {
        let (bearer, subchannel) = place_of(packet.remote);
        match mcmc::Message::parse(&packet.bytes) {
            Ok(mcmc::Message::MapGroupToBearer { group, subchannel, .. }) => {
                let (bearer, subchannel) = place_of(subchannel.media);
                let (known, _) =
                    *self.broadcasts.announced.entry((index_in(group), bearer)).or_insert((subchannel, None));
                require!(known == subchannel, "{group} changes its subchannel without Unmap");
                return Ok(Vec::new());
            }
            Ok(mcmc::Message::UnmapGroupToBearer { group }) => {
                self.broadcasts.announced.remove(&(index_in(group), bearer));
                return Ok(Vec::new());
            }
            _ => {}
        }
        let on_it = |&call: &usize| {
            model.homes[call] == packet.worker
                && self.broadcasts.announced.get(&(call, bearer)).is_some_and(|at| at.0 == subchannel)
        };
        let Some(call) = (0..model.calls.len()).find(on_it) else {
            return Err(Violation(format!("a packet goes to {}, which no Map has announced", packet.remote)));
        };
        // A member that has just switched counts as listening on both its old and its new bearer, as a real client
        // does.
        let listeners: Vec<_> =
            model.present(call).filter(|&member| self.members[member].bearers & 1 << bearer != 0).collect();
        match packet.port.channel {
            Channel::Media => self.check_broadcast_media(packet, &listeners)?,
            Channel::Floor => self.check_broadcast_message(model, (call, bearer), packet, &listeners)?,
        }
        Ok(listeners)
    }

    fn check_broadcast_media(&mut self, packet: &Packet, listeners: &[usize]) -> Verdict {
        let tag =
            tag_of(&RtpView::parse(&packet.bytes).map_err(|error| Violation(format!("media is damaged: {error}")))?);
        require!(self.accepted.get(&tag) == Some(&packet.bytes), "{tag:?} is broadcast, from one without the floor");
        for &member in listeners {
            // Take the latest match, because the network may have duplicated a packet from before the member began to
            // listen.
            if let Some(expected) = self
                .expected
                .iter_mut()
                .rfind(|expected| expected.member == member && !expected.broadcast && expected.bytes == packet.bytes)
            {
                expected.broadcast = true;
                self.totals.copies_by_bearer += 1;
            }
        }
        Ok(())
    }

    fn check_broadcast_message(
        &mut self,
        model: &Model,
        key: (usize, usize),
        packet: &Packet,
        listeners: &[usize],
    ) -> Verdict {
        let message = MessageView::parse_first(&packet.bytes)
            .map_err(|error| Violation(format!("a message is damaged: {error}")))?;
        let message_type = message.message_type();
        let for_all = matches!(message_type, MessageType::Taken | MessageType::Idle | MessageType::ReleaseMultiTalker);
        require!(for_all && !message.asks_ack(), "{message_type:?} is broadcast, or asks a whole cell for an ack");
        if model.calls[key.0].kind == CallKind::Relay {
            return Ok(());
        }
        if let (Some(sequence), Some((_, last))) = (message.sequence_number(), self.broadcasts.announced.get_mut(&key))
        {
            require!(
                last.replace(sequence).is_none_or(|last| sequence > last),
                "the sequence number {sequence} is broadcast late"
            );
        }
        for &member in listeners.iter().filter(|&&member| !model.members[member].config.participant.legacy) {
            let is_queued =
                self.floors[key.0].queue.iter().any(|queued| queued.0 == member) && !self.members[member].just_queued;
            require!(
                message_type != MessageType::Idle || !is_queued,
                "Floor Idle is broadcast while m{member} is queued"
            );
            self.members[member].tell(&message);
        }
        Ok(())
    }
}
