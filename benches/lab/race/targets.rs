//! What floorplane must achieve in the race. Each target is a ratio between two servers.

use super::{Candidate, LARGE_CALLS, SMALL_CALLS};
use crate::copies::Sample;
use crate::plan::Shape;
use crate::server::Server::{self, Auto, Packet, Socket, XdpRelay};
use crate::statistics::{median_of, ratio};
use crate::target::Bound::{self, Above, AtLeast, AtMost};
use crate::target::Target;

#[derive(Clone, Copy)]
struct Figure {
    name: &'static str,
    value: fn(&Sample) -> f64,
    is_more_better: bool,
}

const RATE: Figure =
    Figure { name: "copies per CPU second", value: |sample| 1e6 / sample.cpu_per_copy_us, is_more_better: true };
const CPU: Figure = Figure { name: "CPU per copy", value: |sample| sample.cpu_per_copy_us, is_more_better: false };
const P99: Figure = Figure { name: "p99 delay", value: |sample| sample.p99_us, is_more_better: false };

/// Each target compares a server with the best of a list of others, and is checked only if all of them have run.
const TARGETS: [(Shape, Figure, Server, &[Server], Bound); 6] = [
    (LARGE_CALLS, RATE, Auto, &Server::PEERS, AtLeast(2.4)),
    (LARGE_CALLS, CPU, Auto, &[XdpRelay], AtMost(1.05)),
    (LARGE_CALLS, RATE, Packet, &Server::PEERS, AtLeast(1.8)),
    (LARGE_CALLS, RATE, Socket, &Server::PEERS, Above(1.0)),
    (LARGE_CALLS, P99, Auto, &Server::PEERS, AtMost(0.5)),
    (SMALL_CALLS, RATE, Auto, &Server::PEERS, AtLeast(2.0)),
];

pub(super) fn check_targets(shape: Shape, candidates: &[Candidate]) -> Vec<Target> {
    let find = |server| candidates.iter().find(|one| one.server == server && one.other_binary.is_none());
    let ratios = TARGETS.into_iter().filter(|target| target.0 == shape).filter_map(|target| {
        let (_, figure, own, others, bound) = target;
        let own = find(own)?;
        let mut others = others.iter().map(|&other| find(other)).collect::<Option<Vec<_>>>()?;
        let median = |candidate: &Candidate| median_of(&candidate.samples, figure.value);
        others.sort_by(|one, other| median(one).total_cmp(&median(other)));
        let best = if figure.is_more_better { others.last()? } else { others.first()? };
        let what = format!("Race, {shape}, {}: {}, relative to {}", own.name(), figure.name, best.name());
        Some(Target::new(what, ratio(&own.samples, &best.samples, figure.value), bound))
    });
    // The other programs' losses count too. A program that loses copies is overloaded, and its figures do not describe
    // this load.
    let lost = candidates.iter().flat_map(|candidate| &candidate.samples).map(|sample| sample.copies_lost).sum();
    ratios.chain([Target::none(format!("Race, {shape}: copies lost by all servers"), lost)]).collect()
}
