//! What a listener hears of a take-over, beside an equally long spell without one.
//!
//! Both processes are on the subject's one CPU, so the new one's loading competes with the old one's worker.

use floorplane_test_kit::wait::join;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use super::{CALL_SIZE, FEW_CALLS, put_silent_group};
use crate::call::{Call, Heard, Size};
use crate::copies::QUIET;
use crate::directory::Directory;
use crate::lab::Lab;
use crate::statistics::{median_of, percentile_of, sorted, turns};
use crate::stored::{Holdings, Stored};
use crate::target::{Bound, Target};
use crate::timetable::be_punctual;
use crate::{Bench, interrupt, table};

const IOS: [&str; 2] = ["uring", "epoll"];
/// Between the talker's packets. A gap is at least this long.
const INTERVAL: Duration = Duration::from_millis(1);
/// At this pace, a call of 100 would be a load of its own.
const TALKING: Size = Size { listeners: 1, real: 1 };
/// The talker talks for so long before and after, so that a gap at either end has arrivals on both sides.
const MARGIN: Duration = Duration::from_millis(50);
/// One frame of speech.
const LONGEST_GAP_MS: f64 = 20.0;

#[derive(Clone, Copy, Debug)]
struct Sample {
    gap_ms: f64,
    control_gap_ms: f64,
    delay_ms: f64,
    packets_waited_ms: f64,
    requests_waited_ms: f64,
    whole_ms: f64,
}

/// Only [`FEW_CALLS`] have targets.
pub(super) fn run(bench: &Bench, calls: u32, rounds: u32) -> anyhow::Result<Vec<Target>> {
    let legs = calls * CALL_SIZE;
    let labs = [Lab::new(bench.cores), Lab::new(bench.cores)];
    let directories = [Directory::new()?, Directory::new()?];
    let set_up = |place: usize| Side::set_up(bench, &labs[place], &directories[place], IOS[place], calls);
    let mut sides = [set_up(0)?, set_up(1)?];
    let mut samples = IOS.map(|_| Vec::new());
    for round in 0..rounds {
        for place in turns(round, IOS.len()) {
            let io = IOS[place];
            let sample = sides[place].take_turn(bench).with_context(|| format!("--io {io}"))?;
            let Sample { gap_ms, control_gap_ms, .. } = sample;
            eprintln!("  round {} of {rounds}: {io}: gap {gap_ms:.1} ms, control {control_gap_ms:.1} ms", round + 1);
            samples[place].push(sample);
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
        Target::new(what, worst(own, |sample| sample.gap_ms), Bound::Below(LONGEST_GAP_MS))
    });
    Ok(targets.filter(|_| calls == FEW_CALLS).collect())
}

/// A node whose talker has held the floor since its first process.
#[derive(Debug)]
struct Side<'a> {
    lab: &'a Lab,
    directory: &'a Directory,
    io: &'static str,
    stored: Stored<'a>,
    holdings: Holdings,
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
        lab.settle(QUIET)?;
        Ok(Self { lab, directory, io, holdings: stored.holdings()?, stored, call })
    }

    /// The control comes second, since only then is its length known.
    fn take_turn(&mut self, bench: &Bench) -> anyhow::Result<Sample> {
        let lab = self.lab;
        let ((old, whole), heard) = talk_during(lab, &mut self.call, || {
            let start = Instant::now();
            Ok((self.stored.take_over(bench, lab, self.directory, &options(self.io))?, start.elapsed()))
        })?;
        let handed_over = old.log.wait_for("handed over")?;
        self.stored.check_has(&self.holdings)?;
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

    fn check_complete(&self, Heard { missed, delays_us, .. }: &Heard) -> anyhow::Result<()> {
        let mut drops = self.stored.node.drops()?;
        drops.retain(|_, count| *count > 0);
        ensure!(*missed == 0, "{missed} of {} packets were lost; the new process dropped {drops:?}", delays_us.len());
        Ok(())
    }
}

/// The limit is far above the talker's pace, since the packets that have waited are read all at once.
fn options(io: &str) -> [&str; 4] {
    ["--io", io, "--max-talker-pps", "50000"]
}

/// The talker sends by a timetable for as long as `work` takes, and the listener is read afterwards.
fn talk_during<T: Send>(
    lab: &Lab,
    call: &mut Call,
    work: impl FnOnce() -> anyhow::Result<T> + Send,
) -> anyhow::Result<(T, Heard)> {
    // Each signal is the drop of a sender, so it is given on every way out.
    let ((starting, started), (working, worked)) = (mpsc::channel::<()>(), mpsc::channel::<()>());
    let talker = &mut *call;
    let talk = move || {
        // If it is late nonetheless, the control shows that.
        be_punctual()?;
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
        let talking = scope.spawn(|| lab.as_crowd(talk));
        let outcome = lab.as_controller(work);
        join(talking).and(outcome)
    })?;
    lab.settle(QUIET)?;
    Ok((outcome, call.collect()?))
}
