//! What 100,000 legs cost one node, in resident memory and in time to set them up.

use std::time::Duration;

use anyhow::{Context, ensure};
use floorplane_runtime::Io;

use crate::Limit;
use crate::lab::{Cores, Lab};
use crate::node::{Node, put_call, put_leg};
use crate::plan::Member;

const LEGS: u32 = 100_000;
/// Legs in each call, and the most KiB for each. In a call of two, the call's own memory is most of it.
const LOADS: [(u32, Option<f64>); 3] = [(100, Some(2.0)), (10, Some(2.0)), (2, None)];

#[derive(Debug)]
struct Cost {
    idle_bytes: u64,
    loaded_bytes: u64,
    set_up: Duration,
}

pub(crate) fn run(cores: Cores) -> anyhow::Result<Vec<Limit>> {
    println!("\n{LEGS} legs on one node, through /v1/batch; a leg's figures include its share of the call\n");
    println!("| Calls | Legs in each | Resident, idle | Resident, loaded | Growth per leg | Legs per second |");
    println!("| ----: | -----------: | -------------: | ---------------: | -------------: | --------------: |");
    let mut limits = Vec::new();
    for (size, most) in LOADS {
        let Cost { idle_bytes, loaded_bytes, set_up } =
            measure(cores, size).with_context(|| format!("calls of {size}"))?;
        let bytes_per_leg = loaded_bytes.saturating_sub(idle_bytes) as f64 / f64::from(LEGS);
        let mib = |bytes| bytes as f64 / f64::from(1 << 20);
        println!(
            "| {:>5} | {size:>12} | {:>10.1} MiB | {:>12.1} MiB | {bytes_per_leg:>12.0} B | {:>15.0} |",
            LEGS / size,
            mib(idle_bytes),
            mib(loaded_bytes),
            f64::from(LEGS) / set_up.as_secs_f64(),
        );
        let what = format!("KiB per leg in calls of {size}");
        limits.extend(most.map(|most| Limit { what, measured: bytes_per_leg / 1024.0, most }));
    }
    Ok(limits)
}

/// On a new node, whose allocator has no freed memory to use again.
fn measure(cores: Cores, size: u32) -> anyhow::Result<Cost> {
    let lab = Lab::new(cores)?;
    let node = Node::start(&lab, Io::Uring)?;
    let idle_bytes = node.process.resident_bytes()?;

    let calls = LEGS / size;
    let requests = (0..calls).flat_map(|call| {
        let legs = (0..size).map(move |place| put_leg(call, Member::sink(call * size + place)));
        [put_call(call)].into_iter().chain(legs)
    });
    let set_up = node.create(requests, |_| {})?;
    let loaded_bytes = node.process.resident_bytes()?;

    let status = node.get("/v1/node")?;
    ensure!(status["calls"] == calls && status["legs"] == LEGS, "the node does not hold what it was given: {status}");
    Ok(Cost { idle_bytes, loaded_bytes, set_up })
}
