//! Kernel features that keep the load generator's own scheduling out of the figures: receive timestamps, large receive
//! buffers, real-time priority, and sending many datagrams at once.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::SystemTime;

use floorplane_test_kit::arrival;

/// Room for all copies of the longest interval, at about 1 KiB each. The kernel allocates only what is queued.
const BACKLOG_BYTES: usize = 64 << 20;

/// Has the kernel timestamp each datagram as it arrives, and queue far more of them than the host's limit allows.
/// So a socket can be read after a measurement, and reading it takes no CPU during one.
pub(crate) fn timestamp_and_buffer(socket: &UdpSocket) -> io::Result<()> {
    arrival::watch(socket);
    Ok(rustix::net::sockopt::set_socket_recv_buffer_size_force(socket, BACKLOG_BYTES)?)
}

/// The next datagram that is waiting on a socket set up by [`timestamp_and_buffer`], and when it arrived.
pub(crate) fn receive(socket: &UdpSocket) -> Option<(Vec<u8>, SystemTime)> {
    let arrival = arrival::try_receive(socket)?;
    Some((arrival.bytes, arrival.time.expect("the socket has timestamps turned on")))
}

/// The `UDP_SEGMENT` control message that [`send_segmented`] passes to the kernel.
#[repr(C)]
struct Segment {
    header: libc::cmsghdr,
    bytes: u16,
}

/// Sends `count` datagrams of equal length by one system call. The kernel splits them only at the receiving socket.
pub(crate) fn send_segmented(socket: &UdpSocket, datagrams: &[u8], count: usize, to: SocketAddr) -> io::Result<()> {
    // SAFETY: both types hold only integers and raw pointers, for which zero is a valid value.
    let (mut message, mut segment): (libc::msghdr, Segment) = unsafe { std::mem::zeroed() };
    segment.header.cmsg_level = libc::SOL_UDP;
    segment.header.cmsg_type = libc::UDP_SEGMENT;
    segment.header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<u16>()) as _;
    segment.bytes = (datagrams.len() / count) as u16;
    let to = socket2::SockAddr::from(to);
    let mut data = libc::iovec { iov_base: datagrams.as_ptr().cast_mut().cast(), iov_len: datagrams.len() };
    message.msg_name = to.as_ptr().cast_mut().cast();
    message.msg_namelen = to.len();
    message.msg_iov = &raw mut data;
    message.msg_iovlen = 1;
    message.msg_control = (&raw mut segment).cast();
    message.msg_controllen = size_of::<Segment>() as _;
    // SAFETY: the message points to `to`, `data`, `datagrams` and `segment` with their sizes. All outlive the call,
    // which only reads them.
    let sent = unsafe { libc::sendmsg(socket.as_raw_fd(), &raw const message, 0) };
    if sent < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Gives the calling thread real-time priority, so that it runs before all ordinary threads.
pub(crate) fn set_realtime_priority() -> io::Result<()> {
    // SAFETY: the type holds only integers, for which zero is a valid value.
    let mut parameters: libc::sched_param = unsafe { std::mem::zeroed() };
    parameters.sched_priority = 1;
    // SAFETY: the thread is the running one, and `parameters` is read only during the call.
    match unsafe { libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_FIFO, &raw const parameters) } {
        0 => Ok(()),
        errno => Err(io::Error::from_raw_os_error(errno)),
    }
}
