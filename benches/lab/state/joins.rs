//! Compares the legs set up per second on a node with a store and on a node without one.

use anyhow::{Context, ensure};

use crate::directory::Directory;
use crate::lab::Lab;
use crate::node::Node;
use crate::setup::{CALL_SIZE, CALLS, JOIN_LOADS, LEGS, legs_per_second};
use crate::statistics::{median_of, ratio, round_order, sorted};
use crate::{Bench, table};

pub(super) fn run(bench: &Bench, rounds: u32) -> anyhow::Result<()> {
    let mut rows = Vec::new();
    let mut syncs_us = Vec::new();
    for (name, method, in_flight) in JOIN_LOADS {
        let [mut without, mut with, mut per_commit] = [const { Vec::new() }; 3];
        for round in 0..rounds {
            for index in round_order(round, 2) {
                let lab = Lab::new(bench.cores);
                if index == 0 {
                    let node = Node::start(&lab, &bench.node, &[])?;
                    without.push(legs_per_second(&lab, &node, method, in_flight).context(name)?);
                    continue;
                }
                let directory = Directory::new()?;
                let node = Node::start(&lab, &bench.node, &["--state", directory.path()])?;
                let before = node.commits()?;
                with.push(legs_per_second(&lab, &node, method, in_flight).context(name)?);
                let commits = node.commits()? - before;
                ensure!(commits > 0, "the metrics count no commit to the store");
                per_commit.push(f64::from(LEGS) / commits as f64);
                syncs_us.push(lab.as_server(|| directory.sync_us())?);
            }
            let [without, with] = [&without, &with].map(|rates| rates[round as usize]);
            eprintln!("  round {} of {rounds}: {name}: {without:.0}/s, and {with:.0}/s with a store", round + 1);
        }
        rows.push([
            name.into(),
            format!("{:.0}", median_of(&without, |&rate| rate)),
            format!("{:.0}", median_of(&with, |&rate| rate)),
            format!("{:.2}", ratio(&with, &without, |&rate| rate)),
            format!("{:.1}", median_of(&per_commit, |&joins| joins)),
        ]);
    }
    let title = format!("Legs per second in {CALLS} calls of {CALL_SIZE}: medians of {rounds} rounds");
    table::print(&title, ["Requests", "Without a store", "With one", "Ratio", "Joins per commit"], rows);
    let median = median_of(&syncs_us, |&us| us);
    let all = sorted(&syncs_us, |&us| us);
    let least = all[0];
    let most = all[all.len() - 1];
    println!(
        "\nThe disk takes {median:.0} µs for a write of 4 KiB and its fdatasync ({least:.0}–{most:.0} over all rounds)."
    );
    Ok(())
}
