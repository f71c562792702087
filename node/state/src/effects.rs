//! The output of the state machine.

use floorplane_engine::Command;
use floorplane_model::{Key, Problem};

/// A command for one worker.
#[derive(Debug)]
pub struct Order {
    pub worker: usize,
    pub command: Command,
    /// The worker must not get this command until the order before it has been applied by its own worker.
    pub follows_previous: bool,
}

/// What the owner of the state must do after a call that has changed it.
#[derive(Debug, Default)]
pub struct Effects {
    /// The commands to send, in this order.
    pub orders: Vec<Order>,
    /// A record has changed for which no request is waiting, so nothing else would start a commit.
    pub wants_commit: bool,
    /// Stored clients and bearers that point where a new one may not. They are restored, but are sent nothing there.
    pub confined: Vec<(Key, Problem)>,
}

impl Effects {
    pub(crate) fn send(&mut self, worker: usize, command: Command) {
        self.orders.push(Order { worker, command, follows_previous: false });
    }

    pub(crate) fn send_after_previous(&mut self, worker: usize, command: Command) {
        self.orders.push(Order { worker, command, follows_previous: true });
    }
}
