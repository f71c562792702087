//! The checks that a tree must pass after its random part.

use std::cmp::Reverse;
use std::time::Duration;

use floorplane_engine::{Engine, Instant};
use floorplane_handset::State;
use floorplane_model::Key;
use floorplane_state::Method;
use serde_json::json;

use super::Totals;
use super::world::{World, call_of};
use crate::{Verdict, Violation, require};

/// Long enough for a delayed packet to arrive, for T1 to end each stale grant that it causes, and for the probes after
/// that.
const TO_REST: Duration = Duration::from_secs(60);
const MOMENT: Duration = Duration::from_millis(200);
const FOR_LONG: Duration = Duration::from_secs(3600);

impl World<'_> {
    /// Checks that a call whose upstream is out of reach decides its own floor within seconds, and follows again when
    /// the upstream is back.
    pub(super) fn probe_apart(&mut self) -> Verdict {
        self.run_for(MOMENT)?;
        for user in 0..self.users.len() {
            self.users[user].handset.release(self.now);
            self.rights[user] = json!({"user": format!("user{user}"), "priority": u8::MAX});
            // Removing and adding the user also undoes any stop of its unicast media.
            self.remove_user(user);
            self.put_user(user);
        }
        for call in 0..self.groups.len() {
            let body = json!({"floor": {"mode": "single"}, "timers_ms": {"t2": FOR_LONG.as_millis()}});
            self.write_call(Method::Patch, call, &body);
            if call > 0 && !self.groups[call].is_joined {
                self.join(call);
            }
        }
        self.trunks.heal();
        self.come_to_rest()?;

        self.groups.iter_mut().for_each(|group| group.cut_until = self.now + FOR_LONG);
        let is_top =
            |user: &usize| user.is_multiple_of(2) && (call_of(*user) == 0 || !self.groups[call_of(*user)].is_link);
        let talkers: Vec<_> = (0..self.users.len()).filter(is_top).collect();
        talkers.iter().for_each(|&user| self.users[user].press(self.now, 0, FOR_LONG));
        self.run_for(Duration::from_secs(2))?;
        self.heard.clear();
        self.run_for(Duration::from_secs(1))?;
        for &user in &talkers {
            let is_heard = self.heard.iter().any(|((talker, _), by)| *talker == user && by.contains(&(user + 1)));
            require!(is_heard, "user{user} is not heard in its own call, which has lost its upstream");
        }

        self.groups.iter_mut().for_each(|group| group.cut_until = Instant::default());
        self.run_for(Duration::from_secs(4))?;
        require!(self.talking() == [0], "the tree is whole again, and {:?} talk", self.talking());
        self.assert_all_hear(0)?;
        self.users[0].handset.release(self.now);
        self.come_to_rest()
    }

    /// Checks that when everyone asks, they are granted in order of rank and age, and that an emergency pre-empts.
    pub(super) fn probe_together(&mut self) -> Verdict {
        let mut users: Vec<_> = (0..self.users.len()).map(|user| (self.rng.range(0..1000), user)).collect();
        users.sort_unstable();
        let mut asked: Vec<_> = users.iter().map(|&(_, user)| (self.rng.range(0..3) as u8, user)).collect();
        let (_, urgent) = asked.pop().expect("there are users");
        self.rights[urgent]["class"] = json!("emergency");
        self.put_user(urgent);
        self.granted.clear();
        for &(priority, user) in asked.iter().chain(&[(0, urgent)]) {
            self.users[user].press(self.now, priority, FOR_LONG);
            self.run_for(MOMENT)?;
        }
        self.run_for(MOMENT)?;

        let (_, first) = asked.remove(0);
        asked.sort_by_key(|&(priority, _)| Reverse(priority));
        let order: Vec<_> = [first, urgent].into_iter().chain(asked.iter().map(|&(_, user)| user)).collect();
        for &user in &order[1..] {
            require!(self.talking() == [user], "it is user{user}'s turn, and {:?} talk", self.talking());
            self.assert_all_hear(user)?;
            self.users[user].handset.release(self.now);
            self.run_for(MOMENT)?;
        }
        require!(self.granted == order, "{:?} were granted the floor, not {order:?}", self.granted);
        self.totals.grants += order.len() as u64;
        self.come_to_rest()
    }

    pub(super) fn tear_down(mut self) -> Result<Totals, Violation> {
        (1..self.groups.len()).for_each(|call| self.part(call));
        (0..self.users.len()).for_each(|user| self.remove_user(user));
        for call in 0..self.groups.len() {
            self.delete(Key::call(&self.groups[call].name));
        }
        let is_empty = |engine: &Engine| engine.size() == (0, 0) && engine.next_deadline().is_none();
        require!(self.workers.iter().all(|worker| is_empty(worker.engine())), "something is left");
        Ok(self.totals)
    }

    fn talking(&self) -> Vec<usize> {
        (0..self.users.len()).filter(|&user| self.users[user].handset.state() == State::Talking).collect()
    }

    fn assert_all_hear(&mut self, talker: usize) -> Verdict {
        self.heard.clear();
        self.run_for(Duration::from_millis(600))?;
        let packets: Vec<_> = self.heard.keys().copied().collect();
        self.run_for(MOMENT)?;
        // The first packet is skipped, because it may have been in flight before the check began.
        let whole = packets.iter().skip(1).all(|tag| tag.0 == talker && self.heard[tag].len() == self.users.len() - 1);
        require!(packets.len() > 1 && whole, "not everyone hears user{talker}, and only that one: {:?}", self.heard);
        let ssrc = self.users[talker].handset.audio_ssrc();
        for user in (0..self.users.len()).filter(|&user| user != talker) {
            require!(self.users[user].handset.talkers().eq([ssrc]), "user{user} does not know that user{talker} talks");
        }
        Ok(())
    }

    fn come_to_rest(&mut self) -> Verdict {
        self.run_for(TO_REST)?;
        for call in 0..self.groups.len() {
            let floor = self.floor(call);
            require!(floor.talkers.is_empty() && floor.queue.is_empty(), "call{call} does not come to rest: {floor:?}");
            require!(!self.groups[call].is_silent, "call{call} has not come back to its upstream");
        }
        let restless = self.users.iter().position(|user| user.handset.state() != State::Listening);
        require!(restless.is_none(), "user {restless:?} does not come to rest");
        Ok(())
    }
}
