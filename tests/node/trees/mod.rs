//! Calls that share one floor, across several servers or by links on one node.

mod links;
mod refusals;
mod servers;
mod straight_media;

use crate::support::*;

/// Makes the upstream timer so long that nothing is repeated or probed, so a slow machine does not change a test's
/// result.
fn steady(settings: Value) -> Value {
    merged(json!({"timers_ms": {"upstream": 600_000}}), settings)
}

/// Checks that every other member hears the talker exactly once.
#[track_caller]
fn talk(talker: &Client, all: &[&Client]) {
    talker.talk_to(&others(talker, all));
}

#[track_caller]
fn expect_grant(talker: &Client, all: &[&Client]) {
    talker.expect_grant(&others(talker, all));
}

#[track_caller]
fn burst(talker: &Client, all: &[&Client]) {
    talker.burst(&others(talker, all));
}

fn others<'a>(one: &Client, all: &[&'a Client]) -> Vec<&'a Client> {
    all.iter().copied().filter(|other| other.name != one.name).collect()
}
