//! What has been received, sent and dropped.

use floorplane_wire::Discard;
use serde::{Deserialize, Serialize};

macro_rules! drop_reasons {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// Why a packet, a message or a copy went no further.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum DropReason {
            $($(#[$doc])* $variant,)*
        }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// Its label in the metrics.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

drop_reasons! {
    /// No leg on that port has the sender's address.
    UnknownSource = "unknown_source",
    Malformed = "malformed",
    Oversized = "oversized",
    /// A control message of an unknown name or subtype.
    UnknownMessage = "unknown_message",
    /// Well-formed, but with no meaning on this port or in this state.
    Unexpected = "unexpected",
    /// An RTCP report, in a call that is not between two parties.
    RtcpReport = "rtcp_report",
    /// Media from a member who may not send now.
    NoFloor = "no_floor",
    Hold = "hold",
    /// A dispatcher's request from a member who is none.
    NotAuthorised = "not_authorised",
    RateLimit = "rate_limit",
    /// Speech beyond what is kept for those who have not answered.
    BufferFull = "buffer_full",
    /// A copy that needed the other AMR-WB packing, of a packet that was not in the packing agreed.
    WrongPacking = "wrong_packing",
    /// Too much is waiting to be sent.
    Overload = "overload",
    /// Speech that had waited too long on a worker which cannot keep up.
    Stale = "stale",
    /// The driver's: the socket's send buffer was full.
    SendBufferFull = "send_buffer_full",
    /// The driver's: the kernel refused a copy for another reason, such as having no route.
    SendFailed = "send_failed",
    /// The driver's: the kernel dropped a packet because the socket's receive buffer was full.
    ReceiveBufferFull = "receive_buffer_full",
    /// From a protected leg: in clear, changed, or under another key.
    NotAuthentic = "not_authentic",
    /// Authentic, but it has come before, is too old to tell, or is one of ours.
    Replayed = "replayed",
    /// A message to be protected, for which no SRTCP index is left or reserved.
    NoIndex = "no_index",
    /// Speech that the codec thread had no time or no room for.
    CodecOverload = "codec_overload",
    /// The driver's: speech for a codec that came twice, after its turn, or too far ahead of it.
    OutOfTime = "out_of_time",
    /// The driver's: speech that needs a codec library which is not installed.
    NoCodec = "no_codec",
    /// A packet that was forwarded, but is missing from its recording.
    NotRecorded = "not_recorded",
    /// The driver's: it came to a node that stands by.
    Standby = "standby",
}

impl From<Discard> for DropReason {
    fn from(discard: Discard) -> Self {
        match discard {
            Discard::UnknownMessage => Self::UnknownMessage,
            _ => Self::Malformed,
        }
    }
}

/// Datagrams and their UDP payload bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub packets: u64,
    pub bytes: u64,
}

impl Traffic {
    pub(crate) fn add(&mut self, bytes: usize) {
        self.packets = self.packets.wrapping_add(1);
        self.bytes = self.bytes.wrapping_add(bytes as u64);
    }
}

/// One engine's totals. The arrays are indexed by [`Channel`](crate::Channel).
#[derive(Clone, Debug, Default)]
pub struct Counters {
    pub received: [Traffic; 2],
    /// Handed to the driver. Those that it could not send are also among the drops.
    pub sent: [Traffic; 2],
    /// The part of `sent` that went to bearers.
    pub sent_to_bearers: [Traffic; 2],
    /// Unicast copies that were not made, because their leg listens on a bearer.
    pub copies_saved: u64,
    /// Taken from other workers.
    pub worker_messages: u64,
    /// The driver's: frames of 20 ms that were decoded and encoded for the node's own streams.
    pub frames_decoded: u64,
    pub frames_encoded: u64,
    /// Events that found their queue full.
    pub events_lost: u64,
    drops: [u64; DropReason::ALL.len()],
}

impl Counters {
    pub fn drops(&self, reason: DropReason) -> u64 {
        self.drops[reason as usize]
    }

    pub fn count_drops(&mut self, reason: DropReason, count: u64) {
        self.drops[reason as usize] += count;
    }
}
