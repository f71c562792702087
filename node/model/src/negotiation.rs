//! What a client's SDP does to the fields of its leg or session, and what the client is told in return.
//!
//! The client's addresses, format and SSRCs become the leg's own fields. `priority`, `queueing` and `receive_only`
//! stay the controller's, and what the client has agreed limits them only on the way to the worker.

use crate::call::{CallSpec, Kind, Mode};
use crate::codec::{Codec, Codecs};
use crate::exchange::{Exchange, Remote, Source, Terms};
use crate::host::Host;
use crate::leg::{LegSpec, Role};
use crate::problem::{Code, Problem};
use crate::sdp::{Description, Draft, FloorParameters, Format, refusal};

/// The circumstances of an exchange.
#[derive(Clone, Copy, Debug)]
pub struct Negotiation<'a> {
    pub host: &'a dyn Host,
    /// `None` for a session.
    pub call: Option<&'a CallSpec>,
    /// Those of the call's other legs.
    pub codecs: Codecs,
    /// The leg before this change.
    pub old: Option<&'a LegSpec>,
    /// For a leg that is replayed: what its client was sent before the restart.
    pub restored: Option<&'a Draft>,
    /// The SDP is known to be an offer or an answer, which it otherwise has to show.
    pub source: Option<Source>,
    /// This change asks for the floor.
    pub requests_floor: bool,
}

impl Remote {
    /// Whether this SDP repeats the latest that the leg's client has sent.
    pub fn repeats(&self, leg: Option<&LegSpec>) -> bool {
        leg.and_then(LegSpec::remote).is_some_and(|earlier| self.description.repeats(&earlier.description))
    }
}

impl LegSpec {
    /// The client's SDP after a request that has `sdp` or leaves it out. A PATCH of the addresses ends its use.
    pub fn remote_after(&self, sdp: Option<Option<String>>, patched: Option<&Self>) -> Result<Option<Remote>, Problem> {
        match sdp {
            Some(text) => text.as_deref().map(Remote::from_body).transpose(),
            None => Ok(patched.filter(|old| (old.media, old.floor) == (self.media, self.floor)).and_then(Self::remote)),
        }
    }

    pub fn remote(&self) -> Option<Remote> {
        Some(Remote::parse(self.sdp.as_ref()?.remote.as_ref()?).expect("it was read when it came"))
    }

    /// The protocol that the client has agreed to or been offered, if it does not go with the call's `end_to_end`.
    /// Without SDP the node has only the controller's word for it.
    pub fn protocol_at_odds_with(&self, call: &CallSpec) -> Option<&'static str> {
        let exchange = self.sdp.as_ref()?;
        let is_srtp = match self.remote() {
            Some(remote) => remote.description.is_protected(),
            None => exchange.local.as_ref()?.is_protected(),
        };
        // The parties of a proxied call see each other's SDP. They change to SRTP one after the other, and may key it
        // on an RTP/AVP line (RFC 8643).
        let agree_with_each_other = exchange.source == Source::OtherParty && call.is_private();
        match (is_srtp, call.end_to_end) {
            (true, false) => Some("RTP/SAVP"),
            (false, true) if !agree_with_each_other => Some("RTP/AVP"),
            _ => None,
        }
    }

    /// Refuses a client whose protocol does not go with the call, and blames `field`.
    pub fn check_protocol(&self, call: &CallSpec, field: &str) -> Result<(), Problem> {
        self.protocol_at_odds_with(call).map_or(Ok(()), |_| Err(wrong_protocol(call, field)))
    }

    /// For a party of a proxied call.
    pub fn with_exchange(&mut self, edit: impl FnOnce(&mut Self, &mut Exchange)) {
        let mut exchange = self.sdp.take().unwrap_or_else(|| Exchange::new(Source::OtherParty).into());
        exchange.source = Source::OtherParty;
        edit(self, &mut exchange);
        self.sdp = Some(exchange);
    }

    /// Answers the client's offer, takes its answer, or makes an offer if it is invited and has sent nothing.
    pub fn negotiate(&mut self, remote: Option<Remote>, context: Negotiation<'_>) -> Result<(), Problem> {
        let earlier = context.old.and_then(|old| old.sdp.as_deref());
        let unchanged = earlier.filter(|earlier| earlier.remote.as_ref() == remote.as_ref().map(|remote| &remote.text));
        self.sdp = match (remote, context.old.zip(unchanged)) {
            (Some(_), _) if self.session.is_some() => {
                return Err(refusal("belongs to the session: change it there"));
            }
            (None, _) if !self.invite || self.media.is_some() || self.session.is_some() => None,
            (remote, Some((old, earlier))) if earlier.source == Source::OtherParty => {
                remote.iter().try_for_each(|remote| self.take_transport(&remote.description, Some(old)))?;
                (self.floor, self.rtcp_mux, self.payload_type, self.codec) =
                    (old.floor, old.rtcp_mux, old.payload_type, old.codec);
                old.sdp.clone()
            }
            // A party of a proxied call is replayed. Had the exchange been with us, it would have a codec.
            (Some(Remote { text, description }), None)
                if context.restored.is_some()
                    && self.codec.is_none()
                    && context.call.is_some_and(CallSpec::is_private) =>
            {
                let (remote, local, terms) = (Some(text), context.restored.cloned(), Terms::of(&description));
                Some(Exchange { remote, local, terms, ..Exchange::new(Source::OtherParty) }.into())
            }
            // It may be on its way to the client, so it does not follow the call.
            (None, Some((old, _))) if self.offered() == old.offered() => old.sdp.clone(),
            (None, _) => {
                let (local, lapses) = (Some(self.offer(context)), unchanged.is_some_and(|earlier| earlier.lapses));
                Some(Exchange { local, lapses, ..Exchange::new(Source::OurOffer) }.into())
            }
            (Some(remote), _) => Some(self.accept(remote, unchanged, context)?.into()),
        };
        // Its ports may be new, and our SSRC is.
        self.follow_draft(context.restored, true);
        Ok(())
    }

    /// Gives our SDP its version, once it is known whether the leg has `moved` to another of our addresses.
    pub fn follow(&mut self, old: &Self, moved: bool) {
        self.follow_draft(old.sdp.as_ref().and_then(|earlier| earlier.local.as_ref()), moved);
    }

    fn follow_draft(&mut self, earlier: Option<&Draft>, moved: bool) {
        if let Some(exchange) = self.sdp.as_mut().filter(|exchange| exchange.source != Source::OtherParty)
            && let Some(earlier) = earlier
        {
            exchange.local = exchange.local.take().map(|local| local.following(earlier, moved));
        }
    }

    /// Takes the addresses and SSRCs. The request may repeat those of the SDP, or those that the leg has had so far.
    pub fn take_transport(&mut self, theirs: &Description, old: Option<&Self>) -> Result<(), Problem> {
        let (none, earlier) = (Self::default(), old.and_then(Self::remote).map(|earlier| earlier.description));
        let old = old.unwrap_or(&none);
        // One who holds the call with the address 0.0.0.0 stays where it was.
        let media = theirs.media.or(old.media).or(self.media);
        let floor = theirs.parameters.and(media).and(theirs.floor.or(old.floor).or(self.floor));
        agree("media", &mut self.media, old.media, media)?;
        agree("floor", &mut self.floor, old.floor, floor)?;
        agree("rtcp_port", &mut self.rtcp_port, old.rtcp_port, theirs.rtcp_port)?;
        agree("rtcp_mux", &mut self.rtcp_mux, old.rtcp_mux, theirs.rtcp_mux)?;

        // The controller may know one that the SDP does not have.
        let ssrcs = |sdp: &Description| [sdp.ssrc, sdp.parameters.and_then(|floor| floor.floor_ssrc)];
        let (now, before) = (ssrcs(theirs), earlier.as_ref().map(ssrcs).unwrap_or_default());
        let fields = [("ssrc", &mut self.ssrc, old.ssrc), ("floor_ssrc", &mut self.floor_ssrc, old.floor_ssrc)];
        for (index, (field, given, old)) in fields.into_iter().enumerate() {
            let read = now[index].or(given.filter(|_| *given != before[index]));
            agree(field, given, old, read)?;
        }
        Ok(())
    }

    /// Whether an implicit request from it could come to anything.
    pub fn may_request(&self, call: &CallSpec) -> bool {
        call.arbitrates() && !self.receive_only && !self.hold && self.role == Role::Client
    }

    /// Our side of the floor control line, for a client that has offered `theirs` (§14.3).
    pub fn floor_answer(
        &self,
        theirs: FloorParameters,
        call: Option<&CallSpec>,
        took_request: bool,
    ) -> FloorParameters {
        if theirs.no_floor_control {
            return FloorParameters {
                no_floor_control: true,
                floor_ssrc: theirs.floor_ssrc.and(Some(0)),
                ..Default::default()
            };
        }
        // A session's rights come with each of its calls.
        let ours = if call.is_some() { self.floor_offer(call) } else { theirs };
        FloorParameters {
            queueing: theirs.queueing && ours.queueing,
            priority: theirs.priority.min(ours.priority),
            granted: took_request && theirs.granted,
            implicit_request: took_request,
            ssrc: took_request.then_some(0),
            no_floor_control: false,
            floor_ssrc: theirs.floor_ssrc.and(Some(0)),
        }
    }

    /// §14.2. Audio cut-in has neither a queue nor priorities (§14.1).
    fn floor_offer(&self, call: Option<&CallSpec>) -> FloorParameters {
        let mode = call.map(|call| call.floor.mode).unwrap_or_default();
        let ranks = !matches!(mode, Mode::CutIn | Mode::None);
        // To its upstream, a call is the client, and asks for what any of its members may have.
        let is_followed = self.role == Role::Upstream && call.is_some_and(CallSpec::arbitrates);
        FloorParameters {
            queueing: ranks && self.queueing && call.is_none_or(|call| call.floor.queue_depth > 0),
            priority: (ranks && !self.receive_only).then_some(if is_followed { u8::MAX } else { self.priority }),
            no_floor_control: mode == Mode::None,
            floor_ssrc: Some(0),
            ..Default::default()
        }
    }

    /// The fields that our offer depends on.
    fn offered(&self) -> impl PartialEq {
        (self.codec, self.payload_type, self.rtcp_mux, self.priority, self.queueing, self.receive_only)
    }

    fn offer(&self, context: Negotiation<'_>) -> Draft {
        let end_to_end = context.call.is_some_and(|call| call.end_to_end);
        let mut codecs: Vec<_> = Codec::ALL
            .into_iter()
            .filter(|&codec| self.codec.map_or_else(|| context.check(codec).is_ok(), |given| given == codec))
            .collect();
        codecs.sort_by_key(|&codec| !context.codecs.all_are_like(codec));
        // Both packings of AMR-WB can follow the first, as long as each can have a number and either can be served.
        let (first, more) = (codecs.first().copied(), self.payload_type.is_none() && !end_to_end);
        codecs.retain(|&codec| Some(codec) == first || (more && codec.is_amr_wb()));
        let formats: Vec<_> = codecs.into_iter().map(|codec| Format::ours(codec, self.payload_type)).collect();
        Draft::offer(&formats, end_to_end, self.rtcp_mux, self.floor_offer(context.call))
    }

    /// `unchanged` is the exchange so far, if it was of this very SDP.
    fn accept(
        &mut self,
        remote: Remote,
        unchanged: Option<&Exchange>,
        context: Negotiation<'_>,
    ) -> Result<Exchange, Problem> {
        let (theirs, earlier) = (&remote.description, context.old.and_then(|old| old.sdp.as_deref()));
        // What has become of the call since is no reason to refuse a change of some other field.
        if unchanged.is_none() {
            check_served(theirs, context.call)?;
        }
        let awaits_answer = self.invite && earlier.is_none_or(|earlier| earlier.remote.is_none());
        let shown = if awaits_answer { Source::OurOffer } else { Source::OurAnswer };
        let source = context.source.or(unchanged.map(|earlier| earlier.source)).unwrap_or(shown);
        self.take_transport(theirs, context.old)?;
        let format = self.choose_format(theirs, context)?;
        (self.payload_type, self.codec) = (Some(format.payload_type), format.codec);

        let taken_before = earlier.is_some_and(|earlier| earlier.took_request) && remote.repeats(context.old);
        let took_request = remote.asks_for_floor() && (context.requests_floor || taken_before);
        let mut terms = Terms::of(theirs);
        let local = match source {
            Source::OurOffer => {
                let sent = earlier.and_then(|earlier| earlier.local.as_ref()).or(context.restored);
                let offer = sent.cloned().unwrap_or_else(|| self.offer(context));
                terms.sends_as = offer.payload_type_of(format.codec).filter(|&ours| ours != format.payload_type);
                offer
            }
            _ => {
                let floor = self.floor_answer(theirs.parameters.unwrap_or_default(), context.call, took_request);
                Draft::answer(theirs, &format, floor)
            }
        };
        Ok(Exchange { remote: Some(remote.text), local: Some(local), terms, took_request, ..Exchange::new(source) })
    }

    /// The one that the leg has had, or else the first that needs no transcoding, or else the first that can be
    /// transcoded. AMR-WB goes first, since every MCPTT client has it.
    fn choose_format(&self, theirs: &Description, context: Negotiation<'_>) -> Result<Format, Problem> {
        let (old_type, old_codec) = context.old.map_or((None, None), |old| (old.payload_type, old.codec));
        let mut formats = theirs.formats();
        if formats.is_empty() {
            return Err(refusal(
                "has no codec that this node serves: AMR-WB without CRC or interleaving, PCMU or PCMA",
            ));
        }
        formats.retain(|format| [None, old_codec, format.codec].contains(&self.codec));
        if formats.is_empty() {
            return Err(Problem::invalid("codec", "is not among the formats of `sdp`"));
        }
        formats.retain(|format| [None, old_type, Some(format.payload_type)].contains(&self.payload_type));
        formats.sort_by_key(|format| {
            let is_transcoded = format.codec.is_some_and(|codec| !context.codecs.all_are_like(codec));
            (format.codec != old_codec, is_transcoded, Some(format.payload_type) != old_type, !format.is_amr_wb())
        });
        let check = |format: &Format| format.codec.map_or(Ok(()), |codec| context.check(codec));
        let best = formats.iter().find(|format| check(format).is_ok()).or(formats.first());
        let best = best.ok_or_else(|| Problem::invalid("payload_type", "is not among the formats of `sdp`"))?;
        check(best).map(|()| best.clone())
    }
}

impl Negotiation<'_> {
    fn check(&self, codec: Codec) -> Result<(), Problem> {
        let before = self.codecs.changed(None, self.old.and_then(|old| old.codec));
        self.codecs.changed(None, Some(codec)).check(
            before,
            self.call.is_some_and(|call| call.end_to_end),
            "sdp",
            self.host,
        )
    }
}

fn check_served(theirs: &Description, call: Option<&CallSpec>) -> Result<(), Problem> {
    let conflict = |detail| Err(Problem::of_field(Code::Conflict, "sdp", detail));
    theirs.require_audio()?;
    match call {
        _ if theirs.is_protected() && theirs.has_hop_keys() => {
            Err(refusal("has SRTP keys in `a=crypto`, and this node does not decrypt: keys must go from end to end"))
        }
        None if !theirs.has_floor_control() => Err(refusal("has no floor control, which Connect and Disconnect need")),
        Some(call) if theirs.is_protected() != call.end_to_end => Err(wrong_protocol(call, "sdp")),
        Some(call)
            if theirs.parameters.is_some_and(|floor| floor.no_floor_control)
                && call.floor.mode != Mode::None
                && call.kind != Kind::Relay =>
        {
            conflict("has `mc_no_floor_ctrl`, and the call's `floor.mode` is not `none`")
        }
        _ => Ok(()),
    }
}

fn wrong_protocol(call: &CallSpec, field: &str) -> Problem {
    let detail = if call.end_to_end {
        "has RTP/AVP, and the call is `end_to_end`, which needs RTP/SAVP"
    } else {
        "has RTP/SAVP, and the call is not `end_to_end`"
    };
    Problem::of_field(Code::Conflict, field, detail)
}

fn agree<T: Default + PartialEq>(field: &str, given: &mut T, old: T, read: T) -> Result<(), Problem> {
    if ![&T::default(), &old, &read].contains(&&*given) {
        return Err(Problem::invalid(field, "differs from what `sdp` says: give one of the two"));
    }
    *given = read;
    Ok(())
}
