//! One worker's sockets: how each is opened, and which of them a port of the engine is.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use floorplane_engine::{Channel, Port, Transmit};
use socket2::{Domain, Socket, Type};

use crate::Config;
use crate::fragments::Fragments;

pub(crate) const SOCKETS_PER_BLOCK: usize = 3;
pub(crate) const BEARER_SOCKETS: usize = 4;
/// Copies for a listener that has left the link wait for ARP, up to 208 KiB of them, and are charged to
/// the socket meanwhile. This leaves room for the others on the port when 150 have left at once.
pub(crate) const SEND_BUFFER_BYTES: usize = 16 << 20;
/// About 50 seconds of one talker.
const RECEIVE_BUFFER_BYTES: usize = 1 << 20;

/// For media, RTCP and floor messages.
pub(crate) type BlockSockets = [(Fragments, Socket); SOCKETS_PER_BLOCK];

/// They are numbered in this order.
#[derive(Debug)]
pub(crate) struct Sockets {
    /// Block after block.
    pub(crate) pool: Vec<Socket>,
    /// For each of those.
    fragments: Vec<Fragments>,
    /// For media and floor messages to bearers, by IPv4 and then by IPv6. They only send, and have no
    /// port until they do. With sockets of their own, bearers need no media address of their IP family,
    /// and a BM-SC that is gone cannot fill a listener's send buffer.
    pub(crate) bearers: [Socket; BEARER_SOCKETS],
}

impl Sockets {
    pub(crate) fn new(config: &Config, inherited: Option<[Socket; BEARER_SOCKETS]>) -> io::Result<Self> {
        let open = |domain, dscp| {
            // On a host without IPv6, what is sent to such an address fails and is counted.
            let socket = new_socket(domain, dscp).or_else(|_| new_socket(Domain::IPV4, dscp))?;
            socket.set_recv_buffer_size(0).map(|()| socket)
        };
        let (v4, v6, media, floor) = (Domain::IPV4, Domain::IPV6, config.dscp_media, config.dscp_floor);
        let bearers = match inherited {
            Some(bearers) => bearers,
            None => [open(v4, media)?, open(v4, floor)?, open(v6, media)?, open(v6, floor)?],
        };
        Ok(Self { pool: Vec::new(), fragments: Vec::new(), bearers })
    }

    /// Returns what the engine knows the block as.
    pub(crate) fn add_block(&mut self, block: BlockSockets) -> u32 {
        let index = self.pool.len() / SOCKETS_PER_BLOCK;
        for (fragments, socket) in block {
            self.fragments.push(fragments);
            self.pool.push(socket);
        }
        index as u32
    }

    /// For sockets that have another process's values.
    pub(crate) fn set_dscp(&self, dscp: [u8; 2]) -> io::Result<()> {
        let pool = (0..self.pool.len()).map(|index| Self::port_at(index).0.channel);
        let channels = pool.chain([Channel::Media, Channel::Floor].into_iter().cycle());
        self.all()
            .zip(channels)
            .try_for_each(|(socket, channel)| set_dscp(socket, socket.domain()?, dscp[channel as usize]))
    }

    /// How many packets each socket of the pool has dropped so far.
    pub(crate) fn kernel_drops(&self) -> Vec<u32> {
        self.pool.iter().map(kernel_drops).collect()
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Socket> {
        self.pool.iter().chain(&self.bearers)
    }

    pub(crate) fn get(&self, index: usize) -> &Socket {
        self.pool.get(index).unwrap_or_else(|| &self.bearers[index - self.pool.len()])
    }

    /// The index of the socket that sends it, which is then ready for it.
    pub(crate) fn prepare(&self, transmit: &Transmit<'_>) -> usize {
        match transmit.port {
            Port { block: Port::BEARER_BLOCK, channel } => {
                self.pool.len() + 2 * usize::from(transmit.to.is_ipv6()) + channel as usize
            }
            Port { block, channel } => {
                let index = block as usize * SOCKETS_PER_BLOCK + offset(channel) + usize::from(transmit.by_rtcp_port);
                self.fragments[index].prepare(&self.pool[index], transmit.bytes.len());
                index
            }
        }
    }

    /// Also tells whether it is the RTCP port that follows that media port.
    pub(crate) fn port_at(index: usize) -> (Port, bool) {
        let channel = [Channel::Media, Channel::Media, Channel::Floor][index % SOCKETS_PER_BLOCK];
        (Port { block: (index / SOCKETS_PER_BLOCK) as u32, channel }, index % SOCKETS_PER_BLOCK == 1)
    }
}

/// From the media port of its block.
pub(crate) fn offset(channel: Channel) -> usize {
    match channel {
        Channel::Media => 0,
        Channel::Floor => 2,
    }
}

pub(crate) fn open_socket(address: SocketAddr, dscp: u8, floating: bool) -> io::Result<Socket> {
    let socket = new_socket(Domain::for_address(address), dscp)?;
    set_option(&socket, libc::SO_RCVBUFFORCE, RECEIVE_BUFFER_BYTES)
        .or_else(|_| socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES))?;
    set_option(&socket, libc::SO_TIMESTAMPNS, 1)?;
    set_option(&socket, libc::SO_RXQ_OVFL, 1)?;
    crate::host::bind(&socket, address, floating)?;
    Ok(socket)
}

fn new_socket(domain: Domain, dscp: u8) -> io::Result<Socket> {
    let socket = Socket::new(domain, Type::DGRAM.nonblocking(), None)?;
    if domain == Domain::IPV6 {
        socket.set_only_v6(true)?;
    }
    set_dscp(&socket, domain, dscp)?;
    // With CAP_NET_ADMIN the host's caps do not apply. Without it, the kernel gives what they allow.
    set_option(&socket, libc::SO_SNDBUFFORCE, SEND_BUFFER_BYTES)
        .or_else(|_| socket.set_send_buffer_size(SEND_BUFFER_BYTES))?;
    Ok(socket)
}

fn set_dscp(socket: &Socket, domain: Domain, dscp: u8) -> io::Result<()> {
    let class = u32::from(dscp) << 2;
    if domain == Domain::IPV4 { socket.set_tos_v4(class) } else { socket.set_tclass_v6(class) }
}

#[expect(unsafe_code)]
fn kernel_drops(socket: &Socket) -> u32 {
    let mut counts = [0_u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut size = size_of_val(&counts) as libc::socklen_t;
    // SAFETY: the pointer and the size describe `counts`, which the kernel writes only during the call.
    unsafe {
        libc::getsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_MEMINFO, counts.as_mut_ptr().cast(), &mut size)
    };
    counts[libc::SK_MEMINFO_DROPS as usize]
}

/// For the socket-level options that socket2 has no method for.
#[expect(unsafe_code)]
fn set_option(socket: &Socket, name: libc::c_int, value: usize) -> io::Result<()> {
    let value = value as libc::c_int;
    let size = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the pointer and the size describe `value`, which the kernel reads only during the call.
    let result =
        unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, name, (&raw const value).cast(), size) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
