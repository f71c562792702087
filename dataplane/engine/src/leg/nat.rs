//! How one of a leg's ports is learned behind NAT.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Instant;

/// Strangers share a NAT's address, so a learned port is given up only after this much silence.
pub(super) const RELEARN_AFTER: Duration = Duration::from_secs(30);

/// After a change of address, packets from the old port may be under way for so long.
pub(super) const STRAGGLER_TIME: Duration = Duration::from_secs(3);

/// A client's media overtakes its answer by less than this. SIP has sent the answer four times by then (RFC 3261 §13.3.1.4).
const EARLY_MEDIA_TIME: Duration = Duration::from_secs(4);

/// What a source address is to a leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sender {
    Known,
    /// It is learned, if its packet proves well-formed.
    Candidate,
    Stranger,
}

impl Sender {
    /// Not by the whole address: the flow label and scope of IPv6 say nothing about the sender.
    pub(super) fn compare(remote: SocketAddr, from: SocketAddr) -> Self {
        if (remote.ip(), remote.port()) == (from.ip(), from.port()) { Self::Known } else { Self::Stranger }
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Binding {
    /// The learned address, and when it was last heard from. `None` while the given address holds.
    learned: Option<(SocketAddr, Instant)>,
    /// The port that had been learned when the leg's addresses were last changed, and when that was.
    former: Option<(u16, Instant)>,
    /// A port whose packets could be another client's early media, and when the first came.
    #[serde(skip)]
    doubted: Option<(u16, Instant)>,
}

impl Binding {
    pub(super) fn learned(&self) -> Option<SocketAddr> {
        self.learned.map(|(address, _)| address)
    }

    /// The leg's addresses have changed, so its port may be learned anew.
    pub(super) fn reopen(&mut self, now: Instant) {
        if let Some(learned) = self.learned() {
            self.former = Some((learned.port(), now));
        }
    }

    pub(super) fn forget(&mut self) {
        self.learned = None;
        self.doubted = None;
    }

    /// Notes a packet that could be early media. Returns whether its port alone has been sending for too long to be that.
    pub(super) fn outlasts_early_media(&mut self, now: Instant, port: u16) -> bool {
        self.doubted.take_if(|(doubted, _)| *doubted != port);
        let (_, since) = *self.doubted.get_or_insert((port, now));
        now.since(since) >= EARLY_MEDIA_TIME
    }

    pub(super) fn judge(&self, now: Instant, from: SocketAddr, given: SocketAddr, nat_ip: IpAddr) -> Sender {
        let behind_nat = nat_ip == from.ip() && from.port() != 0;
        let Some((learned, heard)) = self.learned else {
            return if behind_nat { Sender::Candidate } else { Sender::compare(given, from) };
        };
        // The former port may still be right, so it is used. But if only stragglers have spoken for it, it
        // must not lock the new one out.
        let may_be_stale =
            self.former.is_some_and(|(port, changed)| port == learned.port() && heard.since(changed) < STRAGGLER_TIME);
        match Sender::compare(learned, from) {
            Sender::Stranger if behind_nat && (now.since(heard) >= RELEARN_AFTER || may_be_stale) => Sender::Candidate,
            sender => sender,
        }
    }

    /// For a well-formed packet that is not a stranger's.
    pub(super) fn hear(&mut self, now: Instant, from: SocketAddr, sender: Sender) {
        self.doubted = None;
        match &mut self.learned {
            Some((_, heard)) if sender == Sender::Known => *heard = now,
            learned if sender == Sender::Candidate => *learned = Some((from, now)),
            _ => {}
        }
    }
}
