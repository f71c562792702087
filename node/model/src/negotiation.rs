//! SDP negotiation: how a client's SDP changes its leg or session, and which SDP the client is sent in return.
//!
//! The client's addresses, format and SSRCs become the leg's own fields. The fields `priority`, `queueing` and
//! `receive_only` keep the controller's values. What the client has agreed to limits only what the worker is given.

use crate::call::{CallSpec, Kind, Mode};
use crate::exchange::{Exchange, Remote, Source, Terms};
use crate::host::Host;
use crate::leg::{LegSpec, Role};
use crate::member_formats::MemberFormats;
use crate::problem::{Code, Problem};
use crate::sdes::Sdes;
use crate::sdp::{Description, Draft, FloorParameters, refusal};

/// What a negotiation needs to know besides the leg and its SDP.
#[derive(Clone, Copy, Debug)]
pub struct Negotiation<'a> {
    pub host: &'a dyn Host,
    /// The leg's call, or `None` for a session.
    pub call: Option<&'a CallSpec>,
    pub members: &'a MemberFormats,
    /// The leg before this change.
    pub old: Option<&'a LegSpec>,
    /// The SDP that the client was sent before a restart, if the controller is putting the leg back.
    pub restored: Option<&'a Draft>,
    /// Whether the node is answering or has offered, if the caller knows. Otherwise that follows from the leg's state.
    pub source: Option<Source>,
    /// This change asks for the floor.
    pub requests_floor: bool,
}

impl Negotiation<'_> {
    /// Whether the node's SDP has a floor control line. A session always needs one, for Connect and Disconnect.
    fn has_floor(&self) -> bool {
        self.call.is_none_or(|call| call.floor.mode != Mode::None)
    }
}

impl Remote {
    /// Whether this SDP repeats the latest that the leg's client has sent.
    pub fn repeats(&self, leg: Option<&LegSpec>) -> bool {
        leg.and_then(LegSpec::remote).is_some_and(|earlier| self.description.repeats(&earlier.description))
    }
}

impl LegSpec {
    /// The client's SDP after a request, whose field `sdp` may be missing, null or text. `patched` is the leg before a
    /// PATCH. A PATCH without the field keeps the SDP, unless it changes the addresses.
    pub fn remote_after(&self, sdp: Option<Option<String>>, patched: Option<&Self>) -> Result<Option<Remote>, Problem> {
        match sdp {
            Some(text) => text.map(|text| Remote::from_body(&text)?.resolved(self.nat_ip)).transpose(),
            None => Ok(patched.filter(|old| (old.media, old.floor) == (self.media, self.floor)).and_then(Self::remote)),
        }
    }

    pub fn remote(&self) -> Option<Remote> {
        Some(Remote::parse(self.sdp.as_ref()?.remote.as_ref()?).expect("it was read when it came"))
    }

    /// The protocol that the client has agreed to or been offered, if that conflicts with the call's `end_to_end`. A
    /// leg without SDP never conflicts, since the node cannot know its protocol.
    pub fn protocol_at_odds_with(&self, call: &CallSpec) -> Option<&'static str> {
        let exchange = self.sdp.as_ref()?;
        if exchange.sdes.is_some() {
            return call.end_to_end.then_some("SRTP keys for this node");
        }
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

    /// Refuses a client whose protocol conflicts with the call's `end_to_end`. The error names `field`.
    pub fn check_protocol(&self, call: &CallSpec, field: &str) -> Result<(), Problem> {
        self.protocol_at_odds_with(call).map_or(Ok(()), |_| Err(wrong_protocol(call, field)))
    }

    /// Edits the exchange of a party of a proxied call, and creates the exchange if there is none.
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
            (None, _) if !self.invite || self.media.is_some() || self.session.is_some() => None,
            (remote, Some((old, earlier))) if earlier.source == Source::OtherParty => {
                if let Some(remote) = &remote {
                    self.take_transport(&remote.description, Some(old))?;
                }
                self.floor = old.floor;
                self.rtcp_mux = old.rtcp_mux;
                self.payload_type = old.payload_type;
                self.dtmf_payload_type = old.dtmf_payload_type;
                self.codec = old.codec;
                old.sdp.clone()
            }
            // The controller is putting back a party of a proxied call. A leg that the node had answered has a codec.
            (Some(Remote { text, description }), None)
                if context.restored.is_some()
                    && self.codec.is_none()
                    && context.call.is_some_and(CallSpec::is_private) =>
            {
                let local = context.restored.cloned();
                let terms = Terms::of(&description);
                Some(Exchange { remote: Some(text), local, terms, ..Exchange::new(Source::OtherParty) }.into())
            }
            // The node's offer may be on its way to the client, so it stays the same even if the call has changed.
            (None, Some((old, _))) if self.offered() == old.offered() => old.sdp.clone(),
            (None, _) => {
                let lapses = unchanged.is_some_and(|earlier| earlier.lapses);
                Some(Exchange { local: Some(self.offer(context)), lapses, ..Exchange::new(Source::OurOffer) }.into())
            }
            (Some(remote), _) => Some(self.accept(remote, unchanged, context)?.into()),
        };
        // A restored leg gets a new SDP version, since its ports may be new and the node's SSRC is.
        self.follow_draft(context.restored, true);
        self.check_sdes(context.old)
    }

    /// Refuses a change after which a client with keys would be sent speech in clear. `old` is the leg before it.
    fn check_sdes(&self, old: Option<&Self>) -> Result<(), Problem> {
        let conflict = |field, detail| Err(Problem::of_field(Code::Conflict, field, detail));
        let has_remote = self.sdp.as_ref().is_some_and(|exchange| exchange.remote.is_some());
        match self.sdes() {
            Some(_) if self.bearer.is_some() => conflict("bearer", "is not protected by the SRTP keys in `sdp`"),
            Some(_) if self.role != Role::Client => conflict("role", "must be `client` with the SRTP keys in `sdp`"),
            None if !has_remote && old.and_then(Self::sdes).is_some() => {
                conflict("sdp", "is required, since the leg has SRTP keys: give new SDP, or delete the leg first")
            }
            _ => Ok(()),
        }
    }

    /// Sets the version of the node's SDP, once it is known whether the leg has `moved` to another local address.
    pub fn follow(&mut self, old: &Self, moved: bool) {
        let differs = moved || !Sdes::has_same_line(self.sdes(), old.sdes());
        self.follow_draft(old.sdp.as_ref().and_then(|earlier| earlier.local.as_ref()), differs);
    }

    fn follow_draft(&mut self, earlier: Option<&Draft>, moved: bool) {
        if let Some(exchange) = self.sdp.as_mut().filter(|exchange| exchange.source != Source::OtherParty)
            && let Some(earlier) = earlier
        {
            exchange.local = exchange.local.take().map(|local| local.following(earlier, moved));
        }
    }

    /// Copies the addresses and SSRCs from the client's SDP into the leg. The request may have these fields too, but
    /// only with the values of the SDP or of the `old` leg.
    pub fn take_transport(&mut self, theirs: &Description, old: Option<&Self>) -> Result<(), Problem> {
        let earlier = old.and_then(Self::remote).map(|earlier| earlier.description);
        let none = Self::default();
        let old = old.unwrap_or(&none);
        // A client that puts the call on hold with the address 0.0.0.0 keeps its earlier address.
        let media = theirs.media.or(old.media).or(self.media);
        let floor = theirs.parameters.and(media).and(theirs.floor.or(old.floor).or(self.floor));
        agree("media", &mut self.media, old.media, media)?;
        agree("floor", &mut self.floor, old.floor, floor)?;
        agree("rtcp_port", &mut self.rtcp_port, old.rtcp_port, theirs.rtcp_port)?;
        agree("rtcp_mux", &mut self.rtcp_mux, old.rtcp_mux, theirs.rtcp_mux)?;

        // An SSRC that the controller has given is kept if the SDP has none.
        let ssrcs = |sdp: &Description| [sdp.ssrc, sdp.parameters.and_then(|floor| floor.floor_ssrc)];
        let (now, before) = (ssrcs(theirs), earlier.as_ref().map(ssrcs).unwrap_or_default());
        let fields = [("ssrc", &mut self.ssrc, old.ssrc), ("floor_ssrc", &mut self.floor_ssrc, old.floor_ssrc)];
        for (index, (field, given, old)) in fields.into_iter().enumerate() {
            let read = now[index].or(given.filter(|_| *given != before[index]));
            agree(field, given, old, read)?;
        }
        Ok(())
    }

    /// Whether an implicit floor request from this leg could be granted.
    pub fn may_request(&self, call: &CallSpec) -> bool {
        call.arbitrates() && !self.receive_only && !self.hold && self.role == Role::Client
    }

    /// The floor control parameters of the node's answer to a client that has offered `theirs` (TS 24.380 §14.3).
    pub fn floor_answer(
        &self,
        theirs: FloorParameters,
        call: Option<&CallSpec>,
        took_request: bool,
    ) -> FloorParameters {
        if theirs.no_floor_control {
            let floor_ssrc = theirs.floor_ssrc.and(Some(0));
            return FloorParameters { no_floor_control: true, floor_ssrc, ..Default::default() };
        }
        // A session is granted what it asks for, because its rights are set by its leg in each call.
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

    /// The parameters of the node's offer (TS 24.380 §14.2). Audio cut-in has neither a queue nor priorities (§14.1).
    fn floor_offer(&self, call: Option<&CallSpec>) -> FloorParameters {
        let mode = call.map(|call| call.floor.mode).unwrap_or_default();
        let ranks = !matches!(mode, Mode::CutIn | Mode::None);
        // Towards its upstream the call acts as a client, and asks for any priority that a member may have.
        let is_followed = self.role == Role::Upstream && call.is_some_and(CallSpec::arbitrates);
        FloorParameters {
            queueing: ranks && self.queueing && call.is_none_or(|call| call.floor.queue_depth > 0),
            priority: (ranks && !self.receive_only).then_some(if is_followed { u8::MAX } else { self.priority }),
            floor_ssrc: Some(0),
            ..Default::default()
        }
    }

    /// The fields that the node's offer depends on.
    fn offered(&self) -> impl PartialEq {
        let format = (self.codec, self.payload_type, self.dtmf_payload_type);
        (format, self.rtcp_mux, self.priority, self.queueing, self.receive_only)
    }

    fn offer(&self, context: Negotiation<'_>) -> Draft {
        let end_to_end = context.call.is_some_and(|call| call.end_to_end);
        let formats = self.offered_formats(context);
        Draft::offer(&formats, end_to_end, self.rtcp_mux, context.has_floor().then(|| self.floor_offer(context.call)))
    }

    /// Takes the client's offer or answer. `unchanged` is the existing exchange, if that had this same SDP.
    fn accept(
        &mut self,
        remote: Remote,
        unchanged: Option<&Exchange>,
        context: Negotiation<'_>,
    ) -> Result<Exchange, Problem> {
        let theirs = &remote.description;
        let earlier = context.old.and_then(|old| old.sdp.as_deref());
        // Unchanged SDP is not checked again, so that a later change of the call cannot block a PATCH of another field.
        if unchanged.is_none() {
            check_served(theirs, context.call)?;
        }
        let awaits_answer = self.invite && earlier.is_none_or(|earlier| earlier.remote.is_none());
        let shown = if awaits_answer { Source::OurOffer } else { Source::OurAnswer };
        let source = context.source.or(unchanged.map(|earlier| earlier.source)).unwrap_or(shown);
        let sdes = Sdes::negotiate(theirs, context.old.and_then(Self::sdes), source == Source::OurOffer, context.host)?;
        self.take_transport(theirs, context.old)?;
        let asked = if source == Source::OurOffer { earlier } else { unchanged };
        let sent = asked.and_then(|earlier| earlier.local.as_ref()).or(context.restored);
        // SDP that the client already has stays in force, even if the call's mode has changed since.
        let has_floor = sent.map_or(context.has_floor(), Draft::has_floor_line);
        if !has_floor {
            self.floor = None;
        }
        let offer = (source == Source::OurOffer).then(|| sent.cloned().unwrap_or_else(|| self.offer(context)));
        let format = self.choose_format((theirs, source), offer.as_ref().or(sent), context)?;
        self.payload_type = Some(format.payload_type);
        self.codec = format.codec;
        let dtmf = format.dtmf_among(theirs.all_formats());
        let dtmf_type = dtmf.as_ref().map(|dtmf| dtmf.payload_type);
        let old_dtmf_type = context.old.and_then(|old| old.dtmf_payload_type);
        agree("dtmf_payload_type", &mut self.dtmf_payload_type, old_dtmf_type, dtmf_type)?;

        let taken_before = earlier.is_some_and(|earlier| earlier.took_request) && remote.repeats(context.old);
        // The workers make no implicit request for a server.
        let is_taken = context.requests_floor && self.role == Role::Client;
        let took_request = remote.asks_for_floor() && (is_taken || taken_before);
        let mut terms = Terms::of(theirs);
        terms.note_formats(&format, dtmf.as_ref());
        let local = match offer {
            Some(offer) => {
                let offered = offer.formats();
                let speech = offered.iter().find(|ours| ours.is_like(&format));
                terms.sends_as = speech.map(|ours| ours.payload_type).filter(|&ours| ours != format.payload_type);
                let our_dtmf = dtmf.and_then(|dtmf| dtmf.dtmf_among(offered.into_iter()));
                terms.dtmf_sends_as = our_dtmf.map(|ours| ours.payload_type).filter(|&ours| Some(ours) != dtmf_type);
                offer
            }
            None => {
                let floor = self.floor_answer(theirs.parameters.unwrap_or_default(), context.call, took_request);
                Draft::answer(theirs, &Vec::from_iter([format].into_iter().chain(dtmf)), has_floor.then_some(floor))
            }
        };
        Ok(Exchange {
            remote: Some(remote.text),
            local: Some(local),
            terms,
            took_request,
            sdes,
            ..Exchange::new(source)
        })
    }
}

fn check_served(theirs: &Description, call: Option<&CallSpec>) -> Result<(), Problem> {
    let conflict = |detail| Err(Problem::of_field(Code::Conflict, "sdp", detail));
    theirs.require_audio()?;
    match call {
        None if theirs.is_hop_by_hop() => {
            Err(refusal("has SRTP keys in `a=crypto`, which this node takes only for a leg, and not for a session"))
        }
        Some(call) if theirs.is_hop_by_hop() && call.end_to_end => {
            conflict("has SRTP keys for this node in `a=crypto`, and the call is `end_to_end`")
        }
        None if !theirs.has_floor_control() => Err(refusal("has no floor control, which Connect and Disconnect need")),
        Some(call) if theirs.is_end_to_end() != call.end_to_end => Err(wrong_protocol(call, "sdp")),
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

/// Sets a field to the value that was `read` from SDP. It fails if the request has `given` a different new value.
fn agree<T: Default + PartialEq>(field: &str, given: &mut T, old: T, read: T) -> Result<(), Problem> {
    if ![&T::default(), &old, &read].contains(&&*given) {
        return Err(Problem::invalid(field, "differs from what `sdp` says: give one of the two"));
    }
    *given = read;
    Ok(())
}
