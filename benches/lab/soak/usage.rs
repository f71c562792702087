//! Samples a node's memory, descriptors and disk space, and checks that they do not grow.

use crate::directory::Directory;
use crate::statistics::{median_of, sorted};
use crate::target::{Bound, Target};
use floorplane_test_kit::process::Process;

const MIB: f64 = (1 << 20) as f64;
/// This limit and the next apply to the median of the soak's last third, divided by the median of its middle third.
const MAX_MEMORY_GROWTH: f64 = 1.05;
const MAX_STORE_GROWTH: f64 = 1.1;
/// The number of descriptors varies a little, as the clients' connections come and go. If each take-over between two
/// kills leaked one descriptor, the spread would exceed this.
const MAX_DESCRIPTOR_SPREAD: f64 = 2.0;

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

/// The table cells for the median memory, the highest number of descriptors, and the median size of the store.
pub(super) fn cells(samples: &[Usage]) -> [String; 3] {
    [
        format!("{:.1} MiB", median_of(samples, |usage| usage.resident_mib)),
        format!("{:.0}", sorted(samples, |usage| usage.descriptors)[samples.len() - 1]),
        format!("{:.2} MiB", median_of(samples, |usage| usage.store_mib)),
    ]
}

/// The first third of the soak is left out, because the node's bounded caches of events, replies and keys are still
/// filling then.
pub(super) fn targets(node: &str, samples: &[Usage]) -> [Target; 3] {
    let warm = &samples[samples.len() / 3..];
    let (middle, last) = warm.split_at(warm.len() / 2);
    let growth = |name: &str, value: fn(&Usage) -> f64, most| {
        let what = format!("Soak, {node}: {name} in the last third, relative to the middle third");
        Target::new(what, median_of(last, value) / median_of(middle, value), Bound::AtMost(most))
    };
    let descriptors = sorted(warm, |usage| usage.descriptors);
    let what = format!("Soak, {node}: spread of the descriptors in the last two thirds");
    [
        growth("memory", |usage| usage.resident_mib, MAX_MEMORY_GROWTH),
        growth("the store", |usage| usage.store_mib, MAX_STORE_GROWTH),
        Target::new(what, descriptors[warm.len() - 1] - descriptors[0], Bound::AtMost(MAX_DESCRIPTOR_SPREAD)),
    ]
}
