//! Mixes of floor messages, speech and joins, of at least ten times what the worker can serve.

use floorplane_test_kit::wait::join;
use std::time::{Duration, Instant};

use serde_json::json;

use super::flood::{Flood, Pressing};
use super::probes::{Probes, Times, use_api};
use super::spell::{self, Plan};
use super::stage::Stage;
use super::{MOST_SLOWDOWN, calls_for};
use crate::lab::Lab;
use crate::node::Node;
use crate::request::put_group;
use crate::statistics::{missing, percentile_of};
use crate::target::{Bound, Target};
use crate::timetable::wait_until;
use crate::{Bench, table};

/// The speech that is offered, over the most that the worker has been seen to send.
const SPEECH_OVERLOAD: f64 = 10.0;
/// A time within this meets its target, however short it is without the load.
const ALWAYS_ENOUGH_US: f64 = 10_000.0;
/// The call that is made and ended again and again, and its size.
const JOINED: [u32; 2] = [3000, 1000];

/// An index into the floods.
#[derive(Clone, Copy, Debug)]
enum Calls {
    OneOf5000,
    TenOf500,
    ThousandOf5,
    Emergency,
    MultiTalker,
    TalkingEmergency,
}

#[derive(Clone, Copy, Debug)]
struct Mix {
    name: &'static str,
    calls: Calls,
    pressing: Pressing,
    has_speech: bool,
    has_joins: bool,
}

const fn floor(name: &'static str, calls: Calls, pressing: Pressing) -> Mix {
    Mix { name, calls, pressing, has_speech: false, has_joins: false }
}

const NOBODY: Pressing = Pressing::AtOnce(0);
const FLAT_OUT: Pressing = Pressing::PerSecond(f64::MAX);
/// The first is what the others are compared with.
const MIXES: [Mix; 11] = [
    floor("Unloaded", Calls::OneOf5000, NOBODY),
    floor("One of 5,000 presses 240 times", Calls::OneOf5000, Pressing::AtOnce(480)),
    floor("A call of 5,000 presses slowly", Calls::OneOf5000, Pressing::PerSecond(3_000.0)),
    floor("10 calls of 500 press", Calls::TenOf500, FLAT_OUT),
    floor("1,000 calls of 5 press", Calls::ThousandOf5, FLAT_OUT),
    floor("10 emergency calls of 500 press", Calls::Emergency, FLAT_OUT),
    floor("10 multi-talker calls of 500 press", Calls::MultiTalker, FLAT_OUT),
    floor("4 emergency calls of 200 press over talkers", Calls::TalkingEmergency, Pressing::OverTalkers),
    Mix { has_speech: true, ..floor("Speech", Calls::TenOf500, NOBODY) },
    Mix { has_joins: true, ..floor("Joins", Calls::TenOf500, NOBODY) },
    Mix { has_speech: true, has_joins: true, ..floor("All three", Calls::TenOf500, Pressing::PerSecond(80_000.0)) },
];

/// Over all rounds of one mix.
#[derive(Debug, Default)]
struct Totals {
    times: Times,
    emergency_lost: u64,
    messages: u64,
    joins: u64,
    /// Each round adds its copies a second.
    offered: f64,
    sent: f64,
}

pub(super) fn run(
    bench: &Bench,
    lab: &Lab,
    node: &mut Node<'_>,
    stage: &mut Stage,
    capacity: f64,
) -> anyhow::Result<Vec<Target>> {
    let (talking, duration) = (calls_for(SPEECH_OVERLOAD * capacity), bench.duration);
    stage.grow(lab, node, talking)?;
    let mut probes = Probes::set_up(lab, node)?;
    let mut floods = [
        Flood::set_up(lab, node, 6000, [1, 5000], json!({}))?,
        Flood::set_up(lab, node, 7000, [10, 500], json!({}))?,
        Flood::set_up(lab, node, 8000, [1000, 5], json!({}))?,
        Flood::set_up(lab, node, 9000, [10, 500], json!({"urgency": "emergency"}))?,
        Flood::set_up(lab, node, 10_000, [10, 500], json!({"floor": {"mode": "multi_talker"}}))?,
        Flood::set_up(
            lab,
            node,
            11_000,
            [4, 200],
            json!({"urgency": "emergency", "floor": {"mode": "multi_talker", "max_talkers": 8}}),
        )?,
    ];
    let mut totals = MIXES.map(|_| Totals::default());
    for round in 1..=bench.rounds {
        eprintln!("  round {round} of {} with {} mixes", bench.rounds, MIXES.len());
        for (mix, totals) in MIXES.iter().zip(&mut totals) {
            let plan = Plan { calls: if mix.has_speech { talking } else { 0 }, duration, aftermath: Duration::ZERO };
            let flood = &mut floods[mix.calls as usize];
            let beside = |start| load_and_probe(lab, node, (mix, flood), &mut probes, (start, duration), totals);
            let outcome = spell::run_beside(lab, stage, plan, beside)?;
            probes.collect(&mut flood.chief, &mut totals.times)?;
            totals.emergency_lost += outcome.emergency_lost;
            totals.offered += outcome.offered;
            totals.sent += outcome.sent;
            node.process.check_running()?;
        }
    }
    Ok(judge(&totals, bench.rounds, duration))
}

fn load_and_probe(
    lab: &Lab,
    node: &Node<'_>,
    (mix, flood): (&Mix, &mut Flood),
    probes: &mut Probes,
    (start, duration): (Instant, Duration),
    totals: &mut Totals,
) -> anyhow::Result<()> {
    let Flood { members, chief } = flood;
    std::thread::scope(|scope| {
        let asking = scope.spawn(|| lab.as_crowd(|| probes.ask(chief, start, duration)));
        let api = scope.spawn(|| lab.as_controller(|| use_api(start, duration)));
        let joins = scope.spawn(|| if mix.has_joins { join_and_leave(node, start + duration) } else { Ok(0) });
        wait_until(start)?;
        let [messages, copies] = lab.as_crowd(|| members.press(mix.pressing, start + duration))?;
        join(asking)?;
        totals.times.api.extend(join(api)?);
        totals.joins += join(joins)?;
        totals.messages += messages;
        totals.offered += copies as f64 / duration.as_secs_f64();
        Ok(())
    })
}

/// Fills a call by batches and ends it, as fast as the node answers. Returns how many legs have joined.
fn join_and_leave(node: &Node<'_>, end: Instant) -> anyhow::Result<u64> {
    let ([call, size], mut joins) = (JOINED, 0);
    while Instant::now() < end {
        node.create(put_group(call, size))?;
        node.carry_out([json!({"method": "DELETE", "path": format!("/v1/calls/group-{call}")})], 204)?;
        joins += u64::from(size);
    }
    Ok(joins)
}

fn judge(totals: &[Totals], rounds: u32, duration: Duration) -> Vec<Target> {
    const TIMED: [&str; 4] =
        ["emergency access", "emergency access in the flooded call", "a timer's lateness", "an API request"];
    let times = |totals: &'_ Totals| -> [Vec<f64>; 4] {
        let Times { in_emergency_call, in_flooded_call, timer_lateness, api } = &totals.times;
        [in_emergency_call, in_flooded_call, timer_lateness, api].map(Vec::clone)
    };
    let p99s = |totals: &Totals| times(totals).map(|times| percentile_of(&times, 99));
    let seconds = f64::from(rounds) * duration.as_secs_f64();
    let rows = MIXES.iter().zip(totals).map(|(mix, totals)| {
        let [access, in_flooded, timer, api] = p99s(totals).map(|p99| format!("{:.2}", p99 / 1000.0));
        let [messages, joins] = [totals.messages, totals.joins].map(|count| format!("{:.0}", count as f64 / seconds));
        let overload = format!("{:.1}", totals.offered / totals.sent);
        [mix.name.into(), messages, joins, overload, totals.emergency_lost.to_string(), access, in_flooded, timer, api]
    });
    table::print(
        &format!("One worker under each mix, for {rounds} × {duration:?}. Times are p99, in ms"),
        ["Mix", "Messages/s", "Joins/s", "Offered/sent", "Lost", "Access", "In flooded call", "Timer", "API"],
        rows,
    );

    let unanswered = totals.iter().flat_map(times).map(|times| missing(&times)).sum();
    let mut targets = vec![
        Target::none("Mixes: copies lost in the emergency call", totals.iter().map(|mix| mix.emergency_lost).sum()),
        Target::none("Mixes: emergency requests and timers without an answer", unanswered),
    ];
    for (index, name) in TIMED.into_iter().enumerate() {
        let allowed = (MOST_SLOWDOWN * p99s(&totals[0])[index]).max(ALWAYS_ENOUGH_US);
        let worst = totals.iter().map(|mix| p99s(mix)[index]).fold(0.0, f64::max);
        let what = format!("Mixes: the worst p99 of {name}, over ten times its unloaded value or 10 ms");
        targets.push(Target::new(what, worst / allowed, Bound::AtMost(1.0)));
    }
    targets
}
