//! One spell, with abuse or without. Members keep to a timetable, and the abuse has what they leave of their core.

use floorplane_test_kit::wait::join;
use std::time::{Duration, Instant};

use floorplane_handset::amr::FRAME_TIME;
use floorplane_wire::mcpt::MessageType;

use super::stage::{Abuse, CALLS, Stage};
use crate::asker::Asker;
use crate::call::Call;
use crate::interrupt;
use crate::lab::Lab;
use crate::timetable::{be_punctual, every, wait_until};

/// A node that has sent nothing for so long has nothing left to send.
const QUIET: Duration = Duration::from_millis(100);
/// How often one member asks. It is no multiple of the frame time, so requests meet every phase of the media.
const ASKING_INTERVAL: Duration = Duration::from_micros(201_300);
/// Between a request and its release.
const HOLD: Duration = Duration::from_millis(50);
/// The abuse starts so long before the members do, so that they meet the queues that it has filled.
const HEAD_START: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub(super) struct Outcome {
    /// Packets a second: from the members, from the node, of junk, and of the pest's requests.
    pub(super) received: f64,
    pub(super) copies: f64,
    pub(super) junk: f64,
    pub(super) pestering: f64,
    pub(super) access_us: Vec<f64>,
    /// From each packet of speech to its last copy.
    pub(super) delays_us: Vec<f64>,
    /// Copies that a real listener did not get.
    pub(super) lost: u64,
}

#[derive(Clone, Copy, Debug)]
enum Action {
    Talk,
    Floor(MessageType),
}

/// There is abuse if there is a rate for its junk.
pub(super) fn run(
    lab: &Lab,
    stage: &mut Stage,
    duration: Duration,
    junk_per_second: Option<f64>,
) -> anyhow::Result<Outcome> {
    let (Stage { calls, askers, abuse }, timetable) = (stage, timetable(duration));
    let frames_before = lab.settle(QUIET)?;
    let start = Instant::now() + HEAD_START;
    let [junk, pestering] = lab.as_crowd(|| {
        std::thread::scope(|scope| {
            let members = scope.spawn(|| perform(calls, askers, start, &timetable));
            let rates = junk_per_second.map_or(Ok([0.0; 2]), |rate| flood(abuse, rate, start + duration));
            join(members).and(rates)
        })
    })?;
    let frames = lab.settle(QUIET)? - frames_before;

    let [received, copies] = [timetable.len() as f64, frames as f64].map(|count| count / duration.as_secs_f64());
    let mut outcome = Outcome { received, copies, junk, pestering, ..Outcome::default() };
    for (call, asker) in calls.iter_mut().zip(askers) {
        let heard = call.collect()?;
        outcome.lost += heard.missed;
        outcome.delays_us.extend(heard.delays_us);
        outcome.access_us.extend(asker.collect()?);
    }
    abuse.pest.discard();
    Ok(outcome)
}

/// When, and in which call. The calls are evenly spread.
fn timetable(duration: Duration) -> Vec<(Duration, usize, Action)> {
    let mut table = Vec::new();
    for call in 0..CALLS {
        let spread = |interval: Duration, end| every(interval, interval * call / CALLS, end);
        let [request, release] = [MessageType::Request, MessageType::Release].map(Action::Floor);
        let asking = spread(ASKING_INTERVAL, duration - HOLD).flat_map(|at| [(at, request), (at + HOLD, release)]);
        let talking = spread(FRAME_TIME, duration).map(|at| (at, Action::Talk));
        table.extend(asking.chain(talking).map(|(at, action)| (at, call as usize, action)));
    }
    table.sort_by_key(|&(time, ..)| time);
    table
}

fn perform(
    calls: &mut [Call],
    askers: &mut [Asker],
    start: Instant,
    timetable: &[(Duration, usize, Action)],
) -> anyhow::Result<()> {
    be_punctual()?;
    for &(time, call, action) in timetable {
        wait_until(start + time)?;
        match action {
            Action::Talk => calls[call].send()?,
            Action::Floor(message_type) => askers[call].send(message_type)?,
        }
    }
    Ok(())
}

/// The pest asks whenever no junk is due, and once for each train in any case. Returns the rates of both.
fn flood(Abuse { garbage, pest }: &mut Abuse, junk_per_second: f64, end: Instant) -> anyhow::Result<[f64; 2]> {
    let (start, mut junk, mut requests) = (Instant::now(), 0, 0);
    while Instant::now() < end {
        interrupt::check()?;
        if (junk as f64) < junk_per_second * start.elapsed().as_secs_f64() {
            junk += garbage.send()?;
        }
        pest.send(MessageType::Request)?;
        requests += 1;
    }
    Ok([junk, requests].map(|count| count as f64 / start.elapsed().as_secs_f64()))
}
