//! A private call through a SIP proxy: each party's SDP goes on to the other, with this node in its place.
//!
//! An offer moves its sender at once. All else waits for the answer, so an offer that is turned down leaves the
//! call as it was agreed. Of several answers to one offer, the latest holds.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use floorplane_engine::{CallRelease, Signalling};

use super::dialog::DialogRules;
use super::legs::PendingLeg;
use super::{Key, Registry};
use crate::ng::Signal;
use floorplane_model::Dialog;
use floorplane_model::sdp::{Description, Draft, FloorParameters, Format};
use floorplane_model::{CallSpec, Exchange, LegChange, LegSpec, Mode, Remote, Terms};
use floorplane_model::{Code, Problem};

impl Registry {
    /// The other party's leg has the offer for it in `local_sdp`.
    pub(crate) fn pass_offer(&mut self, signal: &Signal) -> Result<PendingLeg, Problem> {
        let offer = signal.remote()?;
        offer.description.require_audio()?;
        let mut dialog = self.dialog_for(signal)?;
        let (from, to) = (signal.sender()?, signal.to_tag.as_deref());
        // A callee whose early answer was overtaken by another's may have won after all.
        let side = dialog.side_of(Some(from)).or(dialog.side_of(to).map(|other| 1 - other));
        let side =
            side.ok_or_else(|| Problem::of_field(Code::Conflict, "from-tag", "is of neither party of the call"))?;
        let mut call = self.private_call_for(signal)?;
        let old = self.leg_spec((&signal.call, &dialog.parties[side]));
        if old.is_none() {
            settle_call(&mut call, &mut dialog, [&offer.description]);
        }

        let mut change = party_change(signal, (&dialog.parties[side], from), old.as_ref(), &offer)?;
        let requests_floor = self.offer_requests_floor((&signal.call, &call), &change, &offer, old.as_ref());
        let (repeated, asks) = (offer.repeats(old.as_ref()), offer.asks_for_floor());
        change.request_floor = Some(requests_floor);
        change.spec.rtcp_mux = old.as_ref().is_some_and(|old| old.rtcp_mux);
        let floor = old.as_ref().and_then(|old| old.floor).filter(|floor| has_family_of(&change.spec, floor.ip()));
        change.spec.floor = change.spec.floor.or(floor);
        change.spec.with_exchange(|leg, exchange| {
            exchange.took_request = asks && (requests_floor || (repeated && exchange.took_request));
            if old.is_none() {
                exchange.terms = Terms::of(&offer.description);
                leg.network = leg.network.take().or(signal.networks[0].clone());
            }
        });

        self.settle_nat(signal, &mut change.spec, old.as_ref())?;

        // The other party's leg comes first if it is new: it is sent nothing, so it can be taken back unnoticed.
        let other = dialog.parties[1 - side].clone();
        let names = (&*signal.call, &*other);
        let (had_call, is_new) = (self.has_call(names.0), self.leg_spec(names).is_none());
        if is_new {
            let mut invited = LegSpec::of_user(&other);
            (invited.invite, invited.network) = (true, signal.networks[1].clone());
            let ipv4 = signal.ipv4.or(offer.description.media.map(|media| media.is_ipv4()));
            // A callee is often behind the same NAT as its caller, so the two must not get one block.
            let is_behind_nat = change.spec.sdp.as_ref().is_some_and(|exchange| exchange.nat_is_certain);
            let is_same_network = invited.network == change.spec.network;
            invited.nat_ip =
                change.spec.nat_ip.filter(|ip| is_behind_nat && is_same_network && ipv4 == Some(ip.is_ipv4()));
            invited.with_exchange(|_, exchange| exchange.was_invited = true);
            let call = (!had_call).then(|| call.clone());
            _ = self.put_leg(names, LegChange { ipv4, ..LegChange::to(invited) }, None, call)?;
        }
        if let Err(problem) = self.put_party(signal, (&dialog.parties[side], from), change, old, call) {
            if !had_call {
                self.remove_call(names.0, CallRelease::Silent);
            } else if is_new {
                self.take_leg(names.0, names.1, CallRelease::Silent);
            }
            return Err(problem);
        }
        dialog.parties[side] = from.into();
        dialog.note_offer(signal);
        if !is_new {
            self.note_signalling(names, Signalling::AwaitsAnswer);
        }
        self.keep_dialog(names.0, dialog);

        // The implicit request is for us to answer, not for the other party.
        let floor = offer.description.parameters.map(|floor| FloorParameters {
            granted: false,
            implicit_request: false,
            ssrc: None,
            ..floor
        });
        let draft = Draft::passed_on(&offer.description, floor, signal.replace_origin);
        self.tell_party(names, |_, exchange| exchange.local = Some(draft))
    }

    /// The leg of the party that made the offer has the answer for it in `local_sdp`.
    pub(super) fn pass_answer(&mut self, signal: &Signal) -> Result<PendingLeg, Problem> {
        let answer = signal.remote()?;
        let mut dialog = self.dialog_for(signal)?;
        let names = (&*signal.call, signal.sender()?);
        let offerer = dialog.side_of(Some(names.1)).zip(self.leg_spec(names));
        let offered = offerer.and_then(|(side, leg)| Some((1 - side, leg.remote()?.description)));
        let (side, offer) =
            offered.ok_or_else(|| Problem::invalid("from-tag", "is of no party that has made an offer"))?;
        let former = dialog.parties[side].clone();
        let name = signal.to_tag.as_deref().unwrap_or(&former);
        let old = self.call(names.0)?.1.leg(&former)?.1.spec.unpack();
        let theirs = &answer.description;
        let mut call = self.private_call_for(signal)?;
        settle_call(&mut call, &mut dialog, [&offer, theirs]);

        let mut change = party_change(signal, (&former, name), Some(&old), &answer)?;
        change.request_floor = change.request_floor.filter(|_| !answer.repeats(Some(&old)));
        let has_floor_line = offer.parameters.is_some() && theirs.parameters.is_some();
        let formats = unequal_formats(&offer, theirs).filter(|_| call.arbitrates() && !call.end_to_end);
        let settle = |leg: &mut LegSpec, exchange: &mut Exchange, own: &Description, format: Option<&Format>| {
            exchange.terms = Terms::of(own);
            leg.rtcp_mux = offer.rtcp_mux && theirs.rtcp_mux;
            leg.floor = leg.floor.filter(|_| has_floor_line);
            (leg.payload_type, leg.codec) = format.map_or((None, None), |own| (Some(own.payload_type), own.codec));
        };
        change.spec.with_exchange(|leg, exchange| settle(leg, exchange, theirs, formats.as_ref().map(|[_, own]| own)));
        self.settle_nat(signal, &mut change.spec, Some(&old))?;
        _ = self.put_party(signal, (&former, name), change, Some(old), call.clone())?;
        (dialog.parties[side], dialog.answered) = (name.into(), true);
        let signalling = if dialog.is_forked() { Signalling::AwaitsAnswer } else { Signalling::Answered };
        self.note_signalling((names.0, name), signalling);
        self.keep_dialog(names.0, dialog);

        let format = formats.as_ref().map(|[offered, _]| offered);
        self.tell_party(names, |leg, exchange| {
            settle(leg, exchange, &offer, format);
            let floor =
                offer.parameters.filter(|floor| has_floor_line && (call.arbitrates() || floor.no_floor_control));
            let floor = floor.map(|floor| leg.floor_answer(floor, Some(&call), exchange.took_request));
            exchange.local = Some(Draft::passed_back((theirs, &offer), floor, format, signal.replace_origin));
        })
    }

    /// A private call from HTTP can be taken up, while it is empty or if the tags are the names of its legs.
    fn dialog_for(&self, signal: &Signal) -> Result<Dialog, Problem> {
        let (from, to) = (signal.sender()?, signal.to_tag.as_deref());
        if to == Some(from) {
            return Err(Problem::invalid("to-tag", "must differ from `from-tag`"));
        }
        let new = Dialog::new(from, to);
        let Some(call) = self.calls.get(&*signal.call) else { return Ok(new) };
        let answered = new.parties.iter().all(|party| call.legs.contains_key(party));
        match &call.dialog {
            Some(dialog) => Ok(Dialog::clone(dialog)),
            None if call.spec.is_private() && (answered || call.legs.is_empty()) => Ok(new.with_answer(answered)),
            None => Err(Problem::of_field(
                Code::Conflict,
                "call-id",
                "names a call that was not set up by a plain offer: add the flag mc-join or mc-invite",
            )),
        }
    }

    fn keep_dialog(&mut self, call: &str, dialog: Dialog) {
        self.will_change(|| Key::call(call));
        self.calls.get_mut(call).expect("the call has just been written").dialog = Some(dialog.into());
    }

    fn private_call_for(&self, signal: &Signal) -> Result<CallSpec, Problem> {
        match self.call_for(signal, CallSpec::proxied_call)? {
            call if call.is_private() => Ok(call),
            _ => Err(Problem::invalid("kind", "must be `private` or `ambient`, without the flag mc-join or mc-invite")),
        }
    }

    /// Writes the leg of the party that has sent SDP, under its tag.
    fn put_party(
        &mut self,
        signal: &Signal,
        (former, name): (&str, &str),
        change: LegChange,
        mut old: Option<LegSpec>,
        call: CallSpec,
    ) -> Result<PendingLeg, Problem> {
        self.rename_leg(&signal.call, former, name)?;
        // The key of a fork that has answered is that client's own.
        old.iter_mut().filter(|old| former != name && old.is_connected()).for_each(|old| old.floor_key = None);
        self.put_signalled_leg((&signal.call, name), change, old, call).or_else(|problem| {
            self.rename_leg(&signal.call, name, former)?;
            Err(problem)
        })
    }

    /// The source of a party's SIP message is its `nat_ip`. Whether that is really a NAT decides which legs may share
    /// its ports. `old` is its leg so far.
    fn settle_nat(&self, signal: &Signal, leg: &mut LegSpec, old: Option<&LegSpec>) -> Result<(), Problem> {
        let old = old.filter(|old| old.is_connected());
        let is_given = signal.leg_fields.has("nat_ip");
        let insists = signal.nat_ip()?.is_some() || is_given;
        let media = leg.media.map(|media| SocketAddr::new(media.ip().to_canonical(), media.port()));
        let mut bare = LegSpec::default();
        bare.media = media;
        bare.network = leg.network.clone();
        let interface = self.ports.interface_for(&bare, None)?;
        if !is_given {
            let source = signal.received_from.or(leg.nat_ip.filter(|_| old.is_some()));
            leg.nat_ip =
                source.filter(|&ip| insists || (has_family_of(leg, ip) && self.ports.may_be_nat(ip, interface)));
        }
        // A party that stays where it is keeps its claim, so that its re-INVITE cannot be refused.
        let unmoved = old.filter(|old| (old.media, old.nat_ip) == (media, leg.nat_ip));
        let is_certain = match unmoved.and_then(|old| old.sdp.as_ref()) {
            _ if insists => true,
            Some(exchange) => exchange.nat_is_certain,
            None => media.zip(leg.nat_ip).is_some_and(|(media, source)| self.ports.is_behind(media, source, interface)),
        };
        leg.with_exchange(|leg, exchange| exchange.nat_is_certain = is_certain && leg.nat_ip.is_some());
        Ok(())
    }

    /// Changes what a party is told and has agreed. Its addresses stay, so there is nothing to refuse.
    fn tell_party(
        &mut self,
        names: (&str, &str),
        edit: impl FnOnce(&mut LegSpec, &mut Exchange),
    ) -> Result<PendingLeg, Problem> {
        let old = self.call(names.0)?.1.leg(names.1)?.1.spec.unpack();
        let mut spec = old.clone();
        spec.with_exchange(edit);
        self.put_leg(names, LegChange::to(spec), Some(old), None)
    }

    /// The worker learns of it with the leg's next change.
    fn rename_leg(&mut self, call: &str, former: &str, name: &str) -> Result<(), Problem> {
        if former == name {
            return Ok(());
        }
        [former, name].into_iter().for_each(|leg| self.will_change(|| Key::leg(call, leg)));
        let Some(call) = self.calls.get_mut(call) else { return Ok(()) };
        if call.legs.contains_key(name) {
            return Err(Problem::new(
                Code::Conflict,
                format!("the tag `{name}` is the name of another leg of the call"),
            ));
        }
        let leg = call.legs.remove(former);
        call.legs.extend(leg.map(|leg| (Arc::from(name), leg)));
        Ok(())
    }
}

/// A party's leg after its offer or answer. One with another tag is another client, and inherits only the port.
fn party_change(
    signal: &Signal,
    (former, name): (&str, &str),
    old: Option<&LegSpec>,
    remote: &Remote,
) -> Result<LegChange, Problem> {
    let mut fresh = LegSpec::of_user(name);
    (fresh.network, fresh.sdp) = old.map_or((None, None), |old| (old.network.clone(), old.sdp.clone()));
    let same = old.filter(|_| former == name);
    let mut change = LegChange::parse(signal.leg_fields.clone(), same.or(Some(&fresh)))?;
    if let Some(field) = ["codec", "payload_type", "session"].into_iter().find(|field| signal.leg_fields.has(field)) {
        return Err(Problem::invalid(field, "cannot be set in a call whose parties agree with each other"));
    }
    change.spec.take_transport(&remote.description, same)?;
    change.spec.with_exchange(|leg, exchange| (leg.invite, exchange.remote) = (false, Some(remote.text.clone())));
    Ok(change)
}

fn has_family_of(leg: &LegSpec, ip: IpAddr) -> bool {
    leg.media.is_some_and(|media| media.ip().to_canonical().is_ipv4() == ip.to_canonical().is_ipv4())
}

/// There is floor control if all have it, and media is left alone if any protects it.
fn settle_call<const N: usize>(call: &mut CallSpec, dialog: &mut Dialog, sides: [&Description; N]) {
    let has_floor = sides.iter().all(|side| side.has_floor_control());
    match call.floor.mode {
        Mode::None if has_floor && dialog.lacks_floor => (call.floor.mode, dialog.lacks_floor) = (Mode::Single, false),
        Mode::None => {}
        _ if !has_floor => (call.floor.mode, dialog.lacks_floor) = (Mode::None, true),
        _ => {}
    }
    call.end_to_end |= sides.iter().any(|side| side.is_protected() || side.has_hop_keys());
}

/// The AMR-WB of the offer and that of the answer, if they differ in number or packing.
fn unequal_formats(offer: &Description, answer: &Description) -> Option<[Format; 2]> {
    let answered = answer.all_formats().next().filter(Format::is_amr_wb)?;
    let differences = |format: &Format| (format.codec != answered.codec, format.payload_type != answered.payload_type);
    let offered = offer.all_formats().filter(Format::is_amr_wb).min_by_key(differences)?;
    (differences(&offered) != (false, false)).then_some([offered, answered])
}
