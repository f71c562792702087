//! What a node takes of the machine, and whether that grows.

use crate::directory::Directory;
use crate::statistics::{median_of, sorted};
use crate::target::{Bound, Target};
use floorplane_test_kit::process::Process;

const MIB: f64 = (1 << 20) as f64;
/// The last third's median, over the middle third's.
const MOST_MEMORY_GROWTH: f64 = 1.05;
const MOST_STORE_GROWTH: f64 = 1.1;
/// The clients' connections come and go. One descriptor left by each take-over between two kills would be more.
const MOST_DESCRIPTOR_SPREAD: f64 = 2.0;

#[derive(Clone, Copy, Debug)]
pub(super) struct Usage {
    resident_mib: f64,
    descriptors: f64,
    store_mib: f64,
}

impl Usage {
    pub(super) fn of(process: &Process, directory: &Directory) -> anyhow::Result<Self> {
        Ok(Self {
            resident_mib: process.resident_bytes()? as f64 / MIB,
            descriptors: process.descriptors() as f64,
            store_mib: directory.bytes_on_disk()? as f64 / MIB,
        })
    }
}

/// The medians of memory and of the store, and the most descriptors.
pub(super) fn cells(samples: &[Usage]) -> [String; 3] {
    [
        format!("{:.1} MiB", median_of(samples, |usage| usage.resident_mib)),
        format!("{:.0}", sorted(samples, |usage| usage.descriptors)[samples.len() - 1]),
        format!("{:.2} MiB", median_of(samples, |usage| usage.store_mib)),
    ]
}

/// The first third is left out, since the node's bounded memories of events, replies and keys fill in it.
pub(super) fn targets(node: &str, samples: &[Usage]) -> [Target; 3] {
    let warm = &samples[samples.len() / 3..];
    let (middle, last) = warm.split_at(warm.len() / 2);
    let growth = |name: &str, value: fn(&Usage) -> f64, most| {
        let what = format!("Soak, {node}: {name} in the last third, over the middle third");
        Target::new(what, median_of(last, value) / median_of(middle, value), Bound::AtMost(most))
    };
    let descriptors = sorted(warm, |usage| usage.descriptors);
    let what = format!("Soak, {node}: most descriptors less fewest, in both thirds");
    [
        growth("memory", |usage| usage.resident_mib, MOST_MEMORY_GROWTH),
        growth("the store", |usage| usage.store_mib, MOST_STORE_GROWTH),
        Target::new(what, descriptors[warm.len() - 1] - descriptors[0], Bound::AtMost(MOST_DESCRIPTOR_SPREAD)),
    ]
}
