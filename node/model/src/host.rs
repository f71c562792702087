//! The facts about the machine on which the checks of a request depend.

use std::fmt::Debug;
use std::net::{IpAddr, SocketAddr};

use floorplane_engine::Encoding;

/// The node answers these questions by system calls, and tests answer them from a table.
pub trait Host: Debug + Send + Sync {
    /// A random number that is good enough for a key.
    fn random(&self) -> u64;

    /// Loads the libraries that the codec needs. The error says which one is missing.
    fn check_codec(&self, encoding: Encoding) -> Result<(), String>;

    /// Whether a packet to `ip` would stay on this machine.
    fn is_local(&self, ip: IpAddr) -> bool;

    /// Whether the kernel could send from the local address `from` to `to`.
    fn has_route(&self, from: IpAddr, to: SocketAddr) -> bool;

    /// The index of the network interface that has this name.
    fn interface_named(&self, name: &str) -> Option<u32>;

    /// The index of the network interface that has this address.
    fn interface_with(&self, ip: IpAddr) -> Option<u32>;

    /// The index of the network interface that has this address, or else of the one on whose subnet it lies.
    fn interface_for(&self, ip: IpAddr) -> Option<u32>;
}
