//! Speech: from those who may send, to exactly those who should hear it, unchanged and in order.

use floorplane_engine::{FloorMode, Hears, Instant};
use floorplane_wire::RtpView;

use super::messages::knows_one_talker;
use super::{Oracle, Owed};
use crate::model::Model;
use crate::network::Packet;
use crate::user::tag_of;
use crate::{Verdict, Violation, require};

impl Oracle {
    pub(super) fn expect_media(
        &mut self,
        now: Instant,
        model: &Model,
        sender: usize,
        tag: (usize, u32),
        packet: &Packet,
    ) {
        let call = model.members[sender].call;
        let has_floor = self.floors[call].talkers.contains(&sender);
        if !(has_floor || (!model.has_floor_control(call) && model.may_talk(sender))) {
            return;
        }
        let burst = &mut self.members[sender].burst;
        (burst.last_heard, burst.first_heard) = (now, burst.first_heard.or(Some(now)));
        self.accepted.insert(tag, packet.bytes.clone());
        let listeners = model.present(call).filter(|&member| {
            let muted = model.members[member].config.participant.hold || self.members[member].media_stopped;
            member != sender && !muted && self.hears(model, member, sender)
        });
        let owed: Vec<_> = listeners
            .map(|member| Owed {
                member,
                bytes: packet.bytes.clone(),
                broadcast: false,
                optional: self.is_dormant(model, member),
            })
            .collect();
        self.owed.extend(owed);
        self.awaits_output = true;
    }

    /// In a dual floor the two talkers hear each other, and the rest whom they are set to.
    pub(super) fn hears(&self, model: &Model, listener: usize, talker: usize) -> bool {
        let talkers = &self.floors[model.members[listener].call].talkers;
        let dual =
            model.call_of(listener).mode == FloorMode::Dual && talkers.len() == 2 && !talkers.contains(&listener);
        match model.members[listener].config.participant.hears {
            Hears::Overridden if dual => talker == talkers[0],
            Hears::Overriding if dual => talker == talkers[1],
            _ => true,
        }
    }

    pub(super) fn check_media(&mut self, model: &Model, member: usize, packet: &Packet) -> Verdict {
        self.totals.media_copies += 1;
        let tag =
            tag_of(&RtpView::parse(&packet.bytes).map_err(|error| Violation(format!("media is damaged: {error}")))?);
        let sender = tag.0;
        require!(sender != member, "m{member} is sent its own media");
        self.totals.copies_abroad += u64::from(model.is_abroad(member));
        // Those that need not come by unicast may be stepped over, and no others.
        let stops =
            |owed: &Owed| owed.member == member && !owed.broadcast && (!owed.optional || owed.bytes == packet.bytes);
        let in_turn = self.owed.iter().position(stops).filter(|&next| self.owed[next].bytes == packet.bytes);
        let on_bearer_too =
            self.owed.iter().any(|owed| owed.member == member && owed.broadcast && owed.bytes == packet.bytes);
        let kept = self.members[member].joining
            && !model.call_of(member).buffer.is_zero()
            && self.accepted.get(&tag) == Some(&packet.bytes);
        match in_turn {
            Some(next) => drop(self.owed.remove(next)),
            None if kept => {}
            None => {
                require!(
                    on_bearer_too,
                    "m{member} is sent {tag:?}: from one without the floor, not for it, or out of order"
                );
                require!(
                    self.members[member].just_switched,
                    "m{member} is sent {tag:?} by its bearer and by unicast too"
                );
            }
        }
        let (seen, from) = (&self.members[member], &self.members[sender]);
        let talks = self.floors[model.members[member].call].talkers.contains(&member) || seen.just_talked;
        // A Floor Granted goes ahead of waiting media, so with a new one the old SSRC is forgotten here.
        let ssrc_is_known = model.members[sender].has_floor_port()
            && model.members[sender].session.is_none()
            && from.ssrc.is_some()
            && !from.just_granted
            && !knows_one_talker(model, member);
        // Its bearer may be ahead of its unicast, or behind.
        if self.is_kept_informed(model, member) && !talks && seen.bearers == 0 && !seen.just_switched {
            let announced = seen.told.talkers().any(|ssrc| !ssrc_is_known || Some(ssrc) == from.ssrc);
            require!(announced, "m{member} is sent {tag:?} without having been told that m{sender} talks");
        }
        Ok(())
    }

    pub(super) fn check_no_copy_is_missing(&mut self, model: &Model) -> Verdict {
        let in_call = |member: usize| model.members[member].is_present() && !self.members[member].turned_down;
        let missing = self.owed.drain(..).find(|owed| in_call(owed.member) && !owed.broadcast && !owed.optional);
        missing.map_or(Ok(()), |owed| Err(Violation(format!("m{} was not sent a talker's packet", owed.member))))
    }
}
