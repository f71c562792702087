//! What has been received, sent and dropped.

use floorplane_wire::Discard;
use serde::{Deserialize, Serialize};

macro_rules! drop_reasons {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// Why a packet, a message or a copy was dropped.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum DropReason {
            $($(#[$doc])* $variant,)*
        }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The reason's label in the metrics.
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
    /// An RTCP report that is neither forwarded nor about a phone's own stream.
    RtcpReport = "rtcp_report",
    /// Media from a member who may not send now.
    NoFloor = "no_floor",
    Hold = "hold",
    /// A request that only a dispatcher may make, from a member who is not one.
    NotAuthorised = "not_authorised",
    RateLimit = "rate_limit",
    /// The caller's speech did not fit in the buffer for members who have not answered.
    BufferFull = "buffer_full",
    /// A packet could not be converted to the other AMR-WB packing, because it was not in the packing that its talker
    /// negotiated.
    WrongPacking = "wrong_packing",
    /// Too much is waiting to be sent.
    Overload = "overload",
    /// Speech that had waited too long on a worker which cannot keep up.
    Stale = "stale",
    /// The socket's send buffer was full.
    SendBufferFull = "send_buffer_full",
    /// The kernel refused a copy for another reason, such as having no route.
    SendFailed = "send_failed",
    /// The kernel dropped a packet because the socket's receive buffer was full.
    ReceiveBufferFull = "receive_buffer_full",
    /// A packet from a leg with a key was unencrypted, altered, or under another key.
    NotAuthentic = "not_authentic",
    /// An authentic packet had been received before, was too old to check, or was one that this node had sent.
    Replayed = "replayed",
    /// A packet could not be protected, because its key has no index left or reserved.
    NoIndex = "no_index",
    /// Speech that the codec thread had no time or no room for.
    CodecOverload = "codec_overload",
    /// Speech for a codec arrived twice, too late to be played, or too far ahead.
    OutOfTime = "out_of_time",
    /// Speech needed a codec library that is not installed.
    NoCodec = "no_codec",
    /// A packet that was forwarded, but is missing from its recording.
    NotRecorded = "not_recorded",
    /// The packet came to the standby node of a pair.
    Standby = "standby",
    /// A packet from a multiplexed session does not show which of its calls it is for.
    UnknownCall = "unknown_call",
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
    /// Copies that were given to the driver. Those that it could not send are also counted as drops.
    pub sent: [Traffic; 2],
    /// The part of `sent` that went to bearers.
    pub sent_to_bearers: [Traffic; 2],
    /// Unicast copies that were not made, because their leg listens on a bearer.
    pub copies_saved: u64,
    /// Messages that were received from other workers.
    pub worker_messages: u64,
    /// How many frames of 20 ms the codec thread has decoded and encoded. The runtime fills these in.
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
