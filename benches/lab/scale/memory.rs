//! Measures the resident memory for each leg, including the leg's share of its call.

use anyhow::Context;

use super::{CALL_SIZE, Size};
use crate::lab::Lab;
use crate::node::Node;
use crate::request::put_group;
use crate::target::{Bound, Target};
use crate::{Bench, table};

/// The number of legs in each call, and the target for the bytes per leg if there is one. Small calls have no target,
/// because the call's own memory dominates there.
const LOADS: [(u32, Option<f64>); 3] = [(CALL_SIZE, Some(1024.0)), (10, None), (2, None)];

pub(crate) fn run(bench: &Bench, Size { legs }: Size) -> anyhow::Result<Vec<Target>> {
    let mut targets = Vec::new();
    let mut rows = Vec::new();
    for (size, max_bytes) in LOADS {
        let lab = Lab::new(bench.cores);
        let node = Node::start(&lab, &bench.node, &["--max-legs", &legs.to_string()])?;
        let [empty, full] = fill(&node, legs / size, size).with_context(|| format!("calls of {size}"))?;
        let bytes_per_leg = (full.saturating_sub(empty) as f64 / f64::from(legs)).ceil();
        eprintln!("  calls of {size}: {bytes_per_leg} bytes for each leg");
        let mib = |bytes| format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20));
        rows.push([format!("{} of {size}", legs / size), mib(empty), mib(full), format!("{bytes_per_leg} B")]);
        let what = format!("Scale: bytes for each of {legs} legs, in calls of {size}");
        if let Some(max_bytes) = max_bytes {
            targets.push(Target::new(what, bytes_per_leg, Bound::AtMost(max_bytes)));
        }
    }
    let title = format!("{legs} legs with user ids of 32 bytes on one node, through /v1/batch");
    table::print(&title, ["Calls", "Resident, empty", "Resident, full", "Growth per leg"], rows);
    Ok(targets)
}

/// Creates calls of this size, and returns the node's resident bytes before and after. The node must be new, so that
/// its allocator has no freed memory to reuse.
pub(crate) fn fill(node: &Node<'_>, calls: u32, size: u32) -> anyhow::Result<[u64; 2]> {
    let empty = node.process.resident_bytes()?;
    node.create((0..calls).flat_map(|call| put_group(call, size)))?;
    node.check_holds(calls, calls * size)?;
    Ok([empty, node.process.resident_bytes()?])
}
