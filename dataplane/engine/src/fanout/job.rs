//! One packet on its way to one leg or to many. A job can stop after any copy and go on later.

use std::net::SocketAddr;

use bytes::Bytes;

use super::{Audience, Coded, Latency, Slice};
use crate::format::Variant;
use crate::id::Table;
use crate::leg::{Leg, Path};
use crate::mbms::reaches;
use crate::{CallId, Channel, Counters, DropReason, Format, Instant, LegId, Multicast, Port};

/// Where a datagram goes that is for no member of a call.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Destination {
    pub(crate) port: Port,
    pub(crate) to: SocketAddr,
    pub(crate) multicast: Option<Multicast>,
}

impl Destination {
    pub(super) fn copy(self, bytes: &[u8], slice: &mut Slice, counters: &mut Counters) {
        let datagram = slice.append(|out| out.extend_from_slice(bytes));
        slice.push(self, false, datagram);
        counters.sent[self.port.channel as usize].add(bytes.len());
        if self.port.block == Port::BEARER_BLOCK {
            counters.sent_to_bearers[self.port.channel as usize].add(bytes.len());
        }
    }
}

/// What a job's bytes are, which decides what form of them each leg gets, and on which port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Payload {
    /// With its talker's format.
    Rtp(Format),
    Coded(Format, Coded),
    Report,
    /// Floor, session or bearer messages.
    Messages,
}

impl Payload {
    pub(super) fn channel(self) -> Channel {
        if self == Self::Messages { Channel::Floor } else { Channel::Media }
    }
}

#[derive(Clone, Debug)]
pub(super) enum Target {
    Leg(LegId),
    /// `spared` holds the ids, four bytes each, of further legs to leave out, and `bearers` those of the
    /// bearers whose listeners have the packet already.
    Audience {
        audience: Audience,
        spared: Bytes,
        bearers: Bytes,
    },
    Address(Destination),
    /// The job's bytes are several packets for this leg, each behind its length in two bytes.
    Train(LegId),
}

#[derive(Clone, Debug)]
pub(crate) struct Job {
    pub(crate) channel: Channel,
    pub(super) payload: Payload,
    pub(super) bytes: Bytes,
    pub(super) target: Target,
    /// It tells of a change of talker, so the media ahead of it goes first.
    pub(super) follows_media: bool,
    pub(super) latency: Option<Latency>,
    pub(super) serial: u64,
    /// How far it has got: an index into the roster, or for a train into its bytes.
    pub(super) cursor: usize,
    pub(super) copied: bool,
    pub(super) next: Option<usize>,
}

/// Where a job finds its legs and puts its copies.
pub(super) struct Copier<'a> {
    pub(super) call: CallId,
    pub(super) roster: &'a [Option<LegId>],
    pub(super) legs: &'a mut Table<LegId, Leg>,
    pub(super) counters: &'a mut Counters,
    pub(super) slice: &'a mut Slice,
    /// How many more seats this slice may look at. It bounds a walk that finds nobody to send to.
    pub(super) seats_left: &'a mut usize,
}

impl Copier<'_> {
    /// A leg is seldom still in the CPU's cache from the frame before. In a loop this short, the waits for
    /// memory overlap.
    fn fetch_legs(&self, cursor: usize) {
        let seats = self.roster.iter().skip(cursor).take(self.slice.room());
        seats.flatten().filter_map(|&id| self.legs.get(id)).for_each(Leg::fetch);
    }
}

impl Job {
    pub(super) fn new(payload: Payload, bytes: Bytes, target: Target) -> Self {
        Self {
            channel: payload.channel(),
            payload,
            bytes,
            target,
            follows_media: false,
            latency: None,
            serial: 0,
            cursor: 0,
            copied: false,
            next: None,
        }
    }

    /// When its packet was received, if that is live speech of which no copy has been made.
    pub(super) fn waiting_since(&self) -> Option<Instant> {
        match self.latency {
            Some(Latency::Forward(received)) if self.cursor == 0 => Some(received),
            _ => None,
        }
    }

    pub(super) fn seats_done(&self) -> usize {
        if matches!(self.target, Target::Audience { .. }) { self.cursor } else { 0 }
    }

    /// Makes copies until the slice is full, which it must not be yet. Returns whether the job is done.
    pub(super) fn run(&mut self, copier: &mut Copier<'_>) -> bool {
        copier.slice.begin_packet();
        match &self.target {
            Target::Leg(id) => self.copied = self.copy(copier, *id, (&self.bytes, &[]), |_| true),
            Target::Address(to) => to.copy(&self.bytes, copier.slice, copier.counters),
            Target::Audience { audience, spared, bearers } => {
                let (spared, bearers) = (spared.as_chunks().0, bearers.as_chunks().0);
                copier.fetch_legs(self.cursor);
                while let Some(&seat) = copier.roster.get(self.cursor) {
                    if copier.slice.is_full() || *copier.seats_left == 0 {
                        return false;
                    }
                    *copier.seats_left -= 1;
                    self.cursor += 1;
                    if let Some(id) = seat {
                        let wanted = |leg: &Leg| audience.includes(id, leg) && !spared.contains(&id.0.to_ne_bytes());
                        self.copied |= self.copy(copier, id, (&self.bytes, bearers), wanted);
                    }
                }
            }
            Target::Train(id) => {
                while let Some((&length, rest)) = self.bytes[self.cursor..].split_first_chunk() {
                    if copier.slice.is_full() {
                        return false;
                    }
                    let packet = &rest[..u16::from_ne_bytes(length).into()];
                    self.cursor += 2 + packet.len();
                    copier.slice.begin_packet();
                    self.copy(copier, *id, (packet, &[]), |_| true);
                }
            }
        }
        copier.slice.latencies.extend(self.latency.filter(|_| self.copied));
        true
    }

    fn copy(
        &self,
        copier: &mut Copier<'_>,
        id: LegId,
        (bytes, bearers): (&[u8], &[[u8; 4]]),
        wanted: impl Fn(&Leg) -> bool,
    ) -> bool {
        let Some(leg) = copier.legs.get_mut(id) else { return false };
        // A leg that came after the job, perhaps under a used id, has no part in it.
        let was_there =
            leg.active_call() == Some(copier.call) && leg.seat.is_some_and(|seat| seat.since <= self.serial);
        let (path, variant) = match self.payload {
            Payload::Rtp(_) if leg.hold || leg.media_stopped => return false,
            Payload::Rtp(talker) => (Path::Media, talker.variant_for(leg.format, bytes)),
            Payload::Coded(format, coded) => {
                let is_meant = was_there && wanted(leg);
                let Some(variant) = coded.variant_for(format, leg, is_meant, bytes) else { return false };
                (Path::Media, variant)
            }
            Payload::Report => (leg.paths.for_reports(), Variant::default()),
            Payload::Messages => (Path::Floor, Variant::default()),
        };
        let Some(to) = leg.paths.remote(path).filter(|_| was_there && wanted(leg)) else { return false };
        // A bearer has speech as its talker sent it, and floor messages with fields that a legacy client
        // would drop them for.
        let on_bearer = leg.bearer_for(self.serial).is_some_and(|bearer| reaches(bearers, bearer, leg.bearer_key));
        if on_bearer && variant == Variant::default() && (path == Path::Media || !leg.is_legacy()) {
            copier.counters.copies_saved += 1;
            return false;
        }

        let datagram = if path != Path::Floor || leg.takes_plain_messages() {
            copier.slice.share(variant, bytes)
        } else {
            copier
                .slice
                .append(|out| leg.rewrite(bytes, out).unwrap_or_else(|reason| copier.counters.count_drops(reason, 1)))
        };
        if datagram.is_empty() {
            copier.counters.count_drops(DropReason::WrongPacking, (path == Path::Media).into());
            return false;
        }
        match self.payload {
            Payload::Report => leg.reports_sent = leg.reports_sent.wrapping_add(1),
            _ => leg.sent[self.channel as usize].add(datagram.len()),
        }
        copier.counters.sent[self.channel as usize].add(datagram.len());
        let port = Port { block: leg.paths.block(), channel: self.channel };
        copier.slice.push(Destination { port, to, multicast: None }, path == Path::Rtcp, datagram);
        true
    }
}
