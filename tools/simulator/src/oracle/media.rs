//! Checks speech. It must come from members who may send, and reach exactly those who should hear it, unchanged and in
//! order.

use floorplane_engine::{FloorMode, Hears, Instant};
use floorplane_wire::RtpView;

use super::messages::knows_one_talker;
use super::{ExpectedCopy, Oracle};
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
        self.members[sender].sent_ssrcs.extend(RtpView::parse(&packet.bytes).map(|rtp| rtp.ssrc()));
        let has_floor = self.floors[call].talkers.contains(&sender);
        if !(has_floor || (!model.has_floor_control(call) && model.may_talk(sender))) {
            return;
        }
        let burst = &mut self.members[sender].burst;
        burst.last_heard = now;
        burst.first_heard = burst.first_heard.or(Some(now));
        self.accepted.insert(tag, packet.bytes.clone());
        let listeners = model.present(call).filter(|&member| {
            let muted = model.members[member].config.participant.hold || self.members[member].media_stopped;
            member != sender && !muted && self.hears(model, member, sender)
        });
        let expected: Vec<_> = listeners
            .map(|member| ExpectedCopy {
                member,
                bytes: packet.bytes.clone(),
                broadcast: false,
                optional: self.is_outside_call(model, member),
            })
            .collect();
        self.expected.extend(expected);
        self.awaits_output = true;
    }

    /// In a dual floor the two talkers hear each other, and everyone else hears the talkers that their setting names.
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
        let rtp = RtpView::parse(&packet.bytes).map_err(|error| Violation(format!("media is damaged: {error}")))?;
        let tag = tag_of(&rtp);
        let sender = tag.0;
        require!(sender != member, "m{member} is sent its own media");
        self.totals.remote_copies += u64::from(model.is_remote(member));
        // A copy may be skipped only if it did not have to come by unicast.
        let stops = |expected: &ExpectedCopy| {
            expected.member == member && !expected.broadcast && (!expected.optional || expected.bytes == packet.bytes)
        };
        let in_turn = self.expected.iter().position(stops).filter(|&next| self.expected[next].bytes == packet.bytes);
        let on_bearer_too = self
            .expected
            .iter()
            .any(|expected| expected.member == member && expected.broadcast && expected.bytes == packet.bytes);
        let kept = self.members[member].joining
            && !model.call_of(member).buffer.is_zero()
            && self.accepted.get(&tag) == Some(&packet.bytes);
        match in_turn {
            Some(next) => drop(self.expected.remove(next)),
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
        let seen = &self.members[member];
        let from = &self.members[sender];
        let talks = self.floors[model.members[member].call].talkers.contains(&member) || seen.just_talked;
        // A Floor Granted overtakes waiting media, so just after a new grant the SSRC of that media is no longer known
        // here.
        let ssrc_is_known = model.members[sender].has_floor_port()
            && model.members[sender].session.is_none()
            && from.ssrc.is_some()
            && !from.just_granted
            && !knows_one_talker(model, member);
        // A listener on a bearer is not checked, because its broadcasts may be ahead of its unicast or behind it.
        if self.is_kept_informed(model, member) && !talks && seen.bearers == 0 && !seen.just_switched {
            // A talker is not renamed to an SSRC that another talker has, and buffered speech has one Floor Taken.
            let may_differ = kept || seen.told.talkers().count() > 1 || model.call_of(member).mode == FloorMode::Dual;
            let is_right = |ssrc| ssrc == rtp.ssrc() || (may_differ && from.has_ssrc(ssrc));
            let announced = seen.told.talkers().any(|ssrc| !ssrc_is_known || is_right(ssrc));
            require!(announced, "m{member} is sent {tag:?} without having been told that m{sender} talks");
        }
        Ok(())
    }

    pub(super) fn check_no_copy_is_missing(&mut self, model: &Model) -> Verdict {
        let in_call = |member: usize| model.members[member].is_present() && !self.members[member].turned_down;
        let missing = self
            .expected
            .drain(..)
            .find(|expected| in_call(expected.member) && !expected.broadcast && !expected.optional);
        missing
            .map_or(Ok(()), |expected| Err(Violation(format!("m{} was not sent a talker's packet", expected.member))))
    }
}
