//! How one of a leg's ports is learned behind NAT.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Instant;

/// Other clients share a NAT's IP address, so a learned port is replaced only after it has been silent for this long.
pub(super) const RELEARN_AFTER: Duration = Duration::from_secs(30);

/// After a leg's address changes, packets from the old port may still arrive for this long.
pub(super) const LATE_PACKET_TIME: Duration = Duration::from_secs(3);

/// A client's media arrives less than this long before its SDP answer. SIP has sent the answer four times by then (RFC
/// 3261 §13.3.1.4).
const EARLY_MEDIA_TIME: Duration = Duration::from_secs(4);

/// How the source address of a packet relates to a leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sender {
    Known,
    /// A new port behind the leg's NAT. It is learned if the packet turns out to be well-formed.
    Candidate,
    Stranger,
}

impl Sender {
    /// Compares only the IP address and the port, because the flow label and scope of IPv6 say nothing about the
    /// sender.
    pub(super) fn compare(remote: SocketAddr, from: SocketAddr) -> Self {
        if (remote.ip(), remote.port()) == (from.ip(), from.port()) { Self::Known } else { Self::Stranger }
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Binding {
    /// The learned address, and when a packet last came from it. `None` while the address from signalling is in use.
    learned: Option<(SocketAddr, Instant)>,
    /// The port that had been learned when the leg's addresses were last changed, and when that was.
    previous: Option<(u16, Instant)>,
    /// A port whose packets could be another client's early media, and when its first packet came.
    #[serde(skip)]
    early_media_port: Option<(u16, Instant)>,
}

impl Binding {
    pub(super) fn learned(&self) -> Option<SocketAddr> {
        self.learned.map(|(address, _)| address)
    }

    /// Notes that the leg's addresses have changed, which allows another port to be learned soon.
    pub(super) fn reopen(&mut self, now: Instant) {
        if let Some(learned) = self.learned() {
            self.previous = Some((learned.port(), now));
        }
    }

    pub(super) fn forget(&mut self) {
        self.learned = None;
        self.early_media_port = None;
    }

    /// Notes a packet that could be another client's early media. Returns whether this port, and no other, has now been
    /// sending for too long to be that.
    pub(super) fn outlasts_early_media(&mut self, now: Instant, port: u16) -> bool {
        self.early_media_port.take_if(|(early_media_port, _)| *early_media_port != port);
        let (_, since) = *self.early_media_port.get_or_insert((port, now));
        now.since(since) >= EARLY_MEDIA_TIME
    }

    pub(super) fn judge(&self, now: Instant, from: SocketAddr, given: SocketAddr, nat_ip: IpAddr) -> Sender {
        let behind_nat = nat_ip == from.ip() && from.port() != 0;
        let Some((learned, heard)) = self.learned else {
            return if behind_nat { Sender::Candidate } else { Sender::compare(given, from) };
        };
        // The port from before a change of address may still be right, so it stays in use. But if it has been heard
        // only just after the change, those may have been delayed packets, and a new port may replace it at once.
        let may_be_stale = self
            .previous
            .is_some_and(|(port, changed)| port == learned.port() && heard.since(changed) < LATE_PACKET_TIME);
        match Sender::compare(learned, from) {
            Sender::Stranger if behind_nat && (now.since(heard) >= RELEARN_AFTER || may_be_stale) => Sender::Candidate,
            sender => sender,
        }
    }

    /// Notes a well-formed packet, which refreshes the learned port or sets a new one.
    pub(super) fn hear(&mut self, now: Instant, from: SocketAddr, sender: Sender) {
        self.early_media_port = None;
        match &mut self.learned {
            Some((_, heard)) if sender == Sender::Known => *heard = now,
            learned if sender == Sender::Candidate => *learned = Some((from, now)),
            _ => {}
        }
    }
}
