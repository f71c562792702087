//! The random actions in the first part of a tree's run.

use std::time::Duration;

use floorplane_engine::{Command, Reply};
use floorplane_state::{Method, Source};
use serde_json::json;

use super::world::{World, new_workers};
use crate::worker::exports;
use crate::{Verdict, require};

const STEPS: u32 = 60;

impl World<'_> {
    pub(super) fn chaos(&mut self) -> Verdict {
        for _ in 0..STEPS {
            let user = self.rng.range(0..self.users.len() as u32) as usize;
            let call = self.rng.range(1..self.groups.len() as u32) as usize;
            match self.rng.range(0..24) {
                0 => self.groups[call].cut_until = self.now + self.rng.millis(0..6000),
                1 | 2 if !self.groups[call].is_joined => self.join(call),
                1 => {
                    self.totals.partings_in_mid_burst += u64::from(!self.floor(call).talkers.is_empty());
                    self.part(call);
                }
                3 => self.take_over()?,
                4 => {
                    self.remove_user(user);
                    self.put_user(user);
                }
                5 => {
                    self.rights[user]["receive_only"] = json!(self.rights[user]["receive_only"] != true);
                    self.put_user(user);
                }
                6 => {
                    let body = json!({"floor": {"mode": self.rng.pick(&["single", "cut_in"])}});
                    self.write_call(Method::Patch, call - 1, &body);
                }
                7 => {
                    let other = format!("user{}", self.rng.range(0..self.users.len() as u32));
                    self.users[user].send_odd_message(&other, &mut self.rng);
                }
                8 => self.users[user].sends_until = self.now + self.rng.millis(0..3000),
                9..=11 => self.users[user].handset.release(self.now),
                _ => {
                    let priority = self.rng.pick(&[0, 5, 5, 200]);
                    let length = self.rng.millis(0..10_000);
                    self.users[user].press(self.now, priority, length);
                }
            }
            let pause = self.rng.pick(&[0, 5, 50, 500, 1500]);
            self.run_for(Duration::from_millis(pause))?;
        }
        Ok(())
    }

    /// Replaces the workers with new ones that continue from the live state. Messages in flight over a link are lost,
    /// as they may be in a real take-over.
    fn take_over(&mut self) -> Verdict {
        self.note(format_args!("take-over"));
        self.totals.take_overs += 1;
        (0..self.workers.len()).for_each(|worker| self.drive(worker));
        self.worker_messages.clear();
        let exports = exports(self.command_all(|| Command::Export));
        self.workers = new_workers(exports.len());
        self.control = self.control.successor(self.now, exports.len(), Source::TakeOver);
        let commands = self.control.take_commands();
        self.apply(commands);
        for reply in self.command_all(|| Command::Import(exports.clone())) {
            require!(matches!(reply, Reply::Imported(Ok(()))), "the live state is refused: {reply:?}");
        }
        for (worker, export) in self.workers.iter().zip(&*exports) {
            let is_silent = worker.engine().is_idle() && worker.queues.sent.is_empty();
            require!(worker.engine().export() == *export && is_silent, "a new worker differs from the old one");
        }
        self.command_all(|| Command::Resume);
        Ok(())
    }
}
