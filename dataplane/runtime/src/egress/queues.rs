//! Opens the AF_XDP rings. On each interface, a worker has a ring on the transmit queue with its own number.

use std::sync::Arc;

use super::device::active_transmit_queues;
use super::ring::{LOCKED_BYTES, Ring};
use super::tables::Link;
use super::{Mailbox, Obstacle};

/// The rings of all workers, from their allocation until the workers are given them.
#[derive(Default)]
pub(super) struct Queues {
    /// The rings of the first worker, one for each interface, then those of the second, and so on.
    rings: Vec<Ring>,
    /// How many of `rings` are bound to their queues.
    bound: usize,
    are_delivered: bool,
}

impl Queues {
    /// Gives every worker its rings, unless that has been done. After a failure, the next call goes on from there.
    pub(super) fn open(&mut self, links: &[Link], workers: &[Arc<Mailbox>]) -> Result<(), Obstacle> {
        if self.are_delivered {
            return Ok(());
        }
        for link in links {
            // The kernel would bind a ring to a queue that only receives, and then send nothing from it.
            let queues = active_transmit_queues(link) as usize;
            if queues < workers.len() {
                return Err(Obstacle::Queues { link: link.name.clone(), queues, workers: workers.len() });
            }
        }
        let count = workers.len() * links.len();
        if self.rings.is_empty() {
            let rings: std::io::Result<_> = (0..count).map(|_| Ring::new()).collect();
            self.rings = rings.map_err(|error| match error.raw_os_error() {
                Some(libc::ENOBUFS) => Obstacle::LockedMemory { kib: count * LOCKED_BYTES / 1024 },
                _ => Obstacle::of_socket("AF_XDP")(error),
            })?;
        }
        while self.bound < count {
            let link = &links[self.bound % links.len()];
            let queue = (self.bound / links.len()) as u32;
            self.rings[self.bound].bind(link.index, queue).map_err(|error| match error.raw_os_error() {
                Some(libc::EBUSY) => Obstacle::QueueInUse { link: link.name.clone(), queue },
                _ => Obstacle::of_socket("AF_XDP")(error),
            })?;
            self.bound += 1;
        }
        for worker in workers {
            worker.deliver_rings(self.rings.drain(..links.len()).collect());
        }
        self.are_delivered = true;
        Ok(())
    }
}
