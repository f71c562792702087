//! Offers one worker twice the speech that it can send, and measures an emergency call and a stream of floor requests
//! meanwhile.
//!
//! Each round has an interval without the load and an interval with it. The [`mixes`] follow. Times end at the kernel's
//! receive timestamps.

mod fixture;
mod flood;
mod interval;
mod mixes;
mod probes;

use std::time::Duration;

use floorplane_handset::amr::FRAME_TIME;

use self::fixture::{EMERGENCY, Fixture, LISTENERS, REQUESTERS, RequestKind};
use self::interval::{Outcome, Plan};
use crate::lab::Lab;
use crate::node::Node;
use crate::statistics::{median_of, missing, p50_and_p99, percentile_of};
use crate::target::{Bound, Target};
use crate::{Bench, table};

/// The offered load, as a multiple of the highest rate that the worker has been seen to send. It is above two because a
/// machine's speed drifts.
const OVERLOAD: f64 = 2.3;
/// The minimum ratio of copies offered to copies sent. With less, the run has not tested the node.
const MIN_OVERLOAD: f64 = 2.0;
/// If the ratio of copies offered to copies sent is above this, the worker is sending as fast as it can.
const SATURATED: f64 = 1.3;
const PROBE: Duration = Duration::from_millis(600);
const TRAILING_TIME: Duration = Duration::from_millis(1400);
/// Delay counts as normal again from the first of this many consecutive packets that each take at most twice the
/// unloaded p99.
const NORMAL_RUN: usize = 10;
const MAX_SLOWDOWN: f64 = 10.0;
const MAX_RECOVERY_S: f64 = 1.0;

pub(crate) fn run(bench: &Bench) -> anyhow::Result<Vec<Target>> {
    let lab = Lab::new(bench.cores);
    let mut node = Node::start(&lab, &bench.node, &[])?;
    let mut fixture = Fixture::set_up(&lab, &node)?;
    let mut capacity = find_capacity(&lab, &node, &mut fixture)?;

    let drops_before = node.drops()?;
    let duration = bench.duration * 3 / 2;
    let mut unloaded = Vec::new();
    let mut loaded = Vec::new();
    for round in 1..=bench.rounds {
        let calls = calls_for(OVERLOAD * capacity);
        fixture.grow(&lab, &node, calls)?;
        let no_load = Plan { calls: 0, duration: bench.duration, trailing_time: Duration::ZERO };
        unloaded.push(interval::run(&lab, &mut fixture, no_load)?);
        let outcome @ Outcome { offered, sent, .. } =
            interval::run(&lab, &mut fixture, Plan { calls, duration, trailing_time: TRAILING_TIME })?;
        eprintln!("  round {round} of {}: {calls} calls: {offered:.0} copies/s offered, {sent:.0} sent", bench.rounds);
        node.process.check_running()?;
        capacity = capacity.max(sent);
        loaded.push(outcome);
    }

    let mut targets = check_targets(&unloaded, &loaded, duration);
    let drops =
        node.drops()?.into_iter().map(|(reason, count)| (count - drops_before.get(&reason).unwrap_or(&0), reason));
    let rows = drops.filter(|&(count, _)| count > 0).map(|(count, reason)| [reason, count.to_string()]);
    table::print("The node's floorplane_drops_total, over all rounds", ["Reason", "Count"], rows);
    let overload = median_of(&loaded, |outcome| outcome.offered / outcome.sent);
    targets.insert(
        0,
        Target::new("Overload: copies offered, relative to those sent", overload, Bound::AtLeast(MIN_OVERLOAD)),
    );
    targets.extend(mixes::run(bench, &lab, &mut node, &mut fixture, capacity)?);
    Ok(targets)
}

/// Adds calls until the worker is saturated, and returns how many copies per second it then sends.
fn find_capacity(lab: &Lab, node: &Node<'_>, fixture: &mut Fixture) -> anyhow::Result<f64> {
    let mut calls = 4 * REQUESTERS;
    loop {
        fixture.grow(lab, node, calls)?;
        let Outcome { offered, sent, .. } =
            interval::run(lab, fixture, Plan { calls, duration: PROBE, trailing_time: Duration::ZERO })?;
        eprintln!("  {calls} calls: {offered:.0} copies/s offered, {sent:.0} sent");
        if offered > SATURATED * sent {
            return Ok(sent);
        }
        calls += calls / 2;
    }
}

fn calls_for(copies_per_second: f64) -> usize {
    let calls = (copies_per_second * FRAME_TIME.as_secs_f64() / f64::from(LISTENERS)).ceil() as usize;
    // The talkers who release and request the floor are silent for a quarter of the time, which extra calls make up
    // for. The calls in which requests are timed must always be among those that talk.
    (calls + REQUESTERS / 4).max(2 * REQUESTERS)
}

fn check_targets(unloaded: &[Outcome], loaded: &[Outcome], duration: Duration) -> Vec<Target> {
    let packets = duration.div_duration_f64(FRAME_TIME) as usize;
    let gather = |pick: &dyn Fn(&Outcome) -> &[f64], most: usize| -> [Vec<f64>; 2] {
        [unloaded, loaded]
            .map(|outcomes| outcomes.iter().flat_map(|outcome| pick(outcome).iter().take(most)).copied().collect())
    };
    let row = |name: &str, [unloaded, busy]: &[Vec<f64>; 2]| {
        let lost = |all: &[f64]| format!("{} of {}", missing(all), all.len());
        [name.into(), p50_and_p99(unloaded), lost(unloaded), p50_and_p99(busy), lost(busy)]
    };

    let mut targets = Vec::new();
    let mut rows = Vec::new();
    let mut unanswered = 0;
    for kind in RequestKind::ALL {
        let times @ [unloaded, busy] = &gather(&|outcome| &outcome.access_us[kind as usize], usize::MAX);
        rows.push(row(kind.name(), times));
        unanswered += missing(unloaded) + missing(busy);
        let what = format!("Overload: p99 time to {}, relative to its unloaded value", kind.name());
        targets.push(Target::new(
            what,
            percentile_of(busy, 99) / percentile_of(unloaded, 99),
            Bound::Below(MAX_SLOWDOWN),
        ));
    }
    let reference = gather(&|outcome| &outcome.reference_us, packets);
    rows.push(row("Last copy in the emergency call", &gather(&|outcome| &outcome.emergency_us, packets)));
    rows.push(row("Last copy in an ordinary call", &reference));
    let [offered, sent] = [median_of(loaded, |outcome| outcome.offered), median_of(loaded, |outcome| outcome.sent)];
    let title = format!(
        "One worker, offered {offered:.0} copies a second in calls of {LISTENERS} and sending {sent:.0}: all of {} × {duration:?}",
        loaded.len()
    );
    table::print(&title, ["Time to", "Unloaded p50, p99", "Missing", "Overloaded p50, p99", "Missing"], rows);

    let lost = unloaded.iter().chain(loaded).map(|outcome| outcome.emergency_lost).sum();
    let normal_us = 2.0 * percentile_of(&reference[0], 99);
    let slowest =
        loaded.iter().map(|outcome| recovery_s(&outcome.reference_us[packets..], normal_us)).fold(0.0, f64::max);
    let what = format!("Overload: seconds until delay is back under {normal_us:.0} µs, in the worst round");
    targets.extend([
        Target::none("Overload: floor requests that were not answered", unanswered),
        Target::none(format!("Overload: copies lost in an emergency call of {}", EMERGENCY.listeners), lost),
        Target::new(what, slowest, Bound::AtMost(MAX_RECOVERY_S)),
    ]);
    targets
}

/// The seconds from the end of the load until delay is normal again. The result is infinite if that did not happen
/// while the reference call still talked.
fn recovery_s(delays_us: &[f64], normal_us: f64) -> f64 {
    let is_normal = |run: &[f64]| run.iter().all(|&delay| delay.is_finite() && delay <= normal_us);
    let packets = delays_us.windows(NORMAL_RUN).position(is_normal);
    packets.map_or(f64::INFINITY, |packets| (FRAME_TIME * packets as u32).as_secs_f64())
}
