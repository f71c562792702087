//! The handsets' sockets.
//!
//! A node assigns ports to legs by their remote addresses, so each slot has its own addresses, as a real handset has.
//! Sockets come in pairs, one for media and one for floor control. With many source IP addresses, many slots share a
//! pair: a packet's destination address identifies its slot, and one `recvmmsg` reads for all of them. With a single IP
//! address, each slot needs its own pair.

use std::collections::HashSet;
use std::fs;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use anyhow::{Context, ensure};
use floorplane_runtime::host;
use floorplane_wire::mb2u::MAX_PACKET_BYTES;
use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo, timespec};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg, sendmsg, setsockopt,
    sockopt,
};
use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::{Domain, Socket, Type};

use crate::source::{Source, unspecified};

const BATCH: usize = 32;
const BUFFER_BYTES: usize = 4 << 20;
/// The receive buffer space that half a second of speech for one listener takes.
const BUFFER_BYTES_PER_SLOT: usize = 25 * 1024;
const MAX_SLOTS_PER_PAIR: usize = 256;
/// File descriptors to leave for the API's connections and the output files.
const SPARE_DESCRIPTORS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    Media,
    Floor,
}

#[derive(Debug)]
pub(crate) struct Sockets {
    source: Source,
    /// The index within `source` of slot 0's address.
    offset: usize,
    slots: usize,
    slots_per_pair: usize,
    /// Each pair is indexed by [`Channel`], and holds each socket with its port.
    pairs: Vec<[(Socket, u16); 2]>,
    epolls: [OwnedFd; 2],
}

#[derive(Debug)]
pub(crate) struct Datagram<'a> {
    pub(crate) slot: usize,
    pub(crate) from: SocketAddr,
    pub(crate) bytes: &'a [u8],
    /// The kernel's timestamp, since the Unix epoch.
    pub(crate) wall_nanos: Option<u64>,
}

impl Sockets {
    /// Opens the sockets of each thread, given how many slots each has.
    pub(crate) fn open(source: Source, slots: &[usize]) -> anyhow::Result<Vec<Self>> {
        let limit = host::raise_descriptor_limit();
        let granted = open_socket(source)?.0.recv_buffer_size()?;
        let slots_per_pair = (granted / BUFFER_BYTES_PER_SLOT).clamp(1, MAX_SLOTS_PER_PAIR).min(source.count());
        let own: usize = slots.iter().map(|slots| 2 * slots.div_ceil(slots_per_pair) + 3).sum();
        let needed = own + SPARE_DESCRIPTORS + fs::read_dir("/proc/self/fd").map_or(0, Iterator::count);
        let hint = if source.count() == 1 { "give --source-ip a network" } else { "raise net.core.rmem_max" };
        ensure!(
            needed as u64 <= limit,
            "these handsets need {needed} file descriptors, and the limit is {limit}: raise it (`ulimit -n`), or {hint}"
        );

        let open = |offset: &mut usize, slots: usize| {
            let epolls = [epoll::create(CreateFlags::CLOEXEC)?, epoll::create(CreateFlags::CLOEXEC)?];
            let mut pairs = Vec::new();
            for pair in 0..slots.div_ceil(slots_per_pair) {
                pairs.push([open_socket(source)?, open_socket(source)?]);
                for (epoll, (socket, _)) in epolls.iter().zip(&pairs[pair]) {
                    epoll::add(epoll, socket, EventData::new_u64(pair as u64), EventFlags::IN)?;
                }
            }
            let offset = std::mem::replace(offset, *offset + slots);
            io::Result::Ok(Self { source, offset, slots, slots_per_pair, pairs, epolls })
        };
        let opened: io::Result<_> = slots.iter().scan(0, |offset, &slots| Some(open(offset, slots))).collect();
        opened.with_context(|| format!("there is no socket or port for another handset ({hint})"))
    }

    pub(crate) fn address(&self, slot: usize, channel: Channel) -> SocketAddr {
        SocketAddr::new(self.source.ip(self.offset + slot), self.pairs[slot / self.slots_per_pair][channel as usize].1)
    }

    /// How often to read the media sockets. Letting packets collect makes each system call read many. It does not
    /// distort the delays, which are measured with the kernel's timestamps.
    pub(crate) fn media_read_period(&self) -> Duration {
        Duration::from_millis(if self.slots_per_pair < BATCH / 4 { 100 } else { 20 })
    }

    pub(crate) fn send(&self, slot: usize, channel: Channel, to: SocketAddr, bytes: &[u8]) -> io::Result<()> {
        let socket = self.pairs[slot / self.slots_per_pair][channel as usize].0.as_raw_fd();
        let to = SockaddrStorage::from(to);
        let send = |source| sendmsg(socket, &[IoSlice::new(bytes)], &[source], MsgFlags::empty(), Some(&to));
        let (v4, v6);
        send(match self.address(slot, channel).ip() {
            IpAddr::V4(ip) => {
                let ipi_spec_dst = in_addr { s_addr: ip.to_bits().to_be() };
                v4 = in_pktinfo { ipi_ifindex: 0, ipi_spec_dst, ipi_addr: in_addr { s_addr: 0 } };
                ControlMessage::Ipv4PacketInfo(&v4)
            }
            IpAddr::V6(ip) => {
                v6 = in6_pktinfo { ipi6_ifindex: 0, ipi6_addr: in6_addr { s6_addr: ip.octets() } };
                ControlMessage::Ipv6PacketInfo(&v6)
            }
        })?;
        Ok(())
    }

    /// Sleeps until a floor message comes, or for `timeout`. It does not wait on the media sockets, because a node on
    /// the same host would then spend its own CPU time on waking this thread for each packet.
    pub(crate) fn wait(&self, timeout: Duration) {
        let mut floor = [PollFd::new(&self.epolls[Channel::Floor as usize], PollFlags::IN)];
        // A signal only makes the sleep shorter.
        _ = poll(&mut floor, Timespec::try_from(timeout).ok().as_ref());
    }

    /// Counts the datagrams that the kernel has dropped at these sockets because they were not read in time.
    pub(crate) fn overflow(all: &[Self]) -> io::Result<u64> {
        let sockets = all.iter().flat_map(|sockets| &sockets.pairs).flatten();
        let inodes = sockets.map(|(socket, _)| Ok(rustix::fs::fstat(socket)?.st_ino.to_string()));
        let inodes: HashSet<_> = inodes.collect::<io::Result<_>>()?;
        let family = if all.iter().all(|sockets| sockets.source.ip(0).is_ipv4()) { "" } else { "6" };
        let table = fs::read_to_string(format!("/proc/self/net/udp{family}"))?;
        let drops = |line: &str| {
            let mut columns = line.split_whitespace();
            columns.nth(9).filter(|&inode| inodes.contains(inode)).and(columns.last())?.parse::<u64>().ok()
        };
        Ok(table.lines().filter_map(drops).sum())
    }

    fn slot(&self, pair: usize, ip: IpAddr) -> Option<usize> {
        let first = pair * self.slots_per_pair;
        let count = self.source.count();
        let place = (self.source.index(ip)? + count - (self.offset + first) % count) % count;
        (place < self.slots_per_pair && first + place < self.slots).then_some(first + place)
    }
}

fn open_socket(source: Source) -> io::Result<(Socket, u16)> {
    let ip = if source.count() == 1 { source.ip(0) } else { unspecified(source.ip(0)) };
    let address = SocketAddr::new(ip, 0);
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    if ip.is_ipv4() {
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
    } else {
        setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        socket.set_only_v6(true)?;
        // Without this, IPv6 refuses a source address that is local only through a route.
        socket.set_freebind_v6(true)?;
    }
    if source.is_loopback() {
        // Before Linux 5.7 this needs a privilege. If it fails, packets for other addresses are read and discarded.
        _ = socket.bind_device(Some(b"lo"));
    }
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
    setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).or_else(|_| socket.set_recv_buffer_size(BUFFER_BYTES))?;
    setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES).or_else(|_| socket.set_send_buffer_size(BUFFER_BYTES))?;
    socket.bind(&address.into())?;
    let port = socket.local_addr()?.as_socket().map_or(0, |bound| bound.port());
    Ok((socket, port))
}

/// Reads one channel's sockets, a batch at a time.
pub(crate) struct Reader<'a> {
    sockets: &'a Sockets,
    channel: Channel,
    /// The socket pairs whose socket for this channel is readable.
    ready: Vec<Event>,
    headers: MultiHeaders<SockaddrStorage>,
    buffers: Box<[[u8; MAX_PACKET_BYTES]; BATCH]>,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(sockets: &'a Sockets, channel: Channel) -> Self {
        Self {
            sockets,
            channel,
            ready: Vec::with_capacity(sockets.pairs.len()),
            // nix reuses a header's lengths from its last datagram, so all datagrams must have the same control
            // messages.
            headers: MultiHeaders::preallocate(BATCH, Some(nix::cmsg_space!(timespec, in6_pktinfo))),
            buffers: Box::new([[0; MAX_PACKET_BYTES]; BATCH]),
        }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.ready.is_empty()
    }

    /// Asks epoll which sockets are readable, unless some from the last time are still to be read.
    pub(crate) fn poll_ready(&mut self) {
        if self.is_done() {
            let epoll = &self.sockets.epolls[self.channel as usize];
            // If a signal interrupts the wait, the next call finds the same sockets.
            _ = epoll::wait(epoll, spare_capacity(&mut self.ready), Some(&Timespec::default()));
        }
    }

    pub(crate) fn read(&mut self, mut handle: impl FnMut(Datagram<'_>)) {
        let Some(pair) = self.ready.last().map(|event| event.data.u64() as usize) else { return };
        let socket = self.sockets.pairs[pair][self.channel as usize].0.as_raw_fd();
        let mut slices = self.buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
        let mut count = 0;
        let Ok(messages) = recvmmsg(socket, &mut self.headers, &mut slices, MsgFlags::empty(), None) else {
            self.ready.pop();
            return;
        };
        for message in messages {
            count += 1;
            let mut to = None;
            let mut wall_nanos = None;
            let Ok(controls) = message.cmsgs() else { continue };
            for control in controls {
                match control {
                    ControlMessageOwned::ScmTimestampns(at) => wall_nanos = Some(Duration::from(at).as_nanos() as u64),
                    ControlMessageOwned::Ipv4PacketInfo(info) => {
                        to = Some(Ipv4Addr::from_bits(u32::from_be(info.ipi_addr.s_addr)).into());
                    }
                    ControlMessageOwned::Ipv6PacketInfo(info) => to = Some(IpAddr::from(info.ipi6_addr.s6_addr)),
                    _ => {}
                }
            }
            let from = message.address.as_ref().and_then(|from| {
                from.as_sockaddr_in().map(|&v4| v4.into()).or_else(|| from.as_sockaddr_in6().map(|&v6| v6.into()))
            });
            if let Some((slot, from)) = to.and_then(|to| self.sockets.slot(pair, to)).zip(from) {
                handle(Datagram { slot, from, bytes: message.iovs().next().unwrap_or_default(), wall_nanos });
            }
        }
        if count < BATCH {
            self.ready.pop();
        }
    }
}
