//! The SIP dialog of a proxied call: who its two parties are, and which forks its first offer has.

use floorplane_model::{CallSpec, Code, Dialog, Problem};
use floorplane_state::State;

use crate::signal::Signal;

/// A dialog remembers at most this many forks of an offer.
pub(crate) const MAX_BRANCHES: usize = 32;

/// The call's dialog, or a new one. A private call that was made over HTTP gets a dialog if it is empty, or if the tags
/// are the names of its legs.
pub(crate) fn dialog_for(state: &State, signal: &Signal) -> Result<Dialog, Problem> {
    let (from, to) = (signal.sender()?, signal.to_tag.as_deref());
    if to == Some(from) {
        return Err(Problem::invalid("to-tag", "must differ from `from-tag`"));
    }
    if let Some(dialog) = state.dialog(&signal.call) {
        return Ok(dialog.clone());
    }
    // Until the callee's tag is known, its leg has a placeholder name.
    let callee = to.unwrap_or(if from == "callee" { "called" } else { "callee" });
    let mut dialog = Dialog { parties: [from.into(), callee.into()], ..Dialog::default() };
    dialog.answered = dialog.parties.iter().all(|party| state.has_leg((&signal.call, party)));
    let fits = |call: &CallSpec| call.is_private() && (dialog.answered || state.leg_count(&signal.call) == 0);
    if !state.call_spec(&signal.call).is_none_or(fits) {
        let detail = "names a call that was not set up by a plain offer: add the flag mc-join or mc-invite";
        return Err(Problem::of_field(Code::Conflict, "call-id", detail));
    }
    Ok(dialog)
}

pub(crate) fn note_offer(state: &State, dialog: &mut Dialog, signal: &Signal) {
    dialog.rtcp_mux = signal.sdp_flags.rtcp_mux;
    // A script may give the retry of a refused offer the same branch.
    dialog.failed.retain(|branch| Some(&**branch) != signal.branch.as_deref());
    if signal.to_tag.is_some() {
        // An offer within the dialog may be an UPDATE to one of several forks that are still ringing.
        let age_ms = state.created_ms(&signal.call).map_or(0, |created_ms| state.now_ms().saturating_sub(created_ms));
        if age_ms >= Dialog::TIMER_C_MS {
            dialog.branches.clear();
            dialog.answered_branch = None;
        }
    } else if let Some(branch) = signal.branch.as_deref()
        && dialog.branches.len() + dialog.failed.len() < MAX_BRANCHES
        && !dialog.branches.contains(&branch.into())
    {
        dialog.branches.push(branch.into());
    }
}
