//! Everything outside the engine that a [`Worker`](super::Worker) needs: a clock, sockets and queues.

use std::time::Duration;

use crate::{
    Command, Counters, Datagram, Direction, DropReason, Engine, Event, FromMixer, Instant, Observation, Reply, Slice,
    WorkerId, WorkerMessage,
};

/// The surroundings of one worker. The runtime implements them with sockets and lock-free queues, and the simulator
/// with plain memory. No method but [`Self::receive`] may block.
pub trait WorkerIo {
    type Error;

    fn now(&self) -> Instant;

    /// Waits until there is any kind of input or `timeout` has passed, and gives a bounded batch of datagrams to
    /// `batch`. Returns whether no more datagrams are waiting.
    fn receive(&mut self, timeout: Option<Duration>, batch: &mut ReceiveBatch<'_>) -> Result<bool, Self::Error>;

    /// Sends the copies of a slice in order, and counts those that it has to drop.
    fn send(&mut self, slice: &Slice, counters: &mut Counters) -> Result<(), Self::Error>;

    /// Called when the worker's mode changes. While it is paused, datagrams must be left in the sockets.
    fn set_mode(&mut self, mode: Mode) -> Result<(), Self::Error>;

    /// Whether a paused worker has been given every datagram that was taken from the sockets before the pause.
    fn has_stopped_receiving(&self) -> bool;

    /// Whether a command is waiting and there is room for its reply.
    fn has_command(&self) -> bool;

    /// Takes the next command. The queue may also hold requests that are not for the engine. Those are carried out and
    /// answered here, and give `None`.
    fn take_command(&mut self, engine: &Engine) -> Result<Option<Command>, Self::Error>;

    /// Whether a [`Command::Resume`] is waiting, which means that a pause ahead of it has been given up.
    fn has_resume_command(&self) -> bool;

    fn reply(&mut self, reply: Reply);

    fn has_worker_message(&self, direction: Direction) -> bool;

    fn take_worker_message(&mut self, direction: Direction) -> Option<WorkerMessage>;

    /// Queues a message for a worker, which may be this one. Gives the message back if that queue is full.
    fn send_worker_message(
        &mut self,
        to: WorkerId,
        direction: Direction,
        message: WorkerMessage,
    ) -> Option<WorkerMessage>;

    /// Whether a frame from the codec thread is waiting.
    fn has_rendered(&self) -> bool;

    fn take_rendered(&mut self) -> Option<FromMixer>;

    /// Tells the codec thread and the recorder that their taps have input.
    fn wake_taps(&mut self);

    fn has_room_for_observation(&self) -> bool;

    fn send_observation(&mut self, observation: Observation);

    /// Queues an event for call control. Returns whether there was room for it.
    fn send_event(&mut self, event: Event, engine: &Engine) -> bool;
}

/// Whether a worker is serving its calls. It runs timers only while neither flag is set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mode {
    /// Another process has the sockets, or is about to have them.
    pub paused: bool,
    /// The other node of a pair serves the calls, so this worker discards what it receives and what it would send.
    pub stands_by: bool,
}

impl Mode {
    pub fn serves(self) -> bool {
        !self.paused && !self.stands_by
    }
}

/// Takes the datagrams of one call to [`WorkerIo::receive`].
#[derive(Debug)]
pub struct ReceiveBatch<'a> {
    pub(super) engine: &'a mut Engine,
    pub(super) discards: bool,
    pub(super) count: usize,
    /// When the oldest datagram of the batch arrived.
    pub(super) oldest: Option<Instant>,
}

impl ReceiveBatch<'_> {
    /// `is_rtcp_port` says that the datagram came to the RTCP port that follows the media port `datagram.port`.
    #[inline]
    pub fn handle(&mut self, now: Instant, datagram: Datagram<'_>, is_rtcp_port: bool) {
        self.count += 1;
        if self.discards {
            return self.count_drops(DropReason::Standby, 1);
        }
        self.oldest = Some(self.oldest.map_or(datagram.received, |oldest| oldest.min(datagram.received)));
        if is_rtcp_port {
            self.engine.handle_rtcp_port(now, datagram);
        } else {
            self.engine.handle_datagram(now, datagram);
        }
    }

    /// Counts datagrams that were lost before they could be read.
    #[inline]
    pub fn count_drops(&mut self, reason: DropReason, count: u64) {
        self.engine.counters_mut().count_drops(reason, count);
    }
}
