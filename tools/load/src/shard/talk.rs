//! A user's turn: the press, the answer, the speech and the release.

use std::time::Duration;

use floorplane_handset::amr::FRAME_TIME;
use floorplane_handset::{Instant, Notice, State};

use super::stamp::Stamp;
use super::{Presence, Seat, Shard, Timer, pause, pick};
use crate::provision::PREEMPTING;
use crate::sockets::Channel;
use crate::tally::{Count, Delay};

/// A handset that sees another take the floor stops repeating its request. Its user gives up after so long.
const PATIENCE: Duration = Duration::from_secs(3);
/// One who is to talk throughout, and has lost the floor or not got it, presses again after so long.
const PRESS_AGAIN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub(super) struct Turn {
    due: Instant,
    give_up: Instant,
    frames_left: u32,
    answered: bool,
    preempts: bool,
    /// Whether the time to its grant is the node's, and not that of the talkers before it.
    timed: bool,
    /// Its number in the call, from its first packet on.
    burst: Option<u32>,
    next_frame: Option<Instant>,
}

impl Seat {
    pub(super) fn is_idle(&self) -> bool {
        self.presence == Presence::Member && self.turn.is_none() && self.handset.state() == State::Listening
    }
}

impl Shard<'_> {
    pub(super) fn plan_first_press(&mut self, call: usize) {
        let (plan, schedule) = (self.calls[call].plan, self.setting.schedule);
        let begins = schedule.start + schedule.duration.mul_f64(plan.group.starts_at.0);
        match plan.group.presses_per_minute {
            Some(_) => self.plan_press(call, begins),
            None => self.set(begins + plan.ramp, Timer::Press(call)),
        }
    }

    fn plan_press(&mut self, call: usize, after: Instant) {
        let rate = self.calls[call].plan.group.presses_per_minute.unwrap_or_default().0;
        let due = pause(&mut self.calls[call].talk_dice, rate).map(|pause| after + pause);
        if let Some(due) = due.filter(|&due| due < self.end) {
            self.set(due, Timer::Press(call));
        }
    }

    pub(super) fn handle_press(&mut self, call: usize, due: Instant, now: Instant) {
        let plan = self.calls[call].plan;
        if plan.group.presses_per_minute.is_none() {
            let schedule = self.setting.schedule;
            let speech = (schedule.start + schedule.duration + plan.ramp).since(due);
            return self.press(plan.handsets().start, speech, false, due, now);
        }
        let burst = plan.group.burst();
        for _ in 0..plan.group.together() {
            // Thrown whoever is free, so that the seed alone decides what is asked of the node.
            let dice = &mut self.calls[call].talk_dice;
            let (throw, preempts) = (dice.u32(..), dice.f64() < plan.group.preempt_share());
            let speech = burst.0.0 + (burst.1.0 - burst.0.0).mul_f64(dice.f64());
            match pick(plan, throw, |seat| self.seats[seat].is_idle()) {
                Some(seat) => self.press(seat, speech, preempts, due, floorplane_runtime::now()),
                None => self.tally[Count::PressesSkipped] += 1,
            }
        }
        self.plan_press(call, due);
    }

    fn press(&mut self, seat: usize, speech: Duration, preempts: bool, due: Instant, now: Instant) {
        let call = self.seats[seat].call;
        self.seats[seat].turn = Some(Turn {
            due,
            give_up: now + PATIENCE,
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
        self.seats[seat].handset.press(now, if preempts { PREEMPTING } else { 0 });
        self.attend(seat, now, now);
    }

    pub(super) fn handle_alarm(&mut self, seat: usize, due: Instant, now: Instant) {
        let Seat { alarm, handset, turn, .. } = &mut self.seats[seat];
        if alarm.take_if(|alarm| *alarm == due).is_none() {
            return;
        }
        handset.handle_timeout(now);
        if handset.state() == State::Listening && turn.is_some_and(|turn| turn.give_up <= now) {
            handset.release(now);
            self.end_turn(seat);
        }
        self.attend(seat, now, now);
    }

    /// Takes the handset's output, after an input that reached this host at `arrived`.
    pub(super) fn attend(&mut self, seat: usize, arrived: Instant, now: Instant) {
        while let Some(notice) = self.seats[seat].handset.poll_notice() {
            self.handle_notice(seat, notice, arrived, now);
        }
        while let Some(message) = self.seats[seat].handset.poll_message() {
            self.send(seat, Channel::Floor, message.as_bytes());
        }
        let Seat { alarm, handset, turn, .. } = &mut self.seats[seat];
        let deadline = match handset.state() {
            State::Listening => turn.map(|turn| turn.give_up),
            State::Talking => None,
            _ => handset.deadline(),
        };
        if let Some(deadline) = deadline.filter(|&deadline| alarm.is_none_or(|alarm| deadline < alarm)) {
            *alarm = Some(deadline);
            self.set(deadline, Timer::Handset(seat));
        }
    }

    fn handle_notice(&mut self, seat: usize, notice: Notice, arrived: Instant, now: Instant) {
        let Seat { call, turn: Some(turn), .. } = &mut self.seats[seat] else { return };
        let (call, waited) = (*call, arrived.since(turn.due));
        let answer = match notice {
            Notice::Granted => Some(Count::Granted),
            Notice::Queued { .. } => Some(Count::Queued),
            Notice::Denied(_) => Some(Count::Denied),
            Notice::Revoked(_) | Notice::Cancelled | Notice::NoAnswer => None,
        };
        if let Some(answer) = answer.filter(|_| !turn.answered) {
            (turn.answered, turn.timed) = (true, turn.timed || notice == Notice::Granted);
            self.tally[answer] += 1;
            self.tally[Delay::Answer].record(waited);
        }
        match notice {
            Notice::Queued { .. } => {}
            Notice::Granted => {
                // A codec takes a frame's time to fill the first. After that the call's packets keep their phase.
                let grid = self.setting.schedule.start + self.calls[call].plan.phase;
                let first = grid + FRAME_TIME * (now.since(grid).div_duration_f64(FRAME_TIME) as u32 + 2);
                turn.next_frame = Some(first);
                if turn.timed {
                    self.time(call, [Delay::Access, Delay::EmergencyAccess], waited);
                }
                self.set(first, Timer::Frame(seat));
            }
            Notice::Revoked(_) => {
                self.tally[Count::Revoked] += 1;
                self.end_turn(seat);
            }
            Notice::Denied(_) | Notice::Cancelled | Notice::NoAnswer => self.end_turn(seat),
        }
    }

    pub(super) fn handle_frame(&mut self, seat: usize, due: Instant, now: Instant) {
        let (index, mark) = (self.seats[seat].call, self.call_mark(self.seats[seat].call));
        let (Seat { turn, handset, packetiser, .. }, call) = (&mut self.seats[seat], &mut self.calls[index]);
        let Some(turn) = turn.as_mut().filter(|turn| turn.next_frame == Some(due)) else { return };
        // One who talks throughout began a little late, and says all of it.
        let cut_short = due >= self.end && (self.interrupted || call.plan.group.presses_per_minute.is_some());
        if turn.frames_left == 0 || cut_short {
            handset.release(now);
            self.end_turn(seat);
            return self.attend(seat, now, now);
        }
        let first = turn.burst.is_none();
        call.bursts += u32::from(first);
        let burst = *turn.burst.get_or_insert(call.bursts);
        call.on_air = Some(burst);
        (turn.frames_left, turn.next_frame) = (turn.frames_left - 1, Some(due + FRAME_TIME));
        let stamp = Stamp { call: mark, serial: call.sent, talker: seat as u32, burst, due };
        let (packet, listeners) = (packetiser.packet(handset.audio_ssrc(), &stamp.frame(), first), call.members - 1);

        if self.send(seat, Channel::Media, &packet) {
            self.calls[index].sent += 1;
            self.seats[seat].ear.spoke();
            self.tally[Count::PacketsSent] += 1;
            self.count(index, [Count::Expected, Count::EmergencyExpected], listeners);
            let interval = self.interval_of(due);
            self.tally.copies.entry(interval).or_default().expected += listeners;
            (self.copies_missing, self.last_copy) = (self.copies_missing + listeners, now);
        }
        self.tally[Delay::Lateness].record(now.since(due));
        self.set(due + FRAME_TIME, Timer::Frame(seat));
    }

    fn end_turn(&mut self, seat: usize) {
        let Some(turn) = self.seats[seat].turn.take() else { return };
        let call = self.seats[seat].call;
        self.calls[call].on_air.take_if(|&mut burst| Some(burst) == turn.burst);
        self.calls[call].preempting -= u32::from(turn.preempts);
        self.unfinished -= 1;
        self.count(call, [Count::Unanswered, Count::EmergencyUnanswered], u64::from(!turn.answered));
        let again = floorplane_runtime::now() + PRESS_AGAIN;
        if self.calls[call].plan.group.presses_per_minute.is_none() && again < self.end {
            self.set(again, Timer::Press(call));
        }
    }

    /// For a run that ends with turns under way.
    pub(super) fn end_turns(&mut self) {
        (0..self.seats.len()).for_each(|seat| self.end_turn(seat));
    }
}
