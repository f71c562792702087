//! What one process passes to the next: its sockets in a take-over, and otherwise only the list of ports that its legs
//! need.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use socket2::Socket;

use crate::ExtraBlocks;
use crate::sockets::{BEARER_SOCKETS, Sockets};

#[derive(Debug, Default)]
pub struct InheritedDescriptors {
    /// The media ports that stored legs use. At start, the node waits longer for these to become free.
    pub needed_ports: BTreeSet<u16>,
    /// The pool's sockets, from a process that is still serving. If there are any, the workers start paused.
    pub pool: Vec<OwnedFd>,
    /// The sockets that send to bearers, in the order of [`Descriptors::bearers`]. They are passed on so that a BM-SC
    /// keeps seeing the same source ports.
    pub bearers: Vec<OwnedFd>,
    /// The media addresses move between machines, and another machine may have them now.
    pub floating: bool,
}

/// The sockets of a running node, for passing to the next process. They stay open while this exists.
#[derive(Clone, Debug)]
pub struct Descriptors {
    /// The sockets that each worker started with.
    pub(crate) workers: Vec<Arc<Sockets>>,
    /// The sockets of the blocks that were bound later.
    pub extra_blocks: ExtraBlocks,
}

impl InheritedDescriptors {
    /// Returns the needed ports, the pool's sockets by address, and each worker's sockets for bearers.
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
