//! Socket addresses and control messages in the kernel's layout, handled as plain bytes.

use std::mem::offset_of;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use super::Received;
use crate::sockets::SendOptions;

/// Room for a `sockaddr_in6`.
pub(crate) const NAME_BYTES: usize = 32;
/// Room for a timestamp and a count of drops when receiving, or for an interface and a TTL when sending.
pub(crate) const CONTROL_BYTES: usize = 64;

const WORD: usize = size_of::<usize>();

/// A `sockaddr_in` or a `sockaddr_in6`.
#[derive(Clone, Copy, Default)]
#[repr(C, align(4))]
pub(crate) struct Name(pub(crate) [u8; NAME_BYTES]);

impl Name {
    /// Stores an address, and returns the length to pass to the kernel with it.
    pub(super) fn set(&mut self, address: SocketAddr) -> libc::socklen_t {
        let bytes = &mut self.0;
        *bytes = [0; NAME_BYTES];
        bytes[2..4].copy_from_slice(&address.port().to_be_bytes());
        let (family, size) = match address {
            SocketAddr::V4(address) => {
                bytes[4..8].copy_from_slice(&address.ip().octets());
                (libc::AF_INET, size_of::<libc::sockaddr_in>())
            }
            SocketAddr::V6(address) => {
                bytes[8..24].copy_from_slice(&address.ip().octets());
                bytes[24..28].copy_from_slice(&address.scope_id().to_ne_bytes());
                (libc::AF_INET6, size_of::<libc::sockaddr_in6>())
            }
        };
        bytes[..2].copy_from_slice(&(family as libc::sa_family_t).to_ne_bytes());
        size as libc::socklen_t
    }
}

/// The control messages of one send.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub(crate) struct Control(pub(crate) [u8; CONTROL_BYTES]);

impl Control {
    pub(crate) const EMPTY: Self = Self([0; CONTROL_BYTES]);

    /// Sets the options of one packet. Returns the length to pass to the kernel.
    pub(super) fn set(&mut self, to: SocketAddr, options: SendOptions) -> usize {
        *self = Self::EMPTY;
        let interface = options.interface.to_ne_bytes();
        let (v4, v6) = match options.source {
            Some(IpAddr::V4(source)) => (source.octets(), [0; 16]),
            Some(IpAddr::V6(source)) => ([0; 4], source.octets()),
            None => ([0; 4], [0; 16]),
        };
        let (level, ttl_kind, end) = if to.is_ipv4() {
            let level = libc::IPPROTO_IP;
            (level, libc::IP_TTL, self.put(0, level, libc::IP_PKTINFO, &[&interface, &v4, &[0; 4]]))
        } else {
            let level = libc::IPPROTO_IPV6;
            (level, libc::IPV6_HOPLIMIT, self.put(0, level, libc::IPV6_PKTINFO, &[&v6, &interface]))
        };
        options.ttl.map_or(end, |ttl| self.put(end, level, ttl_kind, &[&i32::from(ttl).to_ne_bytes()]))
    }

    /// Writes a `cmsghdr` and its data at `start`, and returns where the next goes.
    fn put(&mut self, start: usize, level: i32, kind: i32, data: &[&[u8]]) -> usize {
        let length = size_of::<libc::cmsghdr>() + data.iter().map(|part| part.len()).sum::<usize>();
        let mut at = start;
        for part in [&length.to_ne_bytes()[..], &level.to_ne_bytes(), &kind.to_ne_bytes()].iter().chain(data) {
            self.0[at..at + part.len()].copy_from_slice(part);
            at += part.len();
        }
        start + length.next_multiple_of(WORD)
    }
}

impl<'a> Received<'a> {
    /// Builds the datagram from the three parts that `recvmsg` fills: the name, the control messages and the payload.
    pub(crate) fn parse(socket: usize, name: &[u8], mut control: &[u8], bytes: &'a [u8]) -> Option<Self> {
        let mut received = Self { socket, from: parse_name(name)?, bytes, wall_nanos: None, kernel_drops: None };
        while let Some(length) = at(control, 0).map(usize::from_ne_bytes)
            && let Some(data) = control.get(size_of::<libc::cmsghdr>()..length)
        {
            let level = i32::from_ne_bytes(at(control, offset_of!(libc::cmsghdr, cmsg_level))?);
            match (level, i32::from_ne_bytes(at(control, offset_of!(libc::cmsghdr, cmsg_type))?)) {
                (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                    let word = |index| at(data, index * WORD).map(|bytes| usize::from_ne_bytes(bytes) as u64);
                    received.wall_nanos = word(0).zip(word(1)).map(|(s, ns)| s.wrapping_mul(1_000_000_000) + ns);
                }
                (libc::SOL_SOCKET, libc::SO_RXQ_OVFL) => received.kernel_drops = at(data, 0).map(u32::from_ne_bytes),
                _ => {}
            }
            control = control.get(length.next_multiple_of(WORD)..).unwrap_or_default();
        }
        Some(received)
    }
}

fn parse_name(name: &[u8]) -> Option<SocketAddr> {
    let port = u16::from_be_bytes(at(name, 2)?);
    match libc::sa_family_t::from_ne_bytes(at(name, 0)?).into() {
        libc::AF_INET => Some(SocketAddr::from((at::<4>(name, 4)?, port))),
        libc::AF_INET6 => {
            Some(SocketAddrV6::new(at::<16>(name, 8)?.into(), port, 0, u32::from_ne_bytes(at(name, 24)?)).into())
        }
        _ => None,
    }
}

fn at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}
