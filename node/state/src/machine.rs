//! What the state needs from the machine that it runs on. The node implements this with system calls.

use std::net::{IpAddr, SocketAddr};

use floorplane_model::Host;

/// Three adjacent ports on one address, for media, RTCP and floor control, which one worker serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    /// The bound address of the media port.
    pub media: SocketAddr,
    pub worker: usize,
    /// The number by which the worker knows the block.
    pub index: u32,
}

/// Why a further port block cannot be bound.
#[derive(Clone, Debug)]
pub struct BindError {
    pub cause: String,
    /// Another process holds one of the ports, so a later attempt may succeed.
    pub is_port_in_use: bool,
}

/// A block that this binds must be given to its worker before any command that names it.
pub trait Machine: Host {
    /// Binds the next free block on `ip` whose media port is `allowed`.
    fn bind_next(&self, ip: IpAddr, worker: usize, allowed: &dyn Fn(u16) -> bool) -> Result<Block, BindError>;

    /// Binds the block that has this media address. Returns `None` if no further block may have that port.
    fn bind_at(&self, media: SocketAddr, worker: usize) -> Option<Result<Block, BindError>>;

    /// The blocks that have been bound since the last call. A plan may bind one, but cannot add it to the state itself.
    fn take_bound_blocks(&self) -> Vec<Block>;
}
