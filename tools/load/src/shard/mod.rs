//! A shard is one thread's calls, simulated in real time.
//!
//! The load is open-loop: the seed and the clock alone decide when presses, packets and joins are due, whatever the
//! node does, and every delay is measured from that due time. All handsets of a call are on one thread, so threads
//! share nothing about a packet.

mod churn;
mod listen;
mod multiplex;
mod reception;
mod stamp;
mod talk;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::net::SocketAddr;
use std::sync::mpsc::{Receiver, Sender};
use std::time::Duration;

use fastrand::Rng;
use floorplane_handset::amr::Packetiser;
use floorplane_handset::{Handset, Instant};
use floorplane_runtime::{Timestamps, now};

use crate::Capture;
use crate::interrupt::Interrupt;
use crate::plan::{CallPlan, ThreadPlan};
use crate::provision::{ChurnReply, ChurnRequest, Ports, Requests, ssrc};
use crate::sockets::{Channel, Reader, Sockets};
use crate::tally::{Count, Delay, Tally};
use churn::LateEntry;
use reception::Reception;
use talk::Attempt;

/// When no expected copy has arrived for this long, the missing ones count as lost.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);
/// The loop alternates between sending, reading floor messages and reading media, and spends at most this long on each.
const TIME_SLICE: Duration = Duration::from_micros(200);

/// The times that all threads of a run share.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Schedule {
    pub(crate) start: Instant,
    pub(crate) duration: Duration,
    /// Each thread submits its tally this often.
    pub(crate) interval: Duration,
}

/// Everything that a shard needs from the run.
pub(crate) struct ShardInput<'a> {
    pub(crate) part: &'a ThreadPlan,
    pub(crate) sockets: &'a Sockets,
    pub(crate) schedule: Schedule,
    pub(crate) requests: Requests,
    pub(crate) interrupt: &'a Interrupt,
    pub(crate) churn_requests: Sender<ChurnRequest>,
    pub(crate) churn_replies: Receiver<ChurnReply>,
    /// The shard sends one tally for each interval, with that interval's number.
    pub(crate) tallies: Sender<(u32, Tally)>,
    pub(crate) capture: Option<&'a mut Capture>,
}

/// `Press` and `Churn` hold the index of a call, and the others that of a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Press(usize),
    Churn(usize),
    Frame(usize),
    Handset(usize),
    Leave(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Presence {
    Vacant,
    /// The join has been requested. The time is when it was due.
    Joining(Instant),
    Member,
    /// The member is about to leave. It expects no new packets, but waits until this time for those already sent.
    Lingering(Instant),
    Leaving,
    /// The slot is not a handset, but receives the MB2-U tunnel of the call's bearer.
    Cell,
}

struct Slot {
    call: usize,
    presence: Presence,
    node: Option<Ports>,
    on_bearer: bool,
    reception: Reception,
    entry: Option<LateEntry>,
    handset: Handset,
    /// When the slot's [`Timer::Handset`] is due.
    timer_due: Option<Instant>,
    packetiser: Packetiser,
    attempt: Option<Attempt>,
}

struct Call<'a> {
    plan: &'a CallPlan,
    /// Talk and churn have separate generators, so that neither changes the other's random numbers.
    talk_rng: Rng,
    churn_rng: Rng,
    vacant: VecDeque<usize>,
    members: u64,
    /// The serial number of the call's next packet.
    sent: u32,
    bursts: u32,
    /// The number of the burst that is being sent.
    current_burst: Option<u32>,
    /// How many members have pressed to pre-empt, and have not yet finished.
    preempting: u32,
}

struct Shard<'a> {
    input: ShardInput<'a>,
    calls: Vec<Call<'a>>,
    slots: Vec<Slot>,
    timers: BinaryHeap<Reverse<(Instant, Timer)>>,
    timestamps: Timestamps,
    /// No new press, join or leave begins after this time.
    end: Instant,
    interrupted: bool,
    tally: Tally,
    interval: u32,
    /// How many talk attempts, joins and leaves are in progress.
    unfinished: usize,
    copies_missing: u64,
    /// When a packet was last sent, or an expected copy last arrived.
    last_copy: Instant,
    first_refusal: Option<String>,
}

/// Runs a shard to its end. `ports` has the node's ports for each call's initial members. Returns the cause of the
/// first join or leave that failed, if any.
pub(crate) fn run(input: ShardInput<'_>, ports: &[Vec<Ports>]) -> Option<String> {
    let sockets = input.sockets;
    let mut floor = Reader::new(sockets, Channel::Floor);
    let mut media = Reader::new(sockets, Channel::Media);
    let mut shard = Shard::new(input, ports);
    let mut next_media_read = now();
    loop {
        shard.handle_churn_replies();
        shard.handle_timers();
        floor.poll_ready();
        shard.read(&mut floor, Channel::Floor);
        let began = now();
        if began >= next_media_read && media.is_done() {
            next_media_read = began + sockets.media_read_period();
            media.poll_ready();
            if media.is_done() && shard.is_over(began) || shard.is_overdue(began) {
                break;
            }
        }
        shard.read(&mut media, Channel::Media);
        shard.handle_signal_and_intervals();
        if floor.is_done() && media.is_done() {
            sockets.wait(shard.next_timer().map_or(next_media_read, |due| due.min(next_media_read)).since(now()));
        }
    }
    shard.end_attempts();
    shard.submit_tally();
    shard.first_refusal
}

impl<'a> Shard<'a> {
    fn new(input: ShardInput<'a>, ports: &[Vec<Ports>]) -> Self {
        let part = input.part;
        let Schedule { start, duration, .. } = input.schedule;
        let mut shard = Self {
            input,
            calls: Vec::with_capacity(part.calls.len()),
            slots: Vec::with_capacity(part.slots),
            timers: BinaryHeap::new(),
            timestamps: Timestamps::new(),
            end: start + duration,
            interrupted: false,
            tally: Tally::default(),
            interval: 0,
            unfinished: 0,
            copies_missing: 0,
            last_copy: start,
            first_refusal: None,
        };
        for (call, (plan, ports)) in part.calls.iter().zip(ports).enumerate() {
            shard.slots.extend(plan.handsets().map(|slot| Slot::new(call, slot, plan.is_on_bearer(slot))));
            if let Some(slot) = plan.cell() {
                shard.slots.push(Slot { presence: Presence::Cell, ..Slot::new(call, slot, false) });
            }
            let mut talk_rng = Rng::with_seed(plan.seed);
            shard.calls.push(Call {
                plan,
                churn_rng: talk_rng.fork(),
                talk_rng,
                vacant: plan.handsets().skip(plan.members).collect(),
                members: 0,
                sent: 0,
                bursts: 0,
                current_burst: None,
                preempting: 0,
            });
            plan.first_members().zip(ports).for_each(|(slot, &ports)| shard.admit(slot, ports));
            shard.plan_first_press(call);
            shard.plan_churn(call, start);
        }
        shard
    }

    fn set(&mut self, due: Instant, timer: Timer) {
        self.timers.push(Reverse((due, timer)));
    }

    fn next_timer(&self) -> Option<Instant> {
        self.timers.peek().map(|&Reverse((due, _))| due)
    }

    fn handle_timers(&mut self) {
        let mut time = now();
        let slice_ends = time + TIME_SLICE;
        while time < slice_ends
            && self.next_timer().is_some_and(|due| due <= time)
            && let Some(Reverse((due, timer))) = self.timers.pop()
        {
            match timer {
                Timer::Press(_) | Timer::Churn(_) if self.interrupted => {}
                Timer::Press(call) => self.handle_press(call, due, time),
                Timer::Churn(call) => self.handle_churn(call, due),
                Timer::Frame(slot) => self.handle_frame(slot, due, time),
                Timer::Handset(slot) => self.handle_handset_timer(slot, due, time),
                Timer::Leave(slot) => self.handle_lingering(slot, time),
            }
            time = now();
        }
    }

    /// Reads at least one batch, and continues until the time slice is over or a timer is due.
    fn read(&mut self, reader: &mut Reader<'_>, channel: Channel) {
        let slice_ends = now() + TIME_SLICE;
        while !reader.is_done() {
            // Read the clock after the batch, so that no kernel timestamp in it is later than `read_at`.
            let mut read_at = None;
            reader.read(|datagram| self.handle_datagram(channel, &datagram, *read_at.get_or_insert_with(now)));
            if now() >= self.next_timer().map_or(slice_ends, |due| due.min(slice_ends)) {
                break;
            }
        }
    }

    fn send(&mut self, slot: usize, channel: Channel, bytes: &[u8]) -> bool {
        let Some(to) = self.slots[slot].node.map(|node| node[channel as usize]) else { return false };
        self.send_to(slot, channel, to, bytes)
    }

    fn send_to(&mut self, slot: usize, channel: Channel, to: SocketAddr, bytes: &[u8]) -> bool {
        let slot = self.calls[self.slots[slot].call].plan.address_of(slot);
        let sent = self.input.sockets.send(slot, channel, to, bytes).is_ok();
        if !sent {
            self.tally[Count::SendsFailed] += 1;
        } else if let Some(capture) = &mut self.input.capture {
            capture.record(self.input.sockets.address(slot, channel), to, bytes);
        }
        sent
    }

    /// Checks for a signal, and submits the tally of each interval that has ended.
    fn handle_signal_and_intervals(&mut self) {
        let time = now();
        if !self.interrupted && self.input.interrupt.signal().is_some() {
            self.interrupted = true;
            self.end = self.end.min(time);
        }
        while self.interval < self.interval_of(time) {
            self.submit_tally();
        }
    }

    fn submit_tally(&mut self) {
        // The receiver is dropped only in a panic, which ends the run anyway.
        _ = self.input.tallies.send((self.interval, std::mem::take(&mut self.tally)));
        self.interval += 1;
    }

    fn interval_of(&self, time: Instant) -> u32 {
        let Schedule { start, interval, .. } = self.input.schedule;
        (time.since(start).as_nanos() as u64 / interval.as_nanos() as u64) as u32
    }

    /// Whether the run is complete. Call it only while the sockets are empty, since unread copies would look lost.
    fn is_over(&self, time: Instant) -> bool {
        let is_press = |&Reverse((_, timer)): &_| matches!(timer, Timer::Press(_));
        time >= self.end
            && self.unfinished == 0
            && (self.interrupted || !self.timers.iter().any(is_press))
            && (self.copies_missing == 0 || time.since(self.last_copy) > DRAIN_TIMEOUT)
    }

    /// Whether to stop anyway, because the node never stops sending or never answers a queued request.
    fn is_overdue(&self, time: Instant) -> bool {
        time.since(self.end) > if self.interrupted { DRAIN_TIMEOUT * 2 } else { DRAIN_TIMEOUT * 15 }
    }

    /// Adds to the counter for all calls, and to the one for emergency calls if this is such a call.
    fn count(&mut self, call: usize, [all, emergency]: [Count; 2], more: u64) {
        self.tally[all] += more;
        if self.calls[call].plan.emergency {
            self.tally[emergency] += more;
        }
    }

    fn record_delay(&mut self, call: usize, [all, emergency]: [Delay; 2], delay: Duration) {
        self.tally[all].record(delay);
        if self.calls[call].plan.emergency {
            self.tally[emergency].record(delay);
        }
    }

    fn call_tag(&self, call: usize) -> u32 {
        (self.input.requests.run as u32).wrapping_add(self.calls[call].plan.number)
    }
}

impl Slot {
    fn new(call: usize, slot: usize, on_bearer: bool) -> Self {
        Self {
            call,
            presence: Presence::Vacant,
            node: None,
            on_bearer,
            reception: Reception::default(),
            entry: None,
            handset: Handset::new(ssrc(slot)),
            timer_due: None,
            packetiser: Packetiser::default(),
            attempt: None,
        }
    }
}

/// Draws the time until the next event of a Poisson process with this rate. Returns `None` if the rate is zero.
fn random_gap(rng: &mut Rng, per_minute: f64) -> Option<Duration> {
    Duration::try_from_secs_f64(-(1.0 - rng.f64()).ln() * 60.0 / per_minute).ok()
}

/// Returns the first of the call's slots that `fits`, searching from a slot that the random number `draw` selects.
fn pick(plan: &CallPlan, draw: u32, fits: impl Fn(usize) -> bool) -> Option<usize> {
    let slots = plan.handsets();
    let from = slots.start + draw as usize % slots.len();
    (from..slots.end).chain(slots.start..from).find(|&slot| fits(slot))
}
