//! Reading a floor control message.

use super::field::RawField;
use super::{
    ACK_BIT, Field, FloorIndicator, Location, LocationList, MessageType, NAME, Purpose, QueueInfo, RejectCause,
    SsrcList, TrackInfo, UriList,
};
use crate::rtcp::APP_HEADER_BYTES;
use crate::{App, Discard, Rtcp, Ssrc};

const GRANTED_PARTY: u8 = 4;
const QUEUED_USERS: u8 = 22;

/// A floor control message of a known type. Its fields are complete, and the ones that it needs are present.
#[derive(Clone, Copy, Debug)]
pub struct MessageView<'a> {
    message_type: MessageType,
    app: App<'a>,
}

macro_rules! first_field {
    ($($name:ident: $variant:ident -> $value:ty;)*) => {$(
        pub fn $name(&self) -> Option<$value> {
            self.fields().find_map(|field| match field {
                Field::$variant(value) => Some(value),
                _ => None,
            })
        }
    )*};
}

impl<'a> MessageView<'a> {
    pub fn parse(app: App<'a>) -> Result<Self, Discard> {
        let message_type = MessageType::from_number(app.subtype & !ACK_BIT)
            .filter(|known| app.name == NAME && (app.subtype & ACK_BIT == 0 || known.may_ask_ack()))
            .ok_or(Discard::UnknownMessage)?;
        let mut missing = required_ids(message_type).iter().fold(0_u32, |set, id| set | 1 << id);
        let mut rest = app.data;
        while !rest.is_empty() {
            let field;
            (field, rest) = RawField::split(rest)?;
            match field.read() {
                Some(field) => missing &= !(1 << field.id()),
                // A cancel request without a list cancels everyone, so a malformed list must not simply be skipped.
                None if field.id == QUEUED_USERS => return Err(Discard::MissingField),
                None => {}
            }
        }
        if missing != 0 {
            return Err(Discard::MissingField);
        }
        Ok(Self { message_type, app })
    }

    /// The first message of a datagram.
    pub fn parse_first(datagram: &'a [u8]) -> Result<Self, Discard> {
        Self::parse(Rtcp::parse(datagram)?.apps().next().ok_or(Discard::UnknownMessage)?)
    }

    pub fn message_type(&self) -> MessageType {
        self.message_type
    }

    pub fn asks_ack(&self) -> bool {
        self.app.asks_ack()
    }

    /// The whole message, as it arrived.
    pub fn as_bytes(&self) -> &'a [u8] {
        self.app.as_bytes()
    }

    /// The SSRC of the RTCP header, which is not the talker's.
    pub fn header_ssrc(&self) -> Ssrc {
        self.app.ssrc
    }

    /// The known and well-formed fields, in their order.
    pub fn fields(&self) -> impl Iterator<Item = Field<'a>> + use<'a> {
        let mut rest = self.app.data;
        std::iter::from_fn(move || {
            let field;
            (field, rest) = RawField::split(rest).ok()?;
            Some(field)
        })
        .filter_map(RawField::read)
    }

    first_field! {
        priority: Priority -> u8;
        duration: Duration -> u16;
        reject_cause: RejectCause -> RejectCause<'a>;
        queue_info: QueueInfo -> QueueInfo;
        granted_party: GrantedParty -> &'a str;
        permission_to_request: PermissionToRequest -> bool;
        user_id: UserId -> &'a str;
        sequence_number: SequenceNumber -> u16;
        queued_user_id: QueuedUserId -> &'a str;
        track_info: TrackInfo -> TrackInfo<'a>;
        indicator: Indicator -> FloorIndicator;
        ssrc: Ssrc -> Ssrc;
        granted_users: GrantedUsers -> UriList<'a>;
        ssrcs: Ssrcs -> SsrcList<'a>;
        functional_alias: FunctionalAlias -> &'a str;
        functional_aliases: FunctionalAliases -> UriList<'a>;
        location: Location -> Location<'a>;
        locations: Locations -> LocationList<'a>;
        purpose: Purpose -> Purpose;
        queued_users: QueuedUsers -> UriList<'a>;
        media_flow: MediaFlow -> bool;
        revoke_user_id: RevokeUserId -> &'a str;
    }
}

/// Whether the datagram is a single Floor Idle, or a single Floor Taken that begins with the talker's identity. Only its
/// first octets are read.
pub fn is_idle_or_named_taken(datagram: &[u8]) -> bool {
    let Some(&[first, _, high, low, .., first_field]) = datagram.first_chunk::<13>() else { return false };
    let is_single = 4 * (usize::from(u16::from_be_bytes([high, low])) + 1) == datagram.len();
    match MessageType::from_number(first & (ACK_BIT - 1)) {
        Some(MessageType::Idle) => is_single,
        Some(MessageType::Taken) => is_single && first_field == GRANTED_PARTY,
        _ => false,
    }
}

/// Replaces the value of the SSRC field, if the message is a Floor Taken that has one.
pub fn set_ssrc_of_taken(message: &mut [u8], ssrc: Ssrc) {
    let Ok(MessageView { message_type: MessageType::Taken, app }) = MessageView::parse_first(message) else { return };
    let mut rest = app.data;
    while let Ok((field, after)) = RawField::split(rest) {
        if let Some(Field::Ssrc(_)) = field.read() {
            let value = APP_HEADER_BYTES + (app.data.len() - rest.len()) + 2;
            return message[value..value + 4].copy_from_slice(&ssrc.0.to_be_bytes());
        }
        rest = after;
    }
}

/// The IDs of the fields without which a message has no meaning. The standard requires more, but early releases and the
/// off-network and multi-talker forms omit those.
fn required_ids(message_type: MessageType) -> &'static [u8] {
    match message_type {
        MessageType::Taken | MessageType::Idle => &[8],
        MessageType::Deny | MessageType::Revoke => &[2],
        MessageType::QueuePositionInfo => &[3],
        MessageType::Ack => &[10, 12],
        MessageType::QueuedFloorRequests => &[21],
        MessageType::UnicastMediaFlowControl => &[24],
        MessageType::RevokeRequest => &[25],
        _ => &[],
    }
}
