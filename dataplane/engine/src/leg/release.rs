//! What a client can read, which depends on its release. An early client drops any message that has a field it does
//! not expect.

use floorplane_wire::mcpt::{Field, FloorIndicator, Message, MessageType, MessageView};
use serde::{Deserialize, Serialize};

use crate::Participant;
use crate::call::ANONYMOUS;

const LAST_RELEASE_13_FIELD: u8 = 14;

/// What is known of a client's release.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum ClientRelease {
    #[default]
    Current,
    /// The client's SDP has no `mc_floor_ssrc`, so it may be of any release from 13 to 17. Its floor messages keep
    /// the later releases' fields. Connect and Disconnect lose some of those when they have to be repeated.
    Before18,
    /// Call control has marked the leg as `legacy`.
    Thirteen,
}

impl ClientRelease {
    pub(crate) fn of(participant: &Participant) -> Self {
        if participant.legacy {
            Self::Thirteen
        } else if participant.format.is_negotiated && participant.floor_ssrc.is_none() {
            Self::Before18
        } else {
            Self::Current
        }
    }

    /// Whether a glance shows that the client can read the datagram. It is not parsed, because this is asked for each
    /// copy of an announcement.
    pub(super) fn reads(self, datagram: &[u8]) -> bool {
        match self {
            Self::Current => true,
            Self::Before18 => floorplane_wire::mcpt::is_idle_or_named_taken(datagram),
            Self::Thirteen => false,
        }
    }

    /// Whether a client of this release knows this type of message.
    pub(super) fn knows(self, message_type: MessageType) -> bool {
        use MessageType::*;

        self != Self::Thirteen
            || !matches!(
                message_type,
                RevokeRequest | UnicastMediaFlowControl | QueuedFloorRequests | ReleaseMultiTalker
            )
    }

    /// Rewrites a message for a client of this release. Returns `None` if it needs no change.
    pub(crate) fn adapt(self, view: &MessageView<'_>) -> Option<Message> {
        use MessageType::*;

        let message_type = view.message_type();
        let refuses_indicator = matches!(message_type, Deny | Revoke | QueuePositionInfo);
        // An early client reads the talker's identity without checking that the field is present.
        let lacks_talker = message_type == Taken && view.granted_party().is_none();
        if self == Self::Current || (self == Self::Before18 && !refuses_indicator && !lacks_talker) {
            return None;
        }
        let mut message = Message::new(message_type, view.header_ssrc());
        if view.asks_ack() {
            message.ask_ack();
        }
        message.add(lacks_talker.then_some(Field::GrantedParty(ANONYMOUS)));
        message.add(view.fields().filter_map(|field| match field {
            Field::Indicator(_) if refuses_indicator => None,
            _ if self != Self::Thirteen => Some(field),
            Field::Indicator(bits) => Some(Field::Indicator(bits.without(FloorIndicator::MULTI_TALKER))),
            _ => (field.id() <= LAST_RELEASE_13_FIELD).then_some(field),
        }));
        Some(message)
    }
}
