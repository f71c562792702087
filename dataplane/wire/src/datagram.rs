//! Tells apart what may arrive on one UDP port (RFC 7983, RFC 5761).

use crate::rtcp::is_rtcp_type;
use crate::{Discard, Rtcp, RtpView};

const STUN_COOKIE: [u8; 4] = [0x21, 0x12, 0xa4, 0x42];

/// What a datagram holds.
#[derive(Clone, Copy, Debug)]
pub enum Content<'a> {
    /// A packet that only keeps a NAT binding open (RFC 6263): an empty datagram, STUN, or RTP without a payload.
    KeepAlive,
    Rtp(RtpView<'a>),
    Rtcp(Rtcp<'a>),
}

impl<'a> Content<'a> {
    /// Like [`Self::parse`], for a datagram that may be SRTP or SRTCP.
    pub fn parse_protected(datagram: &'a [u8]) -> Result<Self, Discard> {
        match datagram {
            [_, second, ..] if is_rtcp_type(*second) && !is_stun(datagram) => {
                Rtcp::parse_protected(datagram).map(Self::Rtcp)
            }
            _ => Self::parse(datagram),
        }
    }

    pub fn parse(datagram: &'a [u8]) -> Result<Self, Discard> {
        match datagram {
            [] => Ok(Self::KeepAlive),
            _ if is_stun(datagram) => Ok(Self::KeepAlive),
            [_, second, ..] if is_rtcp_type(*second) => Rtcp::parse(datagram).map(Self::Rtcp),
            _ => match RtpView::parse(datagram)? {
                rtp if rtp.body().is_empty() => Ok(Self::KeepAlive),
                rtp => Ok(Self::Rtp(rtp)),
            },
        }
    }
}

/// Whether a datagram is ZRTP or DTLS, by its first byte (RFC 7983 §7).
pub fn is_handshake(datagram: &[u8]) -> bool {
    matches!(datagram, [16..=63, ..])
}

fn is_stun(datagram: &[u8]) -> bool {
    datagram.split_first_chunk::<20>().is_some_and(|(header, attributes)| {
        header[0] >> 6 == 0
            && header[4..8] == STUN_COOKIE
            && usize::from(u16::from_be_bytes([header[2], header[3]])) == attributes.len()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stun_of_any_method_is_a_keep_alive_in_clear_and_protected() {
        for second in 0..=255 {
            let stun = [&[0, second, 0, 0][..], &STUN_COOKIE, &[7; 12]].concat();
            for parse in [Content::parse, Content::parse_protected] {
                assert!(matches!(parse(&stun), Ok(Content::KeepAlive)), "{second}");
            }
        }
    }
}
