//! Floor control messages: the APP packets named `MCPT` (§8.2).
//!
//! [`MessageView`] reads tolerantly: it takes the field IDs from before V13.3.0, both readings of the
//! disputed lengths, and the first of a repeated field. [`Message`] writes only the current forms.

mod field;
mod list;
mod value;
mod view;
mod write;

pub use field::Field;
pub use list::{ListBuf, LocationList, SsrcList, UriList};
pub use value::{
    CancelResult, DenyCause, FloorIndicator, Location, Purpose, QueueInfo, RejectCause, RevokeCause, Source, TrackInfo,
};
pub use view::{MessageView, is_idle_or_named_taken, set_ssrc_of_taken};
pub use write::Message;

use crate::TooLong;
use crate::app::ACK_BIT;

const NAME: [u8; 4] = *b"MCPT";

/// The low four bits of the subtype (§8.2.2.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MessageType {
    Request = 0,
    Granted = 1,
    Taken = 2,
    Deny = 3,
    Release = 4,
    Idle = 5,
    Revoke = 6,
    RevokeRequest = 7,
    QueuePositionRequest = 8,
    QueuePositionInfo = 9,
    Ack = 10,
    UnicastMediaFlowControl = 11,
    QueuedFloorRequests = 14,
    ReleaseMultiTalker = 15,
}

impl MessageType {
    /// The type with this number, which has no ack bit.
    pub fn from_number(number: u8) -> Option<Self> {
        Some(match number {
            0 => Self::Request,
            1 => Self::Granted,
            2 => Self::Taken,
            3 => Self::Deny,
            4 => Self::Release,
            5 => Self::Idle,
            6 => Self::Revoke,
            7 => Self::RevokeRequest,
            8 => Self::QueuePositionRequest,
            9 => Self::QueuePositionInfo,
            10 => Self::Ack,
            11 => Self::UnicastMediaFlowControl,
            14 => Self::QueuedFloorRequests,
            15 => Self::ReleaseMultiTalker,
            _ => return None,
        })
    }

    fn may_ask_ack(self) -> bool {
        !matches!(
            self,
            Self::Request
                | Self::Revoke
                | Self::RevokeRequest
                | Self::QueuePositionRequest
                | Self::Ack
                | Self::ReleaseMultiTalker
        )
    }
}
