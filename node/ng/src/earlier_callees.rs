//! The callees of a forked call who have answered before the present one.
//!
//! A proxy does not say which fork has won, and it need not be the last to have sent SDP. So each earlier callee is
//! remembered for a while. It keeps a leg on the port that all forks were offered, which counts what it sends there.

use floorplane_model::{Dialog, LegChange, LegSpec, Problem, SavedParty};
use floorplane_state::Transaction;

use crate::legs::remove_leg;

const MAX_EARLIER_CALLEES: usize = 8;

/// Remembers the callee whom another has just replaced. One with a floor key is not remembered, since its key is gone.
pub(crate) fn add(
    transaction: &mut Transaction<'_>,
    call: &str,
    dialog: &mut Dialog,
    (tag, leg): (&str, &LegSpec),
) -> Result<(), Problem> {
    let has_failed = dialog.answered_branch.as_ref().is_some_and(|branch| dialog.failed.contains(branch));
    if leg.floor_key.is_some() || has_failed {
        return Ok(());
    }
    if dialog.earlier_callees.len() >= MAX_EARLIER_CALLEES {
        let oldest = dialog.earlier_callees[0].tag.clone();
        forget(transaction, call, dialog, |earlier| earlier.tag == oldest)?;
    }
    dialog.earlier_callees.push(SavedParty::new(tag, dialog.answered_branch.as_deref(), transaction.now_ms(), leg));

    // A callee whose packets could be taken for the present callee's gets no leg.
    let present = (call, &*dialog.parties[1]);
    let (port, rival) = (transaction.local_address(present), transaction.leg_spec(present)?);
    let change = LegChange { local: port.map(Into::into), ..LegChange::to(leg.only_counted()) };
    if leg.can_be_told_from(&rival)
        && transaction.put_leg((call, tag), change, None, None).is_ok()
        && transaction.local_address((call, tag)) != port
    {
        remove_leg(transaction, (call, tag))?;
    }
    Ok(())
}

/// Returns whether any was forgotten.
pub(crate) fn forget(
    transaction: &mut Transaction<'_>,
    call: &str,
    dialog: &mut Dialog,
    is_forgotten: impl Fn(&SavedParty) -> bool,
) -> Result<bool, Problem> {
    let forgotten: Vec<_> = dialog.earlier_callees.extract_if(.., |callee| is_forgotten(callee)).collect();
    for callee in &forgotten {
        remove_leg(transaction, (call, &callee.tag))?;
    }
    Ok(!forgotten.is_empty())
}
