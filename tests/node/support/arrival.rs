//! A datagram with what the kernel saw of it.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

use rustix::net::RecvFlags;

#[derive(Debug)]
pub(crate) struct Arrival {
    pub(crate) bytes: Vec<u8>,
    pub(crate) from: SocketAddr,
    /// This and the next two are known only on a socket that is [`watched`](watch).
    pub(crate) time: Option<Duration>,
    pub(crate) ttl: Option<u8>,
    pub(crate) dscp: Option<u8>,
}

#[expect(unsafe_code)]
pub(crate) fn watch(socket: &UdpSocket) {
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

#[track_caller]
#[expect(unsafe_code)]
pub(crate) fn receive(socket: &UdpSocket) -> Arrival {
    let (mut buffer, mut control) = ([0; 2048], [0_u64; 16]);
    let (length, from) = loop {
        match socket.peek_from(&mut buffer) {
            Ok(received) => break received,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => panic!("nothing came to {}: {error}", socket.local_addr().unwrap()),
        }
    };
    let mut arrival = Arrival { bytes: buffer[..length].into(), from, time: None, ttl: None, dscp: None };
    // SAFETY: all zeros is a `msghdr`, whose only pointer is then to `control`, which is aligned, has the size given
    // and outlives the block. Each header that the kernel has put there is followed by a value of the type read.
    unsafe {
        let mut message: libc::msghdr = std::mem::zeroed();
        (message.msg_control, message.msg_controllen) = (control.as_mut_ptr().cast(), size_of_val(&control) as _);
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
                    arrival.time = Some(Duration::new(time.tv_sec as u64, time.tv_nsec as u32));
                }
                _ => {}
            }
            header = libc::CMSG_NXTHDR(&raw const message, header);
        }
    }
    arrival
}

/// What has come so far.
pub(crate) fn drain(socket: &UdpSocket) -> Vec<Vec<u8>> {
    let mut buffer = [0; 2048];
    let next = || {
        let (length, _) = rustix::net::recv(socket, &mut buffer, RecvFlags::DONTWAIT).ok()?;
        Some(buffer[..length].to_vec())
    };
    std::iter::from_fn(next).collect()
}
