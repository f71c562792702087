//! Speech and floor requests on one worker, while junk floods their ports and one member asks without pause.
//!
//! One node has clear legs, and another has a key for each. In a round each has a spell without the abuse and a
//! spell with it. Times end at the kernel's receive timestamps.

mod spell;
mod stage;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Context;
use clap::Args;

use self::spell::Outcome;
use self::stage::{CALLS, SIZE, Stage};
use crate::lab::Lab;
use crate::node::Node;
use crate::statistics::{median_of, missing, p50_and_p99, turns};
use crate::target::{Bound, Target};
use crate::{Bench, table};

const LEGS: [&str; 2] = ["clear", "protected"];
/// A run with less junk, over the packets that the members send, has not put the node to the test.
const LEAST_JUNK: f64 = 10.0;

#[derive(Clone, Copy, Debug, Args)]
#[command(next_help_heading = "Junk")]
pub(crate) struct Rate {
    /// How much junk is offered for each packet of the load, whether the node receives or sends that
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=100))]
    junk_per_packet: u32,
}

#[derive(Debug)]
struct Side<'a> {
    lab: &'a Lab,
    node: Node<'a>,
    stage: Stage,
    calm: Vec<Outcome>,
    abused: Vec<Outcome>,
}

pub(crate) fn run(bench: &Bench, Rate { junk_per_packet }: Rate) -> anyhow::Result<Vec<Target>> {
    let labs = [Lab::new(bench.cores), Lab::new(bench.cores)];
    let set_up = |place: usize| {
        let (lab, is_protected) = (&labs[place], place == 1);
        let node = Node::start(lab, &bench.node, &[])?;
        let stage = Stage::set_up(lab, &node, is_protected).with_context(|| format!("{} legs", LEGS[place]))?;
        anyhow::Ok(Side { lab, node, stage, calm: Vec::new(), abused: Vec::new() })
    };
    let mut sides = [set_up(0)?, set_up(1)?];
    let duration = bench.duration * 2 / 3;
    for round in 0..bench.rounds {
        for place in turns(round, LEGS.len()) {
            let side = &mut sides[place];
            let calm = spell::run(side.lab, &mut side.stage, duration, None)?;
            let rate = f64::from(junk_per_packet) * (calm.received + calm.copies);
            let abused @ Outcome { junk, lost, .. } = spell::run(side.lab, &mut side.stage, duration, Some(rate))?;
            side.node.process.check_running()?;
            eprintln!(
                "  round {} of {}: {}: {junk:.0} junk/s, {lost} copies lost",
                round + 1,
                bench.rounds,
                LEGS[place]
            );
            side.calm.push(calm);
            side.abused.push(abused);
        }
    }

    print_rates(&sides);
    print_times(&sides, &format!("What the members got: all of {} × {duration:.1?}", bench.rounds));
    print_drops([sides[0].node.drops()?, sides[1].node.drops()?]);
    Ok(sides.iter().zip(LEGS).flat_map(|(side, legs)| side.targets(legs)).collect())
}

impl Side<'_> {
    /// Over a rate of the load, which is that of the calm spells.
    fn junk_over(&self, rate: fn(&Outcome) -> f64) -> f64 {
        median_of(&self.abused, |spell| spell.junk) / median_of(&self.calm, rate)
    }

    fn targets(&self, legs: &str) -> [Target; 3] {
        let sum = |count: fn(&Outcome) -> u64| self.calm.iter().chain(&self.abused).map(count).sum();
        let what = |what| format!("Junk, {legs} legs: {what}");
        let junk = self.junk_over(|spell| spell.received).floor();
        [
            Target::new(what("junk for each packet that the members send"), junk, Bound::AtLeast(LEAST_JUNK)),
            Target::none(what("copies of speech that were lost"), sum(|spell| spell.lost)),
            Target::none(what("floor requests that were not granted"), sum(|spell| missing(&spell.access_us))),
        ]
    }
}

fn print_rates(sides: &[Side<'_>; 2]) {
    let row = |name: &str, decimals: usize, value: fn(&Side<'_>) -> f64| {
        let [clear, protected] = sides.each_ref().map(|side| format!("{:.decimals$}", value(side)));
        [name.into(), clear, protected]
    };
    let rows = [
        row("The load: received", 0, |side| median_of(&side.calm, |spell| spell.received)),
        row("The load: copies sent", 0, |side| median_of(&side.calm, |spell| spell.copies)),
        row("Junk", 0, |side| median_of(&side.abused, |spell| spell.junk)),
        row("Junk, over those received", 0, |side| side.junk_over(|spell| spell.received)),
        row("Junk, over the copies", 1, |side| side.junk_over(|spell| spell.copies)),
        row("Junk, over both", 1, |side| side.junk_over(|spell| spell.received + spell.copies)),
        row("One member's Floor Requests", 0, |side| median_of(&side.abused, |spell| spell.pestering)),
    ];
    let title = format!("One worker with {CALLS} calls of {}: medians of the rounds", SIZE.listeners + 2);
    table::print(&title, ["Packets a second", "Clear", "Protected"], rows);
}

fn print_times(sides: &[Side<'_>; 2], title: &str) {
    let row = |name: String, spells: &[Outcome]| {
        let access_us: Vec<_> = spells.iter().flat_map(|spell| &spell.access_us).copied().collect();
        let delays_us: Vec<_> = spells.iter().flat_map(|spell| &spell.delays_us).copied().collect();
        let lost: u64 = spells.iter().map(|spell| spell.lost).sum();
        [
            name,
            p50_and_p99(&access_us),
            format!("{} of {}", missing(&access_us), access_us.len()),
            p50_and_p99(&delays_us),
            format!("{lost} of {}", delays_us.len() * SIZE.real as usize),
        ]
    };
    let calm = sides.iter().zip(LEGS).map(|(side, legs)| row(format!("Calm, {legs}"), &side.calm));
    let abused = sides.iter().zip(LEGS).map(|(side, legs)| row(format!("Abused, {legs}"), &side.abused));
    let heads = ["Spells", "Access p50, p99", "Unanswered", "Last copy p50, p99", "Copies lost"];
    table::print(title, heads, calm.chain(abused));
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
