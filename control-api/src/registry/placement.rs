//! Which worker gets a call, and which each of its legs. A leg never moves, since its ports are its worker's.

use std::net::SocketAddr;
use std::sync::Arc;

use floorplane_engine::Command;
use floorplane_runtime::ExtraBlockError;

use super::{CallEntry, Change, Key, Registry};
use crate::ports::Ports;
use crate::workers::Pending;

/// A call takes one more worker for each so many legs. Their copies take about a millisecond, which is
/// far more than a packet needs to cross to another worker.
const LEGS_PER_WORKER: usize = 256;

/// Binds the further blocks that the records' clients send to. Returns the first that cannot be bound, if any.
pub(crate) fn reopen_blocks(ports: &mut Ports, changes: &[Change]) -> Result<(), (SocketAddr, ExtraBlockError)> {
    let is_one_call = |(one, _): &Change, (other, _): &Change| matches!((one, other), (Key::Call(one, _), Key::Call(other, _)) if one == other);
    let mut outcome = Ok(());
    for records in changes.chunk_by(is_one_call) {
        let locals = records.iter().filter_map(|(_, record)| record.as_ref()?.local());
        // A call that one worker can serve stays on one.
        let mut worker = None;
        for local in locals.clone() {
            if worker.is_none() && records.len() <= LEGS_PER_WORKER {
                worker = locals.clone().find_map(|local| ports.find(local)).map(|block| ports.block(block).worker);
            }
            outcome = outcome.and(ports.reopen(local, worker).map_err(|error| (local, error)));
        }
    }
    outcome
}

impl Registry {
    /// Lets a leg that is replayed have the further block that it had. If that cannot be bound, it gets another.
    pub(super) fn reopen_wished(&mut self, wish: Option<SocketAddr>) {
        if let Some(media) = wish {
            _ = self.ports.reopen(media, None);
        }
    }

    /// A worker must have a block before any leg on it.
    pub(super) fn send_new_blocks(&mut self) {
        for (worker, command) in self.ports.take_new_blocks() {
            self.workers.send(worker, command);
        }
    }

    /// The least loaded first.
    pub(super) fn workers_by_load(&self) -> Vec<usize> {
        let mut workers: Vec<_> = (0..self.load.len()).collect();
        workers.sort_by_key(|&worker| self.load[worker]);
        workers
    }

    /// All workers, the best for the call's next leg first. Later ones serve when those have no port for it.
    pub(super) fn workers_for_leg(&self, call: &CallEntry) -> Vec<usize> {
        let mut workers = self.workers_by_load();
        let wanted = call.legs.len() / LEGS_PER_WORKER + 1;
        let may_widen = call.branches.len() + 1 < wanted;
        workers.sort_by_key(|&worker| match call.legs_on(worker) {
            _ if wanted == 1 && worker == call.worker => 0,
            0 if !may_widen && worker != call.worker => usize::MAX,
            legs => legs + 1,
        });
        workers
    }

    /// Gives a call that has nothing on its worker another home.
    pub(super) fn move_call(&mut self, name: &Arc<str>, worker: usize) {
        let first_sequence = self.first_sequence();
        let is_bare = |call: &CallEntry| call.legs.is_empty() && call.mappings.is_empty() && call.links == 0;
        let Some(call) = self.calls.get_mut(name).filter(|call| is_bare(call)) else { return };
        let old = std::mem::replace(&mut call.worker, worker);
        if old != worker {
            call.sequence = first_sequence;
            self.load[old] -= 1;
            self.load[worker] += 1;
            self.workers.send(old, Command::RemoveCall(call.id));
            self.send_call(name);
            self.will_change(|| Key::call(name));
        }
    }

    /// Counts a new leg of the call, and prepares its worker if that has none yet.
    pub(super) fn grow_branch(&mut self, name: &Arc<str>, worker: usize) {
        let Some(call) = self.calls.get_mut(name).filter(|call| call.worker != worker) else { return };
        match call.branches.iter_mut().find(|(other, _)| *other == worker) {
            Some((_, legs)) => *legs += 1,
            None => {
                call.branches.push((worker, 1));
                self.workers.send(worker, call.branch_command(name));
            }
        }
    }

    /// Counts a leg that has gone from a branch, and ends the branch with its last.
    pub(super) fn shrink_branch(&mut self, name: &str, worker: usize) -> Option<Pending> {
        let call = self.calls.get_mut(name)?;
        let index = call.branches.iter().position(|(other, _)| *other == worker)?;
        call.branches[index].1 -= 1;
        (call.branches[index].1 == 0).then(|| {
            call.branches.swap_remove(index);
            self.workers.send(worker, Command::RemoveCall(call.id))
        })
    }
}

impl CallEntry {
    fn legs_on(&self, worker: usize) -> usize {
        if worker == self.worker {
            return self.legs.len() - self.branches.iter().map(|(_, legs)| legs).sum::<usize>();
        }
        self.branches.iter().find(|(other, _)| *other == worker).map_or(0, |&(_, legs)| legs)
    }
}
