//! Adapts a control message for one leg: sets its `mc_floor_ssrc`, removes what a Release 13 client does not know, and
//! applies SRTCP.

use floorplane_wire::mcpt::{Field, FloorIndicator, Message, MessageType, MessageView};
use floorplane_wire::{Rtcp, Ssrc};

use super::Leg;
use crate::DropReason;
use crate::call::ANONYMOUS;

const LAST_RELEASE_13_FIELD: u8 = 14;

impl Leg {
    pub(crate) fn is_legacy(&self) -> bool {
        self.legacy
    }

    /// Whether the leg takes control messages as they are.
    pub(crate) fn takes_plain_messages(&self) -> bool {
        !self.legacy && self.floor_ssrc.is_none() && self.protection.is_none()
    }

    /// The SSRC for the headers of messages to this leg. `None` if they keep the SSRC that they have.
    pub(crate) fn header_ssrc(&self) -> Option<Ssrc> {
        self.floor_ssrc
            .map(|bytes| Ssrc(u32::from_be_bytes(bytes)))
            .or(self.protection.as_ref().map(|protection| protection.ssrc))
    }

    /// Appends this leg's form of `datagram` to `out`. Nothing is appended if the leg would understand none of its
    /// messages.
    pub(crate) fn rewrite(&self, datagram: &[u8], out: &mut Vec<u8>) -> Result<(), DropReason> {
        let first = out.len();
        let end = out.len() + floorplane_wire::MAX_DATAGRAM_BYTES;
        let mut append = |message: &[u8]| {
            let start = out.len();
            if start + message.len() <= end {
                out.extend_from_slice(message);
                if let Some(ssrc) = self.header_ssrc() {
                    out[start + 4..start + 8].copy_from_slice(&ssrc.0.to_be_bytes());
                }
            }
        };
        for app in Rtcp::parse(datagram).into_iter().flat_map(Rtcp::apps) {
            if self.legacy
                && let Ok(view) = MessageView::parse(app)
            {
                if let Some(message) = &release_13(&view) {
                    append(message.as_bytes());
                }
            } else {
                append(app.as_bytes());
            }
        }
        match &self.protection {
            Some(protection) if out.len() > first => protection.protect(out, first),
            _ => Ok(()),
        }
    }
}

/// Rewrites a message for a Release 13 client, which drops any message that has a field it does not expect.
fn release_13(view: &MessageView<'_>) -> Option<Message> {
    use MessageType::*;

    let message_type = view.message_type();
    if matches!(message_type, RevokeRequest | UnicastMediaFlowControl | QueuedFloorRequests | ReleaseMultiTalker) {
        return None;
    }
    let mut message = Message::new(message_type, view.header_ssrc());
    if view.asks_ack() {
        message.ask_ack();
    }
    // These clients also read the talker's identity without checking that the field is present.
    if message_type == Taken && view.granted_party().is_none() {
        message.push(Field::GrantedParty(ANONYMOUS)).ok()?;
    }
    for field in view.fields().filter(|field| field.id() <= LAST_RELEASE_13_FIELD) {
        let field = match field {
            Field::Indicator(_) if matches!(message_type, Deny | Revoke | QueuePositionInfo) => continue,
            Field::Indicator(bits) => Field::Indicator(bits.without(FloorIndicator::MULTI_TALKER)),
            other => other,
        };
        message.push(field).ok()?;
    }
    Some(message)
}
