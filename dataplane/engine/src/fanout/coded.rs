//! Speech in a call that is transcoded or mixed, where a leg's codec decides which packets are for it.

use floorplane_wire::Ssrc;

use super::job::Target;
use super::{Audience, Fanout, Job, Payload};
use crate::format::Variant;
use crate::leg::{Leg, Precedence};
use crate::mbms::Bearers;
use crate::{CallId, Channel, DropReason, Encoding, Format, LegId, Listeners};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Coded {
    /// A talker's own packet. It is for the legs whose codec is not known, and for those with this encoding.
    Source(Option<Encoding>),
    /// A packet of the node's stream, for the legs with its encoding.
    Stream,
    /// Marks a packet of the node's stream that is not sent because there is nothing to hear.
    Gap,
    /// A telephone-event in the node's stream. For a leg that takes none, it is a gap.
    Event,
}

/// The SSRC that a Floor Taken must name, in place of the one that it has, for the listeners with certain encodings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct OtherSsrc {
    /// This is kept as bytes, so that it does not make a job larger.
    ssrc: [u8; 4],
    /// One bit for each encoding, and one for an unknown codec.
    listeners: u8,
}

impl OtherSsrc {
    pub(crate) const NONE: Self = Self { ssrc: [0; 4], listeners: 0 };

    pub(crate) fn new(ssrc: Ssrc, is_for: impl Fn(Option<Encoding>) -> bool) -> Self {
        let encodings = Encoding::ALL.into_iter().map(Some).chain([None]);
        Self {
            ssrc: ssrc.0.to_ne_bytes(),
            listeners: encodings.filter(|&encoding| is_for(encoding)).map(Self::bit).sum(),
        }
    }

    pub(super) fn for_listener(self, format: Format) -> Option<Ssrc> {
        (self.listeners & Self::bit(format.encoding()) != 0).then_some(Ssrc(u32::from_ne_bytes(self.ssrc)))
    }

    fn bit(encoding: Option<Encoding>) -> u8 {
        encoding.map_or(1, |encoding| 2 << encoding as u8)
    }
}

impl Coded {
    /// Returns the form of the packet for this leg, or `None` if the leg does not get it. `is_meant` says that the leg
    /// is in the audience.
    pub(super) fn variant_for(
        self,
        (format, listeners): (Format, Listeners),
        leg: &mut Leg,
        is_meant: bool,
        packet: &[u8],
    ) -> Option<Variant> {
        if !listeners.include(leg.is_mixable_phone()) {
            return None;
        }
        let variant = format.variant_for(leg.format, packet);
        let listens = !leg.hold && !leg.media_stopped;
        match (self, leg.format.encoding()) {
            (Self::Source(passes), own) => (listens && (own.is_none() || own == passes)).then_some(variant?),
            (_, own) if own != format.encoding() => None,
            (Self::Stream | Self::Gap, _) if !is_meant => None,
            (Self::Event, _) if is_meant && listens && leg.format.telephone_event.is_some() => {
                Some(variant?.lagging(leg.stream_lag))
            }
            (Self::Stream, _) if listens => Some(variant?.lagging(leg.stream_lag)),
            _ => {
                leg.skip_stream_packet();
                None
            }
        }
    }
}

impl Fanout {
    /// Sends one leg a packet of the node's stream.
    pub(crate) fn stream_to_leg(
        &mut self,
        call: CallId,
        leg: LegId,
        packet: (Payload, &[u8]),
    ) -> Result<(), DropReason> {
        self.stream(call, Target::Leg(leg), packet)
    }

    pub(crate) fn stream_to_all(
        &mut self,
        call: CallId,
        (audience, excluded): (Audience, impl Iterator<Item = LegId>),
        bearers: &Bearers,
        packet: (Payload, &[u8]),
    ) -> Result<(), DropReason> {
        let target = self.audience_without(audience, excluded, bearers);
        self.stream(call, target, packet)
    }

    fn stream(&mut self, call: CallId, target: Target, (payload, packet): (Payload, &[u8])) -> Result<(), DropReason> {
        let job = Job::new(payload, self.store(call, Channel::Media, packet)?, target);
        self.push_unless_behind(call, job.with_precedence(Precedence::Mix))
    }
}
