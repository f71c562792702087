//! Measures private calls that are set up and ended per second, by the ng commands that a SIP proxy sends.

use anyhow::Context;

use super::time;
use crate::directory::Directory;
use crate::exchange::Connection;
use crate::lab::Lab;
use crate::node::Node;
use crate::plan::Member;
use crate::rtpengine::{self, NG};
use crate::statistics::{median_of, ratio, round_order, sorted};
use crate::target::{Bound, Target};
use crate::{Bench, table};

const CALLS: u32 = 2_000;
const IN_FLIGHT: u32 = 8;
/// The target for the rate with a store, as a multiple of rtpengine's without one.
const MIN_MULTIPLE: f64 = 2.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Server {
    Rtpengine,
    WithoutStore,
    WithStore,
}

const SERVERS: [(Server, &str); 3] = [
    (Server::Rtpengine, "rtpengine"),
    (Server::WithoutStore, "floorplane"),
    (Server::WithStore, "floorplane with a store"),
];

#[derive(Clone, Copy, Debug)]
struct Sample {
    rate: super::Sample,
    commands_per_commit: Option<f64>,
}

pub(super) fn run(bench: &Bench) -> anyhow::Result<Target> {
    let mut samples = SERVERS.map(|_| Vec::new());
    for round in 0..bench.rounds {
        for index in round_order(round, SERVERS.len()) {
            let (server, name) = SERVERS[index];
            let sample = measure(bench, server).context(name)?;
            let rate = sample.rate.per_second;
            eprintln!("  private calls, round {} of {}: {name}: {rate:.0}/s", round + 1, bench.rounds);
            samples[index].push(sample);
        }
    }
    let rate = |sample: &Sample| sample.rate.per_second;
    let multiple = |server: Server| ratio(&samples[server as usize], &samples[Server::Rtpengine as usize], rate);
    let rows = SERVERS.map(|(server, name)| {
        let own = &samples[server as usize];
        let rates = sorted(own, rate);
        let shares: Vec<_> = own.iter().filter_map(|sample| sample.commands_per_commit).collect();
        [
            name.into(),
            format!("{:.0}", median_of(own, rate)),
            format!("{:.0}–{:.0}", rates[0], rates[rates.len() - 1]),
            format!("{:.2}", multiple(server)),
            format!("{:.0} µs", median_of(own, |sample| sample.rate.cpu_us)),
            if shares.is_empty() { String::new() } else { format!("{:.1}", median_of(&shares, |&share| share)) },
        ]
    });
    let title = format!("{CALLS} private calls by ng, {IN_FLIGHT} in flight: medians of {} rounds", bench.rounds);
    let heads = ["Server", "Calls per second", "Range", "Ratio", "CPU per call", "Commands per commit"];
    table::print(&title, heads, rows);
    println!("\nThe disk takes {:.0} µs for a write of 4 KiB and its fdatasync.", Directory::new()?.sync_us()?);
    let what = format!("Set-up, {IN_FLIGHT} in flight: private calls per second with a store, relative to rtpengine's");
    Ok(Target::new(what, multiple(Server::WithStore), Bound::AtLeast(MIN_MULTIPLE)))
}

fn measure(bench: &Bench, server: Server) -> anyhow::Result<Sample> {
    let lab = Lab::new(bench.cores);
    let rate_of = |process| {
        let (rate, replies) = time(&lab, process, &connections(&lab, CALLS, set_up_and_end)?, CALLS)?;
        replies.iter().try_for_each(|reply| rtpengine::check(reply)).map(|()| rate)
    };
    if server == Server::Rtpengine {
        return Ok(Sample { rate: rate_of(&rtpengine::start(&lab)?)?, commands_per_commit: None });
    }
    let directory = (server == Server::WithStore).then(Directory::new).transpose()?;
    let mut options = vec!["--ng", NG];
    if let Some(directory) = &directory {
        options.extend(["--state", directory.path()]);
    }
    let node = Node::start(&lab, &bench.node, &options)?;
    let rate = rate_of(&node.process)?;
    node.check_holds(0, 0)?;
    let commits = directory.as_ref().map(|_| node.commits()).transpose()?;
    Ok(Sample { rate, commands_per_commit: commits.map(|commits| f64::from(3 * CALLS) / commits as f64) })
}

/// Divides the calls among the connections, each of which sends the commands of one call after another.
pub(crate) fn connections<const N: usize>(
    lab: &Lab,
    calls: u32,
    commands: fn(u32) -> [Vec<u8>; N],
) -> anyhow::Result<Vec<Connection>> {
    let commands = |first| (first..calls).step_by(IN_FLIGHT as usize).flat_map(commands).collect();
    (0..IN_FLIGHT).map(|first| rtpengine::connection(lab, commands(first))).collect()
}

pub(crate) fn set_up(call: u32) -> [Vec<u8>; 2] {
    rtpengine::offer_and_answer(call, Member::sink(2 * call), Member::sink(2 * call + 1))
}

fn set_up_and_end(call: u32) -> [Vec<u8>; 3] {
    let [offer, answer] = set_up(call);
    [offer, answer, rtpengine::delete(call, Member::sink(2 * call))]
}
