//! Compares the CPU time of a floor message with that of a copy of speech, in clear and protected.
//!
//! The two loads have the same shape. Each call's talker sends 50 packets a second, which are either speech, or Floor
//! Request and Floor Release in turn. The node answers each floor message with one to every member. All of the node's
//! threads are counted, so a floor message also bears its share of the call's events.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use floorplane_handset::amr::FRAME_TIME;
use floorplane_wire::mcpt::MessageType;

use crate::call::{Call, Size};
use crate::copies::QUIET;
use crate::floor_port::FloorPort;
use crate::lab::Lab;
use crate::node::{self, Node};
use crate::statistics::{median_of, round_order};
use crate::target::{Bound, Target};
use crate::timetable::wait_until;
use crate::{Bench, table};

const CALLS: u32 = 10;
const SIZE: Size = Size { listeners: 100, real: 2 };
/// The name of each node's legs, whether they have keys, and the target for the ratio.
const LEGS: [(&str, bool, f64); 2] = [("clear", false, 1.2), ("protected", true, 1.5)];
const WARM_UP: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Load {
    Speech,
    Floor,
}

#[derive(Debug)]
struct Side<'a> {
    lab: &'a Lab,
    node: Node<'a>,
    calls: Vec<(Call, FloorPort)>,
    /// For each round, the CPU time for each packet that the node sent, in the order of [`Load`].
    cpu_us: Vec<[f64; 2]>,
    packets_lost: u64,
}

pub(crate) fn run(bench: &Bench) -> anyhow::Result<Vec<Target>> {
    let labs = LEGS.map(|_| Lab::new(bench.cores));
    let set_up = |index: usize| Side::set_up(bench, &labs[index], LEGS[index].1).context(LEGS[index].0);
    let mut sides = [set_up(0)?, set_up(1)?];
    for round in 0..bench.rounds {
        for (side, (legs, ..)) in sides.iter_mut().zip(LEGS) {
            let mut cpu_us = [0.0; 2];
            for index in round_order(round, 2) {
                cpu_us[index] = side.measure([Load::Speech, Load::Floor][index], bench.duration / 2).context(legs)?;
            }
            let [copy, message] = cpu_us;
            eprintln!(
                "  round {} of {}: {legs}: a copy {copy:.2} µs, a message {message:.2} µs",
                round + 1,
                bench.rounds
            );
            side.cpu_us.push(cpu_us);
        }
    }

    let mut rows = Vec::new();
    let mut targets = Vec::new();
    for (side, (legs, _, max_ratio)) in sides.iter().zip(LEGS) {
        let [copy, message] = [0, 1].map(|index| format!("{:.2} µs", median_of(&side.cpu_us, |cpu_us| cpu_us[index])));
        let ratio = median_of(&side.cpu_us, |[copy, message]| message / copy);
        rows.push([legs.into(), node::egress(side.lab)?, copy, message, format!("{ratio:.2}")]);
        let what = format!("Floor, {legs} legs: CPU for a floor message, relative to a copy of speech");
        targets.push(Target::new(what, ratio, Bound::AtMost(max_ratio)));
    }
    let title = format!("CPU in {CALLS} calls × {} listeners: medians of {} rounds", SIZE.listeners, bench.rounds);
    table::print(&title, ["Legs", "Way out", "A copy of speech", "A floor message", "Ratio"], rows);
    targets.push(Target::none("Floor: copies and messages lost", sides.iter().map(|side| side.packets_lost).sum()));
    Ok(targets)
}

impl<'a> Side<'a> {
    fn set_up(bench: &Bench, lab: &'a Lab, is_protected: bool) -> anyhow::Result<Self> {
        let node = Node::start(lab, &bench.node, &[])?;
        let mut calls = Vec::new();
        for number in 0..CALLS {
            let call = Call::set_up(lab, &node, number, SIZE, "normal")?;
            if is_protected {
                call.protect(&node)?;
            }
            let talker = call.talker_port(is_protected)?;
            calls.push((call, talker));
        }
        let mut side = Self { lab, node, calls, cpu_us: Vec::new(), packets_lost: 0 };
        side.measure(Load::Speech, WARM_UP)?;
        side.measure(Load::Floor, WARM_UP)?;
        Ok(side)
    }

    /// Returns the node's CPU time for each packet that it sent. The talkers hold the floor before and afterwards.
    fn measure(&mut self, load: Load, duration: Duration) -> anyhow::Result<f64> {
        let frames = 2 * duration.div_duration_f64(2 * FRAME_TIME) as u32;
        let frames_before = self.lab.wait_until_quiet(QUIET)?;
        let time_before = self.node.process.cpu_time()?;
        self.lab.as_client(|| send(&mut self.calls, load, frames))?;
        let arrived = self.lab.wait_until_quiet(QUIET)? - frames_before;
        self.node.process.check_running()?;
        let cpu = self.node.process.cpu_time()?.since(&time_before)?;

        let mut grants = 0;
        for (call, talker) in &mut self.calls {
            call.collect()?;
            while talker.receive(MessageType::Granted)?.is_some() {
                grants += 1;
            }
        }
        let receivers = SIZE.listeners + u32::from(load == Load::Floor);
        let expected = u64::from(CALLS * frames * receivers);
        ensure!(arrived <= expected, "{arrived} frames crossed the link, but only {expected} were due");
        match load {
            Load::Speech => self.packets_lost += expected - arrived,
            // After a stall the node skips announcements that are out of date, so only the answers must all arrive.
            Load::Floor => self.packets_lost += u64::from(CALLS * frames / 2).abs_diff(grants),
        }
        Ok(cpu.as_secs_f64() * 1e6 / arrived as f64)
    }
}

/// Sends the talkers' packets, evenly spread over each frame time.
fn send(calls: &mut [(Call, FloorPort)], load: Load, frames: u32) -> anyhow::Result<()> {
    let start = Instant::now();
    for number in 0..frames * CALLS {
        wait_until(start + FRAME_TIME * number / CALLS)?;
        let (call, talker) = &mut calls[(number % CALLS) as usize];
        match load {
            Load::Speech => call.send()?,
            Load::Floor if (number / CALLS).is_multiple_of(2) => talker.send(MessageType::Release)?,
            Load::Floor => talker.send(MessageType::Request)?,
        }
    }
    Ok(())
}
