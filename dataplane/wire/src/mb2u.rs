//! MB2-U (TS 29.468 §7): the payload of a datagram to the BM-SC is a whole IP packet, which it
//! broadcasts unchanged. So the inner headers and checksums are ours to make.

use std::net::{IpAddr, SocketAddr};

use etherparse::PacketBuilder;

use crate::{MAX_DATAGRAM_BYTES, TooLong};

/// The size of the largest SRTCP datagram plus an IPv6 and a UDP header.
pub const MAX_PACKET_BYTES: usize = MAX_DATAGRAM_BYTES + crate::srtcp::TRAILER_BYTES + 48;

/// Writes an IP packet with a UDP datagram whose source port equals its destination port. If the two addresses are of
/// different families, the source is the unspecified address.
pub fn packet<'a>(
    source: IpAddr,
    to: SocketAddr,
    ttl: u8,
    payload: &[u8],
    buffer: &'a mut [u8; MAX_PACKET_BYTES],
) -> Result<&'a [u8], TooLong> {
    let ip = match (source, to.ip()) {
        (IpAddr::V4(source), IpAddr::V4(to)) => PacketBuilder::ipv4(source.octets(), to.octets(), ttl),
        (IpAddr::V6(source), IpAddr::V6(to)) => PacketBuilder::ipv6(source.octets(), to.octets(), ttl),
        (_, IpAddr::V4(to)) => PacketBuilder::ipv4([0; 4], to.octets(), ttl),
        (_, IpAddr::V6(to)) => PacketBuilder::ipv6([0; 16], to.octets(), ttl),
    };
    let udp = ip.udp(to.port(), to.port());
    let size = udp.size(payload.len());
    udp.write(&mut &mut buffer[..], payload).map_err(|_| TooLong)?;
    Ok(&buffer[..size])
}
