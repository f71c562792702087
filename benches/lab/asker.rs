//! A member who asks for the floor, and how long its answers take.

use std::time::SystemTime;

use anyhow::Context;
use floorplane_wire::mcpt::MessageType;

use crate::floor_port::FloorPort;

#[derive(Debug)]
pub(crate) struct Asker {
    port: FloorPort,
    answer: MessageType,
    /// When each request since the last [`Self::collect`] was sent.
    requests: Vec<SystemTime>,
}

impl Asker {
    pub(crate) fn new(port: FloorPort, answer: MessageType) -> Self {
        Self { port, answer, requests: Vec::new() }
    }

    /// A request is sent once: one that a client would have to repeat counts as unanswered.
    pub(crate) fn send(&mut self, message_type: MessageType) -> anyhow::Result<()> {
        // First, so that the client's own encryption is not in the time.
        let datagram = self.port.write(message_type);
        if message_type == MessageType::Request {
            self.requests.push(SystemTime::now());
        }
        self.port.send_datagram(&datagram)
    }

    /// From each request to the kernel's stamp on its answer, or infinite if there is none. They are matched
    /// in order, so after one that is missing the times are too long, and never too short.
    pub(crate) fn collect(&mut self) -> anyhow::Result<Vec<f64>> {
        let (mut requests, mut times_us) = (self.requests.drain(..), Vec::new());
        while let Some(arrived) = self.port.receive(self.answer)? {
            let time = requests.next().and_then(|asked| arrived.duration_since(asked).ok());
            let time = time.with_context(|| format!("call {} got {:?} without asking", self.port.call, self.answer))?;
            times_us.push(time.as_secs_f64() * 1e6);
        }
        times_us.extend(requests.map(|_| f64::INFINITY));
        Ok(times_us)
    }
}
