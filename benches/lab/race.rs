//! CPU per copy and delay of each subject under the same load.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::{Args, ValueEnum};
use floorplane_runtime::Io;

use crate::Limit;
use crate::crowd::Crowd;
use crate::lab::{Cores, Lab};
use crate::node::Floorplane;
use crate::plan::Shape;
use crate::relay::BareRelay;
use crate::statistics::{median, sorted};
use crate::subject::{Running, Subject};

/// Each load, with the most that floorplane on io_uring may cost beside the bare relay.
const LOADS: [(Shape, Option<f64>); 2] =
    [(Shape { calls: 10, listeners: 100 }, Some(1.25)), (Shape { calls: 50, listeners: 10 }, None)];
/// Long enough for the floor messages of the set-up to end, and the kernel to clear the last lab away.
const WARM_UP: Duration = Duration::from_secs(1);
/// A subject need not send a call's last listener last, so copies may follow those that were waited for.
const SETTLE: Duration = Duration::from_millis(50);

/// Who races, and under which loads.
#[derive(Debug, Args)]
#[command(next_help_heading = "The race")]
pub(crate) struct Field {
    /// Only this load, as calls x listeners, such as 10x100 [default: 10x100 and 50x10]
    #[arg(long)]
    shape: Option<Shape>,
    /// Only these subjects; ratios are to the first
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "relay,uring,epoll")]
    subjects: Vec<BuiltIn>,
    /// Another floorplane binary, on io_uring, as a further subject; may be repeated
    #[arg(long, value_name = "PATH", value_parser = |path: &str| std::fs::canonicalize(path))]
    binary: Vec<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum BuiltIn {
    Relay,
    Uring,
    Epoll,
}

impl Field {
    fn loads(&self) -> Vec<(Shape, Option<f64>)> {
        let Some(shape) = self.shape else { return LOADS.to_vec() };
        vec![LOADS.into_iter().find(|&(known, _)| known == shape).unwrap_or((shape, None))]
    }

    fn subjects(&self) -> Vec<Box<dyn Subject>> {
        let built_in = self.subjects.iter().map(|subject| -> Box<dyn Subject> {
            match subject {
                BuiltIn::Relay => Box::new(BareRelay),
                BuiltIn::Uring => Box::new(Floorplane::ThisBuild(Io::Uring)),
                BuiltIn::Epoll => Box::new(Floorplane::ThisBuild(Io::Epoll)),
            }
        });
        built_in.chain(self.binary.iter().map(|path| Box::new(Floorplane::OtherBuild(path.clone())) as _)).collect()
    }

    fn place_of(&self, wanted: BuiltIn) -> Option<usize> {
        self.subjects.iter().position(|&subject| subject == wanted)
    }
}

/// One subject's result in one round.
#[derive(Clone, Copy, Debug)]
struct Sample {
    cpu_per_copy_us: f64,
    p50_us: f64,
    p99_us: f64,
    copies_expected: u64,
    copies_lost: u64,
}

pub(crate) fn run(cores: Cores, field: &Field, rounds: u32, duration: Duration) -> anyhow::Result<Vec<Limit>> {
    let mut limits = Vec::new();
    let subjects = field.subjects();
    for (shape, most) in field.loads() {
        let mut samples = vec![Vec::new(); subjects.len()];
        for round in 0..rounds as usize {
            // Each round starts with another subject, so that a drift in the machine favours none.
            for place in (0..subjects.len()).map(|turn| (round + turn) % subjects.len()) {
                let name = subjects[place].name();
                let sample = measure(cores, &*subjects[place], shape, duration).context(name.clone())?;
                eprintln!("  {shape}, round {} of {rounds}: {name}: {:.2} µs", round + 1, sample.cpu_per_copy_us);
                samples[place].push(sample);
            }
        }
        let Shape { calls, listeners } = shape;
        println!("\n{calls} calls × {listeners} listeners: medians of {rounds} × {duration:?}, and losses in all\n");
        print_table(&subjects, &samples);
        if let (Some(most), Some(judged), Some(relay)) =
            (most, field.place_of(BuiltIn::Uring), field.place_of(BuiltIn::Relay))
        {
            let what = format!("CPU per copy of {} over the bare relay's at {shape}", subjects[judged].name());
            limits.push(Limit { what, measured: ratio(&samples[judged], &samples[relay]), most });
        }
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
fn print_table(subjects: &[Box<dyn Subject>], samples: &[Vec<Sample>]) {
    let width = subjects.iter().map(|subject| subject.name().chars().count()).fold("Subject".len(), usize::max);
    println!(
        "| {:width$} | CPU per copy | Range, µs     | Ratio | p50 delay | p99 delay | Copies lost      |",
        "Subject"
    );
    println!("| {:-<width$} | -----------: | ------------: | ----: | --------: | --------: | ---------------: |", "");
    for (place, own) in samples.iter().enumerate() {
        let cpu = sorted(own, |sample| sample.cpu_per_copy_us);
        let total = |count: fn(&Sample) -> u64| own.iter().map(count).sum::<u64>();
        println!(
            "| {:width$} | {:>9.2} µs | {:>13} | {:>5.2} | {:>6.0} µs | {:>6.0} µs | {:>16} |",
            subjects[place].name(),
            median(&cpu),
            format!("{:.2}–{:.2}", cpu[0], cpu[cpu.len() - 1]),
            ratio(own, &samples[0]),
            median(&sorted(own, |sample| sample.p50_us)),
            median(&sorted(own, |sample| sample.p99_us)),
            format!("{} of {}", total(|sample| sample.copies_lost), total(|sample| sample.copies_expected)),
        );
    }
}

fn ratio(own: &[Sample], baseline: &[Sample]) -> f64 {
    let cpu = |samples: &[Sample]| median(&sorted(samples, |sample| sample.cpu_per_copy_us));
    cpu(own) / cpu(baseline)
}
