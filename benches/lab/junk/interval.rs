//! Runs one interval, with or without the flood. The members send by a timetable, and the flood uses the rest of their
//! core.

use floorplane_test_kit::wait::join;
use std::time::{Duration, Instant};

use floorplane_handset::amr::FRAME_TIME;
use floorplane_wire::mcpt::MessageType;

use super::fixture::{CALLS, Fixture, Flood};
use crate::call::Call;
use crate::interrupt;
use crate::lab::Lab;
use crate::requester::Requester;
use crate::timetable::{every, prepare_for_exact_timing, wait_until};

/// If the node has sent nothing for this long, it has nothing left to send.
const QUIET: Duration = Duration::from_millis(100);
/// The time between one member's requests. It is not a multiple of the frame time, so the requests arrive at every
/// phase of the media.
const REQUEST_INTERVAL: Duration = Duration::from_micros(201_300);
/// The time between a request and its release.
const HOLD: Duration = Duration::from_millis(50);
/// The flood starts this long before the members do, so that the node's queues are already full when they send.
const FLOOD_LEAD_TIME: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub(super) struct Outcome {
    /// This and the next three fields are packets per second: from the members, from the node, of junk, and of the
    /// flooding member's requests.
    pub(super) received: f64,
    pub(super) copies: f64,
    pub(super) junk: f64,
    pub(super) flooder_requests: f64,
    pub(super) access_us: Vec<f64>,
    /// The time from the send of each speech packet to its last copy.
    pub(super) delays_us: Vec<f64>,
    /// Copies that a real listener did not get.
    pub(super) lost: u64,
}

#[derive(Clone, Copy, Debug)]
enum Action {
    Talk,
    Floor(MessageType),
}

/// Runs one interval. If `junk_per_second` is `None`, there is no flood.
pub(super) fn run(
    lab: &Lab,
    fixture: &mut Fixture,
    duration: Duration,
    junk_per_second: Option<f64>,
) -> anyhow::Result<Outcome> {
    let Fixture { calls, requesters, flood } = fixture;
    let timetable = timetable(duration);
    let frames_before = lab.wait_until_quiet(QUIET)?;
    let start = Instant::now() + FLOOD_LEAD_TIME;
    let [junk, flooder_requests] = lab.as_client(|| {
        std::thread::scope(|scope| {
            let members = scope.spawn(|| perform(calls, requesters, start, &timetable));
            let rates = junk_per_second.map_or(Ok([0.0; 2]), |rate| send_flood(flood, rate, start + duration));
            join(members).and(rates)
        })
    })?;
    let frames = lab.wait_until_quiet(QUIET)? - frames_before;

    let [received, copies] = [timetable.len() as f64, frames as f64].map(|count| count / duration.as_secs_f64());
    let mut outcome = Outcome { received, copies, junk, flooder_requests, ..Outcome::default() };
    for (call, requester) in calls.iter_mut().zip(requesters) {
        let heard = call.collect()?;
        outcome.lost += heard.missed;
        outcome.delays_us.extend(heard.delays_us);
        outcome.access_us.extend(requester.collect()?);
    }
    flood.flooder.discard();
    Ok(outcome)
}

/// Lists each action with its time and its call. The calls' actions are evenly spread over time.
fn timetable(duration: Duration) -> Vec<(Duration, usize, Action)> {
    let mut table = Vec::new();
    for call in 0..CALLS {
        let spread = |interval: Duration, end| every(interval, interval * call / CALLS, end);
        let [request, release] = [MessageType::Request, MessageType::Release].map(Action::Floor);
        let asking = spread(REQUEST_INTERVAL, duration - HOLD).flat_map(|at| [(at, request), (at + HOLD, release)]);
        let talking = spread(FRAME_TIME, duration).map(|at| (at, Action::Talk));
        table.extend(asking.chain(talking).map(|(at, action)| (at, call as usize, action)));
    }
    table.sort_by_key(|&(time, ..)| time);
    table
}

fn perform(
    calls: &mut [Call],
    requesters: &mut [Requester],
    start: Instant,
    timetable: &[(Duration, usize, Action)],
) -> anyhow::Result<()> {
    prepare_for_exact_timing()?;
    for &(time, call, action) in timetable {
        wait_until(start + time)?;
        match action {
            Action::Talk => calls[call].send()?,
            Action::Floor(message_type) => requesters[call].send(message_type)?,
        }
    }
    Ok(())
}

/// Sends junk at the given rate until `end`. The flooding member sends a request after each batch of junk, and whenever
/// no junk is due. Returns the rates of junk and of those requests.
fn send_flood(Flood { garbage, flooder }: &mut Flood, junk_per_second: f64, end: Instant) -> anyhow::Result<[f64; 2]> {
    let start = Instant::now();
    let mut junk = 0;
    let mut requests = 0;
    while Instant::now() < end {
        interrupt::check()?;
        if (junk as f64) < junk_per_second * start.elapsed().as_secs_f64() {
            junk += garbage.send()?;
        }
        flooder.send(MessageType::Request)?;
        requests += 1;
    }
    Ok([junk, requests].map(|count| count as f64 / start.elapsed().as_secs_f64()))
}
