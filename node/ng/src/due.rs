//! What happens to a proxied call without a command: a delayed `delete` falls due, or the media shows which fork has won.

use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::Channel;
use floorplane_model::{Key, Problem, SavedParty};
use floorplane_state::{LegTraffic, Query, State, Transaction};

use crate::{delete, earlier_callees, private_call};

/// The caller reads the traffic of the due calls at this interval.
pub const INTERVAL: Duration = Duration::from_millis(500);
/// An earlier callee counts as talking if it has sent this many packets in an interval, the last of them just now. One
/// that has been cancelled stops sooner.
const MIN_PACKETS: u64 = 3;
const JUST_NOW: Duration = Duration::from_millis(200);

/// The traffic of a call's present callee, followed by that of its earlier ones.
pub type Callees = Vec<LegTraffic>;

pub fn calls(state: &State) -> Query<Vec<(Arc<str>, Callees)>> {
    let queries = state.due_dialogs().filter_map(|call| {
        let (dialog, name) = (state.dialog(call)?, call.clone());
        let tags = [&*dialog.parties[1]].into_iter().chain(dialog.earlier_callees.iter().map(|callee| &*callee.tag));
        Some(state.traffic(call, tags).map(|callees| (name, callees)))
    });
    Query::all(queries.collect())
}

/// The present callee, if it has sent no speech throughout the interval, and the earlier callee who has been talking.
fn winner<'a>(before: &Callees, now: &'a Callees) -> Option<[&'a str; 2]> {
    let sent = |leg: &LegTraffic| {
        let packets = |leg: &LegTraffic| leg.status.received[Channel::Media as usize].packets;
        packets(leg).checked_sub(packets(before.iter().find(|earlier| earlier.name == leg.name)?))
    };
    let talks =
        |leg: &&LegTraffic| sent(leg) >= Some(MIN_PACKETS) && leg.silent_for.is_some_and(|time| time < JUST_NOW);
    let (present, earlier) = now.split_first()?;
    let is_silent = before.first()?.name == present.name && sent(present) == Some(0);
    earlier.iter().rfind(talks).filter(|_| is_silent).map(|winner| [&*present.name, &winner.name])
}

/// `before` and `now` are the call's last two readings.
pub fn attend(
    transaction: &mut Transaction<'_>,
    call: &str,
    before: Option<&Callees>,
    now: &Callees,
) -> Result<(), Problem> {
    let winner = before.and_then(|before| winner(before, now));
    let (Some(mut dialog), now_ms) = (transaction.dialog(call).cloned(), transaction.now_ms()) else { return Ok(()) };
    if dialog.ends_ms.is_some_and(|ends_ms| ends_ms <= now_ms) {
        return delete::end(transaction, Key::call(call)).map(drop);
    }
    let has_won = |callee: &&SavedParty| winner == Some([&dialog.parties[1], &callee.tag]);
    if let Some(callee) = dialog.earlier_callees.iter().find(has_won).cloned() {
        return private_call::return_to_callee(transaction, call, dialog, &callee);
    }
    let is_stale = |callee: &SavedParty| callee.is_stale(now_ms);
    earlier_callees::forget(transaction, call, &mut dialog, is_stale)?;
    transaction.set_dialog(call, dialog)
}
