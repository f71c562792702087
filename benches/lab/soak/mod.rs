//! Runs churn, contention, bad packets, kills and take-overs together, at a moderate load and for a long time.
//!
//! A restart would hide a leak, so two nodes get the same load, and only one of them is ever restarted.

mod churn;
mod contention;
mod controller;
mod episode;
mod outages;
mod side;
mod steady;
mod usage;

use anyhow::Context;
use clap::Args;
use floorplane_test_kit::wait::join;

use self::side::{Disruption, Report, SoakedNode};
use crate::directory::Directory;
use crate::lab::Lab;
use crate::target::Target;
use crate::{Bench, table};

const NODES: [&str; 2] = ["never restarted", "restarted"];
/// What happens to the restarted node in each of the six intervals of a minute.
const MINUTE: [Option<Disruption>; 6] = [
    Some(Disruption::TakeOver),
    Some(Disruption::Kill),
    Some(Disruption::TakeOver),
    None,
    Some(Disruption::TakeOver),
    None,
];

#[derive(Clone, Copy, Debug, Args)]
#[command(next_help_heading = "Soak")]
pub(crate) struct Length {
    /// How long the soak lasts. In the first ten minutes the nodes' memory still grows, so a shorter soak may miss its
    /// targets
    #[arg(long, value_name = "N", default_value_t = 15, value_parser = clap::value_parser!(u32).range(1..=1440))]
    minutes: u32,
}

pub(crate) fn run(bench: &Bench, Length { minutes }: Length) -> anyhow::Result<Vec<Target>> {
    let labs = [Lab::with_second_cpu(bench.cores), Lab::with_second_cpu(bench.cores)];
    let directories = [Directory::new()?, Directory::new()?];
    let set_up = |index: usize| SoakedNode::set_up(bench, &labs[index], &directories[index]);
    let mut never_restarted = set_up(0)?;
    let mut restarted = set_up(1)?;
    for minute in 1..=minutes {
        for disruption in MINUTE {
            let (one, other) = std::thread::scope(|scope| {
                let never_restarted = scope.spawn(|| never_restarted.run_interval(None));
                let restarted = restarted.run_interval(disruption);
                (join(never_restarted), restarted)
            });
            never_restarted = one.with_context(|| format!("minute {minute}, the node that is {}", NODES[0]))?;
            restarted =
                other.with_context(|| format!("minute {minute}, the node that is {}, {disruption:?}", NODES[1]))?;
        }
        eprintln!("  minute {minute} of {minutes}");
    }

    let reports = [never_restarted.finish()?, restarted.finish()?];
    print_work(&reports, minutes);
    print_usage(&reports);
    Ok(targets(&reports))
}

fn print_work(reports: &[Report; 2], minutes: u32) {
    let row = |name: &str, count: &dyn Fn(&Report) -> u64| {
        let [never_restarted, restarted] = reports.each_ref().map(|report| count(report).to_string());
        [name.into(), never_restarted, restarted]
    };
    let disruptions =
        |report: &Report, kind| report.disruptions.iter().filter(|&&disruption| disruption == kind).count() as u64;
    let rows = [
        row("Kills", &|report| disruptions(report, Disruption::Kill)),
        row("Take-overs", &|report| disruptions(report, Disruption::TakeOver)),
        row("Requests by HTTP, batch and ng", &|report| report.requests),
        row("Of those, cut off by a kill", &|report| report.requests_repeated),
        row("Contests for a floor", &|report| report.contests),
        row("Packets of speech", &|report| report.speech.packets),
        row("Bad packets", &|report| report.speech.bad_packets),
    ];
    table::print(&format!("A soak of {minutes} min"), ["What", "Never restarted", "Restarted"], rows);
}

fn print_usage(reports: &[Report; 2]) {
    let [never_restarted, restarted] =
        reports.each_ref().map(|report| report.usage.chunks(MINUTE.len()).map(usage::cells));
    let rows = (1_u32..)
        .zip(never_restarted.zip(restarted))
        .map(|(minute, ([a, b, c], [d, e, f]))| [minute.to_string(), a, b, c, d, e, f]);
    let headings = ["Minute", "Never restarted: RSS", "Descriptors", "Store", "Restarted: RSS", "Descriptors", "Store"];
    table::print(&format!("Medians of {} samples a minute, and the most descriptors", MINUTE.len()), headings, rows);
}

fn targets(reports: &[Report; 2]) -> Vec<Target> {
    let none =
        |what: &str, count: fn(&Report) -> u64| Target::none(format!("Soak: {what}"), reports.iter().map(count).sum());
    let mut targets = vec![
        none("packets of speech lost, except across a kill", |report| report.speech.lost),
        none("talkers who were not granted and heard again", |report| report.speech.silenced),
        none("requests that failed, except across a kill", |report| report.requests_failed),
        none("contests that failed, except across a kill", |report| report.contests_failed),
        none("times that the counts were not exact", |report| report.miscounts),
        none("lines of errors and panics in the logs", |report| report.log_faults),
    ];
    targets.extend(NODES.iter().zip(reports).flat_map(|(node, report)| usage::targets(node, &report.usage)));
    targets
}
