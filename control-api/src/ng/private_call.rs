//! A private call through a SIP proxy. Each party's SDP is passed on to the other, with this node's addresses in it.
//!
//! The sender of an offer gets its new addresses at once. Every other change waits for the answer, so an offer that is
//! turned down leaves the call as it was agreed. If one offer has several answers, the latest holds.

use floorplane_engine::Signalling;
use floorplane_model::sdp::{Agreement, Description, Draft, FloorParameters, Passing, Replace};
use floorplane_model::{CallSpec, Code, Dialog, Exchange, LegChange, LegSpec, LegView, Mode, Problem, Remote, Terms};
use floorplane_state::{Query, State, Transaction};

use super::dialog;
use super::legs::{call_for, offer_requests_floor, put_signalled};
use super::nat::has_family_of;
use super::signal::Signal;

/// Returns the other party's leg, whose `local_sdp` is the offer for that party.
pub(super) fn offer(transaction: &mut Transaction<'_>, signal: &Signal) -> Result<Query<LegView>, Problem> {
    let offer = signal.remote()?;
    offer.description.require_audio()?;
    let mut dialog = dialog_for(transaction, signal)?;
    let (from, to) = (signal.sender()?, signal.to_tag.as_deref());
    // A callee may have won the call although another callee's early answer came after its own.
    let side = dialog.side_of(Some(from)).or(dialog.side_of(to).map(|other| 1 - other));
    let side = side.ok_or_else(|| Problem::of_field(Code::Conflict, "from-tag", "is of neither party of the call"))?;
    let (former, other) = (dialog.parties[side].clone(), dialog.parties[1 - side].clone());
    let mut call = private_call_for(transaction, signal)?;
    let old = transaction.leg_spec((&signal.call, &former)).ok();
    if old.is_none() {
        settle_call(&mut call, &mut dialog, [&offer.description]);
    }

    let mut change = party_change(signal, (&former, from), old.as_ref(), &offer)?;
    let requests_floor = offer_requests_floor(transaction, (&signal.call, &call), &change, &offer, old.as_ref());
    let is_repeated = offer.repeats(old.as_ref());
    change.request_floor = Some(requests_floor);
    change.spec.rtcp_mux = old.as_ref().is_some_and(|old| old.rtcp_mux);
    let floor = old.as_ref().and_then(|old| old.floor).filter(|floor| has_family_of(&change.spec, floor.ip()));
    change.spec.floor = change.spec.floor.or(floor);
    change.spec.with_exchange(|leg, exchange| {
        exchange.took_request = offer.asks_for_floor() && (requests_floor || (is_repeated && exchange.took_request));
        if old.is_none() {
            exchange.terms = Terms::of(&offer.description);
            leg.network = leg.network.take().or(signal.networks[0].clone());
        }
    });
    signal.nat.settle_party(transaction, &mut change.spec, old.as_ref())?;

    let receiver = (&*signal.call, &*other);
    let is_receiver_new = !transaction.has_leg(receiver);
    if is_receiver_new {
        let new_call = transaction.call_spec(receiver.0).is_none().then(|| call.clone());
        transaction.put_leg(receiver, invitation(signal, &other, &offer, &change.spec), None, new_call)?;
    }
    put_party(transaction, signal, (&former, from), change, old, call)?;
    if !is_receiver_new {
        transaction.note_signalling(receiver, Signalling::AwaitsAnswer);
    }
    dialog.parties[side] = from.into();
    dialog::note_offer(&mut dialog, signal);
    transaction.set_dialog(&signal.call, dialog)?;

    // The implicit request is for this node to answer, and is not passed on.
    let passed_on = |floor| FloorParameters { granted: false, implicit_request: false, ssrc: None, ..floor };
    let draft =
        Draft::passed_on(&offer.description, offer.description.parameters.map(passed_on), &passing(signal), None);
    tell_party(transaction, receiver, |_, exchange| exchange.local = Some(draft))
}

/// Returns the leg of the party that made the offer, whose `local_sdp` is the answer for that party.
pub(super) fn answer(transaction: &mut Transaction<'_>, signal: &Signal) -> Result<Query<LegView>, Problem> {
    let mut answer = signal.remote()?;
    let mut dialog = dialog_for(transaction, signal)?;
    let offerer = (&*signal.call, signal.sender()?);
    let offered = dialog.side_of(Some(offerer.1)).zip(transaction.leg_spec(offerer).ok().and_then(|leg| leg.remote()));
    let (side, offer) = offered.ok_or_else(|| Problem::invalid("from-tag", "is of no party that has made an offer"))?;
    answer.description = answer.description.answering(&offer.description)?;
    let (side, offer, theirs) = (1 - side, offer.description, &answer.description);
    let former = dialog.parties[side].clone();
    let name = signal.to_tag.as_deref().unwrap_or(&former);
    let old = transaction.leg_spec((&signal.call, &former))?;
    let mut call = private_call_for(transaction, signal)?;
    settle_call(&mut call, &mut dialog, [&offer, theirs]);

    let mut change = party_change(signal, (&former, name), Some(&old), &answer)?;
    change.request_floor = change.request_floor.filter(|_| !answer.repeats(Some(&old)));
    let has_floor_line = offer.parameters.is_some() && theirs.parameters.is_some();
    let agreement = Agreement::between(&offer, theirs, call.arbitrates() && !call.end_to_end);
    let settle = |leg: &mut LegSpec, exchange: &mut Exchange, own: &Description| {
        exchange.terms = Terms::of(own);
        leg.rtcp_mux = offer.rtcp_mux && theirs.rtcp_mux;
        leg.floor = leg.floor.filter(|_| has_floor_line);
    };
    change.spec.with_exchange(|leg, exchange| settle(leg, exchange, theirs));
    change.spec.take_format(agreement.answerer.as_ref());
    signal.nat.settle_party(transaction, &mut change.spec, Some(&old))?;
    put_party(transaction, signal, (&former, name), change, Some(old), call.clone())?;
    // While the offer has other forks, another callee may answer it too.
    let signalling = if dialog.branches.len() > 1 { Signalling::AwaitsAnswer } else { Signalling::Answered };
    transaction.note_signalling((&signal.call, name), signalling);
    dialog.parties[side] = name.into();
    dialog.answered = true;
    transaction.set_dialog(&signal.call, dialog)?;

    tell_party(transaction, offerer, |leg, exchange| {
        settle(leg, exchange, &offer);
        leg.take_format(agreement.offerer.as_ref());
        let floor = offer.parameters.filter(|floor| has_floor_line && (call.arbitrates() || floor.no_floor_control));
        let floor = floor.map(|floor| leg.floor_answer(floor, Some(&call), exchange.took_request));
        exchange.local = Some(Draft::passed_on(
            theirs,
            floor,
            &Passing { formats: agreement.formats_for_offerer(), ..passing(signal) },
            None,
        ));
    })
}

fn passing(signal: &Signal) -> Passing {
    Passing { replace: Replace { origin_address: signal.replace_origin, ..Replace::default() }, ..Passing::default() }
}

/// A private call that was made over HTTP gets a dialog if it is empty, or if the tags are the names of its legs.
fn dialog_for(state: &State, signal: &Signal) -> Result<Dialog, Problem> {
    let (from, to) = (signal.sender()?, signal.to_tag.as_deref());
    if to == Some(from) {
        return Err(Problem::invalid("to-tag", "must differ from `from-tag`"));
    }
    if let Some(dialog) = state.dialog(&signal.call) {
        return Ok(dialog.clone());
    }
    let mut dialog = dialog::new(from, to);
    dialog.answered = dialog.parties.iter().all(|party| state.has_leg((&signal.call, party)));
    let fits = |call: &CallSpec| call.is_private() && (dialog.answered || state.leg_count(&signal.call) == 0);
    if !state.call_spec(&signal.call).is_none_or(fits) {
        let detail = "names a call that was not set up by a plain offer: add the flag mc-join or mc-invite";
        return Err(Problem::of_field(Code::Conflict, "call-id", detail));
    }
    Ok(dialog)
}

fn private_call_for(state: &State, signal: &Signal) -> Result<CallSpec, Problem> {
    match call_for(state, signal, CallSpec::proxied_call)? {
        call if call.is_private() => Ok(call),
        _ => Err(Problem::invalid("kind", "must be `private` or `ambient`, without the flag mc-join or mc-invite")),
    }
}

/// The leg of a callee who has not answered yet.
fn invitation(signal: &Signal, name: &str, offer: &Remote, caller: &LegSpec) -> LegChange {
    let ipv4 = signal.ipv4.or(offer.description.media.map(|media| media.is_ipv4()));
    let mut leg = LegSpec::of_user(name);
    leg.invite = true;
    leg.network = signal.networks[1].clone();
    // A callee is often behind the same NAT as its caller, so the two must not get one block.
    if caller.sdp.as_ref().is_some_and(|exchange| exchange.nat_is_certain) && leg.network == caller.network {
        leg.nat_ip = caller.nat_ip.filter(|ip| ipv4 == Some(ip.is_ipv4()));
    }
    leg.with_exchange(|_, exchange| exchange.was_invited = true);
    LegChange { ipv4, ..LegChange::to(leg) }
}

/// Writes the leg of the party that has sent SDP, and renames it from `former` to its tag.
fn put_party(
    transaction: &mut Transaction<'_>,
    signal: &Signal,
    (former, name): (&str, &str),
    change: LegChange,
    mut old: Option<LegSpec>,
    call: CallSpec,
) -> Result<(), Problem> {
    if former != name {
        transaction.rename_leg((&signal.call, former), name)?;
        // The key of a fork that has answered belongs to that client, and must not pass to the next.
        if let Some(old) = old.as_mut().filter(|old| old.is_connected()) {
            old.floor_key = None;
        }
    }
    put_signalled(transaction, (&signal.call, name), change, old.as_ref(), call).map(drop)
}

/// Changes what a party is told and has agreed. Its addresses stay as they are.
fn tell_party(
    transaction: &mut Transaction<'_>,
    names: (&str, &str),
    edit: impl FnOnce(&mut LegSpec, &mut Exchange),
) -> Result<Query<LegView>, Problem> {
    let old = transaction.leg_spec(names)?;
    let mut spec = old.clone();
    spec.with_exchange(edit);
    transaction.put_leg(names, LegChange::to(spec), Some(&old), None)
}

/// A party's leg after its offer or answer. A party with another tag is another client, and inherits only the port.
fn party_change(
    signal: &Signal,
    (former, name): (&str, &str),
    old: Option<&LegSpec>,
    remote: &Remote,
) -> Result<LegChange, Problem> {
    let mut fresh = LegSpec::of_user(name);
    if let Some(old) = old {
        fresh.network.clone_from(&old.network);
        fresh.sdp.clone_from(&old.sdp);
    }
    let same = old.filter(|_| former == name);
    let mut change = LegChange::parse(signal.leg_fields.clone(), same.or(Some(&fresh)))?;
    if let Some(field) = ["codec", "payload_type", "session"].into_iter().find(|field| signal.leg_fields.has(field)) {
        return Err(Problem::invalid(field, "cannot be set in a call whose parties agree with each other"));
    }
    change.spec.take_transport(&remote.description, same)?;
    change.spec.invite = false;
    change.spec.with_exchange(|_, exchange| exchange.remote = Some(remote.text.clone()));
    Ok(change)
}

/// The call has floor control if every side's SDP has it. Its media is left alone if any side protects it.
fn settle_call<const N: usize>(call: &mut CallSpec, dialog: &mut Dialog, sides: [&Description; N]) {
    let has_floor = sides.iter().all(|side| side.has_floor_control());
    if call.floor.mode == Mode::None && has_floor && dialog.lacks_floor {
        call.floor.mode = Mode::Single;
        dialog.lacks_floor = false;
    } else if call.floor.mode != Mode::None && !has_floor {
        call.floor.mode = Mode::None;
        dialog.lacks_floor = true;
    }
    call.end_to_end |= sides.iter().any(|side| side.is_protected() || side.has_hop_keys());
}
