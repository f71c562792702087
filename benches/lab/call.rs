//! One call on a node: its talker, who holds the floor, and the listeners that get each packet last.

use std::time::{Duration, SystemTime};

use anyhow::{Context, ensure};
use floorplane_wire::RtpView;

use crate::crowd::{SAMPLES_PER_FRAME, Sockets, speech};
use crate::floor_port::FloorPort;
use crate::kernel;
use crate::key::Key;
use crate::lab::Lab;
use crate::node::{Local, Node};
use crate::plan::Member;
use crate::request::{put_keyed_leg, put_leg, put_steady_call};

/// Each call has so many addresses to itself.
pub(crate) const ADDRESSES: u32 = 4096;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Size {
    pub(crate) listeners: u32,
    /// How many of them, the last to join, are real sockets. A worker serves its legs in the order of joining.
    pub(crate) real: u32,
}

impl Size {
    fn sinks(self, call: u32) -> impl Iterator<Item = Member> {
        (0..self.listeners - self.real).map(move |place| Member::sink(call * ADDRESSES + place))
    }

    fn probes(self, call: u32) -> impl Iterator<Item = Member> {
        (1..=self.real).map(move |place| Member::real(call * ADDRESSES + place))
    }
}

#[derive(Debug)]
pub(crate) struct Call {
    number: usize,
    pub(crate) size: Size,
    pub(crate) legs_by_worker: Vec<u64>,
    talker: Sockets,
    /// Where the talker sends.
    pub(crate) local: Local,
    probes: Vec<Sockets>,
    /// The stream goes on from one spell of talking to the next.
    frames_sent: u32,
    /// When each packet since the last [`Self::collect`] was sent.
    sends: Vec<SystemTime>,
}

/// What the real listeners got in one spell.
#[derive(Debug)]
pub(crate) struct Heard {
    /// From each send to its last copy. It is infinite if one is missing, so that a loss flatters no percentile.
    pub(crate) delays_us: Vec<f64>,
    pub(crate) missed: u64,
    /// Between two arrivals at one listener.
    pub(crate) longest_gap: Duration,
}

impl Call {
    pub(crate) fn set_up(lab: &Lab, node: &Node<'_>, number: u32, size: Size, urgency: &str) -> anyhow::Result<Self> {
        let talker = talker_of(number);
        let (sinks, probes) = (size.sinks(number), || size.probes(number));
        let sockets = lab.as_crowd(|| probes().map(Sockets::bind).collect::<anyhow::Result<Vec<_>>>())?;
        for probe in &sockets {
            kernel::stamp_and_hold(&probe.media).context("a listener's socket cannot be set up")?;
        }
        let talker_sockets = lab.as_crowd(|| Sockets::bind(talker))?;

        let mut call = put_steady_call(number);
        call["body"]["urgency"] = urgency.into();
        let before = node.legs_by_worker()?;
        node.create([call])?;
        let local = node.join(put_leg(number, talker))?;
        node.create(sinks.map(|member| put_leg(number, member)))?;
        let without_probes = node.legs_by_worker()?;
        node.create(probes().map(|member| put_leg(number, member)))?;
        let mut legs_by_worker = Vec::new();
        for (worker, legs) in node.legs_by_worker()?.into_iter().enumerate() {
            let is_covered = legs == before[worker] || legs > without_probes[worker];
            ensure!(is_covered, "the last listener of call {number} on worker {worker} is not a real socket");
            legs_by_worker.push(legs - before[worker]);
        }

        talker_sockets.take_floor(number as usize, local.floor)?;
        Ok(Self {
            number: number as usize,
            size,
            legs_by_worker,
            talker: talker_sockets,
            local,
            probes: sockets,
            frames_sent: 0,
            sends: Vec::new(),
        })
    }

    /// Gives each member a key of its own.
    pub(crate) fn protect(&self, node: &Node<'_>) -> anyhow::Result<()> {
        let call = self.number as u32;
        let members = [talker_of(call)].into_iter().chain(self.size.sinks(call)).chain(self.size.probes(call));
        node.carry_out(members.map(|member| put_keyed_leg(call, member, Some(Key::of(member)))), 200)
    }

    /// There must be only one, since it counts the talker's SRTCP indices.
    pub(crate) fn talker_port(&self, is_protected: bool) -> anyhow::Result<FloorPort> {
        let call = self.number as u32;
        FloorPort::new(call, &self.talker, self.local.floor, is_protected.then(|| Key::of(talker_of(call))))
    }

    pub(crate) fn send(&mut self) -> anyhow::Result<()> {
        let packet = speech(self.number, self.frames_sent);
        self.frames_sent += 1;
        // The kernel's stamps are by the wall clock.
        let now = SystemTime::now();
        self.talker.media.send_to(&packet, self.local.media).context("a talker cannot send")?;
        self.sends.push(now);
        Ok(())
    }

    /// Reads the copies that have queued since the last time.
    pub(crate) fn collect(&mut self) -> anyhow::Result<Heard> {
        let (call, sends) = (self.number, std::mem::take(&mut self.sends));
        let first_frame = self.frames_sent - sends.len() as u32;
        let mut heard = Heard { delays_us: vec![0.0; sends.len()], missed: 0, longest_gap: Duration::ZERO };
        for probe in &self.probes {
            let mut delays_us = vec![f64::INFINITY; sends.len()];
            let (mut next_frame, mut last_arrived) = (first_frame, None);
            while let Some((copy, arrived)) = kernel::receive(&probe.media) {
                let frame = RtpView::parse(&copy)?.timestamp() / SAMPLES_PER_FRAME;
                let was_sent = frame < self.frames_sent && copy == speech(call, frame);
                ensure!(was_sent, "a listener of call {call} got what its talker did not send");
                ensure!(frame >= next_frame, "a listener of call {call} got a packet twice, late or out of order");
                next_frame = frame + 1;
                let index = (frame - first_frame) as usize;
                let delay = arrived.duration_since(sends[index]).context("the wall clock was set back")?;
                delays_us[index] = delay.as_secs_f64() * 1e6;
                let gap = arrived.duration_since(last_arrived.replace(arrived).unwrap_or(arrived));
                heard.longest_gap = heard.longest_gap.max(gap.unwrap_or_default());
            }
            for (last, own) in heard.delays_us.iter_mut().zip(delays_us) {
                *last = last.max(own);
                heard.missed += u64::from(own.is_infinite());
            }
        }
        Ok(heard)
    }
}

fn talker_of(call: u32) -> Member {
    Member::real(call * ADDRESSES)
}

/// One more member for a call, with addresses that none of its own has.
pub(crate) fn guest(call: u32, place: u32) -> Member {
    Member::real((call + 1) * ADDRESSES - 1 - place)
}
