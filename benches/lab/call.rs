//! One call on a node, with a talker who holds the floor. The listeners that are served last have real sockets, so the
//! lab can time the last copy of each packet.

use std::time::{Duration, SystemTime};

use anyhow::{Context, ensure};
use floorplane_wire::RtpView;

use crate::clients::{SAMPLES_PER_FRAME, Sockets, speech};
use crate::floor_port::FloorPort;
use crate::kernel;
use crate::key::Key;
use crate::lab::Lab;
use crate::node::{Local, Node};
use crate::plan::Member;
use crate::request::{put_keyed_leg, put_leg, put_steady_call};

/// The number of member addresses that are reserved for each call.
pub(crate) const ADDRESSES: u32 = 4096;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Size {
    pub(crate) listeners: u32,
    /// How many of the listeners have real sockets. These join last, because a worker serves its legs in the order in
    /// which they joined.
    pub(crate) real: u32,
}

impl Size {
    fn sinks(self, call: u32) -> impl Iterator<Item = Member> {
        (0..self.listeners - self.real).map(move |index| Member::sink(call * ADDRESSES + index))
    }

    fn probes(self, call: u32) -> impl Iterator<Item = Member> {
        (1..=self.real).map(move |index| Member::real(call * ADDRESSES + index))
    }
}

#[derive(Debug)]
pub(crate) struct Call {
    number: usize,
    pub(crate) size: Size,
    pub(crate) legs_by_worker: Vec<u64>,
    talker: Sockets,
    /// The node's ports for the talker.
    pub(crate) local: Local,
    probes: Vec<Sockets>,
    /// Counts all frames so far, so that the RTP stream continues from one interval to the next.
    frames_sent: u32,
    /// When each packet since the last [`Self::collect`] was sent.
    sends: Vec<SystemTime>,
}

/// What the listeners with real sockets received in one interval.
#[derive(Debug)]
pub(crate) struct Received {
    /// For each packet, the time from its send to its last copy. The time is infinite if a copy is missing, so that a
    /// loss cannot improve a percentile.
    pub(crate) delays_us: Vec<f64>,
    pub(crate) missed: u64,
    /// The longest time between two arrivals at one listener.
    pub(crate) longest_gap: Duration,
}

impl Call {
    pub(crate) fn set_up(lab: &Lab, node: &Node<'_>, number: u32, size: Size, urgency: &str) -> anyhow::Result<Self> {
        let talker = talker_of(number);
        let sinks = size.sinks(number);
        let probes = || size.probes(number);
        let sockets = lab.as_client(|| probes().map(Sockets::bind).collect::<anyhow::Result<Vec<_>>>())?;
        for probe in &sockets {
            kernel::timestamp_and_buffer(&probe.media).context("a listener's socket cannot be set up")?;
        }
        let talker_sockets = lab.as_client(|| Sockets::bind(talker))?;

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

    /// The talker's floor control socket. Call this only once for each call, because the result counts the talker's
    /// SRTCP indices.
    pub(crate) fn talker_port(&self, is_protected: bool) -> anyhow::Result<FloorPort> {
        let call = self.number as u32;
        FloorPort::new(call, &self.talker, self.local.floor, is_protected.then(|| Key::of(talker_of(call))))
    }

    pub(crate) fn send(&mut self) -> anyhow::Result<()> {
        let packet = speech(self.number, self.frames_sent);
        self.frames_sent += 1;
        // The kernel's receive timestamps use the wall clock, so the send time must too.
        let now = SystemTime::now();
        self.talker.media.send_to(&packet, self.local.media).context("a talker cannot send")?;
        self.sends.push(now);
        Ok(())
    }

    /// Reads the copies that have been queued on the listeners' sockets since the previous call of this method.
    pub(crate) fn collect(&mut self) -> anyhow::Result<Received> {
        let call = self.number;
        let sends = std::mem::take(&mut self.sends);
        let first_frame = self.frames_sent - sends.len() as u32;
        let mut heard = Received { delays_us: vec![0.0; sends.len()], missed: 0, longest_gap: Duration::ZERO };
        for probe in &self.probes {
            let mut delays_us = vec![f64::INFINITY; sends.len()];
            let mut next_frame = first_frame;
            let mut last_arrived = None;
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

/// An additional member for a call. Its addresses differ from those of the call's talker and listeners.
pub(crate) fn extra_member(call: u32, index: u32) -> Member {
    Member::real((call + 1) * ADDRESSES - 1 - index)
}
