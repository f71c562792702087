//! Tracks the clients that may be sending to a port block although no leg there has their address.
//!
//! A leg behind a NAT would learn any port of that NAT as its own. It must not do so while the packet could be from a
//! client whose SDP answer is still on its way, whose address was refused, or that has just left.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashSet;

use super::nat::{LATE_PACKET_TIME, RELEARN_AFTER};
use super::scanners::Scanners;
use super::{Leg, Path, Source};
use crate::{Instant, LegId, Transport, pool_of};

/// An offer is assumed to be dead after this time, because the node is not told when one is rejected. SIP gives up a
/// transaction after 64 × T1 (RFC 3261).
const ANSWER_TIMEOUT: Duration = Duration::from_secs(32);
/// How many departed clients each block remembers.
const MAX_DEPARTURES: usize = 64;

/// What call control knows about a leg's client beyond the leg's addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signalling {
    /// An offer has been sent, and the answer may name any address.
    AwaitsAnswer,
    Answered,
    /// The client was refused a move to this address. It may still send from there for as long as the leg exists.
    Refused(IpAddr),
}

/// Whether a packet from a new NAT port could be from a client other than the leg's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ambiguity {
    None,
    /// The packet could be another client's media that has arrived before its SDP answer. If so, that answer will come
    /// soon.
    EarlyMedia,
    OtherClient,
}

#[derive(Debug, Default)]
pub(crate) struct OtherSenders {
    blocks: Vec<BlockSenders>,
    scanners: Scanners,
}

#[derive(Debug, Default)]
struct BlockSenders {
    /// The legs that have neither an address nor a NAT.
    invited: HashSet<LegId>,
    /// The legs that have addresses and are waiting for an SDP answer, with the time of the offer.
    offered: Vec<(LegId, Instant)>,
    /// The legs that were refused a move, with the address. It is `None`, meaning any, for a leg that was refused
    /// several.
    refused: Vec<(LegId, Option<IpAddr>)>,
    /// The clients that have recently left this block or changed address, oldest first.
    departures: VecDeque<Departure>,
}

/// A snapshot of the address from which a leg's client sends.
#[derive(Clone, Debug)]
pub(crate) struct ClientAddress {
    name: Arc<str>,
    block: u32,
    media: Option<SocketAddr>,
    /// The IP address that its packets come from. `None` if they may come from anywhere.
    ip: Option<IpAddr>,
    /// Its packets may also come from the other addresses of that one's pool.
    has_pool: bool,
    learned_ip: Option<IpAddr>,
    /// The client's ports, indexed by [`Path`]. Zero means unknown.
    ports: [u16; 3],
}

#[derive(Debug)]
struct Departure {
    at: Instant,
    from: ClientAddress,
    /// The client's leg, if the leg still exists and has only moved.
    leg: Option<LegId>,
}

impl ClientAddress {
    pub(crate) fn of(leg: &Leg) -> Self {
        let Transport { block, media, nat_ip, nat, .. } = leg.paths.transport();
        let ip = nat_ip.or(media.map(|media| media.ip())).filter(|_| nat_ip.is_some() || !nat.anywhere);
        let learned_ip = leg.paths.learned(Path::Media).map(|address| address.ip());
        let port = |path| {
            let given = leg.paths.given(path).filter(|given| Some(given.ip()) == ip);
            leg.paths.learned(path).or(given).map_or(0, |address| address.port())
        };
        let ports = [Path::Media, Path::Floor, Path::Rtcp].map(port);
        Self { name: leg.name.clone(), block, media, ip, has_pool: nat.pool, learned_ip, ports }
    }

    fn includes(&self, other: IpAddr) -> bool {
        self.learned_ip == Some(other)
            || self.ip.is_none_or(|ip| ip == other || (self.has_pool && pool_of(ip) == pool_of(other)))
    }
}

impl Departure {
    fn could_have_sent(
        &self,
        now: Instant,
        (id, leg): (LegId, &Leg),
        path: Path,
        (from, source): (SocketAddr, Source),
    ) -> bool {
        let has_same_address = self.from.media.is_some() && self.from.media == leg.paths.given(Path::Media);
        let is_same_leg = self.from.name == leg.name && (has_same_address || self.leg == Some(id));
        if is_same_leg || !(source == Source::Anywhere || self.from.includes(from.ip())) {
            return false;
        }
        // A client that calls again from the same address has the same port as before, so it waits only the shorter
        // time.
        let is_its_port = self.from.ports[path as usize] == from.port() && !has_same_address;
        now.since(self.at) < if is_its_port { RELEARN_AFTER } else { LATE_PACKET_TIME }
    }
}

impl OtherSenders {
    /// Checks whether a packet from a new port of the leg's NAT could be from another client. Where the packet has
    /// nothing in common with the leg, any other client counts, since its media need not come from the source of its SIP.
    pub(crate) fn ambiguity(
        &self,
        now: Instant,
        (id, leg): (LegId, &Leg),
        path: Path,
        (from, source): (SocketAddr, Source),
    ) -> Ambiguity {
        let Some(block) = self.blocks.get(leg.paths.block() as usize) else { return Ambiguity::None };
        let may_send_from = |ip: Option<IpAddr>| source == Source::Anywhere || ip.is_none_or(|ip| ip == from.ip());
        if block.refused.iter().any(|&(other, ip)| other != id && may_send_from(ip))
            || block.departures.iter().any(|departure| departure.could_have_sent(now, (id, leg), path, (from, source)))
        {
            Ambiguity::OtherClient
        } else if !block.invited.is_empty()
            || block.offered.iter().any(|&(other, since)| other != id && now.since(since) < ANSWER_TIMEOUT)
        {
            Ambiguity::EarlyMedia
        } else {
            Ambiguity::None
        }
    }

    /// Notes a packet that no leg on the block can have sent. It counts towards a scan, unless it may be early media or
    /// a late packet.
    pub(crate) fn note_stray(&mut self, now: Instant, block: u32, ip: IpAddr) {
        let is_expected = |block: &BlockSenders| {
            let is_late = |left: &Departure| now.since(left.at) < LATE_PACKET_TIME && left.from.includes(ip);
            !block.invited.is_empty() || block.departures.iter().any(is_late)
        };
        self.scanners.note(now, ip, block, || self.blocks.get(block as usize).is_some_and(is_expected));
    }

    pub(crate) fn is_scanner(&self, now: Instant, ip: IpAddr) -> bool {
        self.scanners.contains(now, ip)
    }

    /// Whether a leg on the block other than `id` has neither an address nor a NAT.
    pub(crate) fn has_invited_besides(&self, block: u32, id: LegId) -> bool {
        self.blocks.get(block as usize).is_some_and(|block| block.invited.iter().any(|&other| other != id))
    }

    /// Notes that a leg has been created or changed.
    pub(crate) fn note_change(&mut self, now: Instant, id: LegId, before: ClientAddress, leg: &Leg) {
        let after = ClientAddress::of(leg);
        let old_block = self.block(before.block);
        old_block.invited.remove(&id);
        if before.block != after.block {
            old_block.end_signalling(now, id, &before);
        }
        if before.media.is_some() && (before.block, before.ip) != (after.block, after.ip) {
            old_block.depart(Departure { at: now, from: before, leg: Some(id) });
        }
        if after.ip.is_none() && after.media.is_none() {
            self.block(after.block).invited.insert(id);
        }
    }

    pub(crate) fn note_removal(&mut self, now: Instant, id: LegId, leg: &Leg) {
        let from = ClientAddress::of(leg);
        let block = self.block(from.block);
        block.invited.remove(&id);
        block.end_signalling(now, id, &from);
        block.depart(Departure { at: now, from, leg: None });
    }

    /// Follows the change of id when a session joins or leaves a call. Only `invited` needs that, because sessions have
    /// no [`Signalling`].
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

    fn block(&mut self, index: u32) -> &mut BlockSenders {
        let index = index as usize;
        if self.blocks.len() <= index {
            self.blocks.resize_with(index + 1, Default::default);
        }
        &mut self.blocks[index]
    }
}

impl BlockSenders {
    /// Turns a leg's pending offer or refused move into a departure, because that client may go on sending for a while
    /// after the leg has left the block.
    fn end_signalling(&mut self, now: Instant, id: LegId, leg: &ClientAddress) {
        let offered = self.offered.extract_if(.., |(other, _)| *other == id).last();
        let awaited = offered.filter(|&(_, since)| now.since(since) < ANSWER_TIMEOUT).map(|_| None);
        let refused = self.refused.extract_if(.., |(other, _)| *other == id).last().map(|(_, ip)| ip);
        if let Some(ip) = awaited.or(refused) {
            self.depart(Departure { at: now, from: ClientAddress { ip, ports: [0; 3], ..leg.clone() }, leg: None });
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
