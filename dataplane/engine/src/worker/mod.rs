//! The order in which a worker does its work. The runtime, the simulator and the fuzzer all run this code.
//!
//! One [turn](Worker::turn) has these steps, and each is bounded so that none can starve the others:
//!
//! 1. Read datagrams, messages from other workers and frames from the codec thread. An idle worker waits here.
//! 2. Apply commands.
//! 3. Handle the timers that were due before step 1.
//! 4. Pass on messages for other workers, and send one slice of copies, or more while urgent speech waits.
//! 5. Pass on observations and events.

mod io;

use std::time::Duration;

pub use io::{Mode, ReceiveBatch, WorkerIo};

use crate::{Command, Direction, Engine, Instant, Slice};

/// A large batch of commands is spread over many turns, so that it delays packets by only tens of microseconds.
const COMMANDS_PER_TURN: usize = 32;
/// Reading goes on until nothing is left or this many datagrams have been read. The limit is high because the worker
/// can tell an emergency from a flood only by reading both. The kernel would drop either without telling them apart.
const DATAGRAMS_PER_TURN: usize = 256;
const WORKER_MESSAGES_PER_TURN: usize = 256;
const RENDERED_PER_TURN: usize = 64;
const DIRECTIONS: [Direction; 2] = [Direction::ToLegs, Direction::ToCall];
/// Nothing wakes a worker when a full queue has room again, so it tries again at this interval.
const RETRY_INTERVAL: Duration = Duration::from_micros(200);
/// A timer that is due waits while older input is unread, because that input may restart it. This limits the wait.
const MAX_TIMER_DELAY: Duration = Duration::from_millis(20);
/// While urgent speech waits, sending gets as much time as the rest of the turn has taken, up to this limit.
const MAX_URGENT_SENDING: Duration = Duration::from_millis(1);

/// An engine, and the state that its loop keeps between turns.
#[derive(Debug)]
pub struct Worker {
    engine: Engine,
    slice: Slice,
    mode: Mode,
    /// Since when a timer that is due has been waiting for older input to be read.
    timers_waiting_since: Option<Instant>,
    /// A command that pauses the worker. It is applied and answered once the worker has nothing left to do.
    pausing: Option<Command>,
}

impl Worker {
    /// A new worker is paused. `slice_copies` is the most copies that one [`WorkerIo::send`] is given.
    pub fn new(engine: Engine, slice_copies: usize) -> Self {
        Self {
            engine,
            slice: Slice::new(slice_copies),
            mode: Mode { paused: true, stands_by: false },
            timers_waiting_since: None,
            pausing: None,
        }
    }

    /// Changes the most copies that one [`WorkerIo::send`] is given.
    pub fn set_slice_copies(&mut self, slice_copies: usize) {
        self.slice.set_max_copies(slice_copies);
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// Starts the worker without a [`Command::Resume`], for a process that does not take over from another.
    pub fn start<I: WorkerIo>(&mut self, io: &mut I) -> Result<(), I::Error> {
        self.mode.paused = false;
        io.set_mode(self.mode)
    }

    /// Runs one turn. Returns whether it has queued replies or events, in which case the caller wakes call control.
    pub fn turn<I: WorkerIo>(&mut self, io: &mut I) -> Result<bool, I::Error> {
        let began = io.now();
        let was_serving = self.mode.serves();
        let had_urgent_speech = self.engine.has_urgent_speech();

        let unread_since = self.receive(io, self.timeout(io, began))?;
        let has_taken_all_messages = self.take_worker_messages(io);
        self.engine.finish_reading(began, unread_since.is_none() && has_taken_all_messages);
        self.take_rendered(io);

        let has_replied = self.run_commands(io)?;

        // Only timers that were due before the input was read may run. Otherwise a stall of this thread would make
        // talkers look silent while their packets wait in the sockets.
        match self.engine.next_deadline() {
            Some(deadline) if deadline <= began && was_serving && self.mode.serves() => {
                let has_read_older_input = has_taken_all_messages && unread_since.is_none_or(|at| at > deadline);
                self.run_timers(io.now(), has_read_older_input);
            }
            _ => self.timers_waiting_since = None,
        }

        // This comes before the send, so that the other workers make their copies at the same time.
        self.engine.offer_worker_messages(|to, direction, message| io.send_worker_message(to, direction, message));
        if had_urgent_speech {
            self.send_urgently(io, began)?;
        } else {
            self.send(io)?;
        }

        // These come after the send, because waking another thread takes a system call.
        if self.engine.has_fed_taps() {
            io.wake_taps();
        }
        let has_sent_events = self.send_events(io);
        let has_finished_pausing = self.finish_pausing(io);
        Ok(has_replied || has_sent_events || has_finished_pausing)
    }

    /// How long the worker may wait for input. `None` means that it has nothing to do until some arrives.
    fn timeout(&self, io: &impl WorkerIo, now: Instant) -> Option<Duration> {
        let has_messages = DIRECTIONS.iter().any(|&direction| self.can_take_worker_message(io, direction));
        if !self.engine.is_idle() || self.can_take_rendered(io) || has_messages {
            Some(Duration::ZERO)
        } else if self.engine.is_congested() || self.pausing.is_some() {
            Some(RETRY_INTERVAL)
        } else if io.has_command() {
            Some(Duration::ZERO)
        } else {
            let deadline = self.engine.next_deadline().filter(|_| self.mode.serves());
            let until_deadline = deadline.map(|deadline| deadline.since(now));
            if self.engine.has_worker_messages() || self.engine.has_observations() {
                Some(until_deadline.map_or(RETRY_INTERVAL, |until| until.min(RETRY_INTERVAL)))
            } else {
                until_deadline
            }
        }
    }

    /// Reads datagrams. If some are left unread, returns when the oldest one of the last batch arrived. Those that are
    /// left are taken to be newer than that.
    fn receive<I: WorkerIo>(&mut self, io: &mut I, mut timeout: Option<Duration>) -> Result<Option<Instant>, I::Error> {
        let mut total = 0;
        loop {
            let mut batch =
                ReceiveBatch { engine: &mut self.engine, discards: self.mode.stands_by, count: 0, oldest: None };
            if io.receive(timeout, &mut batch)? {
                return Ok(None);
            }
            total += batch.count;
            if batch.count == 0 || total >= DATAGRAMS_PER_TURN {
                return Ok(Some(batch.oldest.unwrap_or_default()));
            }
            timeout = Some(Duration::ZERO);
        }
    }

    fn can_take_worker_message(&self, io: &impl WorkerIo, direction: Direction) -> bool {
        io.has_worker_message(direction) && self.engine.takes(direction)
    }

    /// Returns whether no message is left waiting.
    fn take_worker_messages(&mut self, io: &mut impl WorkerIo) -> bool {
        for direction in DIRECTIONS {
            let mut count = 0;
            while count < WORKER_MESSAGES_PER_TURN
                && self.can_take_worker_message(io, direction)
                && let Some(message) = io.take_worker_message(direction)
            {
                self.engine.handle_worker_message(io.now(), message);
                count += 1;
            }
        }
        !has_worker_messages(io)
    }

    /// Frames wait during a pause, because the next process continues from the sequence numbers that were exported.
    fn can_take_rendered(&self, io: &impl WorkerIo) -> bool {
        io.has_rendered() && !self.mode.paused
    }

    fn take_rendered(&mut self, io: &mut impl WorkerIo) {
        let mut count = 0;
        while count < RENDERED_PER_TURN
            && self.can_take_rendered(io)
            && let Some(frame) = io.take_rendered()
        {
            self.engine.handle_rendered(io.now(), &frame);
            count += 1;
        }
    }

    /// Returns whether any command has been taken.
    fn run_commands<I: WorkerIo>(&mut self, io: &mut I) -> Result<bool, I::Error> {
        let mut count = 0;
        while count < COMMANDS_PER_TURN && io.has_command() && self.pausing.is_none() && !self.engine.is_congested() {
            count += 1;
            let Some(command) = io.take_command(&self.engine)? else { continue };
            let mode = match command {
                Command::Pause | Command::Export => Mode { paused: true, ..self.mode },
                Command::Resume => Mode { paused: false, ..self.mode },
                Command::StandBy => Mode { stands_by: true, ..self.mode },
                Command::Serve { .. } => Mode { stands_by: false, ..self.mode },
                _ => self.mode,
            };
            if mode != self.mode {
                self.mode = mode;
                io.set_mode(mode)?;
            }
            if matches!(command, Command::Pause | Command::Export) {
                self.pausing = Some(command);
            } else {
                io.reply(command.apply(io.now(), &mut self.engine));
            }
        }
        Ok(count > 0)
    }

    /// Answers the command that paused the worker, once all work is done or the pause has been given up. Returns
    /// whether it has done so.
    fn finish_pausing(&mut self, io: &mut impl WorkerIo) -> bool {
        let is_over = |_: &mut Command| {
            let has_output =
                !self.engine.is_idle() || self.engine.has_worker_messages() || self.engine.has_observations();
            (io.has_stopped_receiving() && !has_output && !has_worker_messages(io)) || io.has_resume_command()
        };
        let Some(command) = self.pausing.take_if(is_over) else { return false };
        io.reply(command.apply(io.now(), &mut self.engine));
        true
    }

    fn run_timers(&mut self, now: Instant, has_read_older_input: bool) {
        if has_read_older_input || now.since(*self.timers_waiting_since.get_or_insert(now)) >= MAX_TIMER_DELAY {
            self.timers_waiting_since = None;
            self.engine.handle_timeout(now);
        }
    }

    /// Sends several slices. With only one in each turn, a flood of input or of commands would make the turns so long
    /// that an emergency call got only a few copies out.
    fn send_urgently<I: WorkerIo>(&mut self, io: &mut I, turn_began: Instant) -> Result<(), I::Error> {
        let now = io.now();
        let until = now + now.since(turn_began).min(MAX_URGENT_SENDING);
        loop {
            self.send(io)?;
            if !self.engine.has_urgent_speech() || io.now() >= until {
                return Ok(());
            }
        }
    }

    fn send<I: WorkerIo>(&mut self, io: &mut I) -> Result<(), I::Error> {
        self.engine.poll_slice(io.now(), &mut self.slice);
        if self.mode.stands_by { Ok(()) } else { io.send(&self.slice, self.engine.counters_mut()) }
    }

    /// Returns whether there were any. The observations go first, so that the state is up to date when an event is read.
    fn send_events(&mut self, io: &mut impl WorkerIo) -> bool {
        let mut any = false;
        while self.engine.has_observations()
            && io.has_room_for_observation()
            && let Some(observation) = self.engine.poll_observation()
        {
            any = true;
            io.send_observation(observation);
        }
        while let Some(event) = self.engine.poll_event() {
            any = true;
            if !io.send_event(event, &self.engine) {
                self.engine.counters_mut().events_lost += 1;
            }
        }
        any
    }
}

fn has_worker_messages(io: &impl WorkerIo) -> bool {
    DIRECTIONS.iter().any(|&direction| io.has_worker_message(direction))
}
