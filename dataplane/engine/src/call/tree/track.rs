//! Builds and reads the Track Info of messages between servers (§6.5.4, §8.2.3.13).
//!
//! On the way up, each server appends the id of the leg that the message came from. On the way down, an answer goes to
//! the leg that its last reference names. The standard lets the operator define the participant type, and we use it to
//! state the request's class.

use floorplane_wire::mcpt::{FloorIndicator, TrackInfo};
use tinyvec::ArrayVec;

use crate::call::request::TRACK_INFO_BYTES;
use crate::{Class, LegId};

/// The participant type for each class. No name has a length that is a multiple of four, because Wireshark would then
/// take the first reference for padding.
const TYPES: [(Class, &str); 4] = [
    (Class::Ordinary, "member"),
    (Class::Preemptive, "preemptive"),
    (Class::ImminentPeril, "imminent_peril"),
    (Class::Emergency, "emergency"),
];
/// The participant type of a probe, which a server sends for itself to learn the state of the floor.
const PROBE: &str = "server";

/// The value of a Track Info field that this node has built.
pub(super) struct Track(ArrayVec<[u8; TRACK_INFO_BYTES]>);

impl Track {
    /// Builds the Track Info for forwarding a message that came from `leg` with the Track Info `below`. Returns `None`
    /// if it has passed through too many servers, as it would in a loop.
    pub(super) fn up(leg: LegId, below: Option<TrackInfo<'_>>, class: Class, queueing: bool) -> Option<Self> {
        let references = below.into_iter().flat_map(|below| below.references());
        Self::new(queueing, TYPES[class as usize].1.as_bytes(), references.chain([leg.0]))
    }

    /// Builds the Track Info of a probe. Its reference is the upstream's own leg, so it cannot be mistaken for a
    /// user's.
    pub(super) fn probe(upstream: LegId) -> Self {
        Self::new(false, PROBE.as_bytes(), [upstream.0]).expect("one reference fits")
    }

    /// Returns the leg that an answer is for, and the Track Info that remains for the servers behind that leg.
    pub(super) fn down(track: TrackInfo<'_>) -> Option<(LegId, Option<Self>)> {
        let below = track.references().count().checked_sub(1)?;
        let rest = Self::new(track.queueing(), track.participant_type(), track.references().take(below))?;
        Some((LegId(track.references().last()?), (below > 0).then_some(rest)))
    }

    pub(super) fn info(&self) -> TrackInfo<'_> {
        TrackInfo::parse(&self.0, false).expect("it has been made with a reference")
    }

    fn new(queueing: bool, participant_type: &[u8], references: impl IntoIterator<Item = u32>) -> Option<Self> {
        let length = participant_type.len();
        let padding = std::iter::repeat_n(0, length.next_multiple_of(4) - length);
        let head = [queueing.into(), length as u8].into_iter().chain(participant_type.iter().copied()).chain(padding);
        let mut bytes = ArrayVec::new();
        for byte in head.chain(references.into_iter().flat_map(u32::to_be_bytes)) {
            if bytes.try_push(byte).is_some() {
                return None;
            }
        }
        Some(Self(bytes))
    }
}

/// The class that the participant type states. `None` for a type that we do not define, such as another vendor's.
pub(in crate::call) fn stated_class(track: TrackInfo<'_>) -> Option<Class> {
    TYPES.iter().find(|(_, name)| name.as_bytes() == track.participant_type()).map(|&(class, _)| class)
}

/// The Floor Indicator that marks a forwarded request whose class is only inherited from its call's urgency. Other
/// requests have no indicator.
pub(super) fn inherited_class_indicator(class: Class) -> Option<FloorIndicator> {
    match class {
        Class::Emergency => Some(FloorIndicator::EMERGENCY),
        Class::ImminentPeril => Some(FloorIndicator::IMMINENT_PERIL),
        Class::Ordinary | Class::Preemptive => None,
    }
}

pub(in crate::call) fn is_probe(track: TrackInfo<'_>) -> bool {
    track.participant_type() == PROBE.as_bytes()
}

pub(super) fn references(track: Option<TrackInfo<'_>>) -> impl Iterator<Item = u32> {
    track.into_iter().flat_map(|track| track.references())
}
