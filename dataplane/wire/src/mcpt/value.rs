//! The values that fields hold (§8.2.3). Enumerations are open, since later releases add to them.

use std::ops::BitOr;

/// Why a request was refused (§8.2.6.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DenyCause(pub u16);

impl DenyCause {
    pub const ANOTHER_HAS_PERMISSION: Self = Self(1);
    pub const ONLY_ONE_PARTICIPANT: Self = Self(3);
    pub const RECEIVE_ONLY: Self = Self(5);
    pub const QUEUE_FULL: Self = Self(7);
    pub const OTHER: Self = Self(255);

    /// A Reject Phrase for this cause. One client reads each Floor Deny a second time as Floor Queue Position Info, and
    /// crashes unless that reading fails. It fails at the phrase's first octet if that is no field ID, as a capital is not.
    pub fn phrase(self) -> &'static str {
        match self {
            Self::ANOTHER_HAS_PERMISSION => "Floor is taken",
            Self::ONLY_ONE_PARTICIPANT => "Only one participant",
            Self::RECEIVE_ONLY => "Receive only",
            Self::QUEUE_FULL => "Queue is full",
            _ => "Denied",
        }
    }
}

/// Why the floor is taken away (§8.2.10.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct RevokeCause(pub u16);

impl RevokeCause {
    pub const BURST_TOO_LONG: Self = Self(2);
    pub const NO_PERMISSION: Self = Self(3);
    pub const PRE_EMPTED: Self = Self(4);
    pub const BY_ANOTHER_CLIENT: Self = Self(7);
    pub const OTHER: Self = Self(255);
}

/// A [`DenyCause`] or a [`RevokeCause`], depending on the message that it is in (§8.2.3.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RejectCause<'a> {
    pub cause: u16,
    /// Free text. It is kept as bytes, so that the cause can be read even if the text is badly encoded.
    pub phrase: &'a [u8],
}

/// A position in the queue, where the head is 1, and the request's priority (§8.2.3.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueueInfo {
    pub position: u8,
    pub priority: u8,
}

impl QueueInfo {
    pub const NOT_QUEUED: u8 = 254;
    pub const UNDISCLOSED: u8 = 255;
}

/// Who sent a Floor Ack (§8.2.3.12).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Source(pub u16);

impl Source {
    pub const PARTICIPANT: Self = Self(0);
    pub const PARTICIPATING_FUNCTION: Self = Self(1);
    pub const CONTROLLING_FUNCTION: Self = Self(2);
    pub const NON_CONTROLLING_FUNCTION: Self = Self(3);
}

/// What a Queued Floor Requests message is for (§8.2.3.23).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Purpose(pub u16);

impl Purpose {
    pub const CANCEL_REQUEST: Self = Self(0);
    pub const CANCEL_RESULT: Self = Self(1);
    pub const CANCEL_NOTIFICATION: Self = Self(2);
}

/// The outcome of a cancel request (§8.2.3.25).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CancelResult(pub u16);

impl CancelResult {
    pub const REMOVED: Self = Self(0);
    pub const NOT_AUTHORISED: Self = Self(1);
    pub const QUEUE_EMPTY: Self = Self(2);
    pub const NONE_QUEUED: Self = Self(3);
    pub const SOME_NOT_QUEUED: Self = Self(5);
}

/// The kind of call and of floor, as a set of bits (§8.2.3.15).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FloorIndicator(pub u16);

impl FloorIndicator {
    pub const NORMAL: Self = Self(0x8000);
    pub const BROADCAST: Self = Self(0x4000);
    pub const EMERGENCY: Self = Self(0x1000);
    pub const IMMINENT_PERIL: Self = Self(0x0800);
    pub const QUEUEING: Self = Self(0x0400);
    pub const DUAL_FLOOR: Self = Self(0x0200);
    pub const MULTI_TALKER: Self = Self(0x0080);

    pub fn contains(self, bits: Self) -> bool {
        self.0 & bits.0 == bits.0
    }

    #[must_use]
    pub fn without(self, bits: Self) -> Self {
        Self(self.0 & !bits.0)
    }
}

impl BitOr for FloorIndicator {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The route of a request through non-controlling functions (§8.2.3.13).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrackInfo<'a> {
    value: &'a [u8],
    /// The field's length octet counted only the queueing octet and the references, which is how some senders read the
    /// standard. This is remembered so that the field can be echoed unchanged.
    short_length: bool,
}

impl<'a> TrackInfo<'a> {
    /// Reads a whole value: queueing, the padded participant type, and at least one reference.
    pub fn parse(value: &'a [u8], short_length: bool) -> Option<Self> {
        let references = value.get(Self::prefix_bytes(value)?..)?;
        let whole = !references.is_empty() && references.len() % 4 == 0 && value.len() <= 255;
        whole.then_some(Self { value, short_length })
    }

    /// How many octets come before the references.
    pub(super) fn prefix_bytes(value: &[u8]) -> Option<usize> {
        Some(2 + usize::from(*value.get(1)?).next_multiple_of(4))
    }

    pub fn as_bytes(&self) -> &'a [u8] {
        self.value
    }

    pub fn has_short_length(&self) -> bool {
        self.short_length
    }

    pub fn queueing(&self) -> bool {
        self.value[0] != 0
    }

    pub fn participant_type(&self) -> &'a [u8] {
        &self.value[2..2 + usize::from(self.value[1])]
    }

    pub fn references(&self) -> impl Iterator<Item = u32> + use<'a> {
        let start = 2 + usize::from(self.value[1]).next_multiple_of(4);
        self.value[start..].as_chunks().0.iter().copied().map(u32::from_be_bytes)
    }
}

/// Where a talker is: a type octet and its value (§8.2.3.21). A server relays it unread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location<'a>(&'a [u8]);

impl<'a> Location<'a> {
    pub const NOT_PROVIDED: Location<'static> = Location(&[0]);

    /// A location of a known type must have the size of that type. One of an unknown type may have any size.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (&location_type, value) = bytes.split_first()?;
        Self::value_bytes(location_type).is_none_or(|size| size == value.len()).then_some(Self(bytes))
    }

    pub(super) fn value_bytes(location_type: u8) -> Option<usize> {
        // The types are: not provided, ECGI, tracking area, PLMN, MBMS service area, MBSFN area, and coordinates.
        [0, 7, 5, 3, 2, 1, 6].get(usize::from(location_type)).copied()
    }

    pub fn location_type(&self) -> u8 {
        self.0[0]
    }

    pub fn as_bytes(&self) -> &'a [u8] {
        self.0
    }
}
