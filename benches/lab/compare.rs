//! Compares two builds of floorplane in one run: legs set up per second, and resident memory for each leg.
//!
//! Each sample is taken on a new node. The builds alternate within a round, so that a drift in the machine's speed
//! affects both alike.

use std::path::Path;

use anyhow::Context;

use crate::directory::Directory;
use crate::lab::Lab;
use crate::node::Node;
use crate::scale::{Size, memory};
use crate::setup::{self, CALL_SIZE, CALLS};
use crate::statistics::{median_of, round_order, sorted};
use crate::target::Target;
use crate::{Bench, table};

/// The number of legs in each call, and whether the node has a store.
const MEMORY_LOADS: [(u32, bool); 4] = [(100, false), (10, false), (2, false), (100, true)];

pub(crate) fn run(bench: &Bench, Size { legs }: Size) -> anyhow::Result<Vec<Target>> {
    for other in &bench.other_nodes {
        println!("\nThis build is {}, and the other is {}.", bench.node.display(), other.display());
        let binaries = [bench.node.as_path(), other];

        let mut rows = Vec::new();
        for has_store in [false, true] {
            for (name, method, in_flight) in setup::JOIN_LOADS {
                let measure = |lab: &Lab, node: &Node<'_>| setup::legs_per_second(lab, node, method, in_flight);
                rows.push(compare(bench, binaries, bench.rounds, name, has_store, &[], measure)?);
            }
        }
        let title = format!("Legs per second in {CALLS} calls of {CALL_SIZE}: medians of {} rounds", bench.rounds);
        print_table(&title, rows);

        // Memory varies little between rounds, and filling a large node takes long.
        let rounds = bench.rounds.div_ceil(3);
        let mut rows = Vec::new();
        for (size, has_store) in MEMORY_LOADS {
            let measure = |_: &Lab, node: &Node<'_>| {
                let [empty, full] = memory::fill(node, legs / size, size)?;
                Ok(full.saturating_sub(empty) as f64 / f64::from(legs))
            };
            let options = ["--max-legs", &legs.to_string()];
            rows.push(compare(bench, binaries, rounds, &format!("Calls of {size}"), has_store, &options, measure)?);
        }
        print_table(&format!("Bytes of resident memory for each of {legs} legs: medians of {rounds} rounds"), rows);
    }
    Ok(Vec::new())
}

/// Measures one figure for both builds, and returns its row of the table.
fn compare(
    bench: &Bench,
    binaries: [&Path; 2],
    rounds: u32,
    name: &str,
    has_store: bool,
    options: &[&str],
    measure: impl Fn(&Lab, &Node<'_>) -> anyhow::Result<f64>,
) -> anyhow::Result<[String; 5]> {
    let name = if has_store { format!("{name}, with a store") } else { name.into() };
    let mut samples = Vec::new();
    for round in 0..rounds {
        let mut sample = [0.0; 2];
        for index in round_order(round, binaries.len()) {
            let lab = Lab::new(bench.cores);
            let directory = has_store.then(Directory::new).transpose()?;
            let mut options = options.to_vec();
            if let Some(directory) = &directory {
                options.extend(["--state", directory.path()]);
            }
            let figure = Node::start(&lab, binaries[index], &options).and_then(|node| measure(&lab, &node));
            sample[index] = figure.with_context(|| format!("{name}, on {}", binaries[index].display()))?;
        }
        eprintln!("  round {} of {rounds}: {name}: {sample:.0?}", round + 1);
        samples.push(sample);
    }
    let ratios = sorted(&samples, |[this, other]| this / other);
    Ok([
        name,
        format!("{:.0}", median_of(&samples, |sample| sample[0])),
        format!("{:.0}", median_of(&samples, |sample| sample[1])),
        format!("{:.3}", median_of(&ratios, |&ratio| ratio)),
        format!("{:.3}–{:.3}", ratios[0], ratios[ratios.len() - 1]),
    ])
}

fn print_table(title: &str, rows: Vec<[String; 5]>) {
    table::print(title, ["Load", "This build", "Other build", "This / other", "Range of that ratio"], rows);
}
