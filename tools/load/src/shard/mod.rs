//! One thread's calls, played in real time.
//!
//! The loop is open: presses, packets and joins are due when the seed and the clock say, whatever the node does,
//! and every delay counts from then. A call is wholly on one thread, so nothing about a packet is shared.

mod churn;
mod ear;
mod listen;
mod stamp;
mod talk;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::mpsc::{Receiver, Sender};
use std::time::Duration;

use fastrand::Rng;
use floorplane_handset::amr::Packetiser;
use floorplane_handset::{Handset, Instant};
use floorplane_runtime::{Timestamps, now};

use crate::Capture;
use crate::interrupt::Interrupt;
use crate::plan::{CallPlan, Part};
use crate::provision::{Confirmation, Order, Ports, Requests, ssrc};
use crate::sockets::{Channel, Reader, Sockets};
use crate::tally::{Count, Delay, Tally};
use churn::Entry;
use ear::Ear;
use talk::Turn;

/// With no owed copy for so long, those that are missing are lost.
const DRAIN: Duration = Duration::from_secs(2);
/// Sending, and the reading of each channel, take turns of at most this length.
const TURN: Duration = Duration::from_micros(200);

/// What the threads of a run have in common.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Schedule {
    pub(crate) start: Instant,
    pub(crate) duration: Duration,
    /// Each thread hands in its tally this often.
    pub(crate) interval: Duration,
}

/// What a thread is given.
pub(crate) struct Setting<'a> {
    pub(crate) part: &'a Part,
    pub(crate) sockets: &'a Sockets,
    pub(crate) schedule: Schedule,
    pub(crate) requests: Requests,
    pub(crate) interrupt: &'a Interrupt,
    pub(crate) orders: Sender<Order>,
    pub(crate) confirmations: Receiver<Confirmation>,
    /// One for each interval, with its number.
    pub(crate) tallies: Sender<(u32, Tally)>,
    pub(crate) capture: Option<&'a mut Capture>,
}

/// Each names a call or a seat.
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
    /// Since the join was due.
    Joining(Instant),
    Member,
    /// Owed nothing new, but it waits until then for what is on its way.
    Lingering(Instant),
    Leaving,
    /// It takes the call's MB2-U tunnel.
    Cell,
}

struct Seat {
    call: usize,
    presence: Presence,
    node: Option<Ports>,
    on_bearer: bool,
    ear: Ear,
    entry: Option<Entry>,
    handset: Handset,
    /// When its [`Timer::Handset`] is due.
    alarm: Option<Instant>,
    packetiser: Packetiser,
    turn: Option<Turn>,
}

struct Call<'a> {
    plan: &'a CallPlan,
    /// Talk and churn have their own dice, so that neither changes the other's throws.
    talk_dice: Rng,
    churn_dice: Rng,
    vacant: VecDeque<usize>,
    members: u64,
    /// The next packet's serial.
    sent: u32,
    bursts: u32,
    /// The burst that is being sent.
    on_air: Option<u32>,
    /// The members who have pressed to pre-empt, and not yet finished.
    preempting: u32,
}

struct Shard<'a> {
    setting: Setting<'a>,
    calls: Vec<Call<'a>>,
    seats: Vec<Seat>,
    timers: BinaryHeap<Reverse<(Instant, Timer)>>,
    timestamps: Timestamps,
    /// Nothing new begins from then on.
    end: Instant,
    interrupted: bool,
    tally: Tally,
    interval: u32,
    /// The turns, joins and leaves that are under way.
    unfinished: usize,
    copies_missing: u64,
    /// When a copy last became owed, or came.
    last_copy: Instant,
    first_refusal: Option<String>,
}

/// `ports` are those of each call's first members. Returns why the first join or leave failed, if one did.
pub(crate) fn play(setting: Setting<'_>, ports: &[Vec<Ports>]) -> Option<String> {
    let sockets = setting.sockets;
    let (mut floor, mut media) = (Reader::new(sockets, Channel::Floor), Reader::new(sockets, Channel::Media));
    let mut shard = Shard::new(setting, ports);
    let mut sweep = now();
    loop {
        shard.take_confirmations();
        shard.handle_timers();
        floor.look();
        shard.read(&mut floor, Channel::Floor);
        let began = now();
        if began >= sweep && media.is_done() {
            sweep = began + sockets.sweep_period();
            media.look();
            if media.is_done() && shard.is_over(began) || shard.is_overdue(began) {
                break;
            }
        }
        shard.read(&mut media, Channel::Media);
        shard.keep_time();
        if floor.is_done() && media.is_done() {
            sockets.wait(shard.next_timer().map_or(sweep, |due| due.min(sweep)).since(now()));
        }
    }
    shard.end_turns();
    shard.hand_in();
    shard.first_refusal
}

impl<'a> Shard<'a> {
    fn new(setting: Setting<'a>, ports: &[Vec<Ports>]) -> Self {
        let (part, Schedule { start, duration, .. }) = (setting.part, setting.schedule);
        let mut shard = Self {
            setting,
            calls: Vec::with_capacity(part.calls.len()),
            seats: Vec::with_capacity(part.seats),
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
            shard.seats.extend(plan.handsets().map(|seat| Seat::new(call, seat, plan.is_on_bearer(seat))));
            shard
                .seats
                .extend(plan.cell().map(|seat| Seat { presence: Presence::Cell, ..Seat::new(call, seat, false) }));
            let mut talk_dice = Rng::with_seed(plan.seed);
            shard.calls.push(Call {
                plan,
                churn_dice: talk_dice.fork(),
                talk_dice,
                vacant: plan.handsets().skip(plan.members).collect(),
                members: 0,
                sent: 0,
                bursts: 0,
                on_air: None,
                preempting: 0,
            });
            plan.first_members().zip(ports).for_each(|(seat, &ports)| shard.admit(seat, ports));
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
        let turn_ends = time + TURN;
        while time < turn_ends
            && self.next_timer().is_some_and(|due| due <= time)
            && let Some(Reverse((due, timer))) = self.timers.pop()
        {
            match timer {
                Timer::Press(_) | Timer::Churn(_) if self.interrupted => {}
                Timer::Press(call) => self.handle_press(call, due, time),
                Timer::Churn(call) => self.handle_churn(call, due),
                Timer::Frame(seat) => self.handle_frame(seat, due, time),
                Timer::Handset(seat) => self.handle_alarm(seat, due, time),
                Timer::Leave(seat) => self.handle_lingering(seat, time),
            }
            time = now();
        }
    }

    /// Reads one batch, and more until its turn is over or something is to be sent.
    fn read(&mut self, reader: &mut Reader<'_>, channel: Channel) {
        let turn_ends = now() + TURN;
        while !reader.is_done() {
            // Taken after the read, since it must not be earlier than any of the timestamps.
            let mut read_at = None;
            reader.read(|datagram| self.handle_datagram(channel, &datagram, *read_at.get_or_insert_with(now)));
            if now() >= self.next_timer().map_or(turn_ends, |due| due.min(turn_ends)) {
                break;
            }
        }
    }

    fn send(&mut self, seat: usize, channel: Channel, bytes: &[u8]) -> bool {
        let Some(to) = self.seats[seat].node.map(|node| node[channel as usize]) else { return false };
        let sent = self.setting.sockets.send(seat, channel, to, bytes).is_ok();
        if !sent {
            self.tally[Count::SendsFailed] += 1;
        } else if let Some(capture) = &mut self.setting.capture {
            capture.record(self.setting.sockets.address(seat, channel), to, bytes);
        }
        sent
    }

    fn keep_time(&mut self) {
        let time = now();
        if !self.interrupted && self.setting.interrupt.signal().is_some() {
            (self.interrupted, self.end) = (true, self.end.min(time));
        }
        while self.interval < self.interval_of(time) {
            self.hand_in();
        }
    }

    fn hand_in(&mut self) {
        // The receiver goes only in a panic, which ends the run anyway.
        _ = self.setting.tallies.send((self.interval, std::mem::take(&mut self.tally)));
        self.interval += 1;
    }

    fn interval_of(&self, time: Instant) -> u32 {
        let Schedule { start, interval, .. } = self.setting.schedule;
        (time.since(start).as_nanos() as u64 / interval.as_nanos() as u64) as u32
    }

    /// To be asked only while the sockets are empty.
    fn is_over(&self, time: Instant) -> bool {
        let is_press = |&Reverse((_, timer)): &_| matches!(timer, Timer::Press(_));
        time >= self.end
            && self.unfinished == 0
            && (self.interrupted || !self.timers.iter().any(is_press))
            && (self.copies_missing == 0 || time.since(self.last_copy) > DRAIN)
    }

    /// Bounds a run whose node never stops sending, or never lets a request out of the queue.
    fn is_overdue(&self, time: Instant) -> bool {
        time.since(self.end) > if self.interrupted { DRAIN * 2 } else { DRAIN * 15 }
    }

    /// Counts for all calls, and for emergency calls apart.
    fn count(&mut self, call: usize, [all, emergency]: [Count; 2], more: u64) {
        self.tally[all] += more;
        self.tally[emergency] += if self.calls[call].plan.emergency { more } else { 0 };
    }

    fn time(&mut self, call: usize, [all, emergency]: [Delay; 2], delay: Duration) {
        self.tally[all].record(delay);
        if self.calls[call].plan.emergency {
            self.tally[emergency].record(delay);
        }
    }

    fn call_mark(&self, call: usize) -> u32 {
        (self.setting.requests.run as u32).wrapping_add(self.calls[call].plan.number)
    }
}

impl Seat {
    fn new(call: usize, seat: usize, on_bearer: bool) -> Self {
        Self {
            call,
            presence: Presence::Vacant,
            node: None,
            on_bearer,
            ear: Ear::default(),
            entry: None,
            handset: Handset::new(ssrc(seat)),
            alarm: None,
            packetiser: Packetiser::default(),
            turn: None,
        }
    }
}

/// The wait for the next of some events that come at random, or `None` if there are none.
fn pause(dice: &mut Rng, per_minute: f64) -> Option<Duration> {
    Duration::try_from_secs_f64(-(1.0 - dice.f64()).ln() * 60.0 / per_minute).ok()
}

/// The first seat of the call that will do, from one picked by `throw` on.
fn pick(plan: &CallPlan, throw: u32, fits: impl Fn(usize) -> bool) -> Option<usize> {
    let seats = plan.handsets();
    let from = seats.start + throw as usize % seats.len();
    (from..seats.end).chain(seats.start..from).find(|&seat| fits(seat))
}
