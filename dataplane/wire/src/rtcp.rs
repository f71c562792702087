//! RTCP framing (RFC 3550 §6), which carries every control message as an APP packet (§8.1).

use crate::rtp::strip_padding;
use crate::{Discard, Ssrc};

pub(crate) const APP: u8 = 204;
pub(crate) const APP_HEADER_BYTES: usize = 12;

/// A datagram that consists of whole RTCP packets. The compound-packet rules do not apply (§8.1.1).
#[derive(Clone, Copy, Debug)]
pub struct Rtcp<'a>(&'a [u8]);

/// One APP packet. The name selects the protocol, and with it the meaning of the rest.
#[derive(Clone, Copy, Debug)]
pub struct App<'a> {
    pub(crate) name: [u8; 4],
    pub(crate) subtype: u8,
    pub(crate) ssrc: Ssrc,
    pub(crate) data: &'a [u8],
    bytes: &'a [u8],
}

impl<'a> Rtcp<'a> {
    /// Refuses the whole datagram if any packet in it is badly framed.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Discard> {
        let mut rest = datagram;
        loop {
            (_, rest) = split_packet(rest)?;
            if rest.is_empty() {
                return Ok(Self(datagram));
            }
        }
    }

    /// Like [`Self::parse`], for a datagram that may be SRTCP, of which only the first eight octets are unencrypted
    /// (RFC 3711 §3.4).
    pub fn parse_protected(datagram: &'a [u8]) -> Result<Self, Discard> {
        split_packet(datagram).map(|_| Self(datagram))
    }

    /// Whether the datagram has a packet that a client could take for a floor, session or bearer message.
    pub fn has_control_message(self) -> bool {
        self.apps().any(|app| app.name.starts_with(b"MC"))
    }

    /// The APP packets, in order. Reports are stepped over.
    pub fn apps(self) -> impl Iterator<Item = App<'a>> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let app;
            (app, rest) = split_packet(rest).ok()?;
            Some(app)
        })
        .flatten()
    }
}

impl<'a> App<'a> {
    /// Whether the message asks for an acknowledgement.
    pub fn asks_ack(&self) -> bool {
        self.subtype & crate::app::ACK_BIT != 0
    }

    /// The whole packet, as it arrived.
    pub fn as_bytes(&self) -> &'a [u8] {
        self.bytes
    }
}

/// Whether the second octet is in the range that RFC 5761 §4 keeps for RTCP.
pub(crate) fn is_rtcp_type(octet: u8) -> bool {
    (192..=223).contains(&octet)
}

fn split_packet(bytes: &[u8]) -> Result<(Option<App<'_>>, &[u8]), Discard> {
    let &[first, packet_type, high, low] = bytes.first_chunk().ok_or(Discard::Truncated)?;
    if first >> 6 != 2 || !is_rtcp_type(packet_type) {
        return Err(Discard::WrongVersion);
    }
    let size = (usize::from(u16::from_be_bytes([high, low])) + 1) * 4;
    let (packet, rest) = bytes.split_at_checked(size).ok_or(Discard::Truncated)?;
    if packet_type != APP {
        return Ok((None, rest));
    }
    let (header, data) = packet.split_first_chunk::<APP_HEADER_BYTES>().ok_or(Discard::Truncated)?;
    let [_, _, _, _, a, b, c, d, name @ ..] = *header;
    let app = App {
        name,
        subtype: first & 0x1f,
        ssrc: Ssrc(u32::from_be_bytes([a, b, c, d])),
        data: if first & 0x20 == 0 { data } else { strip_padding(data)? },
        bytes: packet,
    };
    Ok((Some(app), rest))
}
