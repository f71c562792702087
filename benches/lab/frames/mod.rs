//! Sends datagrams across the link as complete Ethernet frames, by AF_XDP. The headers for each pair of addresses are
//! built once, and the checksum of a payload is summed once for all its destinations.

#[expect(unsafe_code, reason = "memory is shared with the kernel")]
mod xsk;

use std::io;
use std::net::SocketAddrV4;

use anyhow::Context;
use etherparse::PacketBuilder;

use self::xsk::Xsk;
use crate::lab::{LINK, macs};

const IP_LENGTH: usize = 16;
const IP_CHECKSUM: usize = 24;
const UDP_LENGTH: usize = 38;
const UDP_CHECKSUM: usize = 40;

/// The Ethernet, IPv4 and UDP headers of a packet with an empty payload.
#[derive(Debug)]
pub(crate) struct Headers([u8; 42]);

impl Headers {
    pub(crate) fn new(from: SocketAddrV4, to: SocketAddrV4) -> Self {
        let mut headers = [0; size_of::<Self>()];
        let [source_mac, destination_mac] = macs(*to.ip());
        PacketBuilder::ethernet2(source_mac, destination_mac)
            .ipv4(from.ip().octets(), to.ip().octets(), 64)
            .udp(from.port(), to.port())
            .write(&mut &mut headers[..], &[])
            .expect("the headers fit exactly");
        Self(headers)
    }
}

#[derive(Debug)]
pub(crate) struct Transmitter {
    socket: Xsk,
}

impl Transmitter {
    /// Binds to the end of the link that is in the calling thread's namespace.
    pub(crate) fn new() -> anyhow::Result<Self> {
        Ok(Self { socket: Xsk::bind(LINK).context("the lab needs AF_XDP")? })
    }

    /// Makes a frame of the payload with each of the headers. They are sent by the next [`Self::flush`] at the latest.
    pub(crate) fn queue(&mut self, headers: &[Headers], payload: &[u8]) -> io::Result<()> {
        let len = payload.len() as u32;
        let words = payload.chunks(2).map(|word| u32::from(word[0]) << 8 | u32::from(*word.get(1).unwrap_or(&0)));
        // The UDP checksum covers the length twice, since the pseudo-header has it too.
        let udp_sum = words.sum::<u32>() + 2 * len;
        for Headers(empty) in headers {
            let field = |at: usize| u16::from_be_bytes([empty[at], empty[at + 1]]);
            self.socket.queue(empty.len() + payload.len(), |frame| {
                frame[..empty.len()].copy_from_slice(empty);
                frame[empty.len()..].copy_from_slice(payload);
                let mut set = |at: usize, value: u16| frame[at..at + 2].copy_from_slice(&value.to_be_bytes());
                set(IP_LENGTH, field(IP_LENGTH) + len as u16);
                set(UDP_LENGTH, field(UDP_LENGTH) + len as u16);
                set(IP_CHECKSUM, amend(field(IP_CHECKSUM), len));
                // A checksum of zero would mean "no checksum", so it is sent as all ones (RFC 768).
                set(UDP_CHECKSUM, Some(amend(field(UDP_CHECKSUM), udp_sum)).filter(|&sum| sum != 0).unwrap_or(0xffff));
            })?;
        }
        Ok(())
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        self.socket.flush()
    }
}

/// Updates a checksum after words with the sum `added` have been added to the data that it covers (RFC 1624).
fn amend(checksum: u16, added: u32) -> u16 {
    let fold = |sum: u32| (sum & 0xffff) + (sum >> 16);
    !(fold(fold(u32::from(!checksum) + added)) as u16)
}
