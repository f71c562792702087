//! Further blocks: those outside the pool, which are bound on demand for a new leg or for a stored leg that had one.

use std::net::SocketAddr;

use floorplane_model::{Change, Key};

use super::blocks::{Interface, Ports, Tier};
use super::claim;
use crate::machine::{BindError, Block};

/// A call uses one more worker for each this many legs. Their copies take about a millisecond to send, which is far
/// longer than a packet needs to reach another worker.
pub(crate) const LEGS_PER_WORKER: usize = 256;

impl Ports {
    /// The block with the media address that a leg has asked for. The block is bound if it does not exist yet.
    pub(crate) fn find_or_bind(&self, media: SocketAddr) -> Option<Block> {
        self.find(media).map(|id| *self.block(id)).or_else(|| self.bind_at(media, None).ok()?)
    }

    /// Binds the blocks that the records' clients send to. The error names the first that cannot be bound.
    pub(crate) fn open_blocks(&mut self, changes: &[Change]) -> Result<(), (SocketAddr, BindError)> {
        self.add_bound_blocks();
        let is_one_call = |(one, _): &Change, (other, _): &Change| match (one, other) {
            (Key::Call(one, _), Key::Call(other, _)) => one == other,
            _ => false,
        };
        let mut outcome = Ok(());
        for records in changes.chunk_by(is_one_call) {
            let locals = records.iter().filter_map(|(_, record)| record.as_ref()?.local());
            for local in locals.clone() {
                if self.bound_addresses(local).all(|address| self.by_address.contains_key(&address)) {
                    continue;
                }
                // A call that is small enough for one worker gets the new block on the worker of its other blocks.
                let neighbours = locals.clone().take_while(|_| records.len() <= LEGS_PER_WORKER);
                let worker = neighbours.filter_map(|local| self.find(local)).map(|id| self.worker_of(id)).next();
                outcome = outcome.and(self.bind_at(local, worker).map(drop).map_err(|error| (local, error)));
                self.add_bound_blocks();
            }
        }
        outcome
    }

    pub(crate) fn add_bound_blocks(&mut self) {
        for block in self.machine.take_bound_blocks() {
            self.add_block(block, Tier::Further);
        }
    }

    /// Whether this NAT already has legs on further blocks. If so, one more needs no new opening in a firewall.
    pub(super) fn is_beyond_pool(&self, nat: claim::Key) -> bool {
        self.nats.last_block(nat).is_some_and(|block| self.usage(block).tier == Tier::Further)
    }

    pub(super) fn bind_next(&self, interface: Interface, worker: usize) -> Result<Block, BindError> {
        // Avoid the ports of clients on this host, which may not be bound yet, and the RTCP port that follows each.
        let is_unused = |port: u16| (port - 1..=port + 2).all(|port| !self.client_ports.contains(&port));
        self.machine.bind_next(self.interfaces[interface.0].bound, worker, &is_unused)
    }

    /// Binds the block at `media` on each interface that lacks it. Two networks may share one public address.
    fn bind_at(&self, media: SocketAddr, worker: Option<usize>) -> Result<Option<Block>, BindError> {
        let worker = worker.unwrap_or(usize::from(media.port() / 4) % self.rankings[0].len());
        let mut first = None;
        for address in self.bound_addresses(media).filter(|address| !self.by_address.contains_key(address)) {
            first = first.or(self.machine.bind_at(address, worker).transpose()?);
        }
        Ok(first)
    }
}
