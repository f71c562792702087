//! Packets in flight, and what the network does to them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use floorplane_engine::{Instant, Port};

use crate::rng::Rng;
use crate::worker::OwnedDatagram;

/// No packet is in flight for longer than this.
pub(crate) const MAX_DELAY: Duration = Duration::from_secs(3);

#[derive(Clone, Debug)]
pub(crate) struct Packet {
    pub(crate) to_node: bool,
    /// The member whose handset sends the packet, or for whom it is meant.
    pub(crate) member: Option<usize>,
    pub(crate) worker: usize,
    pub(crate) port: Port,
    /// The address of the handset.
    pub(crate) remote: SocketAddr,
    pub(crate) bytes: Rc<[u8]>,
}

impl Packet {
    pub(crate) fn from_worker(worker: usize, sent: OwnedDatagram) -> Self {
        Self { to_node: false, member: None, worker, port: sent.port, remote: sent.remote, bytes: sent.bytes }
    }

    pub(crate) fn datagram(&self) -> OwnedDatagram {
        OwnedDatagram { port: self.port, is_rtcp_port: false, remote: self.remote, bytes: self.bytes.clone() }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Network {
    loss_percent: u32,
    duplicate_percent: u32,
    /// The share of packets that are delayed far longer than the rest.
    delayed_percent: u32,
    jitter_millis: u32,
    in_flight: BTreeMap<(Instant, u64), Packet>,
    sent: u64,
}

impl Network {
    pub(crate) fn bad(rng: &mut Rng) -> Self {
        Self {
            loss_percent: rng.pick(&[0, 2, 10, 30]),
            duplicate_percent: rng.pick(&[0, 5, 20]),
            delayed_percent: rng.pick(&[0, 1, 5]),
            jitter_millis: rng.pick(&[0, 20, 300]),
            ..Self::default()
        }
    }

    /// Stops losing, duplicating and delaying packets. Those in flight still arrive.
    pub(crate) fn heal(&mut self) {
        *self = Self { in_flight: std::mem::take(&mut self.in_flight), sent: self.sent, ..Self::default() };
    }

    pub(crate) fn send(&mut self, now: Instant, packet: Packet, rng: &mut Rng) {
        let copies =
            if rng.percent(self.loss_percent) { 0 } else { 1 + u32::from(rng.percent(self.duplicate_percent)) };
        for _ in 0..copies {
            let max_delay =
                if rng.percent(self.delayed_percent) { MAX_DELAY.as_millis() as u32 } else { 6 + self.jitter_millis };
            self.sent += 1;
            self.in_flight.insert((now + rng.millis(5..max_delay), self.sent), packet.clone());
        }
    }

    pub(crate) fn in_flight(&mut self) -> impl Iterator<Item = &mut Packet> {
        self.in_flight.values_mut()
    }

    pub(crate) fn next_arrival(&self) -> Option<Instant> {
        self.in_flight.first_key_value().map(|((at, _), _)| *at)
    }

    pub(crate) fn arrive(&mut self, now: Instant) -> Option<Packet> {
        self.in_flight.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    }
}
