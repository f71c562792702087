//! CPU per copy and delay of each subject under the same load.

use std::time::Duration;

use anyhow::{Context, ensure};
use floorplane_runtime::Io;

use crate::Limit;
use crate::crowd::Crowd;
use crate::lab::{Cores, Lab};
use crate::node::Floorplane;
use crate::plan::Shape;
use crate::relay::BareRelay;
use crate::subject::{Running, Subject};

const SUBJECTS: &[&dyn Subject] = &[&BareRelay, &Floorplane(Io::Uring), &Floorplane(Io::Epoll)];
/// Places in [`SUBJECTS`]: the one that ratios refer to, and the one that the limit is for.
const BASELINE: usize = 0;
const JUDGED: usize = 1;
/// Each load, with the most that the judged subject may cost beside the baseline.
const LOADS: [(Shape, Option<f64>); 2] =
    [(Shape { calls: 10, listeners: 100 }, Some(1.25)), (Shape { calls: 50, listeners: 10 }, None)];
/// Long enough for the floor messages of the set-up to end, and the kernel to clear the last lab away.
const WARM_UP: Duration = Duration::from_secs(1);
/// A subject need not send a call's last listener last, so copies may follow those that were waited for.
const SETTLE: Duration = Duration::from_millis(50);

/// One subject's result in one round.
#[derive(Clone, Copy, Debug)]
struct Sample {
    cpu_per_copy_us: f64,
    p50_us: f64,
    p99_us: f64,
    copies_expected: u64,
    copies_lost: u64,
}

pub(crate) fn run(cores: Cores, rounds: u32, duration: Duration) -> anyhow::Result<Vec<Limit>> {
    let mut limits = Vec::new();
    for (shape, most) in LOADS {
        let mut samples = vec![Vec::new(); SUBJECTS.len()];
        for round in 0..rounds as usize {
            // Each round starts with another subject, so that a drift in the machine favours none.
            for place in (0..SUBJECTS.len()).map(|turn| (round + turn) % SUBJECTS.len()) {
                let name = SUBJECTS[place].name();
                let sample = measure(cores, SUBJECTS[place], shape, duration).context(name.clone())?;
                eprintln!("  {shape}, round {} of {rounds}: {name}: {:.2} µs", round + 1, sample.cpu_per_copy_us);
                samples[place].push(sample);
            }
        }
        let Shape { calls, listeners } = shape;
        println!("\n{calls} calls × {listeners} listeners: medians of {rounds} × {duration:?}, and losses in all\n");
        print_table(&samples);
        limits.extend(most.map(|most| Limit {
            what: format!("CPU per copy of {} over the bare relay's at {shape}", SUBJECTS[JUDGED].name()),
            measured: ratio(&samples, JUDGED),
            most,
        }));
    }
    Ok(limits)
}

fn measure(cores: Cores, subject: &dyn Subject, shape: Shape, duration: Duration) -> anyhow::Result<Sample> {
    let lab = Lab::new(cores)?;
    let mut crowd = Crowd::new(&lab, shape)?;
    let Running { mut process, ingress } = subject.start(&lab, &crowd)?;
    crowd.talk(&lab, &ingress, WARM_UP)?;
    std::thread::sleep(SETTLE);

    // The subject is idle at both readings, so the time and the frames belong to the same packets.
    let (time_before, frames_before) = (process.run_time()?, lab.frames_arrived()?);
    let heard = crowd.talk(&lab, &ingress, duration)?;
    std::thread::sleep(SETTLE);
    process.check_running()?;
    let cpu = process.run_time()?.since(&time_before)?;
    let arrived = lab.frames_arrived()? - frames_before;

    let expected = heard.packets_sent * u64::from(shape.listeners);
    ensure!(arrived <= expected, "{arrived} frames crossed the link, but only {expected} copies were due");
    ensure!(!heard.delays.micros.is_empty(), "no packet reached both of its real listeners");
    let delay_us = |quantile| heard.delays.micros.value_at_quantile(quantile) as f64;
    Ok(Sample {
        cpu_per_copy_us: cpu.as_secs_f64() * 1e6 / arrived as f64,
        p50_us: delay_us(0.5),
        p99_us: delay_us(0.99),
        copies_expected: expected,
        // A real listener can also miss a copy that crossed the link.
        copies_lost: (expected - arrived).max(heard.missed),
    })
}

/// In Markdown, for the documentation.
fn print_table(samples: &[Vec<Sample>]) {
    println!(
        "| Subject               | CPU per copy | Range, µs     | Ratio | p50 delay | p99 delay | Copies lost      |"
    );
    println!(
        "| --------------------- | -----------: | ------------: | ----: | --------: | --------: | ---------------: |"
    );
    for (place, own) in samples.iter().enumerate() {
        let cpu = sorted(own, |sample| sample.cpu_per_copy_us);
        let total = |count: fn(&Sample) -> u64| own.iter().map(count).sum::<u64>();
        println!(
            "| {:<21} | {:>9.2} µs | {:>13} | {:>5.2} | {:>6.0} µs | {:>6.0} µs | {:>16} |",
            SUBJECTS[place].name(),
            median(&cpu),
            format!("{:.2}–{:.2}", cpu[0], cpu[cpu.len() - 1]),
            ratio(samples, place),
            median(&sorted(own, |sample| sample.p50_us)),
            median(&sorted(own, |sample| sample.p99_us)),
            format!("{} of {}", total(|sample| sample.copies_lost), total(|sample| sample.copies_expected)),
        );
    }
}

fn ratio(samples: &[Vec<Sample>], place: usize) -> f64 {
    let cpu = |place: usize| median(&sorted(&samples[place], |sample| sample.cpu_per_copy_us));
    cpu(place) / cpu(BASELINE)
}

fn sorted(samples: &[Sample], value: fn(&Sample) -> f64) -> Vec<f64> {
    let mut values: Vec<_> = samples.iter().map(value).collect();
    values.sort_by(f64::total_cmp);
    values
}

fn median(sorted: &[f64]) -> f64 {
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
}
