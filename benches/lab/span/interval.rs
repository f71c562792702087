//! Runs one interval of speech. The load generator wakes only to send, and the listeners' sockets are read afterwards.

use std::time::{Duration, Instant};

use anyhow::ensure;
use floorplane_handset::amr::FRAME_TIME;

use crate::call::Call;
use crate::kernel;
use crate::lab::Lab;
use crate::timetable::{prepare_for_exact_timing, wait_until};

/// If the node has sent nothing for this long, it has nothing left to send.
pub(super) const QUIET: Duration = Duration::from_millis(200);

/// The times at which a talker sends.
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

    /// A pace slightly slower than [`Self::steady`]. Each packet is one step later in the frame time than the previous
    /// one, so the packets together cover the whole frame time once. `offset` delays the first packet by a fraction of
    /// a step.
    pub(super) fn sweeping(packets: u32, offset: f64) -> Self {
        let step = FRAME_TIME / packets;
        Self { first: step.mul_f64(offset), interval: FRAME_TIME + step, packets }
    }
}

/// The result of one or more intervals.
#[derive(Debug, Default)]
pub(super) struct Outcome {
    /// This and the next field describe the first call's packets: the time from the send to the last copy, and how late
    /// the send was.
    pub(super) delays_us: Vec<f64>,
    pub(super) lateness_us: Vec<f64>,
    /// This and the next field are totals of all calls.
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

/// Has the calls talk, and times the first of them. The link must be quiet beforehand, and is quiet again afterwards.
pub(super) fn talk(lab: &Lab, calls: &mut [(&mut Call, Pace)]) -> anyhow::Result<Outcome> {
    let frames_before = lab.frames_arrived()?;
    let lateness_us = lab.as_client(|| send(calls))?;
    let arrived = lab.wait_until_quiet(QUIET)? - frames_before;

    let expected = calls.iter().map(|(call, pace)| u64::from(call.size.listeners) * u64::from(pace.packets)).sum();
    ensure!(arrived <= expected, "{arrived} frames crossed the link, but only {expected} copies were due");
    let mut heard = calls.iter_mut().map(|(call, _)| call.collect()).collect::<anyhow::Result<Vec<_>>>()?;
    // A real listener can also miss a copy that crossed the link.
    let copies_lost = (expected - arrived).max(heard.iter().map(|heard| heard.missed).sum());
    Ok(Outcome { delays_us: heard.swap_remove(0).delays_us, lateness_us, copies_expected: expected, copies_lost })
}

/// Whether the load generator is allowed real-time priority.
pub(super) fn may_have_realtime_priority() -> bool {
    std::thread::spawn(kernel::set_realtime_priority).join().is_ok_and(|outcome| outcome.is_ok())
}

/// Sends all packets of the calls. Returns how late each packet of the first call was sent.
fn send(calls: &mut [(&mut Call, Pace)]) -> anyhow::Result<Vec<f64>> {
    let mut schedule = Vec::new();
    for (index, (_, pace)) in calls.iter().enumerate() {
        schedule.extend((0..pace.packets).map(|packet| (pace.first + pace.interval * packet, index)));
    }
    schedule.sort();
    let mut lateness_us = Vec::with_capacity(schedule.len());

    prepare_for_exact_timing()?;
    let start = Instant::now() + FRAME_TIME;
    for (after, index) in schedule {
        let due = start + after;
        wait_until(due)?;
        if index == 0 {
            lateness_us.push(due.elapsed().as_secs_f64() * 1e6);
        }
        calls[index].0.send()?;
    }
    // Ending this thread takes CPU time too, so it waits until the last fan-out is over.
    std::thread::sleep(2 * FRAME_TIME);
    Ok(lateness_us)
}
