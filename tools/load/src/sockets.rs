//! The handsets' sockets.
//!
//! A node places legs by their remote addresses, so each seat has addresses of its own, as a real handset has.
//! Given many IP addresses, seats share a *lane*: one socket for media and one for floor control, on which the
//! destination address tells them apart, and from which one `recvmmsg` reads for many. Given one, a lane has one seat.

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
/// What the kernel charges for half a second of one listener's speech.
const SEAT_BYTES: usize = 25 * 1024;
const MOST_SEATS_IN_LANE: usize = 256;
/// For the API's connections and the files of results.
const SPARE_DESCRIPTORS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    Media,
    Floor,
}

#[derive(Debug)]
pub(crate) struct Sockets {
    source: Source,
    /// The source's index for seat 0.
    offset: usize,
    seats: usize,
    seats_in_lane: usize,
    /// By channel, each socket with its port.
    lanes: Vec<[(Socket, u16); 2]>,
    epolls: [OwnedFd; 2],
}

#[derive(Debug)]
pub(crate) struct Datagram<'a> {
    pub(crate) seat: usize,
    pub(crate) from: SocketAddr,
    pub(crate) bytes: &'a [u8],
    /// The kernel's timestamp, since the Unix epoch.
    pub(crate) wall_nanos: Option<u64>,
}

impl Sockets {
    /// Opens the sockets of each thread, given how many seats each has.
    pub(crate) fn open(source: Source, seats: &[usize]) -> anyhow::Result<Vec<Self>> {
        let limit = host::raise_descriptor_limit();
        let granted = open_socket(source)?.0.recv_buffer_size()?;
        let seats_in_lane = (granted / SEAT_BYTES).clamp(1, MOST_SEATS_IN_LANE).min(source.count());
        let own: usize = seats.iter().map(|seats| 2 * seats.div_ceil(seats_in_lane) + 3).sum();
        let needed = own + SPARE_DESCRIPTORS + fs::read_dir("/proc/self/fd").map_or(0, Iterator::count);
        let fewer = if source.count() == 1 { "give --source-ip a network" } else { "raise net.core.rmem_max" };
        ensure!(
            needed as u64 <= limit,
            "these handsets need {needed} file descriptors, and the limit is {limit}: raise it (`ulimit -n`), or {fewer}"
        );

        let open = |offset: &mut usize, seats: usize| {
            let epolls = [epoll::create(CreateFlags::CLOEXEC)?, epoll::create(CreateFlags::CLOEXEC)?];
            let mut lanes = Vec::new();
            for lane in 0..seats.div_ceil(seats_in_lane) {
                lanes.push([open_socket(source)?, open_socket(source)?]);
                for (epoll, (socket, _)) in epolls.iter().zip(&lanes[lane]) {
                    epoll::add(epoll, socket, EventData::new_u64(lane as u64), EventFlags::IN)?;
                }
            }
            let offset = std::mem::replace(offset, *offset + seats);
            io::Result::Ok(Self { source, offset, seats, seats_in_lane, lanes, epolls })
        };
        let opened: io::Result<_> = seats.iter().scan(0, |offset, &seats| Some(open(offset, seats))).collect();
        opened.with_context(|| format!("there is no socket or port for another handset ({fewer})"))
    }

    pub(crate) fn address(&self, seat: usize, channel: Channel) -> SocketAddr {
        SocketAddr::new(self.source.ip(self.offset + seat), self.lanes[seat / self.seats_in_lane][channel as usize].1)
    }

    /// How long speech is left in the sockets, so that each read is worth its system call. It has the kernel's
    /// timestamp, and so loses nothing by waiting.
    pub(crate) fn sweep_period(&self) -> Duration {
        Duration::from_millis(if self.seats_in_lane < BATCH / 4 { 100 } else { 20 })
    }

    pub(crate) fn send(&self, seat: usize, channel: Channel, to: SocketAddr, bytes: &[u8]) -> io::Result<()> {
        let socket = self.lanes[seat / self.seats_in_lane][channel as usize].0.as_raw_fd();
        let to = SockaddrStorage::from(to);
        let send = |source| sendmsg(socket, &[IoSlice::new(bytes)], &[source], MsgFlags::empty(), Some(&to));
        let (v4, v6);
        send(match self.address(seat, channel).ip() {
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

    /// Sleeps until a floor message comes. Nobody sleeps on the media sockets, since on one host the node
    /// would pay for each waking.
    pub(crate) fn wait(&self, timeout: Duration) {
        let mut floor = [PollFd::new(&self.epolls[Channel::Floor as usize], PollFlags::IN)];
        // A signal only makes the sleep shorter.
        _ = poll(&mut floor, Timespec::try_from(timeout).ok().as_ref());
    }

    /// The datagrams that the kernel has dropped at these sockets, because they were not read in time.
    pub(crate) fn overflow(all: &[Self]) -> io::Result<u64> {
        let sockets = all.iter().flat_map(|sockets| &sockets.lanes).flatten();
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

    fn seat(&self, lane: usize, ip: IpAddr) -> Option<usize> {
        let (first, count) = (lane * self.seats_in_lane, self.source.count());
        let place = (self.source.index(ip)? + count - (self.offset + first) % count) % count;
        (place < self.seats_in_lane && first + place < self.seats).then_some(first + place)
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
        // IPv6 does not otherwise send from an address that is ours only by a route.
        socket.set_freebind_v6(true)?;
    }
    if source.is_loopback() {
        // Before Linux 5.7 this needs a privilege. What comes to other addresses is then read and thrown away.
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
    /// The lanes that have something to read.
    ready: Vec<Event>,
    headers: MultiHeaders<SockaddrStorage>,
    buffers: Box<[[u8; MAX_PACKET_BYTES]; BATCH]>,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(sockets: &'a Sockets, channel: Channel) -> Self {
        Self {
            sockets,
            channel,
            ready: Vec::with_capacity(sockets.lanes.len()),
            // A header keeps the lengths of its last datagram, so all must come with the same control messages.
            headers: MultiHeaders::preallocate(BATCH, Some(nix::cmsg_space!(timespec, in6_pktinfo))),
            buffers: Box::new([[0; MAX_PACKET_BYTES]; BATCH]),
        }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.ready.is_empty()
    }

    /// Begins a round of the lanes that have something to read, unless one is under way.
    pub(crate) fn look(&mut self) {
        if self.is_done() {
            let epoll = &self.sockets.epolls[self.channel as usize];
            // What a signal keeps from this round is in the next.
            _ = epoll::wait(epoll, spare_capacity(&mut self.ready), Some(&Timespec::default()));
        }
    }

    pub(crate) fn read(&mut self, mut handle: impl FnMut(Datagram<'_>)) {
        let Some(lane) = self.ready.last().map(|event| event.data.u64() as usize) else { return };
        let socket = self.sockets.lanes[lane][self.channel as usize].0.as_raw_fd();
        let mut slices = self.buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
        let mut count = 0;
        for message in recvmmsg(socket, &mut self.headers, &mut slices, MsgFlags::empty(), None).into_iter().flatten() {
            count += 1;
            let (mut to, mut wall_nanos) = (None, None);
            for control in message.cmsgs().into_iter().flatten() {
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
            if let Some((seat, from)) = to.and_then(|to| self.sockets.seat(lane, to)).zip(from) {
                handle(Datagram { seat, from, bytes: message.iovs().next().unwrap_or_default(), wall_nanos });
            }
        }
        if count < BATCH {
            self.ready.pop();
        }
    }
}
