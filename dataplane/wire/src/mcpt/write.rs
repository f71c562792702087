//! Writing a floor control message.

use super::{ACK_BIT, Field, MessageType, NAME};
use crate::rtcp::{APP, APP_HEADER_BYTES};
use crate::{MAX_DATAGRAM_BYTES, Ssrc};

/// A value of over 255 octets, or a message larger than a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("too long for a floor control message")]
pub struct TooLong;

/// A floor control message, built on the stack. It is well-formed after every step.
#[derive(Clone, Debug)]
pub struct Message {
    message_type: MessageType,
    bytes: [u8; MAX_DATAGRAM_BYTES],
    len: usize,
}

impl Message {
    pub fn new(message_type: MessageType, header_ssrc: Ssrc) -> Self {
        let mut bytes = [0; MAX_DATAGRAM_BYTES];
        bytes[..4].copy_from_slice(&[0x80 | message_type as u8, APP, 0, 2]);
        bytes[4..8].copy_from_slice(&header_ssrc.0.to_be_bytes());
        bytes[8..APP_HEADER_BYTES].copy_from_slice(&NAME);
        Self { message_type, bytes, len: APP_HEADER_BYTES }
    }

    pub fn message_type(&self) -> MessageType {
        self.message_type
    }

    /// Sets the ack bit, if this type of message can have it.
    pub fn ask_ack(&mut self) {
        if self.message_type.may_ask_ack() {
            self.bytes[0] |= ACK_BIT;
        }
    }

    /// Appends a field. One that does not fit leaves the message as it was.
    pub fn push(&mut self, field: Field<'_>) -> Result<(), TooLong> {
        let mut put = |head: &[u8], tail: &[u8]| self.put(field.id(), head.len() + tail.len(), head, tail);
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
                self.put(field.id(), 1 + 4 * track.references().count(), track.as_bytes(), &[])
            }
            Field::TrackInfo(track) => put(track.as_bytes(), &[]),
            Field::MessageType(acknowledged) => put(&[acknowledged as u8, 0], &[]),
            Field::Indicator(bits) => put(&bits.0.to_be_bytes(), &[]),
            Field::Ssrc(ssrc) => put(&ssrc.0.to_be_bytes(), &[0, 0]),
            Field::GrantedUsers(list) | Field::FunctionalAliases(list) | Field::QueuedUsers(list) => put(list.0, &[]),
            // One spare octet: the only layout in use that follows §8.1.3 and keeps the SSRCs aligned.
            Field::Ssrcs(list) => put(&[list.0.len() as u8, 0], list.0.as_flattened()),
            Field::Location(location) => put(location.as_bytes(), &[]),
            Field::Locations(list) => put(list.0, &[]),
            Field::Purpose(purpose) => put(&purpose.0.to_be_bytes(), &[]),
            Field::CancelResult(result) => put(&result.0.to_be_bytes(), &[]),
            Field::MediaFlow(flowing) => put(&[u8::from(flowing) << 7, 0], &[]),
        }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    /// The bytes past `len` are still zero, which makes the padding.
    fn put(&mut self, id: u8, length: usize, head: &[u8], tail: &[u8]) -> Result<(), TooLong> {
        let length = u8::try_from(length).map_err(|_| TooLong)?;
        let end = self.len + (2 + head.len() + tail.len()).next_multiple_of(4);
        let field = self.bytes.get_mut(self.len..end).ok_or(TooLong)?;
        field[..2].copy_from_slice(&[id, length]);
        field[2..][..head.len()].copy_from_slice(head);
        field[2 + head.len()..][..tail.len()].copy_from_slice(tail);
        self.len = end;
        self.bytes[2..4].copy_from_slice(&((end / 4 - 1) as u16).to_be_bytes());
        Ok(())
    }
}
