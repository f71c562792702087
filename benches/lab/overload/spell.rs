//! One spell on the stage. Everything is sent by a timetable, whatever the node does, and read when it is over.

use floorplane_test_kit::wait::join;
use std::time::{Duration, Instant};

use floorplane_handset::amr::FRAME_TIME;
use floorplane_wire::mcpt::MessageType;

use super::stage::{ASKERS, Asking, EMERGENCY, LISTENERS, Stage};
use crate::lab::Lab;
use crate::timetable::{be_punctual, every, wait_until};

/// A node that has sent nothing for so long has nothing left to send.
const QUIET: Duration = Duration::from_millis(100);
/// How often one member asks. Neither is a multiple of the frame time, so requests meet every phase of the media.
const ASKING_INTERVAL: Duration = Duration::from_micros(101_300);
const BURST_INTERVAL: Duration = Duration::from_micros(331_700);
/// Between a request and its release, or a release and the next request.
const GAP: Duration = Duration::from_millis(50);
/// A talker is silent for so long before its release and after its request, as a real one is. Its speech and
/// its floor messages go to different ports, and could otherwise overtake each other.
const BREATH: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug)]
pub(super) struct Plan {
    /// How many calls of the load talk.
    pub(super) calls: usize,
    /// For how long they talk and the askers ask.
    pub(super) duration: Duration,
    /// For how much longer the emergency call and the witness talk.
    pub(super) aftermath: Duration,
}

#[derive(Debug)]
pub(super) struct Outcome {
    /// Copies a second, once the load had been on for a quarter of its time. Floor messages count as sent.
    pub(super) offered: f64,
    pub(super) sent: f64,
    /// Of each request, in the order of [`Asking::ALL`].
    pub(super) access_us: [Vec<f64>; 3],
    /// Of each packet, one for each frame time from the start.
    pub(super) emergency_us: Vec<f64>,
    pub(super) witness_us: Vec<f64>,
    pub(super) emergency_lost: u64,
}

#[derive(Clone, Copy, Debug)]
enum Action {
    Emergency,
    Witness,
    Talk(usize),
    Floor(usize, MessageType),
    Count,
}

pub(super) fn run(lab: &Lab, stage: &mut Stage, plan: Plan) -> anyhow::Result<Outcome> {
    run_beside(lab, stage, plan, |_| Ok(()))
}

/// `beside` runs meanwhile, and is told the time of the start.
pub(super) fn run_beside(
    lab: &Lab,
    stage: &mut Stage,
    plan: Plan,
    beside: impl FnOnce(Instant) -> anyhow::Result<()> + Send,
) -> anyhow::Result<Outcome> {
    let timetable = timetable(stage, plan);
    lab.settle(QUIET)?;
    let start = Instant::now() + FRAME_TIME;
    let [offered, sent] = std::thread::scope(|scope| {
        let beside = scope.spawn(|| beside(start));
        let rates = lab.as_crowd(|| perform(lab, stage, start, &timetable));
        join(beside).and(rates)
    })?;
    lab.settle(QUIET)?;

    let mut access_us = Asking::ALL.map(|_| Vec::new());
    for (kind, asker) in &mut stage.askers {
        access_us[*kind as usize].extend(asker.collect()?);
    }
    let (emergency, witness_us) = (stage.emergency.collect()?, stage.witness.collect()?.delays_us);
    Ok(Outcome {
        offered,
        sent,
        access_us,
        emergency_us: emergency.delays_us,
        witness_us,
        emergency_lost: emergency.missed,
    })
}

fn timetable(stage: &Stage, Plan { calls, duration, aftermath }: Plan) -> Vec<(Duration, Action)> {
    let mut table = vec![(duration / 4, Action::Count), (duration, Action::Count)];
    table.extend(every(FRAME_TIME, Duration::ZERO, duration + aftermath).map(|time| (time, Action::Witness)));
    table.extend(every(FRAME_TIME, FRAME_TIME / 2, duration + aftermath).map(|time| (time, Action::Emergency)));

    // For each talker who asks, when it releases the floor.
    let mut releases = Vec::new();
    for (index, &(kind, _)) in stage.askers.iter().enumerate() {
        let times = |interval: Duration| {
            // Evenly spread, and each kind between the others.
            let step = (index % ASKERS * Asking::ALL.len() + kind as usize) as u32;
            every(interval, interval * step / stage.askers.len() as u32, duration - GAP)
        };
        let [request, release] = [MessageType::Request, MessageType::Release].map(|sent| Action::Floor(index, sent));
        match kind {
            Asking::InQuietCall => {
                table.extend(times(ASKING_INTERVAL).flat_map(|at| [(at, request), (at + GAP, release)]))
            }
            Asking::OverTalker => table.extend(times(ASKING_INTERVAL).map(|at| (at, request))),
            Asking::AfterBurst => {
                table.extend(times(BURST_INTERVAL).flat_map(|at| [(at, release), (at + GAP, request)]));
                releases.push(times(BURST_INTERVAL).collect::<Vec<_>>());
            }
        }
    }
    for talker in 0..calls {
        let is_silent = |time: Duration| {
            releases.get(talker).is_some_and(|own| own.iter().any(|&at| time + BREATH > at && time < at + GAP + BREATH))
        };
        let times = every(FRAME_TIME, FRAME_TIME * talker as u32 / calls as u32, duration);
        table.extend(times.filter(|&time| !is_silent(time)).map(|time| (time, Action::Talk(talker))));
    }
    table.sort_by_key(|&(time, _)| time);
    table
}

/// Returns the copies a second that were offered and that were sent, between the two counts. Both are by the
/// clock, so a generator that falls behind is seen to offer less.
fn perform(lab: &Lab, stage: &mut Stage, start: Instant, timetable: &[(Duration, Action)]) -> anyhow::Result<[f64; 2]> {
    be_punctual()?;
    let (mut offered, mut counts) = (0, Vec::new());
    for &(time, action) in timetable {
        wait_until(start + time)?;
        offered += u64::from(match action {
            Action::Emergency => stage.emergency.send().map(|()| EMERGENCY.listeners)?,
            Action::Witness => stage.witness.send().map(|()| LISTENERS)?,
            Action::Talk(talker) => stage.talkers[talker].send().map(|()| LISTENERS)?,
            Action::Floor(asker, message_type) => stage.askers[asker].1.send(message_type).map(|()| 0)?,
            Action::Count => {
                counts.push(([offered, lab.frames_arrived()?], Instant::now()));
                0
            }
        });
    }
    let [(first, from), (last, until)] = counts[..] else { unreachable!("a timetable has two counts") };
    Ok([0, 1].map(|which| (last[which] - first[which]) as f64 / (until - from).as_secs_f64()))
}
