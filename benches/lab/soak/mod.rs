//! Churn, contention, bad packets, kills and take-overs together, at a moderate load and for a long time.
//!
//! A restart would hide a leak, so two nodes get the same clients, and only one of them is ever restarted.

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

use self::side::{Report, Side, Upset};
use crate::directory::Directory;
use crate::lab::Lab;
use crate::target::Target;
use crate::{Bench, table};

const NODES: [&str; 2] = ["never restarted", "restarted"];
/// The spells of each minute, for the node that is restarted.
const MINUTE: [Option<Upset>; 6] =
    [Some(Upset::TakeOver), Some(Upset::Kill), Some(Upset::TakeOver), None, Some(Upset::TakeOver), None];

#[derive(Clone, Copy, Debug, Args)]
#[command(next_help_heading = "Soak")]
pub(crate) struct Length {
    /// How long the soak lasts. Under ten, the nodes are judged while their memory still fills
    #[arg(long, value_name = "N", default_value_t = 15, value_parser = clap::value_parser!(u32).range(1..=1440))]
    minutes: u32,
}

pub(crate) fn run(bench: &Bench, Length { minutes }: Length) -> anyhow::Result<Vec<Target>> {
    let labs = [Lab::new(bench.cores).with_second_cpu(), Lab::new(bench.cores).with_second_cpu()];
    let directories = [Directory::new()?, Directory::new()?];
    let set_up = |place: usize| Side::set_up(bench, &labs[place], &directories[place]);
    let (mut lasting, mut restarted) = (set_up(0)?, set_up(1)?);
    for minute in 1..=minutes {
        for upset in MINUTE {
            let (one, other) = std::thread::scope(|scope| {
                let lasting = scope.spawn(|| lasting.spell(None));
                let restarted = restarted.spell(upset);
                (join(lasting), restarted)
            });
            lasting = one.with_context(|| format!("minute {minute}, the node that is {}", NODES[0]))?;
            restarted = other.with_context(|| format!("minute {minute}, the node that is {}, {upset:?}", NODES[1]))?;
        }
        eprintln!("  minute {minute} of {minutes}");
    }

    let reports = [lasting.finish()?, restarted.finish()?];
    print_work(&reports, minutes);
    print_usage(&reports);
    Ok(targets(&reports))
}

fn print_work(reports: &[Report; 2], minutes: u32) {
    let row = |name: &str, count: &dyn Fn(&Report) -> u64| {
        let [lasting, restarted] = reports.each_ref().map(|report| count(report).to_string());
        [name.into(), lasting, restarted]
    };
    let upsets = |report: &Report, kind| report.upsets.iter().filter(|&&upset| upset == kind).count() as u64;
    let rows = [
        row("Kills", &|report| upsets(report, Upset::Kill)),
        row("Take-overs", &|report| upsets(report, Upset::TakeOver)),
        row("Requests by HTTP, batch and ng", &|report| report.requests),
        row("Of those, cut off by a kill", &|report| report.requests_repeated),
        row("Contests for a floor", &|report| report.contests),
        row("Packets of speech", &|report| report.speech.packets),
        row("Bad packets", &|report| report.speech.bad_packets),
    ];
    table::print(&format!("A soak of {minutes} min"), ["What", "Never restarted", "Restarted"], rows);
}

fn print_usage(reports: &[Report; 2]) {
    let [lasting, restarted] = reports.each_ref().map(|report| report.usage.chunks(MINUTE.len()).map(usage::cells));
    let rows = (1_u32..)
        .zip(lasting.zip(restarted))
        .map(|(minute, ([a, b, c], [d, e, f]))| [minute.to_string(), a, b, c, d, e, f]);
    let heads = ["Minute", "Never restarted: RSS", "Descriptors", "Store", "Restarted: RSS", "Descriptors", "Store"];
    table::print(&format!("Medians of {} samples a minute, and the most descriptors", MINUTE.len()), heads, rows);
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
