//! A member that sends Floor Requests, and measures how long the answers take.

use std::time::SystemTime;

use anyhow::Context;
use floorplane_wire::mcpt::MessageType;

use crate::floor_port::FloorPort;

#[derive(Debug)]
pub(crate) struct Requester {
    port: FloorPort,
    answer: MessageType,
    /// When each request since the last [`Self::collect`] was sent.
    requests: Vec<SystemTime>,
}

impl Requester {
    pub(crate) fn new(port: FloorPort, answer: MessageType) -> Self {
        Self { port, answer, requests: Vec::new() }
    }

    /// Sends a floor message. Requests are never repeated, so one that a real client would have to repeat counts as
    /// unanswered.
    pub(crate) fn send(&mut self, message_type: MessageType) -> anyhow::Result<()> {
        // The datagram is built before the clock is read, so that the client's own encryption is not timed.
        let datagram = self.port.write(message_type);
        if message_type == MessageType::Request {
            self.requests.push(SystemTime::now());
        }
        self.port.send_datagram(&datagram)
    }

    /// Returns the time from each request to the kernel's timestamp of its answer, in microseconds. The time is
    /// infinite if no answer came. Requests and answers are matched in order, so a missing answer makes the later times
    /// too long, never too short.
    pub(crate) fn collect(&mut self) -> anyhow::Result<Vec<f64>> {
        let mut requests = self.requests.drain(..);
        let mut times_us = Vec::new();
        while let Some(arrived) = self.port.receive(self.answer)? {
            let time = requests.next().and_then(|asked| arrived.duration_since(asked).ok());
            let time = time.with_context(|| format!("call {} got {:?} without asking", self.port.call, self.answer))?;
            times_us.push(time.as_secs_f64() * 1e6);
        }
        times_us.extend(requests.map(|_| f64::INFINITY));
        Ok(times_us)
    }
}
