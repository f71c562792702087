//! A private call through a SIP proxy. Each party's SDP is passed on to the other, with this node's addresses in it.
//!
//! Once a call has been answered, nothing in a further offer takes effect before its answer. So an offer that is turned
//! down leaves the call as it was agreed.

use floorplane_engine::Signalling;
use floorplane_model::sdp::{Agreement, Description, Draft, FloorParameters, Passing, Replace};
use floorplane_model::{
    CallSpec, Code, Dialog, Exchange, LegChange, LegSpec, LegView, Mode, Problem, Remote, SavedParty, Terms,
};
use floorplane_state::{Query, State, Transaction};

use crate::dialog::{self, dialog_for};
use crate::legs::{call_for, check_family, note_refusal, offer_requests_floor, put_signalled};
use crate::other_lines::{self, Party};
use crate::signal::Signal;
use crate::{earlier_callees, sparing};

/// Returns the other party's leg, whose `local_sdp` is the offer for that party.
pub(crate) fn offer(transaction: &mut Transaction<'_>, signal: &Signal) -> Result<Query<LegView>, Problem> {
    let offer = signal.remote()?;
    let mut dialog = dialog_for(transaction, signal)?;
    let (from, to) = (signal.sender()?, signal.to_tag.as_deref());
    // A callee may have won the call although another callee's early answer came after its own.
    let side = dialog.side_of(Some(from)).or(dialog.side_of(to).map(|other| 1 - other));
    let side = side.ok_or_else(|| Problem::of_field(Code::Conflict, "from-tag", "is of neither party of the call"))?;
    if to.is_some() {
        earlier_callees::forget(transaction, &signal.call, &mut dialog, |_| true)?;
    }
    sparing::revive(transaction, &signal.call, &mut dialog)?;
    let (former, other) = (dialog.parties[side].clone(), dialog.parties[1 - side].clone());
    let mut call = private_call_for(transaction, signal)?;
    let lines = other_lines::relayed(&offer.description, &call);
    if lines.is_empty() && offer.description.speech_line().is_none() && !dialog.answered {
        offer.description.require_audio()?;
    }
    let old = transaction.leg_spec((&signal.call, &former)).ok();
    let is_in_force = !dialog.answered || *former != *from;
    if old.is_none() {
        settle_floor(&mut call, &mut dialog, offer.description.has_floor_control());
    }
    if is_in_force && offer.description.is_protected() {
        settle_srtp(&mut call, &mut dialog, true);
    }

    // An offer that is sent again is compared with the latest one, whether or not that has been answered.
    let latest = old.clone().map(|old| with_re_offer(old, &mut dialog, from));
    let is_repeated = offer.repeats(latest.as_ref());
    let mut change = party_change(transaction, signal, (&former, from), latest.as_ref(), &offer)?;
    let requests_floor = offer_requests_floor(transaction, (&signal.call, &call), &change, &offer, latest.as_ref());
    change.request_floor = Some(requests_floor);
    change.spec.with_exchange(|_, exchange| {
        exchange.took_request = offer.asks_for_floor() && (requests_floor || (is_repeated && exchange.took_request));
        if old.is_none() {
            exchange.terms = Terms::of(&offer.description);
        }
    });
    change.spec.rtcp_mux = old.as_ref().is_some_and(|old| old.rtcp_mux);
    // Without a `to-tag`, an offer that repeats the one in force is for another fork.
    if let Some(old) = old.as_ref().filter(|&old| !is_in_force && (to.is_some() || !offer.repeats(Some(old)))) {
        save_re_offer(transaction, signal, &mut dialog, (&mut change, old), &call)?;
    } else if dialog.answered && is_in_force {
        // The offer of a new party is in force at once, but it may be turned down like any other.
        dialog.re_offers.push(SavedParty::new(from, signal.branch.as_deref(), transaction.now_ms(), &change.spec));
    }

    let receiver = (&*signal.call, &*other);
    let is_receiver_new = !transaction.has_leg(receiver);
    if is_receiver_new {
        let new_call = transaction.call_spec(receiver.0).is_none().then(|| call.clone());
        transaction.put_leg(receiver, invitation(signal, &other, &offer, &change.spec), None, new_call)?;
        check_family(transaction, signal, receiver)?;
    }
    // A call that lacks floor control only because its parties did may get it with this offer.
    let offers_floor = offer.description.has_floor_control() && (call.arbitrates() || dialog.lacks_floor);
    put_party(transaction, &signal.call, (&former, from), change, old, call)?;
    if !is_receiver_new {
        transaction.note_signalling(receiver, Signalling::AwaitsAnswer);
    }
    dialog.set_party(side, from);
    dialog::note_offer(transaction, &mut dialog, signal);

    let leg = transaction.leg_spec(receiver)?;
    let party = Party { call: &signal.call, side: 1 - side, tag: &other, leg: &leg };
    let passing = Passing {
        lines: other_lines::offer(transaction, party, &lines, dialog.rtcp_mux),
        rtcp_mux: dialog.rtcp_mux.offered,
        formats: None,
        replace: signal.sdp_flags.replace,
    };
    transaction.set_dialog(&signal.call, dialog)?;
    // The implicit request is for this node to answer, and is not passed on.
    let passed_on = |floor| FloorParameters { granted: false, implicit_request: false, ssrc: None, ..floor };
    let floor = offer.description.parameters.filter(|_| offers_floor).map(passed_on);
    let mut told = leg.clone();
    told.with_exchange(|_, exchange| {
        exchange.local = Some(Draft::passed_on(&offer.description, floor, &passing, exchange.local.as_ref()));
    });
    transaction.put_leg(receiver, LegChange::to(told), Some(&leg), None)
}

/// Returns the leg of the party that made the offer, whose `local_sdp` is the answer for that party.
pub(crate) fn answer(transaction: &mut Transaction<'_>, signal: &Signal) -> Result<Query<LegView>, Problem> {
    let mut answer = signal.remote()?;
    let mut dialog = dialog_for(transaction, signal)?;
    sparing::revive(transaction, &signal.call, &mut dialog)?;
    let no_offer = || Problem::invalid("from-tag", "is of no party that has made an offer");
    let side = 1 - dialog.side_of(Some(signal.sender()?)).ok_or_else(no_offer)?;
    let offerer = Offerer::of(transaction, &signal.call, &mut dialog, 1 - side).ok_or_else(no_offer)?;
    let former = dialog.parties[side].clone();
    let name = signal.to_tag.as_deref().unwrap_or(&former);
    let old = transaction.leg_spec((&signal.call, &former))?;
    if *former != *name {
        earlier_callees::forget(transaction, &signal.call, &mut dialog, |earlier| *earlier.tag == *name)?;
    }

    let is_protected = answer.description.is_protected();
    answer.description = answer.description.answering(&offerer.offer)?;
    let mut change = party_change(transaction, signal, (&former, name), Some(&old), &answer)?;
    change.request_floor = change.request_floor.filter(|_| !answer.repeats(Some(&old)));
    let call = private_call_for(transaction, signal)?;
    let branch = signal.branch.as_deref();
    let answerer = Answerer { side, name, branch, change, old, answer: answer.description, is_protected };
    conclude(transaction, (&signal.call, call), dialog, (offerer, answerer), signal.sdp_flags.replace)
}

/// Makes a callee who has answered earlier the call's callee again, as if its answer had come once more.
pub(crate) fn return_to_callee(
    transaction: &mut Transaction<'_>,
    call_name: &str,
    mut dialog: Dialog,
    callee: &SavedParty,
) -> Result<(), Problem> {
    let gone = || Problem::new(Code::Conflict, "a party of the call has gone");
    earlier_callees::forget(transaction, call_name, &mut dialog, |earlier| earlier.tag == callee.tag)?;
    let offerer = Offerer::of(transaction, call_name, &mut dialog, 0).ok_or_else(gone)?;
    let old = transaction.leg_spec((call_name, &dialog.parties[1]))?;
    let mut change = LegChange::to(callee.leg());
    let told = old.sdp.as_ref().and_then(|exchange| exchange.local.clone());
    change.spec.with_exchange(|_, exchange| exchange.local = told);
    let answer = change.spec.remote().ok_or_else(gone)?.description;
    let is_protected = answer.is_protected();
    let answer = answer.answering(&offerer.offer)?;
    let call = transaction.call_spec(call_name).cloned().ok_or_else(gone)?;
    let (name, branch) = (&*callee.tag, callee.branch.as_deref());
    let answerer = Answerer { side: 1, name, branch, change, old, answer, is_protected };
    conclude(transaction, (call_name, call), dialog, (offerer, answerer), Replace::default()).map(drop)
}

/// The party whose offer is being answered.
struct Offerer {
    old: LegSpec,
    /// Its leg with the addresses of the offer.
    new: LegSpec,
    offer: Description,
}

struct Answerer<'a> {
    side: usize,
    name: &'a str,
    branch: Option<&'a str>,
    change: LegChange,
    old: LegSpec,
    answer: Description,
    /// The answer has SRTP audio, on whichever line.
    is_protected: bool,
}

impl Offerer {
    fn of(state: &State, call: &str, dialog: &mut Dialog, side: usize) -> Option<Self> {
        let tag = dialog.parties[side].clone();
        let old = state.leg_spec((call, &tag)).ok()?;
        let new = with_re_offer(old.clone(), dialog, &tag);
        Some(Self { offer: new.remote()?.description, old, new })
    }
}

/// Puts an offer and its answer into force. Returns the leg of the party that made the offer.
fn conclude(
    transaction: &mut Transaction<'_>,
    (call_name, mut call): (&str, CallSpec),
    mut dialog: Dialog,
    (offerer, answerer): (Offerer, Answerer<'_>),
    replace: Replace,
) -> Result<Query<LegView>, Problem> {
    let Answerer { side, name, branch, mut change, old, answer, is_protected } = answerer;
    let Offerer { old: offerer_before, new: mut told, offer } = offerer;
    let (offerer_name, former) = (dialog.parties[1 - side].clone(), dialog.parties[side].clone());
    let was_protected = call.end_to_end;
    settle_floor(&mut call, &mut dialog, offer.has_floor_control() && answer.has_floor_control());
    let has_keys = offer.may_be_protected() && answer.may_be_protected();
    settle_srtp(&mut call, &mut dialog, has_keys || is_protected || offer.is_protected());

    let agreement = Agreement::between(&offer, &answer, call.arbitrates() && !call.end_to_end);
    let [offerer_mux, answerer_mux] = dialog.rtcp_mux.settle(offer.rtcp_mux, answer.rtcp_mux);
    let settle = |leg: &mut LegSpec, own: &Description, rtcp_mux| {
        leg.with_exchange(|_, exchange| exchange.terms = Terms::of(own));
        leg.rtcp_mux = rtcp_mux;
        leg.floor = leg.floor.filter(|_| call.arbitrates());
    };
    settle(&mut change.spec, &answer, answerer_mux);
    change.spec.take_format(agreement.answerer.as_ref());
    settle(&mut told, &offer, offerer_mux);
    told.take_format(agreement.offerer.as_ref());

    // The parties change to SRTP and back one after the other, so the call allows it until both have changed.
    let mut meanwhile = call.clone();
    meanwhile.end_to_end |= was_protected;
    let displaced = (side == 1 && *former != *name && dialog.answered).then(|| old.clone());
    let answered = change.spec.clone();
    put_party(transaction, call_name, (&former, name), change, Some(old), meanwhile)?;
    // While the offer has other forks, another callee may answer it too.
    let signalling = if dialog.branches.len() > 1 { Signalling::AwaitsAnswer } else { Signalling::Answered };
    transaction.note_signalling((call_name, name), signalling);
    dialog.set_party(side, name);
    if let Some(displaced) = displaced {
        earlier_callees::add(transaction, call_name, &mut dialog, (&former, &displaced))?;
    }
    dialog.answered = true;
    // An answer to an UPDATE has a branch of its own, and leaves the callee on its fork.
    let fork = branch.filter(|&branch| dialog.branches.contains(&branch.into()));
    if fork.is_some() || *former != *name {
        dialog.answered_branch = fork.map(Into::into);
    }

    let offerer = (call_name, &*offerer_name);
    let has_moved = (told.media, told.nat_ip) != (offerer_before.media, offerer_before.nat_ip);
    let mut before = offerer_before;
    if has_moved {
        // The other lines get ports on the address that the party has now.
        put_signalled(transaction, offerer, LegChange::to(told.clone()), Some(&before), call.clone())?;
        transaction.note_signalling(offerer, Signalling::Answered);
        before = transaction.leg_spec(offerer)?;
    }
    let parties = [
        Party { call: call_name, side: 1 - side, tag: &offerer_name, leg: &told },
        Party { call: call_name, side, tag: name, leg: &answered },
    ];
    let lines =
        other_lines::answer(transaction, parties, (&other_lines::relayed(&offer, &call), &answer), dialog.rtcp_mux)?;
    transaction.set_dialog(call_name, dialog)?;

    let passing = Passing { lines, rtcp_mux: Some(offerer_mux), formats: agreement.formats_for_offerer(), replace };
    told.with_exchange(|leg, exchange: &mut Exchange| {
        let floor = offer.parameters.filter(|_| call.arbitrates());
        let floor = floor.map(|floor| leg.floor_answer(floor, Some(&call), exchange.took_request));
        exchange.local = Some(Draft::passed_on(&answer, floor, &passing, exchange.local.as_ref()));
    });
    transaction.put_leg(offerer, LegChange::to(told), Some(&before), Some(call))
}

/// Takes the party's unanswered offer out of the dialog, and returns its leg with the addresses of that offer.
fn with_re_offer(mut leg: LegSpec, dialog: &mut Dialog, tag: &str) -> LegSpec {
    if let Some(index) = dialog.re_offers.iter().position(|offer| *offer.tag == *tag) {
        leg.take_addresses(&dialog.re_offers.remove(index).leg());
    }
    leg
}

/// Moves the addresses of an offer from `change` into the dialog. Addresses that cannot be served are refused now, while
/// the proxy can still turn the offer down.
fn save_re_offer(
    transaction: &mut Transaction<'_>,
    signal: &Signal,
    dialog: &mut Dialog,
    (change, old): (&mut LegChange, &LegSpec),
    call: &CallSpec,
) -> Result<(), Problem> {
    let (names, new) = ((&*signal.call, signal.sender()?), &change.spec);
    if (new.media, new.floor, new.rtcp_port, new.nat_ip) != (old.media, old.floor, old.rtcp_port, old.nat_ip) {
        // Only the addresses are checked. Whether the call changes to SRTP is up to the answer.
        let mut moved = new.clone();
        moved.with_exchange(|_, exchange| exchange.remote = None);
        let checked = transaction.check_leg(names, LegChange::to(moved), old, call.clone());
        checked.inspect_err(|problem| {
            note_refusal(transaction, names, new.nat_ip.or(new.media.map(|at| at.ip())), problem)
        })?;
        // The party may begin to send from its new address before the answer has come.
        transaction.note_signalling(names, Signalling::AwaitsAnswer);
    }
    dialog.re_offers.push(SavedParty::new(names.1, signal.branch.as_deref(), transaction.now_ms(), new));
    change.spec.take_addresses(old);
    Ok(())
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
    call_name: &str,
    (former, name): (&str, &str),
    change: LegChange,
    mut old: Option<LegSpec>,
    call: CallSpec,
) -> Result<(), Problem> {
    if former != name {
        transaction.rename_leg((call_name, former), name)?;
        // The key of a fork that has answered belongs to that client, and must not pass to the next.
        if let Some(old) = old.as_mut().filter(|old| old.is_connected()) {
            old.floor_key = None;
        }
    }
    put_signalled(transaction, (call_name, name), change, old.as_ref(), call).map(drop)
}

/// A party's leg after its offer or answer. A party with another tag is another client, and inherits only the port.
fn party_change(
    state: &State,
    signal: &Signal,
    (former, name): (&str, &str),
    old: Option<&LegSpec>,
    remote: &Remote,
) -> Result<LegChange, Problem> {
    let mut fresh = LegSpec::of_user(name);
    fresh.network = old.map_or(&signal.networks[0], |old| &old.network).clone();
    fresh.sdp = old.and_then(|old| old.sdp.clone());
    let same = old.filter(|_| former == name);
    let mut change = LegChange::parse(signal.leg_fields.clone(), same.or(Some(&fresh)))?;
    let fields = ["codec", "payload_type", "session", "line"];
    if let Some(field) = fields.into_iter().find(|field| signal.leg_fields.has(field)) {
        return Err(Problem::invalid(field, "cannot be set in a call whose parties agree with each other"));
    }
    change.spec.take_transport(&remote.description, same)?;
    change.spec.invite = false;
    change.spec.with_exchange(|_, exchange| exchange.remote = Some(remote.text.clone()));

    // The address of another line shows whether a party without audio is behind a NAT.
    let audio = change.spec.media;
    change.spec.media = audio.or_else(|| remote.description.other_lines().find_map(|line| line.address));
    signal.nat.settle_party(state, &mut change.spec, old)?;
    change.spec.media = change.spec.media.filter(|_| audio.is_some());
    Ok(change)
}

/// The call has floor control if the SDP of both parties has it.
fn settle_floor(call: &mut CallSpec, dialog: &mut Dialog, has_floor: bool) {
    if call.floor.mode == Mode::None && has_floor && dialog.lacks_floor {
        call.floor.mode = Mode::Single;
        dialog.lacks_floor = false;
    } else if call.floor.mode != Mode::None && !has_floor {
        call.floor.mode = Mode::None;
        dialog.lacks_floor = true;
    }
}

/// The call's media is left unread while the parties protect it.
fn settle_srtp(call: &mut CallSpec, dialog: &mut Dialog, is_protected: bool) {
    if call.end_to_end != is_protected && (is_protected || dialog.agreed_on_srtp) {
        call.end_to_end = is_protected;
        dialog.agreed_on_srtp = is_protected;
    }
}
