//! Members joining, changing and leaving (§6.3.5.2.2, §6.3.5.8.2).

use floorplane_wire::mcpt::Location;

use super::request::{Origin, Request};
use super::{Call, Context, Joiner, Member, reserve};
use crate::{Class, DequeueReason, EndReason, FloorMode, Instant, LegId, Modes, Participant, Ptt};

impl Call {
    pub(crate) fn join(&mut self, cx: &mut Context<'_>, leg: LegId, mut joiner: Joiner, request_floor: bool) {
        self.touch(cx.now);
        let location = joiner.location.take();
        let request_floor = request_floor || self.invited_requests.contains(&leg);
        self.invited_requests.retain(|&invited| invited != leg);
        // If the new member is a relay's server, its Message Sequence Numbers are unrelated to those of the previous
        // one.
        self.relayed_sequence = None;
        self.dispatchers += u32::from(joiner.participant.dispatcher);
        self.legacy_members += u32::from(joiner.participant.legacy);
        self.stream.change_member(None, Some(&joiner.participant));
        self.phones.set(leg, joiner.participant.ptt);
        self.set_modes(leg, joiner.modes);
        self.members.insert(leg, Box::new(Member::new(joiner)));
        self.add_server(cx.now, leg);
        self.reserve();
        if self.restoring {
            return self.follow_quietly();
        }
        let request_floor = request_floor && !self.is_downstream(leg);
        if self.is_upstream(leg) {
            self.follow(cx);
        }

        let grants = self.grants;
        if !self.is_alone()
            && let Some(held) = self.held_request.take()
        {
            self.request(cx, *held);
        }
        self.start_ambient(cx);
        let mut own_request = request_floor.then(|| self.request_of_joiner(cx.now, leg, location.as_deref()));
        if self.talkers.is_empty()
            && !self.buffer.has_speech()
            && let Some(request) = own_request.take()
        {
            self.request(cx, request);
        }
        // The joiner needs the floor state unless a grant has just announced it to everyone. A held request must not be
        // answered with Floor Idle either.
        if self.grants == grants && self.held_request.is_none() && !self.is_upstream(leg) {
            self.send_late_entry(cx, leg);
        }
        if !self.is_alone() {
            self.buffer.answered(cx.now);
        }
        if let Some(request) = own_request {
            self.request(cx, request);
        }
    }

    fn request_of_joiner(&self, now: Instant, leg: LegId, location: Option<&[u8]>) -> Request {
        let mut request = Request::implicit(now, leg, Origin::Join);
        request.set_location(location.and_then(Location::parse));
        let class_of_call = self.class_of_urgency();
        // A user who is in an emergency may pre-empt on joining, even though the group's emergency call had already
        // begun.
        if class_of_call == Class::Emergency && self.rank(&request).class == Class::Emergency {
            request.origin = Origin::Upgrade;
        }
        // An emergency call is set up for its first member, so that member's request inherits the call's class.
        if self.members.len() == 1 {
            request.upgraded_to = class_of_call;
        }
        request
    }

    /// Changes a member. `moved` says that its floor messages now go to a new address.
    pub(crate) fn update(
        &mut self,
        cx: &mut Context<'_>,
        leg: LegId,
        joiner: Joiner,
        moved: bool,
        request_floor: bool,
    ) {
        self.touch(cx.now);
        let Some(member) = self.members.get_mut(&leg) else { return };
        let role = |participant: &Participant| (participant.upstream, participant.downstream);
        if role(&member.participant) != role(&joiner.participant) {
            self.leave(cx, leg);
            return self.join(cx, leg, joiner, request_floor);
        }
        let old = std::mem::replace(&mut member.participant, joiner.participant);
        member.name = joiner.name;
        member.has_floor_port = joiner.has_floor_port;
        let new = &member.participant;
        member.ignores_granted_ssrc &= new.ssrc == old.ssrc;
        self.stream.change_member(Some(&old), Some(new));
        self.phones.set(leg, new.ptt);
        self.dispatchers = self.dispatchers + u32::from(new.dispatcher) - u32::from(old.dispatcher);
        self.legacy_members = self.legacy_members + u32::from(new.legacy) - u32::from(old.legacy);
        let hears_another = new.hears != old.hears && self.config.mode == FloorMode::Dual && self.talkers.len() > 1;
        let left_bearer = old.bearer.is_some() && (new.bearer != old.bearer || (old.bearer_key && !new.bearer_key));
        let is_recoded = new.format.encoding() != old.format.encoding() || new.one_stream != old.one_stream;
        let has_changed = *new != old;
        self.set_modes(leg, joiner.modes);
        if self.restoring {
            return;
        }
        if has_changed {
            self.reserve_for_stream();
            self.apply_rights(cx);
        }
        // With another codec, a listener may get the talkers under another SSRC.
        let hears_another_ssrc = is_recoded && self.talkers.iter().any(|talker| talker.leg() != leg);
        if moved || hears_another || hears_another_ssrc || left_bearer {
            self.bring_up_to_date(cx, leg, false);
        }
        if request_floor && !self.is_downstream(leg) {
            let mut request = Request::implicit(cx.now, leg, Origin::Upgrade);
            request.upgraded_to = self.class_of_urgency();
            request.set_location(joiner.location.as_deref().and_then(Location::parse));
            self.request(cx, request);
        }
    }

    /// Notes a leg that has no address yet or no longer has one. It is not a member, and its implicit request waits
    /// until it is.
    pub(crate) fn invite(&mut self, cx: &mut Context<'_>, leg: LegId, request_floor: bool) {
        self.leave(cx, leg);
        if request_floor && !self.invited_requests.contains(&leg) {
            self.invited_requests.push(leg);
        }
    }

    /// Forgets a leg that has been removed, whether it was a member or only invited.
    pub(crate) fn forget(&mut self, cx: &mut Context<'_>, leg: LegId) {
        self.invited_requests.retain(|&invited| invited != leg);
        self.leave(cx, leg);
    }

    fn leave(&mut self, cx: &mut Context<'_>, leg: LegId) {
        self.touch(cx.now);
        if !self.members.contains_key(&leg) {
            return;
        }
        self.held_request.take_if(|held| held.leg == leg);
        self.clear_unpermitted(leg);
        if self.is_upstream(leg) {
            self.decide_locally(cx);
        }
        while let Some(party) = self.last_waiting(|request| request.leg == leg) {
            self.dequeue(cx, party, DequeueReason::Left, None);
        }
        while let Some(index) = self.talkers.iter().position(|talker| talker.leg() == leg) {
            self.end_burst(cx, index, EndReason::Left);
        }
        self.remove_server(leg);
        if !self.config.arbitrates() {
            self.end_recording(cx, (Some(leg), None), EndReason::Left);
        }
        self.buffer.forget(leg);
        self.recent.forget(leg);
        self.phones.set(leg, Ptt::Api);
        let member = self.members.remove(&leg).expect("it was a member a moment ago");
        self.stream.change_member(Some(&member.participant), None);
        self.set_modes(leg, Modes::ALL);
        self.dispatchers -= u32::from(member.participant.dispatcher);
        self.legacy_members -= u32::from(member.participant.legacy);
        if member.participant.upstream {
            self.promote_upstream(cx);
        }
        if !self.restoring {
            self.settle(cx);
        }
    }

    /// Repeats the messages that a member has missed because they went to another address. A member that is `asking`
    /// for the floor is about to get an answer, so it is told only about other talkers.
    pub(crate) fn bring_up_to_date(&mut self, cx: &mut Context<'_>, leg: LegId, asking: bool) {
        // The member may have been sending without permission only because it never got the floor messages.
        self.clear_unpermitted(leg);
        self.relayed_sequence = None;
        if !self.config.arbitrates() {
            return;
        }
        if self.is_upstream(leg) {
            return self.request_upstream_state();
        }
        match self.talker_index(leg) {
            Some(index) => {
                self.send_other_talkers(cx, leg);
                if !asking && !self.talkers[index].is_revoked() {
                    self.send_granted(cx, index, None);
                }
            }
            None if asking && self.talkers.is_empty() => {}
            // Floor Idle would take the client out of the queue.
            None if self.held_as_queued().is_some() => {}
            None => {
                self.send_floor_state(cx, leg);
                if let Some(index) = self.queue_index(leg).filter(|_| !asking) {
                    self.send_queue_position(cx, index);
                }
                self.forward_position_request(cx, leg.into());
            }
        }
    }

    /// Sends a new member any buffered speech and the state of the floor.
    fn send_late_entry(&mut self, cx: &mut Context<'_>, leg: LegId) {
        if !self.replay_buffer(cx, leg) && self.config.arbitrates() {
            self.send_floor_state(cx, leg);
        }
        if self.members.len() == 1
            && let Some(idle) = &mut self.idle
        {
            idle.announced(cx.now, &self.config.timers);
        }
    }

    /// Reserves all the memory that packets can make the call need, so that handling a packet never allocates.
    pub(super) fn reserve(&mut self) {
        let members = self.members.len();
        let parties = if self.has_downstream() { usize::MAX } else { members };
        let talkers = self.config.talker_limit().min(parties);
        reserve(&mut self.talkers, talkers);
        self.recent.reserve(members);
        // A party waits only while another talks, so at least one party is not in the queue.
        let waiting = self.queue_limit().min(parties.saturating_sub(1));
        reserve(&mut self.queue, waiting);
        // The room doubles, so that a large call does not copy it at each join.
        self.unpermitted_senders.reserve_exact(members.next_power_of_two() - self.unpermitted_senders.len());
        self.reserve_for_tree();
        self.reserve_for_stream();
    }
}
