//! The fixed pool of ports. All are bound at start, so a join makes no system call and no port can leak.
//!
//! ```text
//! a block:   P (even)   P + 1   P + 2   P + 3
//!            media      RTCP    floor   unused
//! ```

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use floorplane_engine::{Channel, Port, Transmit};
use socket2::{Domain, Socket, Type};

use crate::fragments::Fragments;
use crate::{Config, StartError};

const SOCKETS_PER_BLOCK: usize = 3;
const BEARER_SOCKETS: usize = 4;
/// Its ring or epoll, its bell, and its sockets for bearers.
const DESCRIPTORS_PER_WORKER: usize = 2 + BEARER_SOCKETS;
/// For the API's connections.
const SPARE_DESCRIPTORS: usize = 64;
/// Copies for a listener that has left the link wait for ARP, up to 208 KiB of them, and are charged to
/// the socket meanwhile. This leaves room for the others on the port when 150 have left at once.
pub(crate) const SEND_BUFFER_BYTES: usize = 16 << 20;
/// About 50 seconds of one talker.
pub(crate) const RECEIVE_BUFFER_BYTES: usize = 1 << 20;
/// A process that was killed holds its ports until the kernel has taken its rings down.
const RETRY_FOR: Duration = Duration::from_millis(400);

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
    bearers: [Socket; BEARER_SOCKETS],
}

impl Sockets {
    fn new(config: &Config) -> io::Result<Self> {
        let open = |domain, dscp| {
            // On a host without IPv6, what is sent to such an address fails and is counted.
            let socket = new_socket(domain, dscp).or_else(|_| new_socket(Domain::IPV4, dscp))?;
            socket.set_recv_buffer_size(0).map(|()| socket)
        };
        let (v4, v6, media, floor) = (Domain::IPV4, Domain::IPV6, config.dscp_media, config.dscp_floor);
        Ok(Self {
            pool: Vec::new(),
            fragments: Vec::new(),
            bearers: [open(v4, media)?, open(v4, floor)?, open(v6, media)?, open(v6, floor)?],
        })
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
}

impl Pool {
    pub(crate) fn bind(config: &Config) -> Result<Self, StartError> {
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

        let mut pool = Self {
            blocks: Vec::new(),
            sockets: (0..workers).map(|_| Sockets::new(config)).collect::<io::Result<_>>()?,
            skipped: 0,
        };
        for &ip in &config.addresses {
            let bound = bind_blocks(ip, &starts, config)?;
            if bound.len() < workers {
                return Err(StartError::PortsInUse { ip, first, last, free: bound.len(), workers });
            }
            pool.skipped += starts.len() - bound.len();
            for ((port, sockets), worker) in bound.into_iter().zip((0..workers).cycle()) {
                let Sockets { pool: own, fragments, .. } = &mut pool.sockets[worker];
                fragments.extend(sockets.iter().map(|socket| Fragments::rule_out(socket, ip)));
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

type BoundBlock = (u16, [Socket; SOCKETS_PER_BLOCK]);

fn bind_blocks(ip: IpAddr, starts: &[u16], config: &Config) -> Result<Vec<BoundBlock>, StartError> {
    let give_up = Instant::now() + RETRY_FOR;
    let (mut bound, mut unbound) = (Vec::new(), starts.to_vec());
    loop {
        for port in std::mem::take(&mut unbound) {
            let open = |offset, dscp| open_socket(SocketAddr::new(ip, port + offset), dscp);
            let block = || Ok([open(0, config.dscp_media)?, open(1, config.dscp_media)?, open(2, config.dscp_floor)?]);
            match block() {
                Ok(sockets) => bound.push((port, sockets)),
                Err::<_, io::Error>(source) => match source.kind() {
                    io::ErrorKind::AddrInUse => unbound.push(port),
                    io::ErrorKind::PermissionDenied => return Err(StartError::Port { ip, port, source }),
                    _ => return Err(StartError::Address { ip, source }),
                },
            }
        }
        if unbound.is_empty() || Instant::now() >= give_up {
            bound.sort_by_key(|(port, _)| *port);
            return Ok(bound);
        }
        std::thread::sleep(RETRY_FOR / 10);
    }
}

fn open_socket(address: SocketAddr, dscp: u8) -> io::Result<Socket> {
    let socket = new_socket(Domain::for_address(address), dscp)?;
    set_option(&socket, libc::SO_RCVBUFFORCE, RECEIVE_BUFFER_BYTES)
        .or_else(|_| socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES))?;
    set_option(&socket, libc::SO_TIMESTAMPNS, 1)?;
    set_option(&socket, libc::SO_RXQ_OVFL, 1)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

fn new_socket(domain: Domain, dscp: u8) -> io::Result<Socket> {
    let socket = Socket::new(domain, Type::DGRAM.nonblocking(), None)?;
    if domain == Domain::IPV4 {
        socket.set_tos_v4(u32::from(dscp) << 2)?;
    } else {
        socket.set_only_v6(true)?;
        socket.set_tclass_v6(u32::from(dscp) << 2)?;
    }
    // With CAP_NET_ADMIN the host's caps do not apply. Without it, the kernel gives what they allow.
    set_option(&socket, libc::SO_SNDBUFFORCE, SEND_BUFFER_BYTES)
        .or_else(|_| socket.set_send_buffer_size(SEND_BUFFER_BYTES))?;
    Ok(socket)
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
