//! Who else may be sending to a port block, besides its legs from their known addresses.
//!
//! A leg behind a NAT would learn any port of that NAT. So it must not learn one while the packet could be from a client
//! whose answer is on its way, from one whose address was refused, or from one that has just left.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashSet;

use super::nat::{RELEARN_AFTER, STRAGGLER_TIME};
use super::{Leg, Path};
use crate::{Instant, LegId, Transport};

/// The node is not told of an offer that is turned down. SIP gives up a transaction after this time (RFC 3261, 64 × T1).
const ANSWER_TIMEOUT: Duration = Duration::from_secs(32);
/// A block remembers so many of the clients that have left it.
const MAX_DEPARTURES: usize = 64;

/// What call control knows about a leg's client beyond the leg's addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signalling {
    /// An answer may come for the leg, from any address.
    AwaitsAnswer,
    Answered,
    /// The client has not been allowed to move to this address, and may send from there for as long as the leg exists.
    Refused(IpAddr),
}

/// Whether a packet could be from another client than a leg's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Doubt {
    None,
    /// It could be media that has overtaken an answer. If so, that answer comes soon.
    EarlyMedia,
    OtherClient,
}

#[derive(Debug, Default)]
pub(crate) struct Strays {
    blocks: Vec<BlockStrays>,
}

#[derive(Debug, Default)]
struct BlockStrays {
    /// The legs that have neither an address nor a NAT.
    invited: HashSet<LegId>,
    /// The legs that have addresses and await an answer, and since when.
    offered: Vec<(LegId, Instant)>,
    /// The address is `None` for a leg that has been refused more than one.
    refused: Vec<(LegId, Option<IpAddr>)>,
    /// Oldest first.
    departures: VecDeque<Departure>,
}

/// Where a leg's client is at one moment.
#[derive(Clone, Debug)]
pub(crate) struct Whereabouts {
    name: Arc<str>,
    block: u32,
    media: Option<SocketAddr>,
    /// Its packets come from here. `None` if they may come from anywhere.
    ip: Option<IpAddr>,
    /// Indexed by [`Path`]. Zero is not known.
    ports: [u16; 3],
}

#[derive(Debug)]
struct Departure {
    at: Instant,
    from: Whereabouts,
    /// The leg, if it has only moved.
    leg: Option<LegId>,
}

impl Whereabouts {
    pub(crate) fn of(leg: &Leg) -> Self {
        let Transport { block, media, nat_ip, .. } = leg.paths.transport();
        let ip = nat_ip.or(media.map(|media| media.ip()));
        let port = |path| leg.paths.remote(path).filter(|at| Some(at.ip()) == ip).map_or(0, |at| at.port());
        Self { name: leg.name.clone(), block, media, ip, ports: [Path::Media, Path::Floor, Path::Rtcp].map(port) }
    }
}

impl Departure {
    fn could_have_sent(&self, now: Instant, (id, leg): (LegId, &Leg), path: Path, from: SocketAddr) -> bool {
        let has_same_address = self.from.media == leg.paths.given(Path::Media);
        let is_same_leg = self.from.name == leg.name && (has_same_address || self.leg == Some(id));
        if is_same_leg || self.from.ip.is_some_and(|ip| ip != from.ip()) {
            return false;
        }
        // A client that calls again from the same address has the same port, and must not wait long.
        let is_its_port = self.from.ports[path as usize] == from.port() && !has_same_address;
        now.since(self.at) < if is_its_port { RELEARN_AFTER } else { STRAGGLER_TIME }
    }
}

impl Strays {
    /// For a packet from a new port of the leg's NAT.
    pub(crate) fn doubt(&self, now: Instant, (id, leg): (LegId, &Leg), path: Path, from: SocketAddr) -> Doubt {
        let Some(block) = self.blocks.get(leg.paths.block() as usize) else { return Doubt::None };
        if block.refused.iter().any(|&(other, ip)| other != id && ip.is_none_or(|ip| ip == from.ip()))
            || block.departures.iter().any(|departure| departure.could_have_sent(now, (id, leg), path, from))
        {
            Doubt::OtherClient
        } else if !block.invited.is_empty()
            || block.offered.iter().any(|&(other, since)| other != id && now.since(since) < ANSWER_TIMEOUT)
        {
            Doubt::EarlyMedia
        } else {
            Doubt::None
        }
    }

    /// For a leg that has been created or changed.
    pub(crate) fn note_change(&mut self, now: Instant, id: LegId, before: Whereabouts, leg: &Leg) {
        let after = Whereabouts::of(leg);
        let old_block = self.block(before.block);
        old_block.invited.remove(&id);
        if before.block != after.block {
            old_block.end_signalling(now, id, &before);
        }
        if before.media.is_some() && (before.block, before.ip) != (after.block, after.ip) {
            old_block.depart(Departure { at: now, from: before, leg: Some(id) });
        }
        if after.ip.is_none() {
            self.block(after.block).invited.insert(id);
        }
    }

    pub(crate) fn note_removal(&mut self, now: Instant, id: LegId, leg: &Leg) {
        let from = Whereabouts::of(leg);
        let block = self.block(from.block);
        block.invited.remove(&id);
        block.end_signalling(now, id, &from);
        block.depart(Departure { at: now, from, leg: None });
    }

    /// For a session that joins or leaves a call. Sessions have no [`Signalling`].
    pub(crate) fn rename(&mut self, old: LegId, new: LegId, leg: &Leg) {
        let invited = &mut self.block(leg.paths.block()).invited;
        if invited.remove(&old) {
            invited.insert(new);
        }
    }

    pub(crate) fn note_signalling(&mut self, now: Instant, id: LegId, leg: &Leg, signalling: Signalling) {
        let block = self.block(leg.paths.block());
        if let Signalling::Refused(ip) = signalling {
            match block.refused.iter_mut().find(|(other, _)| *other == id) {
                Some((_, earlier)) => *earlier = earlier.filter(|&earlier| earlier == ip),
                None => block.refused.push((id, Some(ip))),
            }
            return;
        }
        block.offered.retain(|&(other, since)| other != id && now.since(since) < ANSWER_TIMEOUT);
        if signalling == Signalling::AwaitsAnswer {
            block.offered.push((id, now));
        }
    }

    fn block(&mut self, index: u32) -> &mut BlockStrays {
        let index = index as usize;
        if self.blocks.len() <= index {
            self.blocks.resize_with(index + 1, Default::default);
        }
        &mut self.blocks[index]
    }
}

impl BlockStrays {
    /// A client that was awaited or refused departs with its leg.
    fn end_signalling(&mut self, now: Instant, id: LegId, leg: &Whereabouts) {
        let offered = self.offered.extract_if(.., |(other, _)| *other == id).last();
        let awaited = offered.filter(|&(_, since)| now.since(since) < ANSWER_TIMEOUT).map(|_| None);
        let refused = self.refused.extract_if(.., |(other, _)| *other == id).last().map(|(_, ip)| ip);
        if let Some(ip) = awaited.or(refused) {
            self.depart(Departure { at: now, from: Whereabouts { ip, ports: [0; 3], ..leg.clone() }, leg: None });
        }
    }

    fn depart(&mut self, departure: Departure) {
        while let Some(oldest) = self.departures.front()
            && (self.departures.len() >= MAX_DEPARTURES || departure.at.since(oldest.at) >= RELEARN_AFTER)
        {
            self.departures.pop_front();
        }
        self.departures.push_back(departure);
    }
}
