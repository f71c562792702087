//! The `delete` command. A proxy sends it for a BYE, but also for a fork that has failed and for a re-INVITE that was
//! turned down, and it does not say which.

use floorplane_engine::{CallRelease, Signalling};
use floorplane_model::{Dialog, IfMatch, Key, Kind, Problem, SavedParty};
use floorplane_state::Transaction;

use crate::dialog::MAX_BRANCHES;
use crate::legs::{is_for_dialog, named};
use crate::signal::Signal;
use crate::{earlier_callees, other_lines, private_call, sparing};

/// Why a `delete` has left the call or the member in place.
pub(crate) type Warning = Option<&'static str>;

pub(crate) const NO_CALL: &str = "there is no such call";
const OTHER_BRANCH: &str = "the call goes on by another branch";
const OTHER_CALLEE: &str = "the call goes on with another callee";

/// Removes the member who is named, or ends a private call.
pub(crate) fn delete(transaction: &mut Transaction<'_>, signal: &Signal) -> Result<Warning, Problem> {
    let Some(call) = transaction.call_spec(&signal.call) else { return Ok(Some(NO_CALL)) };
    let name = named(transaction, signal);
    let ends_call = match transaction.dialog(&signal.call).cloned() {
        _ if signal.ends_group => true,
        Some(dialog) if is_for_dialog(transaction, signal) => return delete_in_dialog(transaction, signal, dialog),
        // A private call has no dialog if a controller has replayed it over HTTP after a restart.
        None if call.kind == Kind::Private && signal.leg.is_none() && transaction.audio_legs(&signal.call) <= 2 => {
            name.is_some() || (signal.from_tag.is_none() && signal.to_tag.is_none())
        }
        _ => false,
    };
    match name {
        _ if ends_call => end(transaction, Key::call(&signal.call)),
        Some(name) => end(transaction, Key::leg(&signal.call, name)),
        None => Ok(Some("no leg of the call is named, and only the flag mc-end ends a group")),
    }
}

/// Notes that an offer has had an answer, although the node has refused that. A `delete` is then for the call.
pub fn note_refused_answer(transaction: &mut Transaction<'_>, signal: &Signal) -> Result<(), Problem> {
    let Some(mut dialog) = transaction.dialog(&signal.call).cloned() else { return Ok(()) };
    for offer in &mut dialog.re_offers {
        offer.was_answered |= signal.from_tag.as_deref() == Some(&offer.tag);
    }
    transaction.set_dialog(&signal.call, dialog)
}

pub(crate) fn end(transaction: &mut Transaction<'_>, key: Key) -> Result<Warning, Problem> {
    transaction.delete(key, IfMatch(None), CallRelease::Disconnect { cause: None }).map(|()| None)
}

fn delete_in_dialog(
    transaction: &mut Transaction<'_>,
    signal: &Signal,
    mut dialog: Dialog,
) -> Result<Warning, Problem> {
    let call = &*signal.call;
    let warning = if signal.leg.is_some() { None } else { what_else_has_ended(transaction, signal, &mut dialog)? };
    if warning.is_none() {
        if signal.delete_delay_s == 0 {
            return end(transaction, Key::call(call));
        }
        // A retry after a challenge is a new first offer, with forks of its own.
        dialog.branches.clear();
        let ends_ms = transaction.now_ms() + 1000 * u64::from(signal.delete_delay_s);
        dialog.ends_ms = Some(dialog.ends_ms.map_or(ends_ms, |earlier| earlier.min(ends_ms)));
    }
    transaction.set_dialog(call, dialog)?;
    Ok(warning)
}

/// Handles a `delete` that is for a re-offer or a fork. Returns `None` if it is for the call.
fn what_else_has_ended(
    transaction: &mut Transaction<'_>,
    signal: &Signal,
    dialog: &mut Dialog,
) -> Result<Warning, Problem> {
    let (call, branch) = (&*signal.call, signal.branch.as_deref());
    let tags = [&signal.from_tag, &signal.to_tag].map(Option::as_deref);
    let is_named = |other: &str| Some(other) == branch;
    if dialog.failed.iter().any(|branch| is_named(branch)) {
        return Ok(Some(OTHER_BRANCH));
    }

    let is_refused = |offer: &SavedParty| match offer.branch.as_deref().zip(branch) {
        _ if offer.was_answered => false,
        Some((offered, named)) => offered == named,
        // OpenSIPS leaves out both tags.
        None => (tags[0] == Some(&offer.tag) || tags == [None, None]) && !offer.is_stale(transaction.now_ms()),
    };
    if let Some(index) = dialog.re_offers.iter().position(is_refused) {
        let offer = dialog.re_offers.remove(index);
        dialog.branches.retain(|branch| !is_named(branch));
        note_failure(dialog, offer.branch);
        withdraw_offer(transaction, call, dialog)?;
        sparing::spare(transaction, call, dialog)?;
        return Ok(Some("only the unanswered offer is withdrawn, and the call goes on while it has media"));
    }

    let is_earlier =
        |callee: &SavedParty| tags.contains(&Some(&callee.tag)) || callee.branch.as_deref().is_some_and(is_named);
    let was_earlier_callee = earlier_callees::forget(transaction, call, dialog, is_earlier)?;
    let known = tags.iter().filter_map(|&tag| dialog.side_of(tag)).count();
    let fork = dialog.branches.iter().position(|branch| is_named(branch));
    match fork {
        _ if known == 0 && tags != [None, None] && !was_earlier_callee => {
            Ok(Some("neither party of the call has this tag"))
        }
        Some(index) if dialog.branches.len() > 1 => {
            let branch = dialog.branches.swap_remove(index);
            let is_present = dialog.answered_branch.as_ref() == Some(&branch) || tags[1] == Some(&dialog.parties[1]);
            note_failure(dialog, Some(branch));
            if is_present {
                drop_present_callee(transaction, call, dialog)?;
            }
            Ok(Some(OTHER_BRANCH))
        }
        Some(_) => Ok(None),
        // This may be the BYE of a callee who had won after all.
        None if was_earlier_callee => sparing::spare(transaction, call, dialog).map(|()| Some(OTHER_CALLEE)),
        None if dialog.answered && known < tags.iter().flatten().count() => Ok(Some(OTHER_CALLEE)),
        // Without a branch, the failure of the present callee cannot be told from the caller's BYE to it.
        None if branch.is_none() && tags[1] == Some(&dialog.parties[1]) && !dialog.earlier_callees.is_empty() => {
            drop_present_callee(transaction, call, dialog)?;
            sparing::spare(transaction, call, dialog).map(|()| Some(OTHER_CALLEE))
        }
        None => Ok(None),
    }
}

/// A proxy may report one failure several times.
fn note_failure(dialog: &mut Dialog, branch: Option<Box<str>>) {
    if dialog.failed.len() >= MAX_BRANCHES {
        dialog.failed.remove(0);
    }
    dialog.failed.extend(branch);
}

/// Undoes what an offer has prepared, unless the other party's offer is still open.
fn withdraw_offer(transaction: &mut Transaction<'_>, call: &str, dialog: &Dialog) -> Result<(), Problem> {
    if !dialog.re_offers.is_empty() {
        return Ok(());
    }
    for party in &dialog.parties {
        transaction.note_signalling((call, party), Signalling::Answered);
    }
    other_lines::withdraw(transaction, call)
}

/// Gives the call to the callee who answered before the present one, if there is any.
fn drop_present_callee(transaction: &mut Transaction<'_>, call: &str, dialog: &mut Dialog) -> Result<(), Problem> {
    let Some(earlier) = dialog.earlier_callees.last().cloned() else { return Ok(()) };
    let dropped = dialog.parties[1].clone();
    private_call::return_to_callee(transaction, call, dialog.clone(), &earlier)?;
    *dialog = transaction.dialog(call).cloned().expect("the call has just been given a dialog");
    earlier_callees::forget(transaction, call, dialog, |callee| callee.tag == dropped).map(drop)
}
