//! Compares the CPU time of a copy, a join and a floor request on a node with few legs and on one with many.
//!
//! Both nodes run at the same time, and are measured alternately. The one that is waiting shows what idle calls cost.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use floorplane_wire::mcpt::MessageType;

use super::{CALL_SIZE, FEW_LEGS, Size};
use crate::clients::{Clients, Sockets};
use crate::copies::{self, QUIET};
use crate::lab::Lab;
use crate::node::Node;
use crate::plan::{Member, Shape};
use crate::request::{self, delete_leg, put_leg, put_steady_call};
use crate::statistics::{median_of, ratio, round_order};
use crate::target::{Bound, Target};
use crate::{Bench, exchange, interrupt, table};

/// The calls that talk. They are created at even intervals among the silent ones.
const TALKING: Shape = Shape { calls: 10, listeners: CALL_SIZE - 1 };
const WARM_UP: Duration = Duration::from_millis(100);
/// The joins in each round. Each goes to another silent call, so a large node does not have that call in its CPU's
/// cache.
const JOINS: u32 = 900;
const FLOOR_REQUESTS: u32 = 90;
const MAX_GROWTH: f64 = 2.0;
/// The most that idle calls may use, in percent of one CPU. It is not zero, because a node without any calls wakes up
/// now and then too.
const MAX_IDLE_PERCENT: f64 = 0.1;
const COSTS: [&str; 3] = ["copy", "join", "floor request and release"];

pub(super) fn run(bench: &Bench, Size { legs }: Size) -> anyhow::Result<Vec<Target>> {
    let labs = [Lab::new(bench.cores), Lab::new(bench.cores)];
    let mut sides = [Side::set_up(bench, &labs[0], FEW_LEGS)?, Side::set_up(bench, &labs[1], legs)?];
    for round in 0..bench.rounds {
        for index in round_order(round, 2) {
            let start = Instant::now();
            let before = sides[1 - index].node.process.cpu_time()?;
            let costs_us = sides[index].measure_round(bench.duration / 2)?;
            let waiting = &mut sides[1 - index];
            waiting.idle_cpu += waiting.node.process.cpu_time()?.since(&before)?;
            waiting.idle_for += start.elapsed();
            let legs = sides[index].calls * CALL_SIZE;
            eprintln!("  round {} of {}: {legs} legs: {costs_us:.2?} µs", round + 1, bench.rounds);
            sides[index].costs_us.push(costs_us);
        }
    }

    let mut targets = Vec::new();
    let mut rows = Vec::new();
    let [few, many] = &sides;
    for (index, name) in COSTS.into_iter().enumerate() {
        let cost = |side: &Side<'_>| format!("{:.2} µs", median_of(&side.costs_us, |costs| costs[index]));
        let growth = ratio(&many.costs_us, &few.costs_us, |costs| costs[index]);
        rows.push([format!("For each {name}"), cost(few), cost(many), format!("{growth:.2}")]);
        let what = format!("Scale: CPU per {name} with {legs} legs, relative to that with {FEW_LEGS}");
        targets.push(Target::new(what, growth, Bound::AtMost(MAX_GROWTH)));
    }
    let idle = |side: &Side<'_>| format!("{:.3} % in {:.0?}", side.idle_percent(), side.idle_for);
    rows.push(["While idle".into(), idle(few), idle(many), String::new()]);
    let title =
        format!("Two nodes with calls of {CALL_SIZE}, measured alternately: medians of {} rounds", bench.rounds);
    table::print(&title, ["CPU", &format!("{FEW_LEGS} legs"), &format!("{legs} legs"), "Ratio"], rows);
    let what = format!("Scale: % of a CPU that {legs} idle legs take");
    targets.push(Target::new(what, many.idle_percent(), Bound::AtMost(MAX_IDLE_PERCENT)));
    targets.push(Target::none("Scale: copies lost", few.copies_lost + many.copies_lost));
    Ok(targets)
}

#[derive(Debug)]
struct Side<'a> {
    lab: &'a Lab,
    node: Node<'a>,
    clients: Clients,
    ingress: Vec<SocketAddr>,
    /// The number of calls. The talking calls have the lowest numbers.
    calls: u32,
    /// How many silent calls have been picked for a join or a request.
    picked: u64,
    /// The costs in each round, in the order of [`COSTS`].
    costs_us: Vec<[f64; 3]>,
    copies_lost: u64,
    idle_cpu: Duration,
    idle_for: Duration,
}

impl<'a> Side<'a> {
    fn set_up(bench: &Bench, lab: &'a Lab, legs: u32) -> anyhow::Result<Self> {
        let node = Node::start(lab, &bench.node, &["--max-legs", &(legs + JOINS).to_string()])?;
        let clients = Clients::new(lab, TALKING)?;
        let calls = legs / CALL_SIZE;
        let silent = |call| {
            let members = [requester(call)].into_iter().chain(Member::sinks(call, CALL_SIZE).skip(1));
            [put_steady_call(call)].into_iter().chain(members.map(move |member| put_leg(call, member)))
        };
        let mut ingress = Vec::new();
        for call in 0..TALKING.calls {
            node.create((TALKING.calls + call..calls).step_by(TALKING.calls as usize).flat_map(silent))?;
            ingress.push(node.host(&clients, call)?);
        }
        node.check_holds(calls, legs)?;
        lab.wait_until_quiet(QUIET)?;
        let (idle_cpu, idle_for) = Default::default();
        Ok(Self { lab, node, clients, ingress, calls, picked: 0, costs_us: vec![], copies_lost: 0, idle_cpu, idle_for })
    }

    fn measure_round(&mut self, duration: Duration) -> anyhow::Result<[f64; 3]> {
        let floor_us = self.floor_requests().context("floor requests")?;
        let join_us = self.joins().context("joins")?;
        // Speech is measured last. The allocator does some work after the joins, which must not be counted in the idle
        // time that follows.
        self.clients.talk(self.lab, &self.ingress, WARM_UP)?;
        let copies = copies::measure(self.lab, &mut self.clients, &mut self.node.process, &self.ingress, duration)?;
        self.copies_lost += copies.copies_lost;
        Ok([copies.cpu_per_copy_us, join_us, floor_us])
    }

    /// Measures joins by single requests. The members leave again afterwards.
    fn joins(&mut self) -> anyhow::Result<f64> {
        let first = self.calls * CALL_SIZE;
        let joins: Vec<_> = (first..first + JOINS).map(|number| (self.pick(), Member::sink(number))).collect();
        let connection =
            self.node.connection(joins.iter().map(|&(call, new)| request::alone(&put_leg(call, new))).collect())?;
        let (cost_us, exchanged) = self.cost_us(JOINS, || exchange::run(self.lab, &[connection]))?;
        exchanged.replies.iter().try_for_each(|reply| request::body_of(reply, 201).map(drop))?;
        self.node.carry_out(joins.iter().map(|&(call, new)| delete_leg(call, new)), 204)?;
        Ok(cost_us)
    }

    /// Measures floor requests. Each is granted and released, so the cost includes Floor Taken and Floor Idle to the
    /// whole call.
    fn floor_requests(&mut self) -> anyhow::Result<f64> {
        let mut requesters = Vec::new();
        for _ in 0..FLOOR_REQUESTS {
            let call = self.pick();
            // A repeated PUT changes nothing, and its reply has the leg's ports.
            let server = self.node.join(put_leg(call, requester(call)))?.floor;
            requesters.push((call as usize, server, self.lab.as_client(|| Sockets::bind(requester(call)))?));
        }
        let ask = || {
            for (call, server, sockets) in &requesters {
                interrupt::check()?;
                sockets.take_floor(*call, *server)?;
            }
            // The node skips a Floor Taken that is out of date, so nobody releases until all of them have been sent.
            self.lab.wait_until_quiet(QUIET)?;
            for (call, server, sockets) in &requesters {
                interrupt::check()?;
                sockets.ask(*call, *server, MessageType::Release, MessageType::Idle)?;
            }
            Ok(())
        };
        let frames_before = self.lab.wait_until_quiet(QUIET)?;
        let (cost_us, ()) = self.cost_us(FLOOR_REQUESTS, || self.lab.as_client(ask))?;
        let told = self.lab.frames_arrived()? - frames_before;
        let due = u64::from(2 * FLOOR_REQUESTS * CALL_SIZE);
        ensure!(told == due, "{told} floor messages crossed the link, but {due} were due");
        Ok(cost_us)
    }

    /// Runs `work`, which makes the node do `count` operations. Returns the node's CPU time for each, and the result of
    /// `work`.
    fn cost_us<T>(&self, count: u32, work: impl FnOnce() -> anyhow::Result<T>) -> anyhow::Result<(f64, T)> {
        let before = self.node.process.cpu_time()?;
        let outcome = work()?;
        self.lab.wait_until_quiet(QUIET)?;
        Ok((self.node.process.cpu_time()?.since(&before)?.as_secs_f64() * 1e6 / f64::from(count), outcome))
    }

    /// Picks a silent call that is far from the previous one. The stride is a prime above the number of calls, so each
    /// call is picked once in a cycle.
    fn pick(&mut self) -> u32 {
        self.picked += 1;
        TALKING.calls + (self.picked * 104_729 % u64::from(self.calls - TALKING.calls)) as u32
    }

    fn idle_percent(&self) -> f64 {
        100.0 * self.idle_cpu.div_duration_f64(self.idle_for)
    }
}

/// The member of a silent call that can be given sockets. The talking calls' clients have the addresses before these.
fn requester(call: u32) -> Member {
    Member::real(3 * TALKING.calls + call)
}
