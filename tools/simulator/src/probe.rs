//! The last parts of a run: healing the network, probing the floor, and removing everything.

use std::time::Duration;

use floorplane_engine::{CallKind, CallRelease, SessionStatus};
use floorplane_handset::{Notice, State};
use floorplane_model::{Action, Key};

use crate::network::MAX_DELAY;
use crate::oracle::Input;
use crate::world::World;
use crate::{Totals, Verdict, Violation, require};

/// Enough time for a full queue of users who each talk as long as they can, or who are granted and stay silent.
const TIME_TO_REST: Duration = Duration::from_secs(120);
/// Longer than a silent NAT port is kept, and longer than any of a client's timers.
const LONG_SILENCE: Duration = Duration::from_secs(31);
/// Enough for a round trip over the healed network and between workers.
const ROUND_TRIP: Duration = Duration::from_millis(80);

impl World<'_> {
    /// Heals the network. With nobody pressing any more, the node and every handset must come to rest by themselves.
    pub(crate) fn heal(&mut self) -> Verdict {
        self.trace(format_args!("the network heals"));
        self.network.heal();
        for user in &mut self.users {
            user.out_of_coverage_until = self.now;
            user.sends_until = self.now;
        }
        self.run_for(MAX_DELAY)?;
        // An Acknowledge does not say what it answers, so a delayed one can hide the loss of a Connect. Such clients
        // are put in their calls here.
        self.users.iter_mut().for_each(|user| user.in_call = true);
        // This is done twice, because a wrongly learned NAT port is replaced only after a long silence.
        for _ in 0..2 {
            for member in self.handsets() {
                self.users[member].keep_alive();
                self.run_user(member);
            }
            self.run_to_rest()?;
        }
        // An ambient talker keeps the floor however long it is silent, so the controller must end its burst.
        for member in (0..self.model.calls.len()).flat_map(|call| self.model.present(call)).collect::<Vec<_>>() {
            if self.model.call_of(member).kind == CallKind::Ambient {
                self.act(member, Action::Release, None)?;
            }
        }
        self.run_for(ROUND_TRIP)?;
        self.require_rest()
    }

    pub(crate) fn probe(&mut self) -> Verdict {
        let handsets = self.handsets();
        let talker = handsets.iter().copied().filter(|&member| self.model.may_talk(member)).collect::<Vec<_>>();
        if !talker.is_empty() {
            let talker = self.rng.pick(&talker);
            self.probe_agreement(talker, &handsets)?;
        }

        self.trace(format_args!("everyone presses at once"));
        for &member in &handsets {
            let priority = self.rng.range(0..4) as u8;
            self.users[member].press(self.now, priority, Duration::from_millis(100));
            self.run_user(member);
        }
        self.run_to_rest()?;
        for member in handsets {
            let notices = &self.users[member].notices;
            let decided =
                notices.iter().any(|notice| matches!(notice, Notice::Granted | Notice::Denied(_) | Notice::Cancelled));
            require!(
                decided && !notices.contains(&Notice::NoAnswer),
                "m{member}'s request had no outcome: {notices:?}"
            );
        }
        self.require_rest()
    }

    /// Removes everything, and checks that no state is left behind.
    pub(crate) fn tear_down(mut self) -> Result<Totals, Violation> {
        for member in 0..self.users.len() {
            if !self.model.members[member].left {
                self.leave(member, CallRelease::Disconnect { cause: None })?;
            }
        }
        self.run_for(MAX_DELAY)?;
        for session in self.control.placements.sessions.values() {
            let engine = self.node.workers[session.worker].engine();
            let status = engine.leg(session.id).and_then(|status| status.session);
            require!(status == Some(SessionStatus::Idle), "a session with no call is {status:?}");
        }
        for key in self.control.state.keys().into_iter().filter(|key| *key != Key::Node) {
            let commands = self.control.delete(self.now, key, CallRelease::Silent);
            self.node.apply(self.now, commands);
        }
        require!(self.control.state.blocks_in_use().0 == 0, "a port block is left in use");
        self.node.take_events().iter().try_for_each(|event| self.oracle.check_subchannels(event))?;
        self.send_waiting()?;
        self.oracle.check_nothing_is_mapped()?;
        for engine in self.node.engines() {
            let left = (engine.size(), engine.next_deadline(), engine.is_idle());
            require!(left == ((0, 0), None, true), "state is left behind: {left:?}");
        }
        Ok(self.oracle.totals)
    }

    fn run_to_rest(&mut self) -> Verdict {
        let give_up = self.now + TIME_TO_REST;
        loop {
            self.run_for(LONG_SILENCE)?;
            let floors_idle =
                (0..self.model.calls.len()).all(|call| self.node.floor(call, &self.model).talkers.is_empty());
            let present = (0..self.users.len()).filter(|&member| self.model.members[member].is_present());
            if self.now >= give_up
                || (floors_idle && present.into_iter().all(|member| self.users[member].deadline().is_none()))
            {
                return Ok(());
            }
        }
    }

    fn probe_agreement(&mut self, talker: usize, handsets: &[usize]) -> Verdict {
        self.trace(format_args!("m{talker} talks alone"));
        self.users[talker].press(self.now, 0, 2 * ROUND_TRIP);
        self.run_user(talker);
        self.run_for(ROUND_TRIP)?;
        let call = self.model.members[talker].call;
        let state = self.users[talker].handset.state();
        let ssrc = self.users[talker].handset.audio_ssrc();
        require!(state == State::Talking, "m{talker} asked for an idle floor, and is {state:?}");
        for &member in handsets.iter().filter(|&&member| member != talker && self.model.members[member].call == call) {
            let shown: Vec<_> = self.users[member].handset.talkers().collect();
            require!(shown == [ssrc], "m{member} shows {shown:?} while m{talker} talks with {ssrc:?}");
        }
        self.run_for(Duration::from_millis(500))?;
        self.require_rest()
    }

    fn require_rest(&mut self) -> Verdict {
        self.observe(Input::Change)?;
        for member in self.handsets() {
            let floor = self.node.floor(self.model.members[member].call, &self.model);
            require!(floor.talkers.is_empty() && floor.queue.is_empty(), "the floor does not come to rest: {floor:?}");
            let handset = &self.users[member].handset;
            let state = handset.state();
            let shown = handset.talkers().count();
            require!(
                state == State::Listening && shown == 0,
                "on an idle floor m{member} is {state:?}, and shows {shown} talkers"
            );
        }
        Ok(())
    }

    /// The members who take part in floor control, in calls where there is somebody to talk to.
    fn handsets(&self) -> Vec<usize> {
        let calls = (0..self.model.calls.len())
            .filter(|&call| self.model.has_floor_control(call) && self.model.present(call).count() > 1);
        calls
            .flat_map(|call| self.model.present(call))
            .filter(|&member| self.model.members[member].has_floor_port())
            .collect()
    }
}
