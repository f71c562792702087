//! Measures speech and floor requests on one worker, while junk floods their ports and one member sends Floor Requests
//! without pause.
//!
//! One node has legs in clear, and another has a key for each leg. In each round, both nodes get an interval without
//! the flood and an interval with it. Times end at the kernel's receive timestamps.

mod fixture;
mod interval;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Context;
use clap::Args;

use self::fixture::{CALLS, Fixture, SIZE};
use self::interval::Outcome;
use crate::lab::Lab;
use crate::node::Node;
use crate::statistics::{median_of, missing, p50_and_p99, round_order};
use crate::target::{Bound, Target};
use crate::{Bench, table};

const LEGS: [&str; 2] = ["clear", "protected"];
/// The minimum ratio of junk to the members' own packets. With less, the run has not tested the node.
const MIN_JUNK: f64 = 10.0;

#[derive(Clone, Copy, Debug, Args)]
#[command(next_help_heading = "Junk")]
pub(crate) struct Rate {
    /// How many junk datagrams are offered for each packet that the node receives or sends without the flood
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=100))]
    junk_per_packet: u32,
}

#[derive(Debug)]
struct Side<'a> {
    lab: &'a Lab,
    node: Node<'a>,
    fixture: Fixture,
    unloaded: Vec<Outcome>,
    flooded: Vec<Outcome>,
}

pub(crate) fn run(bench: &Bench, Rate { junk_per_packet }: Rate) -> anyhow::Result<Vec<Target>> {
    let labs = [Lab::new(bench.cores), Lab::new(bench.cores)];
    let set_up = |index: usize| {
        let lab = &labs[index];
        let is_protected = index == 1;
        let node = Node::start(lab, &bench.node, &[])?;
        let fixture = Fixture::set_up(lab, &node, is_protected).with_context(|| format!("{} legs", LEGS[index]))?;
        anyhow::Ok(Side { lab, node, fixture, unloaded: Vec::new(), flooded: Vec::new() })
    };
    let mut sides = [set_up(0)?, set_up(1)?];
    let duration = bench.duration * 2 / 3;
    for round in 0..bench.rounds {
        for index in round_order(round, LEGS.len()) {
            let side = &mut sides[index];
            let unloaded = interval::run(side.lab, &mut side.fixture, duration, None)?;
            let rate = f64::from(junk_per_packet) * (unloaded.received + unloaded.copies);
            let flooded @ Outcome { junk, lost, .. } =
                interval::run(side.lab, &mut side.fixture, duration, Some(rate))?;
            side.node.process.check_running()?;
            eprintln!(
                "  round {} of {}: {}: {junk:.0} junk/s, {lost} copies lost",
                round + 1,
                bench.rounds,
                LEGS[index]
            );
            side.unloaded.push(unloaded);
            side.flooded.push(flooded);
        }
    }

    print_rates(&sides);
    print_times(&sides, &format!("What the members got: all of {} × {duration:.1?}", bench.rounds));
    print_drops([sides[0].node.drops()?, sides[1].node.drops()?]);
    Ok(sides.iter().zip(LEGS).flat_map(|(side, legs)| side.targets(legs)).collect())
}

impl Side<'_> {
    /// The rate of junk divided by one of the normal load's rates. That rate is taken from the intervals without the
    /// flood.
    fn junk_over(&self, rate: fn(&Outcome) -> f64) -> f64 {
        median_of(&self.flooded, |outcome| outcome.junk) / median_of(&self.unloaded, rate)
    }

    fn targets(&self, legs: &str) -> [Target; 3] {
        let sum = |count: fn(&Outcome) -> u64| self.unloaded.iter().chain(&self.flooded).map(count).sum();
        let what = |what| format!("Junk, {legs} legs: {what}");
        let junk = self.junk_over(|outcome| outcome.received).floor();
        [
            Target::new(what("junk for each packet that the members send"), junk, Bound::AtLeast(MIN_JUNK)),
            Target::none(what("copies of speech that were lost"), sum(|outcome| outcome.lost)),
            Target::none(what("floor requests that were not granted"), sum(|outcome| missing(&outcome.access_us))),
        ]
    }
}

fn print_rates(sides: &[Side<'_>; 2]) {
    let row = |name: &str, decimals: usize, value: fn(&Side<'_>) -> f64| {
        let [clear, protected] = sides.each_ref().map(|side| format!("{:.decimals$}", value(side)));
        [name.into(), clear, protected]
    };
    let rows = [
        row("The load: received", 0, |side| median_of(&side.unloaded, |outcome| outcome.received)),
        row("The load: copies sent", 0, |side| median_of(&side.unloaded, |outcome| outcome.copies)),
        row("Junk", 0, |side| median_of(&side.flooded, |outcome| outcome.junk)),
        row("Junk, relative to packets received", 0, |side| side.junk_over(|outcome| outcome.received)),
        row("Junk, relative to copies sent", 1, |side| side.junk_over(|outcome| outcome.copies)),
        row("Junk, relative to both", 1, |side| side.junk_over(|outcome| outcome.received + outcome.copies)),
        row("One member's Floor Requests", 0, |side| median_of(&side.flooded, |outcome| outcome.flooder_requests)),
    ];
    let title = format!("One worker with {CALLS} calls of {}: medians of the rounds", SIZE.listeners + 2);
    table::print(&title, ["Packets a second", "Clear", "Protected"], rows);
}

fn print_times(sides: &[Side<'_>; 2], title: &str) {
    let row = |name: String, outcomes: &[Outcome]| {
        let access_us: Vec<_> = outcomes.iter().flat_map(|outcome| &outcome.access_us).copied().collect();
        let delays_us: Vec<_> = outcomes.iter().flat_map(|outcome| &outcome.delays_us).copied().collect();
        let lost: u64 = outcomes.iter().map(|outcome| outcome.lost).sum();
        [
            name,
            p50_and_p99(&access_us),
            format!("{} of {}", missing(&access_us), access_us.len()),
            p50_and_p99(&delays_us),
            format!("{lost} of {}", delays_us.len() * SIZE.real as usize),
        ]
    };
    let unloaded = sides.iter().zip(LEGS).map(|(side, legs)| row(format!("No flood, {legs}"), &side.unloaded));
    let flooded = sides.iter().zip(LEGS).map(|(side, legs)| row(format!("Flooded, {legs}"), &side.flooded));
    let headings = ["Intervals", "Access p50, p99", "Unanswered", "Last copy p50, p99", "Copies lost"];
    table::print(title, headings, unloaded.chain(flooded));
}

fn print_drops(drops: [BTreeMap<String, u64>; 2]) {
    let reasons: BTreeSet<_> =
        drops.iter().flatten().filter(|&(_, &count)| count > 0).map(|(reason, _)| reason).collect();
    let rows = reasons.into_iter().map(|reason| {
        let [clear, protected] = drops.each_ref().map(|own| own.get(reason).unwrap_or(&0).to_string());
        [reason.clone(), clear, protected]
    });
    table::print("The nodes' floorplane_drops_total", ["Reason", "Clear", "Protected"], rows);
}
