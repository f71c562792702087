//! Measures the resident memory for each leg, including the leg's share of its call.

use anyhow::Context;

use super::{CALL_SIZE, Size};
use crate::lab::Lab;
use crate::node::Node;
use crate::request::put_group;
use crate::setup::private_calls;
use crate::target::{Bound, Target};
use crate::{Bench, exchange, rtpengine, table};

#[derive(Clone, Copy, Debug)]
enum Load {
    /// Calls with this many legs, through `/v1/batch`.
    Batches(u32),
    /// Private calls by an ng offer and its answer. The node keeps the SDP of both parties.
    Ng,
}

/// Each load, and the target for its bytes per leg if there is one.
const LOADS: [(Load, Option<f64>); 4] = [
    (Load::Batches(CALL_SIZE), Some(1024.0)),
    (Load::Batches(10), None),
    (Load::Batches(2), Some(1200.0)),
    (Load::Ng, None),
];

pub(crate) fn run(bench: &Bench, Size { legs }: Size) -> anyhow::Result<Vec<Target>> {
    let mut targets = Vec::new();
    let mut rows = Vec::new();
    for (load, max_bytes) in LOADS {
        let lab = Lab::new(bench.cores);
        let node = Node::start(&lab, &bench.node, &["--max-legs", &legs.to_string(), "--ng", rtpengine::NG])?;
        let (calls, resident) = match load {
            Load::Batches(size) => (format!("{} calls of {size}", legs / size), fill(&node, legs / size, size)),
            Load::Ng => (format!("{} private calls by ng", legs / 2), fill_by_ng(&lab, &node, legs / 2)),
        };
        let [empty, full] = resident.context(calls.clone())?;
        let bytes_per_leg = (full.saturating_sub(empty) as f64 / f64::from(legs)).ceil();
        eprintln!("  {calls}: {bytes_per_leg} bytes for each leg");
        if let Some(max_bytes) = max_bytes {
            let what = format!("Scale: bytes for each leg of {calls}");
            targets.push(Target::new(what, bytes_per_leg, Bound::AtMost(max_bytes)));
        }
        let mib = |bytes| format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20));
        rows.push([calls, mib(empty), mib(full), format!("{bytes_per_leg} B")]);
    }
    let title = format!("{legs} legs on one node, with user ids of 32 bytes unless they come by ng");
    table::print(&title, ["Calls", "Resident, empty", "Resident, full", "Growth per leg"], rows);
    Ok(targets)
}

fn fill_by_ng(lab: &Lab, node: &Node<'_>, calls: u32) -> anyhow::Result<[u64; 2]> {
    let empty = node.process.resident_bytes()?;
    let exchanged = exchange::run(lab, &private_calls::connections(lab, calls, private_calls::set_up)?)?;
    exchanged.replies.iter().try_for_each(|reply| rtpengine::check(reply))?;
    node.check_holds(calls, 2 * calls)?;
    Ok([empty, node.process.resident_bytes()?])
}

/// Creates calls of this size, and returns the node's resident bytes before and after. The node must be new, so that
/// its allocator has no freed memory to reuse.
pub(crate) fn fill(node: &Node<'_>, calls: u32, size: u32) -> anyhow::Result<[u64; 2]> {
    let empty = node.process.resident_bytes()?;
    node.create((0..calls).flat_map(|call| put_group(call, size)))?;
    node.check_holds(calls, calls * size)?;
    Ok([empty, node.process.resident_bytes()?])
}
