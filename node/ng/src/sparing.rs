//! A call that outlasts a `delete`: for a delay that the proxy has asked for, or for as long as its media goes on.

use floorplane_model::{Body, Dialog, Problem};
use floorplane_state::Transaction;

/// A spared call ends after this long without a packet.
const SILENCE_S: u32 = 30;

/// Keeps a call after a `delete` that may or may not have been its BYE. A call in which long silence is normal, because
/// it has floor control or is on hold, keeps its usual expiry.
pub(crate) fn spare(transaction: &mut Transaction<'_>, name: &str, dialog: &mut Dialog) -> Result<(), Problem> {
    let Some(call) = transaction.call_spec(name) else { return Ok(()) };
    let usual_s = call.idle_expiry().map_or(0, |expiry| expiry.as_secs() as u32);
    let is_on_hold = |party: &str| transaction.leg_spec((name, party)).is_ok_and(|leg| leg.is_on_hold());
    if call.arbitrates() || (1..=SILENCE_S).contains(&usual_s) || dialog.parties.iter().any(|party| is_on_hold(party)) {
        return Ok(());
    }
    dialog.usual_expiry_s = Some(usual_s);
    set_expiry(transaction, name, SILENCE_S)
}

/// A new offer or answer shows that the call goes on.
pub(crate) fn revive(transaction: &mut Transaction<'_>, name: &str, dialog: &mut Dialog) -> Result<(), Problem> {
    dialog.ends_ms = None;
    dialog.usual_expiry_s.take().map_or(Ok(()), |usual_s| set_expiry(transaction, name, usual_s))
}

fn set_expiry(transaction: &mut Transaction<'_>, name: &str, seconds: u32) -> Result<(), Problem> {
    let mut body = Body::default();
    body.set("idle_expiry_s", seconds.into());
    transaction.patch_call(name, body)
}
