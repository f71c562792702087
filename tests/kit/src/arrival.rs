//! Receiving datagrams, together with their time of arrival and the fields of their IP header.
//!
//! The kernel does not restart a receive that has a timeout after a signal, and the `SIGCHLD` of another test's child
//! process can arrive at any time. So the functions that wait try again when they are interrupted.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, SystemTime};

use rustix::io::retry_on_intr;
use rustix::net::RecvFlags;

#[derive(Debug)]
pub struct Arrival {
    pub bytes: Vec<u8>,
    pub from: SocketAddr,
    /// The kernel's timestamp. This and the next two fields are set only if [`watch`] was called for the socket.
    pub time: Option<SystemTime>,
    pub ttl: Option<u8>,
    pub dscp: Option<u8>,
}

/// Asks the kernel to report the time, the TTL and the DSCP of each datagram that arrives on the socket.
#[expect(unsafe_code)]
pub fn watch(socket: &UdpSocket) {
    let options = match socket.local_addr().unwrap() {
        SocketAddr::V4(_) => [libc::IP_RECVTTL, libc::IP_RECVTOS].map(|name| (libc::IPPROTO_IP, name)),
        SocketAddr::V6(_) => [libc::IPV6_RECVHOPLIMIT, libc::IPV6_RECVTCLASS].map(|name| (libc::IPPROTO_IPV6, name)),
    };
    for (level, name) in options.into_iter().chain([(libc::SOL_SOCKET, libc::SO_TIMESTAMPNS)]) {
        let on: libc::c_int = 1;
        // SAFETY: the pointer is to `on`, which has the size given and outlives the call.
        let result = unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const on).cast(), 4) };
        assert_eq!(result, 0, "{}", io::Error::last_os_error());
    }
}

/// Waits for a datagram as `recv` does, and returns its length.
pub fn receive_datagram(socket: &impl AsFd, buffer: &mut [u8]) -> io::Result<usize> {
    Ok(retry_on_intr(|| rustix::io::read(socket, &mut *buffer))?)
}

/// Waits for a datagram, and panics if the socket's read timeout passes first.
#[track_caller]
pub fn receive(socket: &UdpSocket) -> Arrival {
    match receive_with(socket, RecvFlags::empty()) {
        Ok(arrival) => arrival,
        Err(error) => panic!("nothing came to {}: {error}", socket.local_addr().unwrap()),
    }
}

/// Returns a datagram that has already arrived, if there is one.
pub fn try_receive(socket: &UdpSocket) -> Option<Arrival> {
    receive_with(socket, RecvFlags::DONTWAIT).ok()
}

#[expect(unsafe_code)]
pub fn receive_with(socket: &UdpSocket, flags: RecvFlags) -> io::Result<Arrival> {
    // A peek gets the bytes and the source. Then `recvmsg` takes the datagram, and reads only its control messages.
    let mut buffer = [0; 2048];
    let (length, _, from) = retry_on_intr(|| rustix::net::recvfrom(socket, &mut buffer, flags | RecvFlags::PEEK))?;
    let from = from.expect("a datagram has a source").try_into()?;
    let mut control = [0_u64; 16];
    let mut arrival = Arrival { bytes: buffer[..length].into(), from, time: None, ttl: None, dscp: None };
    // SAFETY: all zeros is a valid `msghdr`. Its only pointer is to `control`, which is aligned, has the size given
    // and outlives the block. Each header that the kernel writes there is followed by a value of the type that is read.
    unsafe {
        let mut message: libc::msghdr = std::mem::zeroed();
        message.msg_control = control.as_mut_ptr().cast();
        message.msg_controllen = size_of_val(&control) as _;
        assert!(libc::recvmsg(socket.as_raw_fd(), &raw mut message, 0) >= 0, "{}", io::Error::last_os_error());
        let mut header = libc::CMSG_FIRSTHDR(&raw const message);
        while !header.is_null() {
            let data = libc::CMSG_DATA(header);
            let int = || data.cast::<libc::c_int>().read_unaligned() as u8;
            match ((*header).cmsg_level, (*header).cmsg_type) {
                (libc::IPPROTO_IP, libc::IP_TTL) | (libc::IPPROTO_IPV6, libc::IPV6_HOPLIMIT) => {
                    arrival.ttl = Some(int())
                }
                (libc::IPPROTO_IP, libc::IP_TOS) => arrival.dscp = Some(*data >> 2),
                (libc::IPPROTO_IPV6, libc::IPV6_TCLASS) => arrival.dscp = Some(int() >> 2),
                (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                    let time = data.cast::<libc::timespec>().read_unaligned();
                    arrival.time =
                        Some(SystemTime::UNIX_EPOCH + Duration::new(time.tv_sec as u64, time.tv_nsec as u32));
                }
                _ => {}
            }
            header = libc::CMSG_NXTHDR(&raw const message, header);
        }
    }
    Ok(arrival)
}

/// Returns every datagram that has already arrived.
pub fn drain(socket: &UdpSocket) -> Vec<Vec<u8>> {
    let mut buffer = [0; 2048];
    let next = || {
        let (length, _) = rustix::net::recv(socket, &mut buffer, RecvFlags::DONTWAIT).ok()?;
        Some(buffer[..length].to_vec())
    };
    std::iter::from_fn(next).collect()
}
