//! The CPU of a copy, a join and a floor request, on a node with few legs and on one with many.
//!
//! The two stand side by side and take turns. The one that waits shows what idle calls cost.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use floorplane_wire::mcpt::MessageType;

use super::{CALL_SIZE, FEW_LEGS, Size};
use crate::copies::{self, QUIET};
use crate::crowd::{Crowd, Sockets};
use crate::lab::Lab;
use crate::node::Node;
use crate::plan::{Member, Shape};
use crate::request::{self, delete_leg, put_leg, put_steady_call};
use crate::statistics::{median_of, ratio, turns};
use crate::target::{Bound, Target};
use crate::{Bench, exchange, interrupt, table};

/// The calls that talk. They are made at even intervals among the silent ones.
const TALKING: Shape = Shape { calls: 10, listeners: CALL_SIZE - 1 };
const WARM_UP: Duration = Duration::from_millis(100);
/// In each turn. They go to one silent call after another, so a large node has none of them in its CPU's cache.
const JOINS: u32 = 900;
const FLOOR_REQUESTS: u32 = 90;
const MOST_GROWTH: f64 = 2.0;
/// Of one CPU. It stands for none: a node has a clock to keep, whatever its calls.
const MOST_IDLE_PERCENT: f64 = 0.1;
const COSTS: [&str; 3] = ["copy", "join", "floor request and release"];

pub(super) fn run(bench: &Bench, Size { legs }: Size) -> anyhow::Result<Vec<Target>> {
    let labs = [Lab::new(bench.cores), Lab::new(bench.cores)];
    let mut sides = [Side::set_up(bench, &labs[0], FEW_LEGS)?, Side::set_up(bench, &labs[1], legs)?];
    for round in 0..bench.rounds {
        for place in turns(round, 2) {
            let (start, before) = (Instant::now(), sides[1 - place].node.process.cpu_time()?);
            let costs_us = sides[place].take_turn(bench.duration / 2)?;
            let waiting = &mut sides[1 - place];
            waiting.idle_cpu += waiting.node.process.cpu_time()?.since(&before)?;
            waiting.idle_for += start.elapsed();
            let legs = sides[place].calls * CALL_SIZE;
            eprintln!("  round {} of {}: {legs} legs: {costs_us:.2?} µs", round + 1, bench.rounds);
            sides[place].costs_us.push(costs_us);
        }
    }

    let (mut targets, mut rows) = (Vec::new(), Vec::new());
    let [few, many] = &sides;
    for (index, name) in COSTS.into_iter().enumerate() {
        let cost = |side: &Side<'_>| format!("{:.2} µs", median_of(&side.costs_us, |costs| costs[index]));
        let growth = ratio(&many.costs_us, &few.costs_us, |costs| costs[index]);
        rows.push([format!("For each {name}"), cost(few), cost(many), format!("{growth:.2}")]);
        let what = format!("Scale: CPU per {name} with {legs} legs, over that with {FEW_LEGS}");
        targets.push(Target::new(what, growth, Bound::AtMost(MOST_GROWTH)));
    }
    let idle = |side: &Side<'_>| format!("{:.3} % in {:.0?}", side.idle_percent(), side.idle_for);
    rows.push(["While idle".into(), idle(few), idle(many), String::new()]);
    let title = format!("Two nodes with calls of {CALL_SIZE}, taking turns: medians of {} rounds", bench.rounds);
    table::print(&title, ["CPU", &format!("{FEW_LEGS} legs"), &format!("{legs} legs"), "Ratio"], rows);
    let what = format!("Scale: % of a CPU that {legs} idle legs take");
    targets.push(Target::new(what, many.idle_percent(), Bound::AtMost(MOST_IDLE_PERCENT)));
    targets.push(Target::none("Scale: copies lost", few.copies_lost + many.copies_lost));
    Ok(targets)
}

#[derive(Debug)]
struct Side<'a> {
    lab: &'a Lab,
    node: Node<'a>,
    crowd: Crowd,
    ingress: Vec<SocketAddr>,
    /// The talking ones have the first numbers.
    calls: u32,
    /// How many silent calls have been picked for a join or a request.
    picked: u64,
    /// Of each round, in the order of [`COSTS`].
    costs_us: Vec<[f64; 3]>,
    copies_lost: u64,
    idle_cpu: Duration,
    idle_for: Duration,
}

impl<'a> Side<'a> {
    fn set_up(bench: &Bench, lab: &'a Lab, legs: u32) -> anyhow::Result<Self> {
        let node = Node::start(lab, &bench.node, &["--max-legs", &(legs + JOINS).to_string()])?;
        let crowd = Crowd::new(lab, TALKING)?;
        let calls = legs / CALL_SIZE;
        let silent = |call| {
            let members = [asker(call)].into_iter().chain(Member::sinks(call, CALL_SIZE).skip(1));
            [put_steady_call(call)].into_iter().chain(members.map(move |member| put_leg(call, member)))
        };
        let mut ingress = Vec::new();
        for call in 0..TALKING.calls {
            node.create((TALKING.calls + call..calls).step_by(TALKING.calls as usize).flat_map(silent))?;
            ingress.push(node.host(&crowd, call)?);
        }
        node.check_holds(calls, legs)?;
        lab.settle(QUIET)?;
        let (idle_cpu, idle_for) = Default::default();
        Ok(Self { lab, node, crowd, ingress, calls, picked: 0, costs_us: vec![], copies_lost: 0, idle_cpu, idle_for })
    }

    fn take_turn(&mut self, duration: Duration) -> anyhow::Result<[f64; 3]> {
        let floor_us = self.floor_requests().context("floor requests")?;
        let join_us = self.joins().context("joins")?;
        // Last, so that the node's wait does not start with the allocator's tidying after the joins.
        self.crowd.talk(self.lab, &self.ingress, WARM_UP)?;
        let copies = copies::measure(self.lab, &mut self.crowd, &mut self.node.process, &self.ingress, duration)?;
        self.copies_lost += copies.copies_lost;
        Ok([copies.cpu_per_copy_us, join_us, floor_us])
    }

    /// By single requests. The members leave again afterwards.
    fn joins(&mut self) -> anyhow::Result<f64> {
        let first = self.calls * CALL_SIZE;
        let joins: Vec<_> = (first..first + JOINS).map(|number| (self.pick(), Member::sink(number))).collect();
        let lane = self.node.lane(joins.iter().map(|&(call, new)| request::alone(&put_leg(call, new))).collect())?;
        let (cost_us, exchanged) = self.cost_us(JOINS, || exchange::run(self.lab, &[lane]))?;
        exchanged.replies.iter().try_for_each(|reply| request::body_of(reply, 201).map(drop))?;
        self.node.carry_out(joins.iter().map(|&(call, new)| delete_leg(call, new)), 204)?;
        Ok(cost_us)
    }

    /// Each is granted and released, so the cost includes Floor Taken and Floor Idle to the whole call.
    fn floor_requests(&mut self) -> anyhow::Result<f64> {
        let mut askers = Vec::new();
        for _ in 0..FLOOR_REQUESTS {
            let call = self.pick();
            // A repeated PUT changes nothing, and tells the leg's ports.
            let server = self.node.join(put_leg(call, asker(call)))?.floor;
            askers.push((call as usize, server, self.lab.as_crowd(|| Sockets::bind(asker(call)))?));
        }
        let ask = || {
            askers.iter().try_for_each(|(call, server, sockets)| {
                interrupt::check()?;
                sockets.take_floor(*call, *server)?;
                sockets.ask(*call, *server, MessageType::Release, MessageType::Idle)
            })
        };
        let frames_before = self.lab.settle(QUIET)?;
        let (cost_us, ()) = self.cost_us(FLOOR_REQUESTS, || self.lab.as_crowd(ask))?;
        let (told, due) = (self.lab.frames_arrived()? - frames_before, u64::from(2 * FLOOR_REQUESTS * CALL_SIZE));
        ensure!(told == due, "{told} floor messages crossed the link, but {due} were due");
        Ok(cost_us)
    }

    /// The node's CPU for each of the `count` things that `work` has it do.
    fn cost_us<T>(&self, count: u32, work: impl FnOnce() -> anyhow::Result<T>) -> anyhow::Result<(f64, T)> {
        let before = self.node.process.cpu_time()?;
        let outcome = work()?;
        self.lab.settle(QUIET)?;
        Ok((self.node.process.cpu_time()?.since(&before)?.as_secs_f64() * 1e6 / f64::from(count), outcome))
    }

    /// A silent call, far from the last. The stride is a prime above their number, so each comes once in a cycle.
    fn pick(&mut self) -> u32 {
        self.picked += 1;
        TALKING.calls + (self.picked * 104_729 % u64::from(self.calls - TALKING.calls)) as u32
    }

    fn idle_percent(&self) -> f64 {
        100.0 * self.idle_cpu.div_duration_f64(self.idle_for)
    }
}

/// The member of a silent call that can be given sockets. The crowd has the addresses before theirs.
fn asker(call: u32) -> Member {
    Member::real(3 * TALKING.calls + call)
}
