//! Measures a call that spans workers: how much a second worker speeds it up, and how much it delays a small call.
//!
//! A delay runs from just before the talker's send to the kernel's receive timestamp of the last copy.

mod interval;

use anyhow::{Context, ensure};
use floorplane_handset::amr::FRAME_TIME;

use self::interval::{Outcome, Pace};
use crate::call::{Call, Size};
use crate::lab::{Cores, Lab};
use crate::node::Node;
use crate::statistics::{median_of, percentile_of, round_order};
use crate::target::{Bound, Target};
use crate::{Bench, table};

const LARGE: Size = Size { listeners: 3000, real: 8 };
const SMALL: Size = Size { listeners: 10, real: 2 };
const WARM_UP_PACKETS: u32 = 25;
/// The minimum number of the small call's packets in each condition, over all rounds. A short run is lengthened to
/// reach it.
const MIN_SAMPLES: u32 = 1000;
/// The large call may multiply the small call's p99 delay by at most this.
const MAX_SLOWDOWN: f64 = 2.0;

pub(crate) fn run(bench: &Bench) -> anyhow::Result<Vec<Target>> {
    let Cores { server, second, clients } = bench.cores;
    println!("\nWorker 0 is on CPU {server}, worker 1 on CPU {second}, and the generator on CPU {clients}.");
    if second == clients {
        println!("With two workers, the generator shares a CPU with worker 1, which loses the time of each send.");
    }
    if !interval::may_have_realtime_priority() {
        println!("The generator was refused real-time priority: sends that are late may miss the busy moments.");
    }
    let packets = ((bench.duration / 2).as_nanos() / FRAME_TIME.as_nanos()) as u32;
    compare_workers(bench, packets)?;
    let slowdown = compare_neighbours(bench, packets.max(MIN_SAMPLES.div_ceil(bench.rounds)))?;
    let what = format!(
        "p99 delay of a call of {} beside one of {}, relative to its p99 alone",
        SMALL.listeners, LARGE.listeners
    );
    Ok(vec![Target::new(what, slowdown, Bound::AtMost(MAX_SLOWDOWN))])
}

fn compare_workers(bench: &Bench, packets: u32) -> anyhow::Result<()> {
    let rounds = bench.rounds;
    let mut outcomes = [Vec::new(), Vec::new()];
    for round in 0..rounds {
        for index in round_order(round, 2) {
            let workers = index + 1;
            let (outcome, legs) = measure_large(bench, workers, packets).context(format!("--workers {workers}"))?;
            let p50 = percentile_of(&outcome.delays_us, 50);
            eprintln!("  round {} of {rounds}: legs by worker {legs:?}: p50 {p50:.0} µs", round + 1);
            outcomes[index].push(outcome);
        }
    }
    let title = format!(
        "Time to the last of {} copies: medians of {rounds} × {packets} packets, and losses in all",
        LARGE.listeners
    );
    let rows = outcomes.map(|outcomes| {
        let mut all = Outcome::default();
        outcomes.iter().for_each(|outcome| all.add(outcome));
        let delay_us = |percent| median_of(&outcomes, |outcome| percentile_of(&outcome.delays_us, percent));
        Row { p50_us: delay_us(50), p99_us: delay_us(99), all }
    });
    print_table(&title, ["one worker", "two workers"], &rows);
    Ok(())
}

/// Measures the large call alone. Also returns how many of its legs each worker had.
fn measure_large(bench: &Bench, workers: usize, packets: u32) -> anyhow::Result<(Outcome, Vec<u64>)> {
    let lab = if workers == 2 { Lab::with_second_cpu(bench.cores) } else { Lab::new(bench.cores) };
    let mut node = Node::start(&lab, &bench.node, &[])?;
    let mut large = set_up_large(&lab, &node)?;
    interval::talk(&lab, &mut [(&mut large, Pace::steady(WARM_UP_PACKETS))])?;
    let outcome = interval::talk(&lab, &mut [(&mut large, Pace::steady(packets))])?;
    node.process.check_running()?;
    Ok((outcome, large.legs_by_worker))
}

/// Returns the small call's p99 delay while the large call talks, divided by its p99 delay alone.
fn compare_neighbours(bench: &Bench, packets: u32) -> anyhow::Result<f64> {
    let rounds = bench.rounds;
    let mut outcomes = [Outcome::default(), Outcome::default()];
    for round in 0..rounds {
        let [alone, beside] = measure_small(bench, round, packets).context("the small call")?;
        let [alone_us, beside_us] = [&alone, &beside].map(|outcome| percentile_of(&outcome.delays_us, 99));
        eprintln!("  round {} of {rounds}: p99 {alone_us:.0} µs alone, {beside_us:.0} µs beside", round + 1);
        outcomes[0].add(&alone);
        outcomes[1].add(&beside);
    }
    let title = format!(
        "Time to the last of {} copies on worker 0 of two, with the call of {} silent and talking: \
         all of {rounds} × {packets} packets",
        SMALL.listeners, LARGE.listeners
    );
    let rows = outcomes.map(|all| Row {
        p50_us: percentile_of(&all.delays_us, 50),
        p99_us: percentile_of(&all.delays_us, 99),
        all,
    });
    print_table(&title, ["alone", "beside"], &rows);
    ensure!(rows[0].p99_us.is_finite(), "the small call lost too many packets alone to be compared");
    Ok(rows[1].p99_us / rows[0].p99_us)
}

/// Measures the small call on one node, both alone and while the large call talks.
fn measure_small(bench: &Bench, round: u32, packets: u32) -> anyhow::Result<[Outcome; 2]> {
    let lab = Lab::with_second_cpu(bench.cores);
    let mut node = Node::start(&lab, &bench.node, &[])?;
    // A node's first call goes to worker 0, which never shares its CPU with the load generator.
    let mut small = Call::set_up(&lab, &node, 1, SMALL, "normal")?;
    ensure!(small.legs_by_worker[1] == 0, "it is not on worker 0: legs by worker {:?}", small.legs_by_worker);
    let mut large = set_up_large(&lab, &node)?;
    let warm_up = Pace::steady(WARM_UP_PACKETS);
    interval::talk(&lab, &mut [(&mut small, warm_up), (&mut large, warm_up)])?;

    // Each round uses another offset, so that together the rounds sample more points in the large call's frame time.
    let sweep = Pace::sweeping(packets, (f64::from(round) + 0.5) / f64::from(bench.rounds));
    let mut calls = [(&mut small, sweep), (&mut large, Pace::steady(packets + 1))];
    let mut outcomes = [Outcome::default(), Outcome::default()];
    for index in round_order(round, 2) {
        outcomes[index] = interval::talk(&lab, &mut calls[..=index])?;
    }
    node.process.check_running()?;
    Ok(outcomes)
}

fn set_up_large(lab: &Lab, node: &Node<'_>) -> anyhow::Result<Call> {
    let large = Call::set_up(lab, node, 0, LARGE, "normal")?;
    let legs = &large.legs_by_worker;
    ensure!(!legs.contains(&0), "the large call did not spread: legs by worker {legs:?}");
    // This waits for Floor Taken to reach all the listeners.
    lab.wait_until_quiet(interval::QUIET)?;
    Ok(large)
}

#[derive(Debug)]
struct Row {
    p50_us: f64,
    p99_us: f64,
    all: Outcome,
}

/// Prints two conditions, and the ratios of the second to the first.
fn print_table(title: &str, names: [&str; 2], rows: &[Row; 2]) {
    let conditions = names.into_iter().zip(rows).map(|(name, Row { p50_us, p99_us, all })| {
        let [p50, p99, late] = [*p50_us, *p99_us, percentile_of(&all.lateness_us, 99)].map(|us| format!("{us:.0} µs"));
        [name.into(), p50, p99, late, format!("{} of {}", all.copies_lost, all.copies_expected)]
    });
    let [first, second] = rows;
    let [p50, p99] = [second.p50_us / first.p50_us, second.p99_us / first.p99_us].map(|ratio| format!("{ratio:.2}"));
    let ratios = ["ratio".into(), p50, p99, String::new(), String::new()];
    let headings = ["Condition", "p50 delay", "p99 delay", "Sends late, p99", "Copies lost"];
    table::print(title, headings, conditions.chain([ratios]));
}
