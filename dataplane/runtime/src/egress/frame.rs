//! The Ethernet, IP and UDP headers of a copy.

use std::net::{IpAddr, SocketAddr};

use floorplane_engine::Transmit;
use floorplane_wire::mb2u::MAX_PACKET_BYTES;

use super::next_hops::Hop;

pub(super) const ETHERNET_BYTES: usize = 14;
const IPV4_BYTES: usize = 20;
const IPV6_BYTES: usize = 40;
const UDP_BYTES: usize = 8;
pub(super) const MAX_FRAME_BYTES: usize = ETHERNET_BYTES + IPV6_BYTES + UDP_BYTES + MAX_PACKET_BYTES;
const UDP: u8 = 17;
/// With this flag, the identification may be zero (RFC 6864 §4.1).
const DONT_FRAGMENT: u16 = 0x4000;

/// A datagram's payload with its part of the checksum, which is the same for every copy.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Payload<'a> {
    pub(super) bytes: &'a [u8],
    sum: u64,
}

impl<'a> Payload<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, sum: sum(bytes) }
    }
}

/// The size of the IP packet that carries a copy.
pub(super) fn packet_bytes(transmit: &Transmit<'_>) -> usize {
    (if transmit.to.is_ipv4() { IPV4_BYTES } else { IPV6_BYTES }) + UDP_BYTES + transmit.bytes.len()
}

/// Writes a frame into `frame`, which has exactly the size needed. Both addresses must be of the same IP family.
pub(super) fn write(frame: &mut [u8], hop: &Hop, (from, to): (SocketAddr, SocketAddr), dscp: u8, payload: Payload<'_>) {
    let udp_bytes = (UDP_BYTES + payload.bytes.len()) as u16;
    let mut out = Writer(frame);
    out.put(hop.macs.as_flattened());
    let addresses = match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let addresses = u64::from(from.to_bits()) + u64::from(to.to_bits());
            let first = 0x4500 | u16::from(dscp) << 2;
            let length = IPV4_BYTES as u16 + udp_bytes;
            let limit = u16::from_be_bytes([hop.hop_limit, UDP]);
            let check = checksum(addresses + [first, length, DONT_FRAGMENT, limit].map(u64::from).iter().sum::<u64>());
            out.put_words([libc::ETH_P_IP as u16, first, length, 0, DONT_FRAGMENT, limit, check]);
            out.put(&from.octets());
            out.put(&to.octets());
            addresses
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let first = 0x6000 | u16::from(dscp) << 6;
            let limit = u16::from_be_bytes([UDP, hop.hop_limit]);
            out.put_words([libc::ETH_P_IPV6 as u16, first, 0, udp_bytes, limit]);
            out.put(&from.octets());
            out.put(&to.octets());
            sum(&from.octets()) + sum(&to.octets())
        }
        _ => unreachable!("a next hop is found only within the source's family"),
    };
    // The length is summed twice, for the pseudo-header and for the UDP header. A checksum of zero would mean "no
    // checksum", so it is sent as all ones (RFC 768).
    let words = [from.port(), to.port(), udp_bytes, udp_bytes, UDP.into()];
    let check = checksum(addresses + payload.sum + words.map(u64::from).iter().sum::<u64>());
    out.put_words([from.port(), to.port(), udp_bytes, if check == 0 { u16::MAX } else { check }]);
    out.0.copy_from_slice(payload.bytes);
}

struct Writer<'a>(&'a mut [u8]);

impl Writer<'_> {
    fn put(&mut self, bytes: &[u8]) {
        self.0.split_off_mut(..bytes.len()).expect("the frame has room for its headers").copy_from_slice(bytes);
    }

    fn put_words<const N: usize>(&mut self, words: [u16; N]) {
        self.put(words.map(u16::to_be_bytes).as_flattened());
    }
}

/// Words of 32 bits fold to the same checksum as words of 16 (RFC 1071 §2).
fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let last = rest.iter().zip([24, 16, 8]).map(|(&byte, shift)| u64::from(byte) << shift);
    words.iter().map(|&word| u64::from(u32::from_be_bytes(word))).sum::<u64>() + last.sum::<u64>()
}

fn checksum(sum: u64) -> u16 {
    let (folded, carry) = (sum as u32).overflowing_add((sum >> 32) as u32);
    let folded = folded + u32::from(carry);
    let (folded, carry) = (folded as u16).overflowing_add((folded >> 16) as u16);
    !(folded + u16::from(carry))
}
