//! What keeps the generator's scheduling out of the figures: receive timestamps, room to queue, priority, and
//! cheap sends.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime};

/// Has the kernel stamp each datagram as it arrives, and hold `backlog_bytes` whatever the host's cap.
pub(crate) fn stamp_and_hold(socket: &UdpSocket, backlog_bytes: libc::c_int) -> io::Result<()> {
    for (name, value) in [(libc::SO_TIMESTAMPNS, 1), (libc::SO_RCVBUFFORCE, backlog_bytes)] {
        let size = size_of_val(&value) as libc::socklen_t;
        // SAFETY: the pointer and the size describe `value`, which the kernel reads only during the call.
        check(unsafe {
            libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, name, (&raw const value).cast(), size)
        })?;
    }
    Ok(())
}

/// The one control message that a socket of [`stamp_and_hold`] gets.
#[repr(C)]
struct Stamp {
    header: libc::cmsghdr,
    time: libc::timespec,
}

/// The next datagram that is waiting, and when it arrived.
pub(crate) fn receive<'a>(socket: &UdpSocket, buffer: &'a mut [u8]) -> io::Result<Option<(&'a [u8], SystemTime)>> {
    // SAFETY: both hold only integers and raw pointers, for which zero is a value.
    let (mut message, mut stamp): (libc::msghdr, Stamp) = unsafe { std::mem::zeroed() };
    let mut data = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    (message.msg_iov, message.msg_iovlen) = (&raw mut data, 1);
    (message.msg_control, message.msg_controllen) = ((&raw mut stamp).cast(), size_of::<Stamp>() as _);
    // SAFETY: the message points to `data`, `buffer` and `stamp` with their sizes, and all outlive the call.
    let len = match check(unsafe { libc::recvmsg(socket.as_raw_fd(), &raw mut message, libc::MSG_DONTWAIT) }) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
        outcome => outcome? as usize,
    };
    if (stamp.header.cmsg_level, stamp.header.cmsg_type) != (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) {
        return Err(io::Error::other("a datagram came without a timestamp"));
    }
    let since_epoch = Duration::new(stamp.time.tv_sec as u64, stamp.time.tv_nsec as u32);
    Ok(Some((&buffer[..len], SystemTime::UNIX_EPOCH + since_epoch)))
}

/// The control message of [`send_train`].
#[repr(C)]
struct Segment {
    header: libc::cmsghdr,
    bytes: u16,
}

/// Sends `count` datagrams of one length in one call. The kernel parts them only at the receiving socket.
pub(crate) fn send_train(socket: &UdpSocket, datagrams: &[u8], count: usize, to: SocketAddr) -> io::Result<()> {
    // SAFETY: both hold only integers and raw pointers, for which zero is a value.
    let (mut message, mut segment): (libc::msghdr, Segment) = unsafe { std::mem::zeroed() };
    (segment.header.cmsg_level, segment.header.cmsg_type) = (libc::SOL_UDP, libc::UDP_SEGMENT);
    segment.header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<u16>()) as _;
    segment.bytes = (datagrams.len() / count) as u16;
    let to = socket2::SockAddr::from(to);
    let mut data = libc::iovec { iov_base: datagrams.as_ptr().cast_mut().cast(), iov_len: datagrams.len() };
    (message.msg_name, message.msg_namelen) = (to.as_ptr().cast_mut().cast(), to.len());
    (message.msg_iov, message.msg_iovlen) = (&raw mut data, 1);
    (message.msg_control, message.msg_controllen) = ((&raw mut segment).cast(), size_of::<Segment>() as _);
    // SAFETY: the message points to `to`, `data`, `datagrams` and `segment` with their sizes. All outlive the call,
    // which only reads them.
    check(unsafe { libc::sendmsg(socket.as_raw_fd(), &raw const message, 0) }).map(drop)
}

/// Lets this thread, and no other, run ahead of all ordinary threads.
pub(crate) fn run_ahead() -> io::Result<()> {
    // SAFETY: it holds only integers, for which zero is a value.
    let mut parameters: libc::sched_param = unsafe { std::mem::zeroed() };
    parameters.sched_priority = 1;
    // SAFETY: the thread is the running one, and `parameters` is read only during the call.
    match unsafe { libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_FIFO, &raw const parameters) } {
        0 => Ok(()),
        errno => Err(io::Error::from_raw_os_error(errno)),
    }
}

fn check<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}
