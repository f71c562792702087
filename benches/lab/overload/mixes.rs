//! Offers one worker mixes of floor messages, speech and joins, each at least ten times what it can serve.

use floorplane_test_kit::wait::join;
use std::time::{Duration, Instant};

use serde_json::json;

use super::fixture::Fixture;
use super::flood::{Flood, RequestRate};
use super::interval::{self, Plan};
use super::probes::{Probes, Times, use_api};
use super::{MAX_SLOWDOWN, calls_for};
use crate::lab::Lab;
use crate::node::Node;
use crate::request::put_group;
use crate::statistics::{missing, percentile_of};
use crate::target::{Bound, Target};
use crate::timetable::wait_until;
use crate::{Bench, table};

/// How much speech is offered, as a multiple of the highest rate that the worker has been seen to send.
const SPEECH_OVERLOAD: f64 = 10.0;
/// A time below this always meets its target, however short the same time is without load.
const ALWAYS_ENOUGH_US: f64 = 10_000.0;
/// The number and the size of the call that is repeatedly created and deleted to produce joins.
const JOINED: [u32; 2] = [3000, 1000];

/// Which flood a mix uses. The values are indices into the array of floods in [`run`].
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
    request_rate: RequestRate,
    has_speech: bool,
    has_joins: bool,
}

const fn floor(name: &'static str, calls: Calls, request_rate: RequestRate) -> Mix {
    Mix { name, calls, request_rate, has_speech: false, has_joins: false }
}

const NO_REQUESTS: RequestRate = RequestRate::AtOnce(0);
const MAX_RATE: RequestRate = RequestRate::PerSecond(f64::MAX);
/// The first mix has no load, and is the baseline for the others.
const MIXES: [Mix; 11] = [
    floor("Unloaded", Calls::OneOf5000, NO_REQUESTS),
    floor("One member of 5,000 presses 240 times", Calls::OneOf5000, RequestRate::AtOnce(480)),
    floor("A call of 5,000 presses slowly", Calls::OneOf5000, RequestRate::PerSecond(3_000.0)),
    floor("10 calls of 500 press", Calls::TenOf500, MAX_RATE),
    floor("1,000 calls of 5 press", Calls::ThousandOf5, MAX_RATE),
    floor("10 emergency calls of 500 press", Calls::Emergency, MAX_RATE),
    floor("10 multi-talker calls of 500 press", Calls::MultiTalker, MAX_RATE),
    floor("4 emergency calls of 200 press over talkers", Calls::TalkingEmergency, RequestRate::OverTalkers),
    Mix { has_speech: true, ..floor("Speech", Calls::TenOf500, NO_REQUESTS) },
    Mix { has_joins: true, ..floor("Joins", Calls::TenOf500, NO_REQUESTS) },
    Mix {
        has_speech: true,
        has_joins: true,
        ..floor("Speech, joins and floor messages", Calls::TenOf500, RequestRate::PerSecond(80_000.0))
    },
];

/// The totals of all rounds of one mix.
#[derive(Debug, Default)]
struct Totals {
    times: Times,
    emergency_lost: u64,
    messages: u64,
    joins: u64,
    /// This and the next field are sums of each round's copies per second.
    offered: f64,
    sent: f64,
}

pub(super) fn run(
    bench: &Bench,
    lab: &Lab,
    node: &mut Node<'_>,
    fixture: &mut Fixture,
    capacity: f64,
) -> anyhow::Result<Vec<Target>> {
    let talking = calls_for(SPEECH_OVERLOAD * capacity);
    let duration = bench.duration;
    fixture.grow(lab, node, talking)?;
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
            let plan =
                Plan { calls: if mix.has_speech { talking } else { 0 }, duration, trailing_time: Duration::ZERO };
            let flood = &mut floods[mix.calls as usize];
            let beside = |start| load_and_probe(lab, node, (mix, flood), &mut probes, (start, duration), totals);
            let outcome = interval::run_beside(lab, fixture, plan, beside)?;
            probes.collect(&mut flood.emergency_member, &mut totals.times)?;
            totals.emergency_lost += outcome.emergency_lost;
            totals.offered += outcome.offered;
            totals.sent += outcome.sent;
            node.process.check_running()?;
        }
    }
    Ok(check_targets(&totals, bench.rounds, duration))
}

fn load_and_probe(
    lab: &Lab,
    node: &Node<'_>,
    (mix, flood): (&Mix, &mut Flood),
    probes: &mut Probes,
    (start, duration): (Instant, Duration),
    totals: &mut Totals,
) -> anyhow::Result<()> {
    let Flood { members, emergency_member } = flood;
    std::thread::scope(|scope| {
        let asking = scope.spawn(|| lab.as_client(|| probes.ask(emergency_member, start, duration)));
        let api = scope.spawn(|| lab.as_controller(|| use_api(start, duration)));
        let joins = scope.spawn(|| if mix.has_joins { join_and_leave(node, start + duration) } else { Ok(0) });
        wait_until(start)?;
        let [messages, copies] = lab.as_client(|| members.send_requests(mix.request_rate, start + duration))?;
        join(asking)?;
        totals.times.api.extend(join(api)?);
        totals.joins += join(joins)?;
        totals.messages += messages;
        totals.offered += copies as f64 / duration.as_secs_f64();
        Ok(())
    })
}

/// Repeatedly fills a call by batches and deletes it, as fast as the node answers. Returns how many legs have joined.
fn join_and_leave(node: &Node<'_>, end: Instant) -> anyhow::Result<u64> {
    let [call, size] = JOINED;
    let mut joins = 0;
    while Instant::now() < end {
        node.create(put_group(call, size))?;
        node.carry_out([json!({"method": "DELETE", "path": format!("/v1/calls/group-{call}")})], 204)?;
        joins += u64::from(size);
    }
    Ok(joins)
}

fn check_targets(totals: &[Totals], rounds: u32, duration: Duration) -> Vec<Target> {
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
        let allowed = (MAX_SLOWDOWN * p99s(&totals[0])[index]).max(ALWAYS_ENOUGH_US);
        let worst = totals.iter().map(|mix| p99s(mix)[index]).fold(0.0, f64::max);
        let what = format!("Mixes: the worst p99 of {name}, relative to ten times its unloaded value or 10 ms");
        targets.push(Target::new(what, worst / allowed, Bound::AtMost(1.0)));
    }
    targets
}
