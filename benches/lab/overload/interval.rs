//! Runs one interval of the overload. All packets are sent by a timetable, whatever the node does, and the sockets are
//! read afterwards.

use floorplane_test_kit::wait::join;
use std::time::{Duration, Instant};

use floorplane_handset::amr::FRAME_TIME;
use floorplane_wire::mcpt::MessageType;

use super::fixture::{EMERGENCY, Fixture, LISTENERS, REQUESTERS, RequestKind};
use crate::lab::Lab;
use crate::timetable::{every, prepare_for_exact_timing, wait_until};

/// If the node has sent nothing for this long, it has nothing left to send.
const QUIET: Duration = Duration::from_millis(100);
/// This constant and the next are the times between one member's requests. Neither is a multiple of the frame time, so
/// the requests arrive at every phase of the media.
const REQUEST_INTERVAL: Duration = Duration::from_micros(101_300);
const BURST_INTERVAL: Duration = Duration::from_micros(331_700);
/// The time between a request and its release, or between a release and the next request.
const GAP: Duration = Duration::from_millis(50);
/// A talker is silent for this long before its release and after its request, as a real one is. Its speech and its
/// floor messages go to different ports, and could otherwise overtake each other.
const SILENCE_MARGIN: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug)]
pub(super) struct Plan {
    /// How many of the load's calls talk.
    pub(super) calls: usize,
    /// How long those calls talk, and the requesters send requests.
    pub(super) duration: Duration,
    /// How much longer the emergency call and the reference call talk.
    pub(super) trailing_time: Duration,
}

#[derive(Debug)]
pub(super) struct Outcome {
    /// This and the next field are copies per second, measured over the last three quarters of the load. Floor messages
    /// count as sent copies.
    pub(super) offered: f64,
    pub(super) sent: f64,
    /// The time to the answer of each request, grouped in the order of [`RequestKind::ALL`].
    pub(super) access_us: [Vec<f64>; 3],
    /// This and the next field hold the delay of each packet. There is one packet for each frame time from the start.
    pub(super) emergency_us: Vec<f64>,
    pub(super) reference_us: Vec<f64>,
    pub(super) emergency_lost: u64,
}

#[derive(Clone, Copy, Debug)]
enum Action {
    Emergency,
    Reference,
    Talk(usize),
    Floor(usize, MessageType),
    Count,
}

pub(super) fn run(lab: &Lab, fixture: &mut Fixture, plan: Plan) -> anyhow::Result<Outcome> {
    run_beside(lab, fixture, plan, |_| Ok(()))
}

/// Like [`run`], and runs `beside` on another thread meanwhile. `beside` is given the time at which the interval
/// starts.
pub(super) fn run_beside(
    lab: &Lab,
    fixture: &mut Fixture,
    plan: Plan,
    beside: impl FnOnce(Instant) -> anyhow::Result<()> + Send,
) -> anyhow::Result<Outcome> {
    let timetable = timetable(fixture, plan);
    lab.wait_until_quiet(QUIET)?;
    let start = Instant::now() + FRAME_TIME;
    let [offered, sent] = std::thread::scope(|scope| {
        let beside = scope.spawn(|| beside(start));
        let rates = lab.as_client(|| perform(lab, fixture, start, &timetable));
        join(beside).and(rates)
    })?;
    lab.wait_until_quiet(QUIET)?;

    let mut access_us = RequestKind::ALL.map(|_| Vec::new());
    for (kind, requester) in &mut fixture.requesters {
        access_us[*kind as usize].extend(requester.collect()?);
    }
    let emergency = fixture.emergency.collect()?;
    let reference_us = fixture.reference.collect()?.delays_us;
    Ok(Outcome {
        offered,
        sent,
        access_us,
        emergency_us: emergency.delays_us,
        reference_us,
        emergency_lost: emergency.missed,
    })
}

fn timetable(fixture: &Fixture, Plan { calls, duration, trailing_time }: Plan) -> Vec<(Duration, Action)> {
    let mut table = vec![(duration / 4, Action::Count), (duration, Action::Count)];
    table.extend(every(FRAME_TIME, Duration::ZERO, duration + trailing_time).map(|time| (time, Action::Reference)));
    table.extend(every(FRAME_TIME, FRAME_TIME / 2, duration + trailing_time).map(|time| (time, Action::Emergency)));

    // This collects the times at which each requesting talker releases the floor.
    let mut releases = Vec::new();
    for (index, &(kind, _)) in fixture.requesters.iter().enumerate() {
        let times = |interval: Duration| {
            // The requests are evenly spread over the interval, with the three kinds alternating.
            let step = (index % REQUESTERS * RequestKind::ALL.len() + kind as usize) as u32;
            every(interval, interval * step / fixture.requesters.len() as u32, duration - GAP)
        };
        let [request, release] = [MessageType::Request, MessageType::Release].map(|sent| Action::Floor(index, sent));
        match kind {
            RequestKind::InQuietCall => {
                table.extend(times(REQUEST_INTERVAL).flat_map(|at| [(at, request), (at + GAP, release)]))
            }
            RequestKind::OverTalker => table.extend(times(REQUEST_INTERVAL).map(|at| (at, request))),
            RequestKind::AfterBurst => {
                table.extend(times(BURST_INTERVAL).flat_map(|at| [(at, release), (at + GAP, request)]));
                releases.push(times(BURST_INTERVAL).collect::<Vec<_>>());
            }
        }
    }
    for talker in 0..calls {
        let is_silent = |time: Duration| {
            releases
                .get(talker)
                .is_some_and(|own| own.iter().any(|&at| time + SILENCE_MARGIN > at && time < at + GAP + SILENCE_MARGIN))
        };
        let times = every(FRAME_TIME, FRAME_TIME * talker as u32 / calls as u32, duration);
        table.extend(times.filter(|&time| !is_silent(time)).map(|time| (time, Action::Talk(talker))));
    }
    table.sort_by_key(|&(time, _)| time);
    table
}

/// Carries out the timetable. Returns the copies per second that were offered and that were sent between its two
/// counts. Both rates use the measured time, so a load generator that falls behind is reported as offering less.
fn perform(
    lab: &Lab,
    fixture: &mut Fixture,
    start: Instant,
    timetable: &[(Duration, Action)],
) -> anyhow::Result<[f64; 2]> {
    prepare_for_exact_timing()?;
    let mut offered = 0;
    let mut counts = Vec::new();
    for &(time, action) in timetable {
        wait_until(start + time)?;
        offered += u64::from(match action {
            Action::Emergency => fixture.emergency.send().map(|()| EMERGENCY.listeners)?,
            Action::Reference => fixture.reference.send().map(|()| LISTENERS)?,
            Action::Talk(talker) => fixture.talkers[talker].send().map(|()| LISTENERS)?,
            Action::Floor(requester, message_type) => fixture.requesters[requester].1.send(message_type).map(|()| 0)?,
            Action::Count => {
                counts.push(([offered, lab.frames_arrived()?], Instant::now()));
                0
            }
        });
    }
    let [(first, from), (last, until)] = counts[..] else { unreachable!("a timetable has two counts") };
    Ok([0, 1].map(|which| (last[which] - first[which]) as f64 / (until - from).as_secs_f64()))
}
