//! The fixed pool of ports. All are bound at start, so a join makes no system call and no port can leak.
//!
//! ```text
//! a block:   P (even)   P + 1   P + 2   P + 3
//!            media      RTCP    floor   unused
//! ```

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use floorplane_engine::{Channel, Port, Transmit};
use socket2::{Domain, Socket, Type};

use crate::fragments::Fragments;
use crate::{Config, Inheritance, StartError};

const SOCKETS_PER_BLOCK: usize = 3;
pub(crate) const BEARER_SOCKETS: usize = 4;
/// Its ring or its two epolls, its bell, and its sockets for bearers.
const DESCRIPTORS_PER_WORKER: usize = 3 + BEARER_SOCKETS;
/// For the API's connections.
const SPARE_DESCRIPTORS: usize = 64;
/// Copies for a listener that has left the link wait for ARP, up to 208 KiB of them, and are charged to
/// the socket meanwhile. This leaves room for the others on the port when 150 have left at once.
pub(crate) const SEND_BUFFER_BYTES: usize = 16 << 20;
/// About 50 seconds of one talker.
pub(crate) const RECEIVE_BUFFER_BYTES: usize = 1 << 20;
/// A process that was killed holds its ports until the kernel has taken its rings down.
const RETRY_FOR: Duration = Duration::from_millis(400);
/// The same for a port that a stored leg needs, and that therefore cannot be skipped.
const RETRY_NEEDED_FOR: Duration = Duration::from_secs(3);

/// Adjacent ports on one address, which one worker serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    /// The media port. Its IP address is one of [`Config::addresses`].
    pub media: SocketAddr,
    pub worker: usize,
    /// What the worker's engine knows it as.
    pub index: u32,
}

impl Block {
    pub fn port(&self, channel: Channel) -> u16 {
        self.media.port() + offset(channel) as u16
    }
}

/// One worker's sockets. They are numbered in this order.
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
    fn new(config: &Config, inherited: Option<[Socket; BEARER_SOCKETS]>) -> io::Result<Self> {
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

fn offset(channel: Channel) -> usize {
    match channel {
        Channel::Media => 0,
        Channel::Floor => 2,
    }
}

#[derive(Debug)]
pub(crate) struct Pool {
    pub(crate) blocks: Vec<Block>,
    /// By worker.
    pub(crate) sockets: Vec<Sockets>,
    /// Blocks of which another process has a port.
    pub(crate) skipped: usize,
    /// How many the process may open beyond those that it needs.
    pub(crate) spare_descriptors: u64,
}

impl Pool {
    pub(crate) fn bind(config: &Config, inheritance: Inheritance) -> Result<Self, StartError> {
        let (first, last, workers) = (*config.ports.start(), *config.ports.end(), config.cpus.len());
        let starts = (u32::from(first).next_multiple_of(2)..).step_by(4).take_while(|port| port + 2 <= last.into());
        let starts: Vec<u16> = starts.map(|port| port as u16).collect();
        if starts.len() < workers || config.ports.len() < 4 * workers {
            return Err(StartError::PoolTooSmall { first, last, workers });
        }
        let needed = (starts.len() * SOCKETS_PER_BLOCK * config.addresses.len()
            + DESCRIPTORS_PER_WORKER * workers
            + SPARE_DESCRIPTORS) as u64;
        let limit = crate::host::raise_descriptor_limit();
        if limit < needed {
            return Err(StartError::Descriptors { needed, limit });
        }

        let (spare_descriptors, floating) = (limit - needed, inheritance.floating);
        let (needed, mut inherited, mut bearers) = inheritance.into_parts();
        let mut pool = Self {
            blocks: Vec::new(),
            sockets: (0..workers).map(|_| Sockets::new(config, bearers.next())).collect::<io::Result<_>>()?,
            skipped: 0,
            spare_descriptors,
        };
        for &ip in &config.addresses {
            let bound = bind_blocks((ip, floating), &starts, config, &mut inherited, |port| needed.contains(&port))?;
            if bound.len() < workers {
                return Err(StartError::PortsInUse { ip, first, last, free: bound.len(), workers });
            }
            pool.skipped += starts.len() - bound.len();
            for ((port, sockets, found), worker) in bound.into_iter().zip((0..workers).cycle()) {
                let Sockets { pool: own, fragments, .. } = &mut pool.sockets[worker];
                fragments.extend(found);
                let index = (own.len() / SOCKETS_PER_BLOCK) as u32;
                pool.blocks.push(Block { media: SocketAddr::new(ip, port), worker, index });
                own.extend(sockets);
            }
        }
        Ok(pool)
    }

    /// To send and to receive. The kernel reports twice what it has granted.
    pub(crate) fn socket_buffer_bytes(&self) -> (usize, usize) {
        let socket = &self.sockets[0].pool[0];
        (socket.send_buffer_size().unwrap_or(0) / 2, socket.recv_buffer_size().unwrap_or(0) / 2)
    }
}

type BoundBlock = (u16, [Socket; SOCKETS_PER_BLOCK], [Fragments; SOCKETS_PER_BLOCK]);

fn bind_blocks(
    (ip, floating): (IpAddr, bool),
    starts: &[u16],
    config: &Config,
    inherited: &mut HashMap<SocketAddr, Socket>,
    is_needed: impl Fn(u16) -> bool,
) -> Result<Vec<BoundBlock>, StartError> {
    let began = Instant::now();
    let (mut bound, mut unbound) = (Vec::new(), starts.to_vec());
    loop {
        for port in std::mem::take(&mut unbound) {
            let mut open = |offset, dscp| {
                let address = SocketAddr::new(ip, port + offset);
                match inherited.remove(&address) {
                    Some(socket) => Ok((Fragments::as_found(&socket, ip), socket)),
                    None => {
                        open_socket(address, dscp, floating).map(|socket| (Fragments::rule_out(&socket, ip), socket))
                    }
                }
            };
            let mut block =
                || Ok([open(0, config.dscp_media)?, open(1, config.dscp_media)?, open(2, config.dscp_floor)?]);
            match block() {
                Ok([media, rtcp, floor]) => bound.push((port, [media.1, rtcp.1, floor.1], [media.0, rtcp.0, floor.0])),
                Err::<_, io::Error>(source) => match source.kind() {
                    io::ErrorKind::AddrInUse => unbound.push(port),
                    io::ErrorKind::PermissionDenied => return Err(StartError::Port { ip, port, source }),
                    _ => return Err(StartError::Address { ip, source }),
                },
            }
        }
        let patience = if unbound.iter().any(|&port| is_needed(port)) { RETRY_NEEDED_FOR } else { RETRY_FOR };
        if unbound.is_empty() || began.elapsed() >= patience {
            bound.sort_by_key(|(port, ..)| *port);
            return Ok(bound);
        }
        std::thread::sleep(RETRY_FOR / 10);
    }
}

fn open_socket(address: SocketAddr, dscp: u8, floating: bool) -> io::Result<Socket> {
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
