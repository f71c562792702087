//! Track Info on its way up and down (§6.5.4, §8.2.3.13).
//!
//! A server adds the id of the leg that a message came from, and an answer goes to the leg that its last reference
//! names. The participant type is the operator's to define. Here it states the request's class.

use floorplane_wire::mcpt::{FloorIndicator, TrackInfo};
use tinyvec::ArrayVec;

use crate::call::request::TRACK_INFO_BYTES;
use crate::{Class, LegId};

/// None is a multiple of four long: Wireshark would take the first reference for padding.
const TYPES: [(Class, &str); 4] = [
    (Class::Ordinary, "member"),
    (Class::Preemptive, "preemptive"),
    (Class::ImminentPeril, "imminent_peril"),
    (Class::Emergency, "emergency"),
];
/// The type of a message that a server sends for itself, to learn the state of the floor.
const PROBE: &str = "server";

/// A Track Info of our making.
pub(super) struct Track(ArrayVec<[u8; TRACK_INFO_BYTES]>);

impl Track {
    /// For a message from `leg` that had `below`. `None` if it has come through too many servers, as in a loop.
    pub(super) fn up(leg: LegId, below: Option<TrackInfo<'_>>, class: Class, queueing: bool) -> Option<Self> {
        let references = below.into_iter().flat_map(|below| below.references());
        Self::new(queueing, TYPES[class as usize].1.as_bytes(), references.chain([leg.0]))
    }

    /// Its reference is the upstream's own leg, which no user has.
    pub(super) fn probe(upstream: LegId) -> Self {
        Self::new(false, PROBE.as_bytes(), [upstream.0]).expect("one reference fits")
    }

    /// The leg that an answer is for, and what is left for the servers behind that.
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

/// `None` for a type that another make of server has written.
pub(in crate::call) fn stated_class(track: TrackInfo<'_>) -> Option<Class> {
    TYPES.iter().find(|(_, name)| name.as_bytes() == track.participant_type()).map(|&(class, _)| class)
}

/// The Floor Indicator of a forwarded request whose class is only that of its call's urgency. Others have none.
pub(super) fn borrowed_indicator(class: Class) -> Option<FloorIndicator> {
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
