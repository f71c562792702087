//! Binding blocks beyond the pool: for a new leg, or for one that had such a block before.

use std::net::SocketAddr;

use floorplane_runtime::{Block, ExtraBlockError, Request};

use super::choose::Search;
use super::claim::Key;
use super::{BlockId, Ports, Tier};

impl Ports {
    /// Binds the block that has this media address, announced or bound, unless the node has it or may not have it.
    pub(crate) fn reopen(&mut self, media: SocketAddr, worker: Option<usize>) -> Result<(), ExtraBlockError> {
        let worker = worker.unwrap_or(usize::from(media.port() / 4) % self.rankings[0].len());
        for index in 0..self.interfaces.len() {
            let ours = &self.interfaces[index];
            let address = SocketAddr::new(ours.bound, media.port());
            if [ours.announced, ours.bound].contains(&media.ip())
                && !self.by_address.contains_key(&address)
                && let Some(bound) = self.reserve.bind_at(address, worker)
            {
                self.add_further(bound?);
            }
        }
        Ok(())
    }

    /// The commands for the blocks that have been bound since the last call, each with its worker.
    pub(crate) fn take_new_blocks(&mut self) -> Vec<(usize, Request)> {
        std::mem::take(&mut self.new_blocks)
    }

    /// Whether its legs need further blocks already, so that one more costs nothing on a host with a firewall.
    pub(super) fn is_beyond_pool(&self, nat: Key) -> bool {
        self.nats.last_block(nat).is_some_and(|block| self.usage(block).tier == Tier::Further)
    }

    pub(super) fn grow(&mut self, search: Search<'_>) -> Result<BlockId, ExtraBlockError> {
        // A leg on this host may name a port that its client has not bound yet. The port before P has its RTCP on P.
        let is_unnamed = |port: u16| (port - 1..=port + 2).all(|port| !self.named_ports.contains(&port));
        let bound = self.reserve.bind_next(self.interfaces[search.interface.0].bound, search.workers[0], is_unnamed)?;
        Ok(self.add_further(bound))
    }

    fn add_further(&mut self, (block, command): (Block, Request)) -> BlockId {
        if self.blocks.last().is_none_or(|last| last.tier == Tier::Pool) {
            tracing::warn!(
                first = %block.media,
                "the default ports cannot tell so many legs behind NATs or at one address apart, so further ones are in \
                 use: a firewall must let in UDP to them"
            );
        }
        self.new_blocks.push((block.worker, command));
        self.add_block(block, Tier::Further)
    }
}
