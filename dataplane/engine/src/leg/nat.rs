//! How a leg's ports are learned behind NAT.
//!
//! A port that is not in use yet is learned from its first packet. A port that is in use moves only on proof: it has
//! fallen silent, and its stream goes on at the new address.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Path;
use super::mark::Mark;
use super::trial::Trial;
use crate::{Instant, NatRules, pool_of};

/// Other clients share a NAT's IP address, so without proof a learned port is replaced only after it has been silent
/// for this long.
pub(super) const RELEARN_AFTER: Duration = Duration::from_secs(30);

/// A port that is heard more often than this cannot be taken away, not even by someone who copies its packets. AMR-WB
/// sends a frame every 160 ms in a pause.
const MOVE_AFTER: Duration = Duration::from_millis(250);

/// After a leg's address changes, packets from the old port may still arrive for this long.
pub(super) const LATE_PACKET_TIME: Duration = Duration::from_secs(3);

/// A client's media arrives less than this long before its SDP answer. SIP has sent the answer four times by then (RFC
/// 3261 §13.3.1.4).
const EARLY_MEDIA_TIME: Duration = Duration::from_secs(4);

/// Three packets of a real stream take longer than this. A scan that sends them in one burst has moved on by then.
const TRIAL_TIME: Duration = Duration::from_millis(30);

/// A leg's `nat_ip` is taken for a proxy's address only after it has stayed silent while another has sent for this long.
const PROXY_AFTER: Duration = Duration::from_secs(2);

/// How the source address of a packet relates to a leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sender {
    Known,
    /// A new address of the leg. It is learned if the packet turns out to be well-formed.
    Candidate,
    /// Like `Candidate`, and the packet continues the leg's stream, so it cannot be another client's.
    Moved,
    Stranger,
}

impl Sender {
    pub(crate) fn is_new(self) -> bool {
        matches!(self, Self::Candidate | Self::Moved)
    }
}

/// How well a packet's source address matches a leg, from the weakest match to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Source {
    /// The leg has not been heard yet, and may be at any address.
    Anywhere,
    /// The packet comes from another address of the pool of the leg's NAT.
    Pool,
    /// The packet comes from some port of the leg's NAT.
    Nat,
    /// The packet comes from the leg's signalled address, but another leg on the port may have the same one. That
    /// happens with private addresses behind different NATs, and with RTCP ports.
    Given,
    /// The packet comes from the leg's learned address, or from the signalled address of a leg without NAT. No other
    /// leg on the port has that address.
    Own,
}

/// Compares only the IP address and the port, because the flow label and scope of IPv6 say nothing about the sender.
pub(super) fn is_same(one: SocketAddr, other: SocketAddr) -> bool {
    (one.ip(), one.port()) == (other.ip(), other.port())
}

/// What is known of one of a leg's ports.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Binding {
    /// The learned address, and when a packet last came from it. `None` while the address from signalling is in use.
    learned: Option<(SocketAddr, Instant)>,
    /// The port that had been learned when the leg last moved or was given other addresses, and when that was.
    previous: Option<(u16, Instant)>,
    /// A port whose packets could be another client's early media, and when its first packet came.
    #[serde(skip)]
    early_media_port: Option<(u16, Instant)>,
    /// The mark of the latest RTP packet, or of the latest RTCP packet on a port that has had no RTP.
    #[serde(default)]
    mark: Option<Mark>,
    /// When a packet last came from the signalled address, if that is not on the NAT.
    #[serde(default)]
    heard_directly: Option<Instant>,
    /// Another port of the leg has moved since this one was last heard. A NAT that loses one mapping usually loses all.
    #[serde(default)]
    is_in_doubt: bool,
}

impl Binding {
    pub(super) fn learned(&self) -> Option<SocketAddr> {
        self.learned.map(|(address, _)| address)
    }

    pub(super) fn is_unheard(&self) -> bool {
        self.learned.is_none() && self.heard_directly.is_none()
    }

    /// Notes that the leg's addresses have changed, which allows another port to be learned soon.
    pub(super) fn reopen(&mut self, now: Instant) {
        if let Some(learned) = self.learned() {
            self.previous = Some((learned.port(), now));
        }
    }

    /// Replaces the mark that a packet from another address must match. Only a learned port needs that proof.
    pub(super) fn expect(&mut self, mark: Mark) {
        if self.learned.is_some() {
            self.mark = Some(mark);
        }
    }

    pub(super) fn forget(&mut self) {
        *self = Self { previous: self.previous, ..Self::default() };
    }

    /// Notes a packet that could be another client's early media. Returns whether this port, and no other, has now been
    /// sending for too long to be that.
    pub(super) fn outlasts_early_media(&mut self, now: Instant, port: u16) -> bool {
        self.early_media_port.take_if(|(early_media_port, _)| *early_media_port != port);
        let (_, since) = *self.early_media_port.get_or_insert((port, now));
        now.since(since) >= EARLY_MEDIA_TIME
    }

    /// Whether a packet from `port` at this time may have been delayed from before the leg's latest move.
    fn may_be_late(&self, port: u16, at: Instant) -> bool {
        self.previous.is_some_and(|(old, changed)| old == port && at.since(changed) < LATE_PACKET_TIME)
    }
}

#[derive(Debug, Default)]
pub(super) struct Nat {
    /// `None` also for a leg that is no longer behind a NAT. Its previous ports are kept in case it soon is again.
    pub(super) ip: Option<IpAddr>,
    pub(super) rules: NatRules,
    /// Indexed by [`Path`].
    pub(super) bindings: [Binding; 3],
    /// Only a leg that may be anywhere has these.
    trials: Option<Box<[Trial; 3]>>,
}

impl Nat {
    pub(super) fn set(&mut self, ip: Option<IpAddr>, rules: NatRules) {
        self.ip = ip;
        self.rules = rules;
        self.trials = rules.anywhere.then(Box::default);
    }

    pub(super) fn learns(&self) -> bool {
        self.ip.is_some() || self.rules.anywhere
    }

    pub(super) fn applies_to(&self, path: Path) -> bool {
        path != Path::Floor || !self.rules.media_only
    }

    /// How well an IP address matches the leg, whatever the port.
    pub(super) fn source(&self, ip: IpAddr) -> Option<Source> {
        let mut learned = self.bindings.iter().filter_map(Binding::learned).peekable();
        let is_unheard = learned.peek().is_none();
        if self.ip == Some(ip) || learned.any(|address| address.ip() == ip) {
            Some(Source::Nat)
        } else if self.bindings.iter().any(|binding| binding.heard_directly.is_some()) {
            None
        } else if self.is_in_pool(ip) {
            Some(Source::Pool)
        } else {
            (self.rules.anywhere && is_unheard).then_some(Source::Anywhere)
        }
    }

    pub(super) fn is_in_pool(&self, ip: IpAddr) -> bool {
        self.rules.pool && self.ip.map(pool_of) == Some(pool_of(ip))
    }

    /// Judges a packet from an address that the leg does not use yet, and that matches it as well as `source`.
    pub(super) fn judge(
        &mut self,
        now: Instant,
        (path, from): (Path, SocketAddr),
        source: Source,
        mark: Option<Mark>,
    ) -> Sender {
        let candidate_if = |is_candidate| if is_candidate { Sender::Candidate } else { Sender::Stranger };
        if source == Source::Anywhere {
            let duration = if self.ip.is_some() && !self.rules.doubts_nat_ip { PROXY_AFTER } else { TRIAL_TIME };
            let trial = self.trials.as_mut().map(|trials| &mut trials[path as usize]);
            return candidate_if(trial.zip(mark).is_some_and(|(trial, mark)| trial.passes(now, from, mark, duration)));
        }
        let binding = &self.bindings[path as usize];
        let Some((learned, heard)) = binding.learned else {
            let direct_stream = binding.heard_directly.filter(|_| binding.mark.is_some());
            return candidate_if(direct_stream.is_none_or(|heard| now.since(heard) >= MOVE_AFTER));
        };
        let silence = now.since(heard);
        if silence >= MOVE_AFTER && mark.is_some_and(|mark| self.is_proof(now, (path, from), mark)) {
            return Sender::Moved;
        }
        // An address that call control has named is better evidence than one that was learned from anywhere.
        let is_better = self.ip == Some(from.ip()) && from.ip() != learned.ip() && !self.is_in_pool(learned.ip());
        // The port from before a change of address may still be right, so it stays in use. But if it has been heard
        // only just after the change, those may have been delayed packets, and a new port may replace it at once.
        let may_be_stale = binding.may_be_late(learned.port(), heard);
        let timeout = if binding.is_in_doubt { MOVE_AFTER } else { RELEARN_AFTER };
        candidate_if(is_better || may_be_stale || silence >= timeout)
    }

    /// Whether a packet is RTP from the first sender to an invited leg's media port.
    pub(super) fn is_early_media(&mut self, now: Instant, from: SocketAddr, mark: Option<Mark>) -> bool {
        let rtp = mark.filter(|mark| mark.sequence.is_some());
        let trial = self.trials.as_mut().map(|trials| &mut trials[Path::Media as usize]);
        trial.zip(rtp).is_some_and(|(trial, mark)| trial.is_first_sender(now, from, mark))
    }

    /// RTP must continue the port's own stream. Another packet must have an SSRC that the client has used.
    fn is_proof(&self, now: Instant, (path, from): (Path, SocketAddr), mark: Mark) -> bool {
        let binding = &self.bindings[path as usize];
        match binding.mark {
            Some(latest) if latest.sequence.and(mark.sequence).is_some() => mark.continues(latest),
            latest => {
                let is_known = latest.is_some_and(|latest| latest.ssrc == mark.ssrc) || self.has_ssrc_of(mark);
                is_known && !binding.may_be_late(from.port(), now)
            }
        }
    }

    /// Whether the media or the floor port has had this SSRC. Many clients never use their RTCP port, so whoever has been
    /// learned there may be a stranger, and must prove nothing about the other ports.
    fn has_ssrc_of(&self, mark: Mark) -> bool {
        let marks = [Path::Media, Path::Floor].map(|path| self.bindings[path as usize].mark);
        marks.into_iter().flatten().any(|used| used.ssrc == mark.ssrc)
    }

    /// Notes a well-formed packet, which refreshes the learned port or sets a new one.
    pub(super) fn hear(&mut self, now: Instant, (path, from): (Path, SocketAddr), sender: Sender, mark: Option<Mark>) {
        if sender == Sender::Moved
            && !self.bindings[path as usize].is_in_doubt
            && (path != Path::Rtcp || mark.is_some_and(|mark| self.has_ssrc_of(mark)))
        {
            self.bindings.iter_mut().for_each(|binding| binding.is_in_doubt = true);
        }
        let binding = &mut self.bindings[path as usize];
        binding.early_media_port = None;
        match (sender, &mut binding.learned) {
            (Sender::Stranger, _) => return,
            (Sender::Known, Some((_, heard))) => *heard = now,
            (Sender::Known, None) => binding.heard_directly = Some(now),
            (Sender::Moved, learned) => {
                // A NAT may keep the port number when it changes the IP address. That port must not count as an old one.
                let old_port = learned.map(|(old, _)| old.port()).filter(|&port| port != from.port());
                binding.previous = old_port.map(|port| (port, now));
                binding.learned = Some((from, now));
            }
            (Sender::Candidate, _) => {
                binding.learned = Some((from, now));
                binding.mark = None;
            }
        }
        binding.is_in_doubt = false;
        if mark.is_some_and(|mark| mark.sequence.is_some() || binding.mark.is_none_or(|old| old.sequence.is_none())) {
            binding.mark = mark;
        }
    }
}
