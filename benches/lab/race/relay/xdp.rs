//! Builds the copies as complete Ethernet frames. Each listener's headers are built once, and the checksum of a payload
//! is summed once for all listeners.

use std::io;

use anyhow::Context;
use etherparse::PacketBuilder;

use super::xsk::Xsk;
use crate::lab::{LINK, SERVER_MAC, next_hop};
use crate::plan::{Member, SERVER_IP, Shape};
use crate::race::server::fixed_ingress;

/// The Ethernet, IPv4 and UDP headers of a packet with an empty payload.
type Headers = [u8; 42];
const IP_LENGTH: usize = 16;
const IP_CHECKSUM: usize = 24;
const UDP_LENGTH: usize = 38;
const UDP_CHECKSUM: usize = 40;

#[derive(Debug)]
pub(super) struct Transmitter {
    socket: Xsk,
    calls: Vec<Vec<Headers>>,
}

impl Transmitter {
    pub(super) fn new(shape: Shape) -> anyhow::Result<Self> {
        let socket = Xsk::bind(LINK).context("the relay needs AF_XDP, and runs only inside the lab")?;
        let call = |call| shape.listeners_of(call).map(|listener| headers(call, listener)).collect();
        Ok(Self { socket, calls: (0..shape.calls).map(call).collect() })
    }

    pub(super) fn fan_out(&mut self, call: u32, payload: &[u8]) -> io::Result<()> {
        let len = payload.len() as u32;
        let words = payload.chunks(2).map(|word| u32::from(word[0]) << 8 | u32::from(*word.get(1).unwrap_or(&0)));
        // The UDP checksum covers the length twice, since the pseudo-header has it too.
        let udp_sum = words.sum::<u32>() + 2 * len;
        for empty in &self.calls[call as usize] {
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
        self.socket.flush()
    }
}

fn headers(call: u32, Member { media, .. }: Member) -> Headers {
    let mut headers = [0; size_of::<Headers>()];
    PacketBuilder::ethernet2(SERVER_MAC, next_hop(*media.ip()))
        .ipv4(SERVER_IP.octets(), media.ip().octets(), 64)
        .udp(fixed_ingress(call).port(), media.port())
        .write(&mut &mut headers[..], &[])
        .expect("the headers fit exactly");
    headers
}

/// Updates a checksum after words with the sum `added` have been added to the data that it covers (RFC 1624).
fn amend(checksum: u16, added: u32) -> u16 {
    let fold = |sum: u32| (sum & 0xffff) + (sum >> 16);
    !(fold(fold(u32::from(!checksum) + added)) as u16)
}
