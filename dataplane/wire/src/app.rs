//! The format that the control protocols share: an RTCP APP packet that holds fields (§8.1.2, §8.1.3).

use crate::rtcp::{APP, APP_HEADER_BYTES};
use crate::{Discard, MAX_DATAGRAM_BYTES, Ssrc};

/// The bit of the subtype by which the sender asks for an acknowledgement.
pub(crate) const ACK_BIT: u8 = 0x10;
/// From this ID up, a field's length takes two octets.
const FIRST_LONG_ID: u8 = 192;

/// A value that is too long for its field, or a message larger than a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("too long for a control message")]
pub struct TooLong;

/// A control message, built on the stack.
#[derive(Clone, Debug)]
pub struct AppBuf {
    bytes: [u8; MAX_DATAGRAM_BYTES],
    len: usize,
}

impl AppBuf {
    pub(crate) fn new(name: [u8; 4], subtype: u8, ssrc: Ssrc) -> Self {
        let mut bytes = [0; MAX_DATAGRAM_BYTES];
        bytes[..4].copy_from_slice(&[0x80 | subtype, APP, 0, 2]);
        bytes[4..8].copy_from_slice(&ssrc.0.to_be_bytes());
        bytes[8..APP_HEADER_BYTES].copy_from_slice(&name);
        Self { bytes, len: APP_HEADER_BYTES }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    /// A copy of a whole message, without its ack bit.
    pub fn unacknowledged(message: &[u8]) -> Result<Self, TooLong> {
        let mut bytes = [0; MAX_DATAGRAM_BYTES];
        bytes.get_mut(..message.len()).ok_or(TooLong)?.copy_from_slice(message);
        bytes[0] &= !ACK_BIT;
        Ok(Self { bytes, len: message.len() })
    }

    pub(crate) fn set_ack_bit(&mut self) {
        self.bytes[0] |= ACK_BIT;
    }

    /// Removes the SSRC word, which a Bearer Announcement does not have. No field can be added after this.
    pub(crate) fn remove_ssrc(&mut self) {
        self.bytes.copy_within(8..self.len, 4);
        self.set_len(self.len - 4);
    }

    /// Appends a field whose value is `head` followed by `tail`. If it does not fit, the message is unchanged.
    pub(crate) fn put(&mut self, id: u8, head: &[u8], tail: &[u8]) -> Result<(), TooLong> {
        self.put_with_length(id, head.len() + tail.len(), head, tail)
    }

    /// Appends a field with an explicit length. No padding is written, because the bytes past `len` are still zero.
    pub(crate) fn put_with_length(&mut self, id: u8, length: usize, head: &[u8], tail: &[u8]) -> Result<(), TooLong> {
        let length = u16::try_from(length).map_err(|_| TooLong)?.to_be_bytes();
        let length = match &length {
            both if id >= FIRST_LONG_ID => &both[..],
            [0, low @ ..] => &low[..],
            _ => return Err(TooLong),
        };
        let parts = [&[id], length, head, tail];
        let end = self.len + parts.iter().map(|part| part.len()).sum::<usize>().next_multiple_of(4);
        let mut field = self.bytes.get_mut(self.len..end).ok_or(TooLong)?;
        for part in parts {
            let place;
            (place, field) = field.split_at_mut(part.len());
            place.copy_from_slice(part);
        }
        self.set_len(end);
        Ok(())
    }

    fn set_len(&mut self, len: usize) {
        self.len = len;
        self.bytes[2..4].copy_from_slice(&((len / 4 - 1) as u16).to_be_bytes());
    }
}

/// The start of a field: its ID and its stated length.
pub(crate) struct FieldHeader<'a> {
    pub(crate) id: u8,
    pub(crate) length: usize,
    /// All that follows the header.
    pub(crate) body: &'a [u8],
    header_bytes: usize,
}

impl<'a> FieldHeader<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self, Discard> {
        let (id, length, body) = match *bytes {
            [id @ (FIRST_LONG_ID..), high, low, ref body @ ..] => (id, u16::from_be_bytes([high, low]), body),
            [id @ (..FIRST_LONG_ID), length, ref body @ ..] => (id, length.into(), body),
            _ => return Err(Discard::Truncated),
        };
        Ok(Self { id, length: length.into(), body, header_bytes: bytes.len() - body.len() })
    }

    /// Returns the field's value, and the bytes after its padding.
    pub(crate) fn split(&self) -> Result<(&'a [u8], &'a [u8]), Discard> {
        let value = self.body.get(..self.length).ok_or(Discard::Truncated)?;
        let end = (self.header_bytes + self.length).next_multiple_of(4) - self.header_bytes;
        Ok((value, self.body.get(end..).unwrap_or_default()))
    }
}

/// A sequence of fields, all of which are known to be complete.
#[derive(Clone, Copy)]
pub(crate) struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    pub(crate) fn parse(data: &'a [u8]) -> Result<Self, Discard> {
        let mut rest = data;
        while !rest.is_empty() {
            (_, rest) = FieldHeader::parse(rest)?.split()?;
        }
        Ok(Self(data))
    }

    /// The values of the fields with this ID.
    pub(crate) fn all(self, id: u8) -> impl Iterator<Item = &'a [u8]> {
        let mut rest = self.0;
        let fields = std::iter::from_fn(move || {
            let header = FieldHeader::parse(rest).ok()?;
            let value;
            (value, rest) = header.split().ok()?;
            Some((header.id, value))
        });
        fields.filter(move |&(other, _)| other == id).map(|(_, value)| value)
    }

    /// The first well-formed field with this ID.
    pub(crate) fn read<T>(self, id: u8, read: impl FnMut(&'a [u8]) -> Option<T>) -> Option<T> {
        self.all(id).find_map(read)
    }

    pub(crate) fn text(self, id: u8) -> Option<&'a str> {
        self.read(id, |value| str::from_utf8(value).ok())
    }

    pub(crate) fn number(self, id: u8) -> Option<u16> {
        self.read(id, |value| value.try_into().ok().map(u16::from_be_bytes))
    }
}
