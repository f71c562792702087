//! A user's attempt to talk: the press, the answer, the speech and the release.

use std::time::Duration;

use floorplane_handset::amr::FRAME_TIME;
use floorplane_handset::{Instant, Notice, State};

use super::stamp::Stamp;
use super::{Presence, Shard, Slot, Timer, pick, random_gap};
use crate::provision::PREEMPTING;
use crate::sockets::Channel;
use crate::tally::{Count, Delay};

/// A user gives up after this long without an answer. The handset's own timer is not enough, because a handset stops
/// repeating its request when it sees another member take the floor.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
/// A member who should talk throughout the run, but has lost the floor or was denied it, presses again after this long.
const PRESS_AGAIN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub(super) struct Attempt {
    due: Instant,
    give_up: Instant,
    frames_left: u32,
    answered: bool,
    preempts: bool,
    /// Whether to record the time until the grant. That is false if the time depends on earlier talkers, and not only
    /// on the node.
    timed: bool,
    /// The burst's number within the call. It is assigned with the first packet.
    burst: Option<u32>,
    next_frame: Option<Instant>,
}

impl Slot {
    pub(super) fn is_idle(&self) -> bool {
        self.presence == Presence::Member && self.attempt.is_none() && self.handset.state() == State::Listening
    }
}

impl Shard<'_> {
    pub(super) fn plan_first_press(&mut self, call: usize) {
        let plan = self.calls[call].plan;
        let schedule = self.input.schedule;
        let begins = schedule.start + schedule.duration.mul_f64(plan.group.starts_at.0);
        match plan.group.presses_per_minute {
            Some(_) => self.plan_press(call, begins),
            None => self.set(begins + plan.ramp, Timer::Press(call)),
        }
    }

    fn plan_press(&mut self, call: usize, after: Instant) {
        let rate = self.calls[call].plan.group.presses_per_minute.unwrap_or_default().0;
        let due = random_gap(&mut self.calls[call].talk_rng, rate).map(|random_gap| after + random_gap);
        if let Some(due) = due.filter(|&due| due < self.end) {
            self.set(due, Timer::Press(call));
        }
    }

    pub(super) fn handle_press(&mut self, call: usize, due: Instant, now: Instant) {
        let plan = self.calls[call].plan;
        if plan.group.presses_per_minute.is_none() {
            let schedule = self.input.schedule;
            let speech = (schedule.start + schedule.duration + plan.ramp).since(due);
            return self.press(plan.steady_talker(), speech, false, due, now);
        }
        let burst = plan.group.burst();
        for _ in 0..plan.group.together() {
            // Draw the numbers even if no member is free, so that the node's behaviour does not change the later draws.
            let rng = &mut self.calls[call].talk_rng;
            let draw = rng.u32(..);
            let preempts = rng.f64() < plan.group.preempt_share();
            let speech = burst.0.0 + (burst.1.0 - burst.0.0).mul_f64(rng.f64());
            match pick(plan, draw, |slot| self.slots[slot].is_idle()) {
                Some(slot) => self.press(slot, speech, preempts, due, floorplane_runtime::now()),
                None => self.tally[Count::PressesSkipped] += 1,
            }
        }
        self.plan_press(call, due);
    }

    fn press(&mut self, slot: usize, speech: Duration, preempts: bool, due: Instant, now: Instant) {
        let call = self.slots[slot].call;
        self.slots[slot].attempt = Some(Attempt {
            due,
            give_up: now + ANSWER_TIMEOUT,
            frames_left: (speech.div_duration_f64(FRAME_TIME).round() as u32).max(1),
            answered: false,
            preempts,
            timed: preempts && self.calls[call].preempting == 0,
            burst: None,
            next_frame: None,
        });
        self.calls[call].preempting += u32::from(preempts);
        self.unfinished += 1;
        self.count(call, [Count::Requests, Count::EmergencyRequests], 1);
        self.tally[Delay::Lateness].record(now.since(due));
        self.slots[slot].handset.press(now, if preempts { PREEMPTING } else { 0 });
        self.poll_handset(slot, now, now);
    }

    pub(super) fn handle_handset_timer(&mut self, slot: usize, due: Instant, now: Instant) {
        let Slot { timer_due, handset, attempt, .. } = &mut self.slots[slot];
        if timer_due.take_if(|timer_due| *timer_due == due).is_none() {
            return;
        }
        handset.handle_timeout(now);
        if handset.state() == State::Listening && attempt.is_some_and(|attempt| attempt.give_up <= now) {
            handset.release(now);
            self.end_attempt(slot);
        }
        self.poll_handset(slot, now, now);
    }

    /// Handles a handset's notices, sends its messages and sets its timer, after an input that arrived at `arrived`.
    pub(super) fn poll_handset(&mut self, slot: usize, arrived: Instant, now: Instant) {
        while let Some(notice) = self.slots[slot].handset.poll_notice() {
            self.handle_notice(slot, notice, arrived, now);
        }
        while let Some(message) = self.slots[slot].handset.poll_message() {
            self.send(slot, Channel::Floor, message.as_bytes());
        }
        let Slot { timer_due, handset, attempt, .. } = &mut self.slots[slot];
        let deadline = match handset.state() {
            State::Listening => attempt.map(|attempt| attempt.give_up),
            State::Talking => None,
            _ => handset.deadline(),
        };
        if let Some(deadline) = deadline.filter(|&deadline| timer_due.is_none_or(|timer_due| deadline < timer_due)) {
            *timer_due = Some(deadline);
            self.set(deadline, Timer::Handset(slot));
        }
    }

    fn handle_notice(&mut self, slot: usize, notice: Notice, arrived: Instant, now: Instant) {
        let Slot { call, attempt: Some(attempt), .. } = &mut self.slots[slot] else { return };
        let call = *call;
        let waited = arrived.since(attempt.due);
        let answer = match notice {
            Notice::Granted => Some(Count::Granted),
            Notice::Queued { .. } => Some(Count::Queued),
            Notice::Denied(_) => Some(Count::Denied),
            Notice::Revoked(_) | Notice::Cancelled | Notice::NoAnswer => None,
        };
        if let Some(answer) = answer.filter(|_| !attempt.answered) {
            attempt.answered = true;
            attempt.timed |= notice == Notice::Granted;
            self.tally[answer] += 1;
            self.tally[Delay::Answer].record(waited);
        }
        match notice {
            Notice::Queued { .. } => {}
            Notice::Granted => {
                // The first packet comes at least 20 ms after the grant, as from a real codec, and is aligned to the
                // call's phase.
                let grid = self.input.schedule.start + self.calls[call].plan.phase;
                let first = grid + FRAME_TIME * (now.since(grid).div_duration_f64(FRAME_TIME) as u32 + 2);
                attempt.next_frame = Some(first);
                if attempt.timed {
                    self.record_delay(call, [Delay::Access, Delay::EmergencyAccess], waited);
                }
                self.set(first, Timer::Frame(slot));
            }
            Notice::Revoked(_) => {
                self.tally[Count::Revoked] += 1;
                self.end_attempt(slot);
            }
            Notice::Denied(_) | Notice::Cancelled | Notice::NoAnswer => self.end_attempt(slot),
        }
    }

    pub(super) fn handle_frame(&mut self, slot: usize, due: Instant, now: Instant) {
        let index = self.slots[slot].call;
        let tag = self.call_tag(index);
        let Slot { attempt, handset, packetiser, .. } = &mut self.slots[slot];
        let call = &mut self.calls[index];
        let Some(attempt) = attempt.as_mut().filter(|attempt| attempt.next_frame == Some(due)) else { return };
        // A member who talks throughout began a little late, and continues past the end to send the whole duration.
        let cut_short = due >= self.end && (self.interrupted || call.plan.group.presses_per_minute.is_some());
        if attempt.frames_left == 0 || cut_short {
            handset.release(now);
            self.end_attempt(slot);
            return self.poll_handset(slot, now, now);
        }
        let first = attempt.burst.is_none();
        call.bursts += u32::from(first);
        let burst = *attempt.burst.get_or_insert(call.bursts);
        call.current_burst = Some(burst);
        attempt.frames_left -= 1;
        attempt.next_frame = Some(due + FRAME_TIME);
        let stamp = Stamp { call: tag, serial: call.sent, talker: slot as u32, burst, due };
        let packet = packetiser.packet(handset.audio_ssrc(), &stamp.frame(), first);
        let listeners = call.members - 1;

        if self.send(slot, Channel::Media, &packet) {
            self.calls[index].sent += 1;
            self.slots[slot].reception.note_sent();
            self.tally[Count::PacketsSent] += 1;
            self.count(index, [Count::Expected, Count::EmergencyExpected], listeners);
            let interval = self.interval_of(due);
            self.tally.copies.entry(interval).or_default().expected += listeners;
            self.copies_missing += listeners;
            self.last_copy = now;
        }
        self.tally[Delay::Lateness].record(now.since(due));
        self.set(due + FRAME_TIME, Timer::Frame(slot));
    }

    fn end_attempt(&mut self, slot: usize) {
        let Some(attempt) = self.slots[slot].attempt.take() else { return };
        let call = self.slots[slot].call;
        self.calls[call].current_burst.take_if(|&mut burst| Some(burst) == attempt.burst);
        self.calls[call].preempting -= u32::from(attempt.preempts);
        self.unfinished -= 1;
        self.count(call, [Count::Unanswered, Count::EmergencyUnanswered], u64::from(!attempt.answered));
        let again = floorplane_runtime::now() + PRESS_AGAIN;
        if self.calls[call].plan.group.presses_per_minute.is_none() && again < self.end {
            self.set(again, Timer::Press(call));
        }
    }

    /// Ends the attempts that are still in progress when the run ends.
    pub(super) fn end_attempts(&mut self) {
        (0..self.slots.len()).for_each(|slot| self.end_attempt(slot));
    }
}
