//! The fields of a packet by which its stream can be recognised at another address.

use floorplane_wire::{Content, RtpView};
use serde::{Deserialize, Serialize};

/// A stream of 50 packets a second advances this far while its old port is silent for 30 s.
const MAX_SEQUENCE_GAP: u16 = 1500;

/// Someone who has not seen the stream cannot guess these fields. SRTP and SRTCP leave them in clear.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub(super) ssrc: u32,
    /// RTCP and floor messages have no sequence number.
    pub(super) sequence: Option<u16>,
}

impl Mark {
    /// Returns `None` for a datagram that is neither RTP nor RTCP.
    pub(crate) fn of(datagram: &[u8]) -> Option<Self> {
        if let Content::Rtcp(_) = Content::parse_protected(datagram).ok()? {
            return Some(Self { ssrc: u32::from_be_bytes(*datagram.get(4..)?.first_chunk()?), sequence: None });
        }
        let rtp = RtpView::parse(datagram).ok()?;
        Some(Self { ssrc: rtp.ssrc().0, sequence: Some(rtp.sequence()) })
    }

    /// Whether this packet comes soon after `earlier` in one stream.
    pub(super) fn continues(self, earlier: Self) -> bool {
        self.follows_within(earlier, MAX_SEQUENCE_GAP)
    }

    pub(super) fn follows_within(self, earlier: Self, max_gap: u16) -> bool {
        let gap = self.sequence.zip(earlier.sequence).map(|(later, earlier)| later.wrapping_sub(earlier));
        self.ssrc == earlier.ssrc && gap.is_none_or(|gap| (1..=max_gap).contains(&gap))
    }
}
