//! One spell of talking. The generator wakes only to send, and the listeners are read when it is over.

use std::time::{Duration, Instant};

use anyhow::ensure;
use floorplane_handset::amr::FRAME_TIME;

use crate::call::Call;
use crate::kernel;
use crate::lab::Lab;
use crate::timetable::{be_punctual, wait_until};

/// A node that has sent nothing for so long has nothing left to send.
pub(super) const QUIET: Duration = Duration::from_millis(200);

/// When a talker sends.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pace {
    first: Duration,
    interval: Duration,
    packets: u32,
}

impl Pace {
    pub(super) fn steady(packets: u32) -> Self {
        Self { first: Duration::ZERO, interval: FRAME_TIME, packets }
    }

    /// Slips once, in even steps, through the period of a steady talker that sends one packet more.
    /// `offset` is where it starts, as a part of a step.
    pub(super) fn sweeping(packets: u32, offset: f64) -> Self {
        let step = FRAME_TIME / packets;
        Self { first: step.mul_f64(offset), interval: FRAME_TIME + step, packets }
    }
}

/// What came of one or more spells.
#[derive(Debug, Default)]
pub(super) struct Outcome {
    /// Of the first call's packets: from the send to the last copy, and from when it was due to the send.
    pub(super) delays_us: Vec<f64>,
    pub(super) lateness_us: Vec<f64>,
    /// Of all calls together.
    pub(super) copies_expected: u64,
    pub(super) copies_lost: u64,
}

impl Outcome {
    pub(super) fn add(&mut self, other: &Self) {
        self.delays_us.extend(&other.delays_us);
        self.lateness_us.extend(&other.lateness_us);
        self.copies_expected += other.copies_expected;
        self.copies_lost += other.copies_lost;
    }
}

/// The first of `calls` is the one that is timed. The node must be quiet, and is so again afterwards.
pub(super) fn talk(lab: &Lab, calls: &mut [(&mut Call, Pace)]) -> anyhow::Result<Outcome> {
    let frames_before = lab.frames_arrived()?;
    let lateness_us = lab.as_crowd(|| send(calls))?;
    let arrived = lab.settle(QUIET)? - frames_before;

    let expected = calls.iter().map(|(call, pace)| u64::from(call.size.listeners) * u64::from(pace.packets)).sum();
    ensure!(arrived <= expected, "{arrived} frames crossed the link, but only {expected} copies were due");
    let mut heard = calls.iter_mut().map(|(call, _)| call.collect()).collect::<anyhow::Result<Vec<_>>>()?;
    // A real listener can also miss a copy that crossed the link.
    let copies_lost = (expected - arrived).max(heard.iter().map(|heard| heard.missed).sum());
    Ok(Outcome { delays_us: heard.swap_remove(0).delays_us, lateness_us, copies_expected: expected, copies_lost })
}

/// Whether the generator may have the priority that it asks for.
pub(super) fn can_run_ahead() -> bool {
    std::thread::spawn(kernel::run_ahead).join().is_ok_and(|outcome| outcome.is_ok())
}

/// Returns how late each packet of the first call was sent.
fn send(calls: &mut [(&mut Call, Pace)]) -> anyhow::Result<Vec<f64>> {
    let mut schedule = Vec::new();
    for (index, (_, pace)) in calls.iter().enumerate() {
        schedule.extend((0..pace.packets).map(|packet| (pace.first + pace.interval * packet, index)));
    }
    schedule.sort();
    let mut lateness_us = Vec::with_capacity(schedule.len());

    be_punctual()?;
    let start = Instant::now() + FRAME_TIME;
    for (after, index) in schedule {
        let due = start + after;
        wait_until(due)?;
        if index == 0 {
            lateness_us.push(due.elapsed().as_secs_f64() * 1e6);
        }
        calls[index].0.send()?;
    }
    // The end of this thread is work too, which must not fall into the last fan-out.
    std::thread::sleep(2 * FRAME_TIME);
    Ok(lateness_us)
}
