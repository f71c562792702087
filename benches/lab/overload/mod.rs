//! One worker is offered twice what it can send, beside an emergency call and a stream of floor requests.
//!
//! Each round is a spell without the load and a spell with it. Then come the [`mixes`]. Times end at the kernel's receive
//! timestamps.

mod flood;
mod mixes;
mod probes;
mod spell;
mod stage;

use std::time::Duration;

use floorplane_handset::amr::FRAME_TIME;

use self::spell::{Outcome, Plan};
use self::stage::{ASKERS, Asking, EMERGENCY, LISTENERS, Stage};
use crate::lab::Lab;
use crate::node::Node;
use crate::statistics::{median_of, missing, p50_and_p99, percentile_of};
use crate::target::{Bound, Target};
use crate::{Bench, table};

/// What is offered, over the most that the worker has been seen to send. Above two, since a machine's speed drifts.
const OVERLOAD: f64 = 2.3;
/// A run that offered less, over what was sent at the time, has not put the node to the test.
const LEAST_OVERLOAD: f64 = 2.0;
/// A worker that is offered so much more than it sends is sending all that it can.
const SATURATED: f64 = 1.3;
const PROBE: Duration = Duration::from_millis(600);
const AFTERMATH: Duration = Duration::from_millis(1400);
/// Delay is back to normal with the first of so many packets in a row that take at most twice the unloaded p99.
const NORMAL_RUN: usize = 10;
const MOST_SLOWDOWN: f64 = 10.0;
const LONGEST_RECOVERY_S: f64 = 1.0;

pub(crate) fn run(bench: &Bench) -> anyhow::Result<Vec<Target>> {
    let lab = Lab::new(bench.cores);
    let mut node = Node::start(&lab, &bench.node, &[])?;
    let mut stage = Stage::set_up(&lab, &node)?;
    let mut capacity = find_capacity(&lab, &node, &mut stage)?;

    let (drops_before, duration) = (node.drops()?, bench.duration * 3 / 2);
    let (mut unloaded, mut loaded) = (Vec::new(), Vec::new());
    for round in 1..=bench.rounds {
        let calls = calls_for(OVERLOAD * capacity);
        stage.grow(&lab, &node, calls)?;
        let calm = Plan { calls: 0, duration: bench.duration, aftermath: Duration::ZERO };
        unloaded.push(spell::run(&lab, &mut stage, calm)?);
        let outcome @ Outcome { offered, sent, .. } =
            spell::run(&lab, &mut stage, Plan { calls, duration, aftermath: AFTERMATH })?;
        eprintln!("  round {round} of {}: {calls} calls: {offered:.0} copies/s offered, {sent:.0} sent", bench.rounds);
        node.process.check_running()?;
        capacity = capacity.max(sent);
        loaded.push(outcome);
    }

    let mut targets = judge(&unloaded, &loaded, duration);
    let drops =
        node.drops()?.into_iter().map(|(reason, count)| (count - drops_before.get(&reason).unwrap_or(&0), reason));
    let rows = drops.filter(|&(count, _)| count > 0).map(|(count, reason)| [reason, count.to_string()]);
    table::print("The node's floorplane_drops_total, over all rounds", ["Reason", "Count"], rows);
    let overload = median_of(&loaded, |outcome| outcome.offered / outcome.sent);
    targets
        .insert(0, Target::new("Overload: copies offered over those sent", overload, Bound::AtLeast(LEAST_OVERLOAD)));
    targets.extend(mixes::run(bench, &lab, &mut node, &mut stage, capacity)?);
    Ok(targets)
}

/// The copies a second that the worker sends when it is offered more.
fn find_capacity(lab: &Lab, node: &Node<'_>, stage: &mut Stage) -> anyhow::Result<f64> {
    let mut calls = 4 * ASKERS;
    loop {
        stage.grow(lab, node, calls)?;
        let Outcome { offered, sent, .. } =
            spell::run(lab, stage, Plan { calls, duration: PROBE, aftermath: Duration::ZERO })?;
        eprintln!("  {calls} calls: {offered:.0} copies/s offered, {sent:.0} sent");
        if offered > SATURATED * sent {
            return Ok(sent);
        }
        calls += calls / 2;
    }
}

fn calls_for(copies_per_second: f64) -> usize {
    let calls = (copies_per_second * FRAME_TIME.as_secs_f64() / f64::from(LISTENERS)).ceil() as usize;
    // The talkers who ask are silent for a quarter of the time, and the calls that are asked in always talk.
    (calls + ASKERS / 4).max(2 * ASKERS)
}

fn judge(unloaded: &[Outcome], loaded: &[Outcome], duration: Duration) -> Vec<Target> {
    let packets = duration.div_duration_f64(FRAME_TIME) as usize;
    let gather = |pick: &dyn Fn(&Outcome) -> &[f64], most: usize| -> [Vec<f64>; 2] {
        [unloaded, loaded]
            .map(|spells| spells.iter().flat_map(|spell| pick(spell).iter().take(most)).copied().collect())
    };
    let row = |name: &str, [calm, busy]: &[Vec<f64>; 2]| {
        let lost = |all: &[f64]| format!("{} of {}", missing(all), all.len());
        [name.into(), p50_and_p99(calm), lost(calm), p50_and_p99(busy), lost(busy)]
    };

    let (mut targets, mut rows, mut unanswered) = (Vec::new(), Vec::new(), 0);
    for kind in Asking::ALL {
        let times @ [calm, busy] = &gather(&|spell| &spell.access_us[kind as usize], usize::MAX);
        rows.push(row(kind.name(), times));
        unanswered += missing(calm) + missing(busy);
        let what = format!("Overload: p99 time to {}, over its unloaded value", kind.name());
        targets.push(Target::new(what, percentile_of(busy, 99) / percentile_of(calm, 99), Bound::Below(MOST_SLOWDOWN)));
    }
    let witness = gather(&|spell| &spell.witness_us, packets);
    rows.push(row("Last copy in the emergency call", &gather(&|spell| &spell.emergency_us, packets)));
    rows.push(row("Last copy in an ordinary call", &witness));
    let [offered, sent] = [median_of(loaded, |spell| spell.offered), median_of(loaded, |spell| spell.sent)];
    let title = format!(
        "One worker, offered {offered:.0} copies a second in calls of {LISTENERS} and sending {sent:.0}: all of {} × {duration:?}",
        loaded.len()
    );
    table::print(&title, ["Time to", "Unloaded p50, p99", "Missing", "Overloaded p50, p99", "Missing"], rows);

    let lost = unloaded.iter().chain(loaded).map(|spell| spell.emergency_lost).sum();
    let normal_us = 2.0 * percentile_of(&witness[0], 99);
    let slowest = loaded.iter().map(|spell| recovery_s(&spell.witness_us[packets..], normal_us)).fold(0.0, f64::max);
    let what = format!("Overload: seconds until delay is back under {normal_us:.0} µs, in the worst round");
    targets.extend([
        Target::none("Overload: floor requests that were not answered", unanswered),
        Target::none(format!("Overload: copies lost in an emergency call of {}", EMERGENCY.listeners), lost),
        Target::new(what, slowest, Bound::AtMost(LONGEST_RECOVERY_S)),
    ]);
    targets
}

/// From the end of the load. It is infinite if the aftermath was too short to see it.
fn recovery_s(delays_us: &[f64], normal_us: f64) -> f64 {
    let is_normal = |run: &[f64]| run.iter().all(|&delay| delay.is_finite() && delay <= normal_us);
    let packets = delays_us.windows(NORMAL_RUN).position(is_normal);
    packets.map_or(f64::INFINITY, |packets| (FRAME_TIME * packets as u32).as_secs_f64())
}
