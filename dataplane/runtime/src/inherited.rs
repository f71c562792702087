//! What one process leaves to the next: its sockets after a hand-over, and otherwise the need for its ports.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use socket2::Socket;

use crate::ExtraBlocks;
use crate::sockets::{BEARER_SOCKETS, Sockets};

#[derive(Debug, Default)]
pub struct InheritedDescriptors {
    /// Media ports that stored legs have. A start waits longer for those to be free.
    pub needed_ports: BTreeSet<u16>,
    /// Those of a process that is still serving. With any, the workers start paused.
    pub pool: Vec<OwnedFd>,
    /// In the order of [`Descriptors::bearers`]. They are kept so that a BM-SC goes on seeing the same source ports.
    pub bearers: Vec<OwnedFd>,
    /// The addresses move between machines, and another may have them now.
    pub floating: bool,
}

/// A running node's sockets. It keeps them open.
#[derive(Clone, Debug)]
pub struct Descriptors {
    /// Those that each worker started with.
    pub(crate) workers: Vec<Arc<Sockets>>,
    /// It has those of the further blocks.
    pub extra_blocks: ExtraBlocks,
}

impl InheritedDescriptors {
    /// The needed ports, the pool by address, and each worker's sockets for bearers.
    pub(crate) fn into_parts(
        self,
    ) -> (BTreeSet<u16>, HashMap<SocketAddr, Socket>, impl Iterator<Item = [Socket; BEARER_SOCKETS]>) {
        let pool = by_address(self.pool).collect();
        let mut bearers = self.bearers.into_iter().map(Socket::from);
        let next = move || bearers.by_ref().take(BEARER_SOCKETS).collect::<Vec<_>>().try_into().ok();
        (self.needed_ports, pool, std::iter::from_fn(next))
    }
}

pub(crate) fn by_address(descriptors: Vec<OwnedFd>) -> impl Iterator<Item = (SocketAddr, Socket)> {
    descriptors
        .into_iter()
        .map(Socket::from)
        .filter_map(|socket| Some((socket.local_addr().ok()?.as_socket()?, socket)))
}

impl Descriptors {
    pub fn pool(&self) -> Vec<BorrowedFd<'_>> {
        self.workers.iter().flat_map(|sockets| sockets.pool()).map(AsFd::as_fd).collect()
    }

    pub fn bearers(&self) -> Vec<BorrowedFd<'_>> {
        self.workers.iter().flat_map(|sockets| &*sockets.bearers).map(AsFd::as_fd).collect()
    }
}
