//! Reads the kernel's tables, and listens for changes to them (netlink(7)).

use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::io::{Errno, retry_on_intr};
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{AddressFamily, Protocol, RecvFlags, SendFlags, SocketFlags, SocketType};

const HEADER_BYTES: usize = 16;
/// Twice the most that the kernel puts in one datagram of a dump.
const DATAGRAM_BYTES: usize = 64 << 10;
const TIMEOUT: Duration = Duration::from_secs(1);
/// The bits of an attribute's type field that are not flags.
const TYPE_MASK: u16 = 0x3fff;

/// Opens a netlink socket that is a member of the multicast groups in the mask `groups`.
pub(super) fn open(protocol: Option<Protocol>, groups: u32) -> io::Result<OwnedFd> {
    let socket = rustix::net::socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, protocol)?;
    rustix::net::bind(&socket, &SocketAddrNetlink::new(0, groups))?;
    set_socket_timeout(&socket, Timeout::Recv, Some(TIMEOUT))?;
    Ok(socket)
}

/// Discards all notifications that have arrived, including the error that says some were lost.
pub(super) fn drain(socket: &OwnedFd) {
    // The limit is more than a socket can hold, so it only matters if notifications keep arriving.
    for _ in 0..10_000 {
        if rustix::net::recv(socket, &mut [0; 1], RecvFlags::DONTWAIT).is_err_and(|errno| errno != Errno::NOBUFS) {
            return;
        }
    }
}

/// Sends a request for one object, or with `dump` for all, and gives each object to `read`.
///
/// Each request has its own socket, so that an abandoned request leaves no replies behind for the next.
pub(super) fn ask(
    protocol: Option<Protocol>,
    (kind, dump): (u16, bool),
    body: &[u8],
    mut read: impl FnMut(Fields<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let socket = open(protocol, 0)?;
    let flags = (libc::NLM_F_REQUEST | if dump { libc::NLM_F_DUMP } else { libc::NLM_F_ACK }) as u16;
    let length = (HEADER_BYTES + body.len()) as u32;
    let request = [&length.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], body].concat();
    rustix::net::send(&socket, &request, SendFlags::empty())?;

    let mut datagram = Vec::with_capacity(DATAGRAM_BYTES);
    loop {
        datagram.clear();
        retry_on_intr(|| {
            rustix::net::recv(&socket, rustix::buffer::spare_capacity(&mut datagram), RecvFlags::empty())
        })?;
        let mut rest = &datagram[..];
        while !rest.is_empty() {
            let header = Fields(rest);
            let length = header.u32(0) as usize;
            let body = Fields(rest.get(HEADER_BYTES..length).ok_or(io::ErrorKind::InvalidData)?);
            if i32::from(header.u16(6)) & libc::NLM_F_DUMP_INTR != 0 {
                return Err(io::ErrorKind::Interrupted.into());
            }
            match (i32::from(header.u16(4)), body.u32(0) as i32) {
                (libc::NLMSG_DONE | libc::NLMSG_ERROR, 0..) => return Ok(()),
                (libc::NLMSG_DONE | libc::NLMSG_ERROR, error) => return Err(io::Error::from_raw_os_error(-error)),
                _ => read(body)?,
            }
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
    }
}

/// Treats the error `errno` as an empty result. A kernel that lacks a feature says so with that error, and has nothing
/// in that table.
pub(super) fn unless_absent<T: Default>(outcome: io::Result<T>, errno: i32) -> io::Result<T> {
    outcome.or_else(|error| if error.raw_os_error() == Some(errno) { Ok(T::default()) } else { Err(error) })
}

/// The body of a message or the value of an attribute. Reads beyond its end give zero.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Fields<'a>(pub(super) &'a [u8]);

impl<'a> Fields<'a> {
    pub(super) fn bytes<const N: usize>(self, at: usize) -> [u8; N] {
        self.0.get(at..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
    }

    pub(super) fn u8(self, at: usize) -> u8 {
        u8::from_ne_bytes(self.bytes(at))
    }

    pub(super) fn u16(self, at: usize) -> u16 {
        u16::from_ne_bytes(self.bytes(at))
    }

    pub(super) fn u32(self, at: usize) -> u32 {
        u32::from_ne_bytes(self.bytes(at))
    }

    pub(super) fn text(self) -> String {
        String::from_utf8_lossy(self.0).trim_end_matches('\0').into()
    }

    /// The types and values of the attributes that begin at this offset.
    pub(super) fn attributes(self, at: usize) -> impl Iterator<Item = (u16, Fields<'a>)> {
        let mut rest = self.0.get(at..).unwrap_or_default();
        std::iter::from_fn(move || {
            let length = usize::from(Fields(rest).u16(0));
            let kind = Fields(rest).u16(2);
            let value = rest.get(4..length)?;
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            Some((kind & TYPE_MASK, Fields(value)))
        })
    }

    pub(super) fn attribute(self, at: usize, kind: u16) -> Option<Fields<'a>> {
        self.attributes(at).find_map(|(other, value)| (other == kind).then_some(value))
    }
}
