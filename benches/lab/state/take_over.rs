//! Measures the gap in speech during a take-over, and in an equally long control interval without one.
//!
//! Both processes run on the server's one CPU, so the new process's loading competes with the old process's worker.

use floorplane_test_kit::wait::join;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use super::{CALL_SIZE, FEW_CALLS, put_silent_group};
use crate::call::{Call, Received, Size};
use crate::copies::QUIET;
use crate::directory::Directory;
use crate::lab::Lab;
use crate::statistics::{median_of, percentile_of, round_order, sorted};
use crate::stored::{Contents, Stored};
use crate::target::{Bound, Target};
use crate::timetable::prepare_for_exact_timing;
use crate::{Bench, interrupt, table};

const IOS: [&str; 2] = ["uring", "epoll"];
/// The time between the talker's packets. No gap can be shorter than this.
const INTERVAL: Duration = Duration::from_millis(1);
/// The talking call is small, because at this packet rate a call of 100 would itself load the node.
const TALKING: Size = Size { listeners: 1, real: 1 };
/// The talker also talks for this long before and after a take-over, so that a gap at either end lies between two
/// arrivals.
const MARGIN: Duration = Duration::from_millis(50);
/// The target is a gap shorter than one frame of speech.
const MAX_GAP_MS: f64 = 20.0;

#[derive(Clone, Copy, Debug)]
struct Sample {
    gap_ms: f64,
    control_gap_ms: f64,
    delay_ms: f64,
    packets_waited_ms: f64,
    requests_waited_ms: f64,
    whole_ms: f64,
}

/// Measures take-overs of a node with this many calls. There are targets only if that is [`FEW_CALLS`].
pub(super) fn run(bench: &Bench, calls: u32, rounds: u32) -> anyhow::Result<Vec<Target>> {
    let legs = calls * CALL_SIZE;
    let labs = [Lab::new(bench.cores), Lab::new(bench.cores)];
    let directories = [Directory::new()?, Directory::new()?];
    let set_up = |index: usize| Side::set_up(bench, &labs[index], &directories[index], IOS[index], calls);
    let mut sides = [set_up(0)?, set_up(1)?];
    let mut samples = IOS.map(|_| Vec::new());
    for round in 0..rounds {
        for index in round_order(round, IOS.len()) {
            let io = IOS[index];
            let sample = sides[index].measure_round(bench).with_context(|| format!("--io {io}"))?;
            let Sample { gap_ms, control_gap_ms, .. } = sample;
            eprintln!("  round {} of {rounds}: {io}: gap {gap_ms:.1} ms, control {control_gap_ms:.1} ms", round + 1);
            samples[index].push(sample);
        }
    }

    let worst = |own: &[Sample], value: fn(&Sample) -> f64| sorted(own, value)[own.len() - 1];
    let row = |name: &str, value: fn(&Sample) -> f64| {
        let [[a, b], [c, d]] =
            samples.each_ref().map(|own| [median_of(own, value), worst(own, value)].map(|ms| format!("{ms:.1} ms")));
        [name.into(), a, b, c, d]
    };
    let rows = [
        row("Longest gap between arrivals", |sample| sample.gap_ms),
        row("The same without a take-over", |sample| sample.control_gap_ms),
        row("Largest delay", |sample| sample.delay_ms),
        row("packets_waited_ms", |sample| sample.packets_waited_ms),
        row("requests_waited_ms", |sample| sample.requests_waited_ms),
        row("From the new start to the old exit", |sample| sample.whole_ms),
    ];
    let title = format!("{rounds} take-overs of {legs} legs, with a packet every {INTERVAL:?}: none was lost");
    table::print(&title, ["What", "uring, median", "uring, worst", "epoll, median", "epoll, worst"], rows);
    let targets = IOS.iter().zip(&samples).map(|(io, own)| {
        let what = format!("State: ms of the worst gap in a take-over of {legs} legs, on {io}");
        Target::new(what, worst(own, |sample| sample.gap_ms), Bound::Below(MAX_GAP_MS))
    });
    Ok(targets.filter(|_| calls == FEW_CALLS).collect())
}

/// A node in which the talker has held the floor since the first process started.
#[derive(Debug)]
struct Side<'a> {
    lab: &'a Lab,
    directory: &'a Directory,
    io: &'static str,
    stored: Stored<'a>,
    contents: Contents,
    call: Call,
}

impl<'a> Side<'a> {
    fn set_up(
        bench: &Bench,
        lab: &'a Lab,
        directory: &'a Directory,
        io: &'static str,
        calls: u32,
    ) -> anyhow::Result<Self> {
        let mut stored = Stored::spawn(bench, lab, directory, &options(io))?;
        stored.node.wait_until_ready()?;
        stored.node.create((1..=calls).flat_map(put_silent_group))?;
        let call = Call::set_up(lab, &stored.node, 0, TALKING, "normal")?;
        stored.node.check_holds(calls + 1, calls * CALL_SIZE + 1 + TALKING.listeners)?;
        lab.wait_until_quiet(QUIET)?;
        Ok(Self { lab, directory, io, contents: stored.contents()?, stored, call })
    }

    /// Measures one take-over, and then a control interval of the same length.
    fn measure_round(&mut self, bench: &Bench) -> anyhow::Result<Sample> {
        let lab = self.lab;
        let ((old, whole), heard) = talk_during(lab, &mut self.call, || {
            let start = Instant::now();
            Ok((self.stored.take_over(bench, lab, self.directory, &options(self.io))?, start.elapsed()))
        })?;
        let handed_over = old.log.wait_for("handed over")?;
        self.stored.check_has(&self.contents)?;
        self.check_complete(&heard).context("in a take-over")?;

        let ((), control) = talk_during(lab, &mut self.call, || {
            std::thread::sleep(whole);
            Ok(())
        })?;
        self.check_complete(&control).context("after a take-over")?;
        Ok(Sample {
            gap_ms: heard.longest_gap.as_secs_f64() * 1e3,
            control_gap_ms: control.longest_gap.as_secs_f64() * 1e3,
            delay_ms: percentile_of(&heard.delays_us, 100) / 1e3,
            packets_waited_ms: handed_over.number("packets_waited_ms")?,
            requests_waited_ms: handed_over.number("requests_waited_ms")?,
            whole_ms: whole.as_secs_f64() * 1e3,
        })
    }

    fn check_complete(&self, Received { missed, delays_us, .. }: &Received) -> anyhow::Result<()> {
        let mut drops = self.stored.node.drops()?;
        drops.retain(|_, count| *count > 0);
        ensure!(*missed == 0, "{missed} of {} packets were lost; the new process dropped {drops:?}", delays_us.len());
        Ok(())
    }
}

/// The rate limit is far above the talker's rate, because the new process reads all waiting packets at once.
fn options(io: &str) -> [&str; 4] {
    ["--io", io, "--max-talker-pps", "50000"]
}

/// Has the talker send at a fixed rate while `work` runs, and reads the listener's socket afterwards.
fn talk_during<T: Send>(
    lab: &Lab,
    call: &mut Call,
    work: impl FnOnce() -> anyhow::Result<T> + Send,
) -> anyhow::Result<(T, Received)> {
    // Each thread signals the other by dropping a channel's sender, so the signal is also given when a thread fails.
    let (starting, started) = mpsc::channel::<()>();
    let (working, worked) = mpsc::channel::<()>();
    let talker = &mut *call;
    let talk = move || {
        // If this thread wakes late despite its priority, the control interval shows that too.
        prepare_for_exact_timing()?;
        drop(starting);
        let mut due = Instant::now();
        while worked.recv_timeout(due.saturating_duration_since(Instant::now())) == Err(RecvTimeoutError::Timeout) {
            interrupt::check()?;
            talker.send()?;
            due += INTERVAL;
        }
        Ok(())
    };
    let work = move || {
        _ = started.recv();
        std::thread::sleep(MARGIN);
        let outcome = work();
        std::thread::sleep(MARGIN);
        drop(working);
        outcome
    };
    let outcome = std::thread::scope(|scope| {
        let talking = scope.spawn(|| lab.as_client(talk));
        let outcome = lab.as_controller(work);
        join(talking).and(outcome)
    })?;
    lab.wait_until_quiet(QUIET)?;
    Ok((outcome, call.collect()?))
}
