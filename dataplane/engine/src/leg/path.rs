//! The remote end of one of a leg's two ports, and how it is learned behind NAT.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::Instant;

/// Strangers share a NAT's address, so a learned port is given up only after this much silence.
const RELEARN_AFTER: Duration = Duration::from_secs(30);

/// After a change of address, packets from the old port may be under way for so long.
const STRAGGLER_TIME: Duration = Duration::from_secs(3);

#[derive(Debug, Default)]
pub(crate) struct Path {
    remote: Option<SocketAddr>,
    /// When the learned address was last heard from. `None` while the given address holds.
    heard: Option<Instant>,
    /// The port that had been learned when the leg's addresses were last changed, and when that was.
    former: Option<(u16, Instant)>,
}

/// What a source address is to a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sender {
    Known,
    /// It is learned, if its packet proves well-formed.
    Candidate,
    Stranger,
}

impl Path {
    /// The leg's addresses have changed, so its port may be learned anew.
    pub(crate) fn reopen(&mut self, now: Instant) {
        if let (Some(learned), Some(_)) = (self.remote, self.heard) {
            self.former = Some((learned.port(), now));
        }
    }

    pub(crate) fn give(&mut self, address: Option<SocketAddr>) {
        (self.remote, self.heard) = (address, None);
    }

    pub(crate) fn remote(&self) -> Option<SocketAddr> {
        self.remote
    }

    pub(crate) fn judge(&self, now: Instant, from: SocketAddr, nat_ip: Option<IpAddr>) -> Sender {
        let Some(remote) = self.remote else { return Sender::Stranger };
        // Not the whole address: the flow label and scope of IPv6 say nothing about the sender.
        let same = (remote.ip(), remote.port()) == (from.ip(), from.port());
        let behind_nat = nat_ip == Some(from.ip()) && from.port() != 0;
        match self.heard {
            None if behind_nat => Sender::Candidate,
            _ if same => Sender::Known,
            Some(heard) if behind_nat && (now.since(heard) >= RELEARN_AFTER || self.may_be_stale(heard)) => {
                Sender::Candidate
            }
            _ => Sender::Stranger,
        }
    }

    pub(crate) fn learn(&mut self, now: Instant, from: SocketAddr) {
        (self.remote, self.heard) = (Some(from), Some(now));
    }

    pub(crate) fn heard(&mut self, now: Instant) {
        if let Some(heard) = &mut self.heard {
            *heard = now;
        }
    }

    /// The former port may still be right, so it is used. But if only stragglers have spoken for it, it
    /// must not lock the new one out.
    fn may_be_stale(&self, heard: Instant) -> bool {
        let remote_port = self.remote.map(|remote| remote.port());
        self.former.is_some_and(|(port, changed)| Some(port) == remote_port && heard.since(changed) < STRAGGLER_TIME)
    }
}
