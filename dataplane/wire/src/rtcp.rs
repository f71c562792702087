//! RTCP framing (RFC 3550 §6), which carries every control message as an APP packet (§8.1).

use std::time::Duration;

use crate::rtp::strip_padding;
use crate::{Discard, Ssrc};

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
const SOURCE_DESCRIPTION: u8 = 202;
const CNAME: u8 = 1;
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

/// What a sender report says about its stream (RFC 3550 §6.4.1).
#[derive(Clone, Copy, Debug)]
pub struct SenderInfo {
    /// The time on a clock that never goes back. It need not be the time of day.
    pub time: Duration,
    /// The same time as an RTP timestamp.
    pub timestamp: u32,
    pub packets: u32,
    pub payload_bytes: u32,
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

    /// Whether the datagram begins with a report that has a block about a stream which its sender receives.
    pub fn reports_on_reception(self) -> bool {
        matches!(self.0, [first, SENDER_REPORT | RECEIVER_REPORT, ..] if first & 0x1f > 0)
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

    /// The SSRC of the header.
    pub fn ssrc(&self) -> Ssrc {
        self.ssrc
    }

    /// The whole packet, as it arrived.
    pub fn as_bytes(&self) -> &'a [u8] {
        self.bytes
    }
}

/// Appends the least compound packet that RFC 3550 §6.1 allows: a report without reception blocks, and a CNAME. It is a
/// sender report if there is a `sender`. The CNAME is the SSRC in hex, which is random and names no host.
pub fn write_report(ssrc: Ssrc, sender: Option<SenderInfo>, out: &mut Vec<u8>) {
    match sender {
        Some(SenderInfo { time, timestamp, packets, payload_bytes }) => {
            let fraction = (u64::from(time.subsec_nanos()) << 32) / 1_000_000_000;
            let words = [ssrc.0, time.as_secs() as u32, fraction as u32, timestamp, packets, payload_bytes];
            out.extend([0x80, SENDER_REPORT, 0, 6]);
            out.extend(words.into_iter().flat_map(u32::to_be_bytes));
        }
        None => {
            out.extend([0x80, RECEIVER_REPORT, 0, 1]);
            out.extend(ssrc.0.to_be_bytes());
        }
    }
    out.extend([0x81, SOURCE_DESCRIPTION, 0, 4]);
    out.extend(ssrc.0.to_be_bytes());
    out.extend([CNAME, 8]);
    out.extend((0..8).rev().map(|digit| b"0123456789abcdef"[(ssrc.0 >> (4 * digit)) as usize % 16]));
    out.extend([0, 0]);
}

/// The SSRC of whoever has sent this RTCP or SRTCP. Returns `None` for any other datagram.
pub fn rtcp_sender(datagram: &[u8]) -> Option<Ssrc> {
    let &[_, packet_type, _, _, ssrc @ ..] = datagram.first_chunk::<8>()?;
    is_rtcp_type(packet_type).then_some(Ssrc(u32::from_be_bytes(ssrc)))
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
