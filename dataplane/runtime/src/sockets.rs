//! One worker's sockets: how they are opened, and how the engine's ports map to them.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use floorplane_engine::{Channel, Multicast, Port, Transmit};
use socket2::{Domain, Socket, Type};

use crate::buffers::{RECEIVE_BYTES, enlarge_receive_buffer, enlarge_send_buffer};
use crate::fragments::Fragments;
use crate::{Config, host};

pub(crate) const SOCKETS_PER_BLOCK: usize = 3;
pub(crate) const BEARER_SOCKETS: usize = 4;

/// The sockets of one block.
#[derive(Debug)]
pub struct BlockSockets {
    pub(crate) media: SocketAddr,
    /// The index of the block's IP address in [`Config::addresses`].
    pub(crate) address_index: usize,
    /// The sockets for media, RTCP and floor messages, in that order.
    sockets: [(Fragments, Socket); SOCKETS_PER_BLOCK],
}

impl BlockSockets {
    /// Takes each socket from `inherited` if it is there, and binds it otherwise.
    pub(crate) fn open(
        media: SocketAddr,
        config: &Config,
        floating: bool,
        inherited: &mut HashMap<SocketAddr, Socket>,
    ) -> io::Result<Self> {
        let ip = media.ip();
        let mut open = |offset, dscp| {
            let address = SocketAddr::new(ip, media.port() + offset);
            match inherited.remove(&address) {
                Some(socket) => {
                    enlarge_send_buffer(&socket)?;
                    enlarge_receive_buffer(&socket, RECEIVE_BYTES)?;
                    Ok((Fragments::as_found(&socket, ip), socket))
                }
                None => open_socket(address, dscp, floating).map(|socket| (Fragments::rule_out(&socket, ip), socket)),
            }
        };
        let sockets = [open(0, config.dscp_media)?, open(1, config.dscp_media)?, open(2, config.dscp_floor)?];
        let address_index = config.addresses.iter().position(|&ours| ours == ip);
        Ok(Self { media, address_index: address_index.expect("a block is on one of the addresses"), sockets })
    }

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.iter().map(AsFd::as_fd)
    }

    /// How many packets each socket has dropped so far.
    pub(crate) fn kernel_drops(&self) -> impl Iterator<Item = u32> {
        self.iter().map(kernel_drops)
    }

    /// Sets our DSCP values on inherited sockets, which still have those of the previous process.
    pub(crate) fn set_dscp(&self, [media, floor]: [u8; 2]) -> io::Result<()> {
        self.iter().zip([media, media, floor]).try_for_each(|(socket, dscp)| set_dscp(socket, socket.domain()?, dscp))
    }

    fn iter(&self) -> impl Iterator<Item = &Socket> {
        self.sockets.iter().map(|(_, socket)| socket)
    }
}

/// A worker's sockets. They are numbered with the blocks' sockets first and the bearers' after them. A clone shares the
/// sockets.
#[derive(Clone, Debug)]
pub(crate) struct Sockets {
    /// The worker's port blocks, which together are its part of the pool.
    blocks: Vec<Arc<BlockSockets>>,
    /// The sockets that send media and floor messages to bearers, for IPv4 and then for IPv6. They never receive, and
    /// get a port at their first send. Because bearers have their own sockets, they need no media address of their IP
    /// family, and an unreachable BM-SC cannot fill a send buffer that listeners share.
    pub(crate) bearers: Arc<[Socket; BEARER_SOCKETS]>,
    /// For IPv4 and for IPv6, the address that blocks on the wildcard address send from. Left to itself the kernel takes
    /// the first address of the outgoing link, and the client's NAT or firewall drops what comes from there.
    sources: [Option<IpAddr>; 2],
}

/// What one send sets in place of its socket's defaults.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SendOptions {
    /// The index of the outgoing interface, or 0 to follow the routes.
    pub(crate) interface: u32,
    pub(crate) source: Option<IpAddr>,
    pub(crate) ttl: Option<u8>,
}

impl Sockets {
    pub(crate) fn new(config: &Config, inherited: Option<[Socket; BEARER_SOCKETS]>) -> io::Result<Self> {
        let open = |domain, dscp| {
            // On a host without IPv6 an IPv4 socket stands in, so that sends to IPv6 addresses fail and are counted.
            let socket = new_socket(domain, dscp).or_else(|_| new_socket(Domain::IPV4, dscp))?;
            socket.set_recv_buffer_size(0).map(|()| socket)
        };
        let v4 = Domain::IPV4;
        let v6 = Domain::IPV6;
        let media = config.dscp_media;
        let floor = config.dscp_floor;
        let bearers = match inherited {
            Some(bearers) => bearers.iter().try_for_each(enlarge_send_buffer).map(|()| bearers)?,
            None => [open(v4, media)?, open(v4, floor)?, open(v6, media)?, open(v6, floor)?],
        };
        // An announced address that this host does not have belongs to a NAT in front of it.
        let own = config.announced_for_wildcards.iter().copied().filter(|&ip| host::is_local(ip));
        let sources = [own.clone().find(IpAddr::is_ipv4), own.clone().find(IpAddr::is_ipv6)];
        Ok(Self { blocks: Vec::new(), bearers: bearers.into(), sources })
    }

    /// Adds a block, and returns the number by which the engine knows it.
    pub(crate) fn add_block(&mut self, block: Arc<BlockSockets>) -> u32 {
        self.blocks.push(block);
        self.blocks.len() as u32 - 1
    }

    /// Sets our DSCP values on inherited sockets, which still have those of the previous process.
    pub(crate) fn set_dscp(&self, dscp: [u8; 2]) -> io::Result<()> {
        self.blocks.iter().try_for_each(|block| block.set_dscp(dscp))?;
        let mut bearers = self.bearers.iter().zip(dscp.into_iter().cycle());
        bearers.try_for_each(|(socket, dscp)| set_dscp(socket, socket.domain()?, dscp))
    }

    /// How many packets each socket of the pool has dropped so far.
    pub(crate) fn kernel_drops(&self) -> Vec<u32> {
        self.blocks.iter().flat_map(|block| block.kernel_drops()).collect()
    }

    pub(crate) fn blocks(&self) -> impl Iterator<Item = &BlockSockets> {
        self.blocks.iter().map(|block| &**block)
    }

    pub(crate) fn pool(&self) -> impl Iterator<Item = &Socket> {
        self.blocks.iter().flat_map(|block| block.iter())
    }

    pub(crate) fn pool_len(&self) -> usize {
        self.blocks.len() * SOCKETS_PER_BLOCK
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Socket> {
        self.pool().chain(&*self.bearers)
    }

    pub(crate) fn get(&self, index: usize) -> &Socket {
        match self.blocks.get(index / SOCKETS_PER_BLOCK) {
            Some(block) => &block.sockets[index % SOCKETS_PER_BLOCK].1,
            None => &self.bearers[index - self.pool_len()],
        }
    }

    /// Returns the index of the socket that must send this datagram, after allowing fragmentation on it if the datagram
    /// is long.
    pub(crate) fn prepare(&self, transmit: &Transmit<'_>) -> usize {
        match transmit.port {
            Port { block: Port::BEARER_BLOCK, channel } => {
                self.pool_len() + 2 * usize::from(transmit.to.is_ipv6()) + channel as usize
            }
            Port { block, channel } => {
                let block = block as usize;
                let offset = offset(channel) + usize::from(transmit.by_rtcp_port);
                let (fragments, socket) = &self.blocks[block].sockets[offset];
                fragments.prepare(socket, transmit.bytes.len());
                block * SOCKETS_PER_BLOCK + offset
            }
        }
    }

    /// The options that this datagram needs, if any.
    pub(crate) fn options(&self, transmit: &Transmit<'_>) -> Option<SendOptions> {
        if let Some(Multicast { interface, source, ttl }) = transmit.multicast {
            return Some(SendOptions { interface, source, ttl: Some(ttl) });
        }
        let source = self.sources[usize::from(transmit.to.is_ipv6())]?;
        let applies =
            transmit.port.block != Port::BEARER_BLOCK && source.is_loopback() == transmit.to.ip().is_loopback();
        applies.then_some(SendOptions { interface: 0, source: Some(source), ttl: None })
    }

    /// Returns the engine's port for a socket, and whether the socket is the RTCP port that follows that media port.
    pub(crate) fn port_at(index: usize) -> (Port, bool) {
        let channel = [Channel::Media, Channel::Media, Channel::Floor][index % SOCKETS_PER_BLOCK];
        (Port { block: (index / SOCKETS_PER_BLOCK) as u32, channel }, index % SOCKETS_PER_BLOCK == 1)
    }
}

/// The distance of a channel's port from the media port of its block.
pub(crate) fn offset(channel: Channel) -> usize {
    match channel {
        Channel::Media => 0,
        Channel::Floor => 2,
    }
}

fn open_socket(address: SocketAddr, dscp: u8, floating: bool) -> io::Result<Socket> {
    let socket = new_socket(Domain::for_address(address), dscp)?;
    enlarge_receive_buffer(&socket, RECEIVE_BYTES)?;
    set_option(&socket, libc::SO_TIMESTAMPNS, 1)?;
    set_option(&socket, libc::SO_RXQ_OVFL, 1)?;
    host::bind(&socket, address, floating)?;
    Ok(socket)
}

pub(crate) fn new_socket(domain: Domain, dscp: u8) -> io::Result<Socket> {
    let socket = Socket::new(domain, Type::DGRAM.nonblocking(), None)?;
    if domain == Domain::IPV6 {
        socket.set_only_v6(true)?;
    }
    set_dscp(&socket, domain, dscp)?;
    enlarge_send_buffer(&socket)?;
    Ok(socket)
}

fn set_dscp(socket: &Socket, domain: Domain, dscp: u8) -> io::Result<()> {
    let class = u32::from(dscp) << 2;
    if domain == Domain::IPV4 { socket.set_tos_v4(class) } else { socket.set_tclass_v6(class) }
}

pub(crate) fn kernel_drops(socket: &Socket) -> u32 {
    memory_info(socket)[libc::SK_MEMINFO_DROPS as usize]
}

/// The kernel's memory statistics for a socket, indexed by the `SK_MEMINFO_` constants.
#[expect(unsafe_code)]
pub(crate) fn memory_info(socket: &Socket) -> [u32; libc::SK_MEMINFO_DROPS as usize + 1] {
    let mut counts = [0_u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut size = size_of_val(&counts) as libc::socklen_t;
    // SAFETY: the pointer and the size describe `counts`, which the kernel writes only during the call.
    unsafe {
        libc::getsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_MEMINFO, counts.as_mut_ptr().cast(), &mut size)
    };
    counts
}

/// Sets a socket-level option for which socket2 has no method.
#[expect(unsafe_code)]
pub(crate) fn set_option(socket: &Socket, name: libc::c_int, value: usize) -> io::Result<()> {
    let value = value as libc::c_int;
    let size = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the pointer and the size describe `value`, which the kernel reads only during the call.
    let result =
        unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, name, (&raw const value).cast(), size) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
