//! A UDP port that can hold a burst of requests, whatever `net.core.rmem_max` is.
//!
//! That setting limits each socket. Where it is too low, the port gets several sockets (`SO_REUSEPORT`), and the kernel
//! distributes datagrams among them at random. Reading from the socket with the oldest timestamp restores their order.
//! Unlike a queue inside the process, the sockets also accept requests while the process is stalled or is being taken
//! over.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use socket2::{Domain, SockRef, Socket, Type};

use crate::buffers::{self, Buffers, REQUEST_BYTES};
use crate::driver::Received;
use crate::driver::header::{CONTROL_BYTES, Control, NAME_BYTES, Name};
use crate::sockets::{kernel_drops, set_option};

/// Linux's long-standing default limit needs 20 sockets.
const MAX_SOCKETS: usize = 32;

/// The port's descriptor is readable while a datagram is waiting on any of its sockets.
#[derive(Debug)]
pub struct RequestPort {
    /// Each socket, with the kernel's count of its drops when that was last read. There is at least one.
    sockets: Vec<(UdpSocket, u32)>,
    epoll: OwnedFd,
    unreported_drops: u64,
}

impl RequestPort {
    /// Binds the port. A `floating` address may be bound before this host has it.
    pub fn bind(address: SocketAddr, floating: bool) -> io::Result<Self> {
        // The first socket is bound without `SO_REUSEPORT`, so that the bind fails if another process has the port.
        let first = new_socket(address)?;
        crate::host::bind(&first, address, floating)?;
        let mut port = Self::inherit(vec![first.into()])?;
        port.enlarge()?;
        Ok(port)
    }

    /// Takes over the sockets from another process's [`Self::descriptors`]. There must be at least one.
    pub fn inherit(descriptors: Vec<OwnedFd>) -> io::Result<Self> {
        if descriptors.is_empty() {
            return Err(io::ErrorKind::NotFound.into());
        }
        let mut port = Self { sockets: Vec::new(), epoll: epoll::create(CreateFlags::CLOEXEC)?, unreported_drops: 0 };
        descriptors.into_iter().try_for_each(|descriptor| port.add(descriptor.into()))?;
        Ok(port)
    }

    /// Enlarges the buffers, and adds sockets until a burst fits. This must not be called while another process reads
    /// the port, because that process would not know of the new sockets.
    pub fn enlarge(&mut self) -> io::Result<()> {
        for (socket, _) in &self.sockets {
            buffers::enlarge_receive_buffer(&SockRef::from(socket), REQUEST_BYTES)?;
        }
        let address = self.local_addr()?;
        let first = self.first().try_clone().map(Socket::from)?;
        let needed = REQUEST_BYTES.div_ceil(Buffers::of(&first).receive_bytes.max(1)).min(MAX_SOCKETS);
        if self.sockets.len() >= needed {
            return Ok(());
        }
        first.set_reuse_port(true)?;
        while self.sockets.len() < needed {
            let socket = new_socket(address)?;
            socket.set_reuse_port(true)?;
            crate::host::bind(&socket, address, true)?;
            self.add(socket)?;
        }
        distribute_at_random(&first, needed as u32)
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.first().local_addr()
    }

    /// The total size of the sockets' receive buffers.
    pub fn capacity_bytes(&self) -> usize {
        self.sockets.iter().map(|(socket, _)| Buffers::of(&SockRef::from(socket)).receive_bytes).sum()
    }

    /// Duplicates the sockets for a process that takes over.
    pub fn descriptors(&self) -> io::Result<Vec<OwnedFd>> {
        self.sockets.iter().map(|(socket, _)| socket.try_clone().map(OwnedFd::from)).collect()
    }

    /// Returns a socket from which to send the replies.
    pub fn sender(&self) -> io::Result<UdpSocket> {
        self.first().try_clone()
    }

    /// Takes the datagram that came first, or fails with `WouldBlock`.
    pub fn receive(&mut self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        loop {
            let index = if self.sockets.len() == 1 { 0 } else { self.oldest()? };
            let (socket, last_seen) = &mut self.sockets[index];
            let received = socket.recv_from(buffer);
            // A socket drops datagrams only while it is full, so every drop is followed by a read and is seen here.
            let total = kernel_drops(&SockRef::from(&*socket));
            self.unreported_drops += u64::from(total.wrapping_sub(std::mem::replace(last_seen, total)));
            // A datagram with a bad checksum disappears when it is read, but other sockets may still hold datagrams.
            let has_vanished = received.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
            if !has_vanished || self.sockets.len() == 1 {
                return received;
            }
        }
    }

    /// How many datagrams the kernel has dropped since the last call.
    pub fn take_drops(&mut self) -> u64 {
        std::mem::take(&mut self.unreported_drops)
    }

    fn first(&self) -> &UdpSocket {
        &self.sockets[0].0
    }

    fn add(&mut self, socket: Socket) -> io::Result<()> {
        set_option(&socket, libc::SO_TIMESTAMPNS, 1)?;
        epoll::add(&self.epoll, &socket, EventData::new_u64(self.sockets.len() as u64), EventFlags::IN)?;
        let drops = kernel_drops(&socket);
        self.sockets.push((socket.into(), drops));
        Ok(())
    }

    /// The index of the socket whose next datagram came first.
    fn oldest(&self) -> io::Result<usize> {
        // One poll can miss a datagram and yet see a later one, so poll again until no new socket is ready.
        let mut ready = Vec::with_capacity(self.sockets.len());
        let mut known = 0;
        loop {
            ready.clear();
            epoll::wait(&self.epoll, spare_capacity(&mut ready), Some(&Timespec::default()))?;
            if ready.len() <= known {
                break;
            }
            known = ready.len();
        }
        let indices = ready.iter().map(|event| event.data.u64() as usize);
        indices.min_by_key(|&index| next_arrival(&self.sockets[index].0)).ok_or(io::ErrorKind::WouldBlock.into())
    }
}

impl AsFd for RequestPort {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}

fn new_socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    buffers::enlarge_receive_buffer(&socket, REQUEST_BYTES)?;
    Ok(socket)
}

/// Makes the kernel pick a socket at random for each datagram. By default it picks by the sender's address, which would
/// put all of one proxy's requests in one socket.
#[expect(unsafe_code)]
fn distribute_at_random(socket: &Socket, sockets: u32) -> io::Result<()> {
    let step = |code: u32, k| libc::sock_filter { code: code as u16, jt: 0, jf: 0, k };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, (libc::SKF_AD_OFF + libc::SKF_AD_RANDOM) as u32),
        step(libc::BPF_ALU | libc::BPF_MOD | libc::BPF_K, sockets),
        step(libc::BPF_RET | libc::BPF_A, 0),
    ];
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    let name = libc::SO_ATTACH_REUSEPORT_CBPF;
    let size = size_of_val(&program) as libc::socklen_t;
    // SAFETY: the pointer and the size describe `program`. It and `steps` outlive the call, in which the kernel copies
    // them.
    let result =
        unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, name, (&raw const program).cast(), size) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Peeks at the kernel's timestamp of the socket's next datagram.
#[expect(unsafe_code)]
fn next_arrival(socket: &UdpSocket) -> Option<u64> {
    let (mut name, mut control) = (Name::default(), Control::EMPTY);
    // SAFETY: it is integers and pointers, for which zero is valid.
    let mut header: libc::msghdr = unsafe { std::mem::zeroed() };
    header.msg_name = (&raw mut name).cast();
    header.msg_namelen = NAME_BYTES as _;
    header.msg_control = (&raw mut control).cast();
    header.msg_controllen = CONTROL_BYTES as _;
    // SAFETY: the header points to `name` and `control` with their sizes, and the kernel writes them only during the
    // call.
    if unsafe { libc::recvmsg(socket.as_raw_fd(), &mut header, libc::MSG_PEEK) } < 0 {
        return None;
    }
    Received::parse(0, &name.0, &control.0[..header.msg_controllen as _], &[])?.wall_nanos
}
