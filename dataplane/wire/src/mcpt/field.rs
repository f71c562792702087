//! The fields of floor control messages, and how each is read (§8.1.3, §8.2.3).

use super::{
    ACK_BIT, CancelResult, FloorIndicator, Location, LocationList, MessageType, Purpose, QueueInfo, RejectCause,
    Source, SsrcList, TrackInfo, UriList,
};
use crate::app::FieldHeader;
use crate::{Discard, Ssrc};

const TRACK_INFO: u8 = 11;

/// One field with its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Field<'a> {
    Priority(u8),
    /// Seconds for which the talker may send.
    Duration(u16),
    RejectCause(RejectCause<'a>),
    QueueInfo(QueueInfo),
    GrantedParty(&'a str),
    PermissionToRequest(bool),
    UserId(&'a str),
    QueueSize(u16),
    SequenceNumber(u16),
    QueuedUserId(&'a str),
    Source(Source),
    TrackInfo(TrackInfo<'a>),
    /// What a Floor Ack acknowledges.
    MessageType(MessageType),
    Indicator(FloorIndicator),
    Ssrc(Ssrc),
    GrantedUsers(UriList<'a>),
    Ssrcs(SsrcList<'a>),
    FunctionalAlias(&'a str),
    FunctionalAliases(UriList<'a>),
    Location(Location<'a>),
    Locations(LocationList<'a>),
    Purpose(Purpose),
    QueuedUsers(UriList<'a>),
    CancelResult(CancelResult),
    /// Whether unicast media is to flow.
    MediaFlow(bool),
    RevokeUserId(&'a str),
}

impl Field<'_> {
    /// The field's ID on the wire.
    pub fn id(&self) -> u8 {
        match self {
            Self::Priority(_) => 0,
            Self::Duration(_) => 1,
            Self::RejectCause(_) => 2,
            Self::QueueInfo(_) => 3,
            Self::GrantedParty(_) => 4,
            Self::PermissionToRequest(_) => 5,
            Self::UserId(_) => 6,
            Self::QueueSize(_) => 7,
            Self::SequenceNumber(_) => 8,
            Self::QueuedUserId(_) => 9,
            Self::Source(_) => 10,
            Self::TrackInfo(_) => TRACK_INFO,
            Self::MessageType(_) => 12,
            Self::Indicator(_) => 13,
            Self::Ssrc(_) => 14,
            Self::GrantedUsers(_) => 15,
            Self::Ssrcs(_) => 16,
            Self::FunctionalAlias(_) => 17,
            Self::FunctionalAliases(_) => 18,
            Self::Location(_) => 19,
            Self::Locations(_) => 20,
            Self::Purpose(_) => 21,
            Self::QueuedUsers(_) => 22,
            Self::CancelResult(_) => 23,
            Self::MediaFlow(_) => 24,
            Self::RevokeUserId(_) => 25,
        }
    }
}

/// A field whose boundaries are known, but whose value has not been parsed.
#[derive(Clone, Copy)]
pub(super) struct RawField<'a> {
    pub(super) id: u8,
    value: &'a [u8],
    short_length: bool,
}

impl<'a> RawField<'a> {
    /// Returns the first field of `bytes`, and the bytes after its padding.
    pub(super) fn split(bytes: &'a [u8]) -> Result<(Self, &'a [u8]), Discard> {
        let mut header = FieldHeader::parse(bytes)?;
        let id = current_id(header.id);
        let short_length = id == TRACK_INFO && header.length % 2 == 1;
        if short_length {
            header.length += TrackInfo::prefix_bytes(header.body).ok_or(Discard::Truncated)? - 1;
        }
        header.split().map(|(value, rest)| (Self { id, value, short_length }, rest))
    }

    /// `None` if the ID is unknown or the value is malformed (§8.1.4).
    pub(super) fn read(self) -> Option<Field<'a>> {
        let value = self.value;
        let pair = || <[u8; 2]>::try_from(value).ok();
        let number = || pair().map(u16::from_be_bytes);
        let text = || str::from_utf8(value).ok();
        Some(match self.id {
            0 => Field::Priority(pair()?[0]),
            1 => Field::Duration(number()?),
            2 => {
                let (&cause, phrase) = value.split_first_chunk()?;
                Field::RejectCause(RejectCause { cause: u16::from_be_bytes(cause), phrase })
            }
            3 => pair().map(|[position, priority]| Field::QueueInfo(QueueInfo { position, priority }))?,
            4 => Field::GrantedParty(text()?),
            5 => Field::PermissionToRequest(number()? != 0),
            6 => Field::UserId(text()?),
            7 => Field::QueueSize(number()?),
            8 => Field::SequenceNumber(number()?),
            9 => Field::QueuedUserId(text()?),
            10 => Field::Source(Source(number()?)),
            TRACK_INFO => Field::TrackInfo(TrackInfo::parse(value, self.short_length)?),
            // Some clients leave the ack bit set in this field.
            12 => Field::MessageType(MessageType::from_number(pair()?[0] & (ACK_BIT - 1))?),
            13 => Field::Indicator(FloorIndicator(number()?)),
            14 => match *value {
                [a, b, c, d, _, _] => Field::Ssrc(Ssrc(u32::from_be_bytes([a, b, c, d]))),
                _ => return None,
            },
            15 => Field::GrantedUsers(UriList::parse(value)?),
            16 => Field::Ssrcs(SsrcList::parse(value)?),
            17 => Field::FunctionalAlias(text()?),
            18 => Field::FunctionalAliases(UriList::parse(value)?),
            19 => Field::Location(Location::parse(value)?),
            20 => Field::Locations(LocationList::parse(value)?),
            21 => Field::Purpose(Purpose(number()?)),
            22 => Field::QueuedUsers(UriList::parse(value)?),
            23 => Field::CancelResult(CancelResult(number()?)),
            24 => Field::MediaFlow(number()? & 0x8000 != 0),
            25 => Field::RevokeUserId(text()?),
            _ => return None,
        })
    }
}

/// Maps the field IDs from before V13.3.0, which skip 107, to the current ones.
fn current_id(id: u8) -> u8 {
    match id {
        102..=106 => id - 102,
        108..=116 => id - 103,
        _ => id,
    }
}
