//! Which format the node takes from a client's SDP, and which formats it offers.

use std::num::NonZeroU16;

use floorplane_engine::Modes;

use crate::codec::Codec;
use crate::exchange::{Source, Terms};
use crate::leg::{LegSpec, Role};
use crate::negotiation::Negotiation;
use crate::problem::Problem;
use crate::sdp::{Description, Draft, Format, PartyFormat, refusal};

/// The codecs in the order in which they are offered, unless the call's members all have a later one.
const OFFERED: [Codec; 5] = [Codec::AmrWb, Codec::AmrWbOctet, Codec::Opus, Codec::Pcmu, Codec::Pcma];

impl LegSpec {
    /// The format that the client has agreed to, if its codec is [`Codec::Other`].
    pub fn other_format(&self) -> Option<Format> {
        let ours = self.sdp.as_ref()?.local.as_ref()?.formats();
        ours.into_iter().find(|format| format.codec == Some(Codec::Other))
    }

    /// The AMR-WB modes that the client has agreed with the node, if it has done so.
    pub fn modes(&self) -> Option<Modes> {
        self.sdp.as_ref()?.terms.modes.map(|modes| Modes(modes.get()))
    }

    /// Sets the format of a party of a proxied call, whose terms have just been set from its SDP.
    pub fn take_format(&mut self, party: Option<&PartyFormat>) {
        let converted = party.filter(|party| party.is_converted).map(|party| &party.format);
        self.payload_type = converted.map(|format| format.payload_type);
        self.codec = converted.and_then(|format| format.codec);
        if let Some((PartyFormat { format, sends_as, is_converted }, exchange)) = party.zip(self.sdp.as_mut()) {
            exchange.terms.sends_as = Some(*sends_as).filter(|&number| number != format.payload_type);
            exchange.terms.passed = format.codec.filter(|_| !is_converted).map(|codec| (format.payload_type, codec));
        }
    }

    /// The formats of the node's offer: the members' codec, followed by each that could be transcoded.
    pub(crate) fn offered_formats(&self, context: Negotiation<'_>) -> Vec<Format> {
        let members = context.members;
        let is_wanted = |codec| self.codec.is_none_or(|given| given == codec);
        let mut formats = match members.other_format.clone().filter(|_| is_wanted(Codec::Other)) {
            Some(format) => vec![format.numbered(self.payload_type)],
            None => {
                let ours = OFFERED.into_iter().filter(|&codec| is_wanted(codec));
                ours.map(|codec| members.narrowed(Format::ours(codec).numbered(self.payload_type))).collect()
            }
        };
        let is_shared = |format: &Format| format.codec.is_some_and(|codec| members.codecs.all_are_like(codec));
        let is_in_use = |format: &Format| is_shared(format) && !members.codecs.is_empty();
        if self.codec.is_none() {
            let is_served = |format: &Format| self.is_usable(format, context) || is_in_use(format);
            let served: Vec<_> =
                formats.iter().filter(|format| is_served(format) && context.check(format).is_ok()).cloned().collect();
            if !served.is_empty() {
                formats = served;
            }
        }
        formats.sort_by_key(|format| !is_shared(format));
        if self.payload_type.is_some() || context.call.is_some_and(|call| call.end_to_end) {
            formats.truncate(1);
        }
        // Neither a server nor the client of a session is an ordinary phone, so each has AMR-WB.
        if self.role != Role::Client || context.call.is_none() {
            let first = formats.first().cloned();
            formats.retain(|format| format.is_amr_wb() || Some(format) == first.as_ref());
        }
        formats.extend(Format::our_dtmf(&formats, self.dtmf_payload_type));
        formats
    }

    /// Chooses a format of the client's SDP, and returns it with the parameters that hold for it. `sent` is the SDP of
    /// the node that the client already has for this exchange, and whose parameters therefore stay.
    pub(crate) fn choose_format(
        &self,
        (theirs, source): (&Description, Source),
        sent: Option<&Draft>,
        context: Negotiation<'_>,
    ) -> Result<Format, Problem> {
        let (old_type, old_codec) = context.old.map_or((None, None), |old| (old.payload_type, old.codec));
        let sent = sent.map(Draft::formats).unwrap_or_default();
        let mut formats = theirs.formats();
        if formats.is_empty() {
            return Err(refusal("has no codec for speech: a dynamic payload type needs its `a=rtpmap`"));
        }
        formats.retain(|format| [None, old_codec, format.codec].contains(&self.codec));
        if formats.is_empty() {
            return Err(Problem::invalid("codec", "is not among the formats of `sdp`"));
        }
        formats.retain(|format| [None, old_type, Some(format.payload_type)].contains(&self.payload_type));
        if source == Source::OurOffer {
            // A client sends the first format of its answer, so the order of those that were offered stays.
            formats.sort_by_key(|format| (format.codec != old_codec, !sent.iter().any(|ours| ours.is_like(format))));
        } else {
            formats.sort_by_key(|format| {
                let is_transcoded = !context.members.shares(format);
                let is_renumbered = Some(format.payload_type) != old_type;
                (
                    format.codec != old_codec,
                    is_transcoded,
                    !self.is_usable(format, context),
                    is_renumbered,
                    !format.is_amr_wb(),
                )
            });
        }
        let mut first_problem = None;
        for format in formats {
            let format = match sent.iter().find(|ours| ours.is_like(&format)) {
                Some(ours) => format.narrowed_to(ours),
                None if source == Source::OurOffer => format,
                None => context.members.narrowed(format),
            };
            match context.check(&format) {
                Ok(()) => return Ok(format),
                Err(problem) => first_problem.get_or_insert(problem),
            };
        }
        Err(first_problem.unwrap_or_else(|| Problem::invalid("payload_type", "is not among the formats of `sdp`")))
    }

    /// Whether the format leaves the call open to clients with other codecs. That needs a decoder. AMR-WB counts
    /// without one, since every MCPTT client has it, unless the node must hear the leg's voice or play tones to it.
    fn is_usable(&self, format: &Format, context: Negotiation<'_>) -> bool {
        (format.is_amr_wb() && !self.talks_by_ptt())
            || format.codec.is_some_and(|codec| codec.check_decoder(context.host).is_ok())
    }
}

impl Terms {
    /// Notes what the worker must know of the formats that were agreed, besides the leg's own fields.
    pub(crate) fn note_formats(&mut self, speech: &Format, dtmf: Option<&Format>) {
        self.clock_khz = speech.clock_khz();
        self.dtmf_clock_khz = dtmf.and_then(Format::clock_khz);
        self.modes = speech.modes().and_then(|modes| NonZeroU16::new(modes.0));
    }
}

impl Negotiation<'_> {
    fn check(&self, format: &Format) -> Result<(), Problem> {
        let members = self.members;
        members.check_other(format, "sdp")?;
        let before = members.codecs.changed(None, self.old.and_then(|old| old.codec));
        members.codecs.changed(None, format.codec).check(before, self.call, "sdp", self.host)?;
        match format.modes() {
            Some(modes) if Some(modes) != self.old.and_then(LegSpec::modes) => {
                members.check_modes(modes, self.call, "sdp", self.host)
            }
            _ => Ok(()),
        }
    }
}
