//! What floorplane must achieve in the race. Each target is a ratio between two servers.

use super::Kind::{self, Gstreamer, Relay, Rtpengine, Uring, Xdp, XdpRelay};
use super::{Candidate, LARGE_CALLS, SMALL_CALLS};
use crate::copies::Sample;
use crate::plan::Shape;
use crate::statistics::ratio;
use crate::target::Bound::{self, Above, AtLeast, AtMost, Below};
use crate::target::Target;

type Figure = (&'static str, fn(&Sample) -> f64);
const RATE: Figure = ("copies per CPU second", |sample| 1e6 / sample.cpu_per_copy_us);
const CPU: Figure = ("CPU per copy", |sample| sample.cpu_per_copy_us);
const P99: Figure = ("p99 delay", |sample| sample.p99_us);

const TARGETS: [(Shape, Figure, Kind, Kind, Bound); 14] = [
    (LARGE_CALLS, RATE, Uring, Rtpengine, AtLeast(1.75)),
    (LARGE_CALLS, RATE, Uring, Gstreamer, Above(1.0)),
    (LARGE_CALLS, CPU, Uring, Relay, AtMost(1.1)),
    (LARGE_CALLS, P99, Uring, Rtpengine, Below(1.0)),
    (LARGE_CALLS, P99, Uring, Gstreamer, Below(1.0)),
    (LARGE_CALLS, RATE, Xdp, Rtpengine, AtLeast(3.75)),
    (LARGE_CALLS, RATE, Xdp, Gstreamer, AtLeast(2.0)),
    (LARGE_CALLS, CPU, Xdp, XdpRelay, AtMost(1.1)),
    (LARGE_CALLS, P99, Xdp, Rtpengine, Below(1.0)),
    (LARGE_CALLS, P99, Xdp, Gstreamer, Below(1.0)),
    (SMALL_CALLS, CPU, Uring, Rtpengine, Below(1.0)),
    (SMALL_CALLS, CPU, Uring, Gstreamer, Below(1.0)),
    (SMALL_CALLS, CPU, Xdp, Rtpengine, Below(1.0)),
    (SMALL_CALLS, CPU, Xdp, Gstreamer, Below(1.0)),
];

pub(super) fn check_targets(shape: Shape, candidates: &[Candidate]) -> Vec<Target> {
    let find = |kind| candidates.iter().find(|candidate| candidate.kind == kind && candidate.other_binary.is_none());
    let ratios = TARGETS.into_iter().filter(|target| target.0 == shape).filter_map(|target| {
        let (_, (name, figure), own, other, bound) = target;
        let what = format!("Race, {shape}: {name} of {}, relative to {}'s", own.name(), other.name());
        Some(Target::new(what, ratio(&find(own)?.samples, &find(other)?.samples, figure), bound))
    });
    // The other programs' losses count too. A program that loses copies is overloaded, and its figures do not describe
    // this load.
    let lost = candidates.iter().flat_map(|candidate| &candidate.samples).map(|sample| sample.copies_lost).sum();
    ratios.chain([Target::none(format!("Race, {shape}: copies lost by all servers"), lost)]).collect()
}
