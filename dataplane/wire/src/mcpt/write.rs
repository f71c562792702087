//! Writing a floor control message.

use super::{DenyCause, Field, Location, MessageType, NAME, RejectCause};
use crate::{AppBuf, Ssrc, TooLong};

/// A floor control message, built on the stack. It is well-formed after every step.
#[derive(Clone, Debug)]
pub struct Message {
    message_type: MessageType,
    out: AppBuf,
}

impl Message {
    pub fn new(message_type: MessageType, header_ssrc: Ssrc) -> Self {
        Self { message_type, out: AppBuf::new(NAME, message_type as u8, header_ssrc) }
    }

    pub fn message_type(&self) -> MessageType {
        self.message_type
    }

    /// Sets the ack bit, if this type of message can have it.
    pub fn ask_ack(&mut self) {
        if self.message_type.may_ask_ack() {
            self.out.set_ack_bit();
        }
    }

    /// Appends fields in a form that clients of every release can read. A field that says nothing is left out, and the
    /// cause of a Floor Deny always has a phrase. A field that does not fit, as a list may not, is left out too.
    pub fn add<'a>(&mut self, fields: impl IntoIterator<Item = Field<'a>>) {
        for field in fields {
            let field = match field {
                Field::GrantedParty("")
                | Field::UserId("")
                | Field::QueuedUserId("")
                | Field::FunctionalAlias("")
                | Field::RevokeUserId("")
                | Field::Location(Location::NOT_PROVIDED) => continue,
                Field::FunctionalAliases(list) if list.iter().all(str::is_empty) => continue,
                Field::Locations(list) if list.iter().all(|location| location == Location::NOT_PROVIDED) => continue,
                Field::RejectCause(RejectCause { cause, phrase: [] }) if self.message_type == MessageType::Deny => {
                    Field::RejectCause(RejectCause { cause, phrase: DenyCause(cause).phrase().as_bytes() })
                }
                other => other,
            };
            _ = self.push(field);
        }
    }

    /// Appends a field as it is. One that does not fit leaves the message as it was.
    pub fn push(&mut self, field: Field<'_>) -> Result<(), TooLong> {
        let mut put = |head: &[u8], tail: &[u8]| self.out.put(field.id(), head, tail);
        match field {
            Field::Priority(priority) => put(&[priority, 0], &[]),
            Field::Duration(number) | Field::QueueSize(number) | Field::SequenceNumber(number) => {
                put(&number.to_be_bytes(), &[])
            }
            Field::RejectCause(reject) => put(&reject.cause.to_be_bytes(), reject.phrase),
            Field::QueueInfo(info) => put(&[info.position, info.priority], &[]),
            Field::GrantedParty(uri)
            | Field::UserId(uri)
            | Field::QueuedUserId(uri)
            | Field::FunctionalAlias(uri)
            | Field::RevokeUserId(uri) => put(uri.as_bytes(), &[]),
            Field::PermissionToRequest(permitted) => put(&[0, permitted.into()], &[]),
            Field::Source(source) => put(&source.0.to_be_bytes(), &[]),
            Field::TrackInfo(track) if track.has_short_length() => {
                self.out.put_with_length(field.id(), 1 + 4 * track.references().count(), track.as_bytes(), &[])
            }
            Field::TrackInfo(track) => put(track.as_bytes(), &[]),
            Field::MessageType(acknowledged) => put(&[acknowledged as u8, 0], &[]),
            Field::Indicator(bits) => put(&bits.0.to_be_bytes(), &[]),
            Field::Ssrc(ssrc) => put(&ssrc.0.to_be_bytes(), &[0, 0]),
            Field::GrantedUsers(list) | Field::FunctionalAliases(list) | Field::QueuedUsers(list) => put(list.0, &[]),
            // Write one spare octet. Of the layouts in use, only this one follows §8.1.3 and keeps the SSRCs aligned.
            Field::Ssrcs(list) => put(&[list.0.len() as u8, 0], list.0.as_flattened()),
            Field::Location(location) => put(location.as_bytes(), &[]),
            Field::Locations(list) => put(list.0, &[]),
            Field::Purpose(purpose) => put(&purpose.0.to_be_bytes(), &[]),
            Field::CancelResult(result) => put(&result.0.to_be_bytes(), &[]),
            Field::MediaFlow(flowing) => put(&[u8::from(flowing) << 7, 0], &[]),
        }
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.out.as_bytes()
    }
}
