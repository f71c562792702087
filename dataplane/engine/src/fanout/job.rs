//! One packet on its way to one leg or to many. A job can stop after any copy and go on later.

use std::net::SocketAddr;

use bytes::Bytes;

use super::{Audience, Coded, Latency, Priority, Slice};
use crate::format::Variant;
use crate::id::Table;
use crate::leg::{Leg, Path, Seat};
use crate::mbms::reaches;
use crate::{CallId, Channel, Counters, DropReason, Format, Instant, LegId, Multicast, Port};

/// Looking at so many seats of a roster takes about as long as sending one copy.
pub(super) const SEATS_PER_COPY: usize = 64;
/// An announcement counts as at least so many copies, which bounds how many a small call can have waiting.
const MIN_COST: u32 = 8;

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

/// The members of an audience whom a job leaves out: some legs by id, and the listeners of the bearers that have
/// already carried the packet.
///
/// A worker reserves room for tens of thousands of jobs, so both lists share one buffer to keep a job small.
#[derive(Clone, Debug)]
pub(super) struct Exclusions {
    /// The ids of the legs and then those of the bearers, four bytes each.
    pub(super) ids: Bytes,
    pub(super) leg_count: u16,
}

impl Exclusions {
    pub(super) fn has_leg(&self, leg: LegId) -> bool {
        self.ids.as_chunks().0[..self.leg_count.into()].contains(&leg.0.to_ne_bytes())
    }

    fn bearers(&self) -> &[[u8; 4]] {
        &self.ids.as_chunks().0[self.leg_count.into()..]
    }
}

#[derive(Clone, Debug)]
pub(super) enum Target {
    Leg(LegId),
    Audience {
        audience: Audience,
        exclusions: Exclusions,
    },
    Address(Destination),
    /// The job's bytes are several packets for this leg, each behind its length in two bytes.
    Train(LegId),
    /// The job has no bytes. It is an answer that only has the leg served from the jobs ahead of it.
    Early(LegId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// A floor message for one leg.
    Answer,
    /// A floor message for many legs, or for a bearer.
    Announcement,
    Media,
}

impl Kind {
    pub(super) const ALL: [Self; 3] = [Self::Answer, Self::Announcement, Self::Media];
}

#[derive(Clone, Debug)]
pub(crate) struct Job {
    pub(crate) channel: Channel,
    pub(super) payload: Payload,
    pub(super) bytes: Bytes,
    pub(super) target: Target,
    pub(super) priority: Priority,
    /// It tells all that there is to know of the floor, to everyone who needs to know.
    pub(super) is_whole_state: bool,
    pub(super) latency: Option<Latency>,
    pub(super) serial: u64,
    /// How many seats the roster had when the job came. Those that are added later have no part in it.
    pub(super) seats: u32,
    /// The job goes round the roster from here.
    pub(super) first_seat: u32,
    /// How far it has got: a count of seats, or for a train an index into its bytes.
    cursor: u32,
    copied: bool,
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
    fn fetch_legs(&self, from: usize) {
        let seats = self.roster.iter().skip(from).take(self.slice.room());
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
            priority: Priority::Ordinary,
            is_whole_state: false,
            latency: None,
            serial: 0,
            seats: 0,
            first_seat: 0,
            cursor: 0,
            copied: false,
        }
    }

    pub(super) fn with_latency(self, latency: Option<Latency>) -> Self {
        Self { latency, ..self }
    }

    /// A job from another worker keeps the priority that it had there, unless it has a higher one here.
    pub(super) fn raise_priority(&mut self, of_call: Priority, of_input: Priority) {
        let of_input = match (self.kind(), of_input) {
            (Kind::Media, _) | (Kind::Announcement, Priority::Timer) => Priority::Ordinary,
            _ => of_input,
        };
        self.priority = self.priority.max(of_call).max(of_input);
    }

    pub(super) fn kind(&self) -> Kind {
        match self.channel {
            Channel::Media => Kind::Media,
            Channel::Floor if self.answered_leg().is_some() => Kind::Answer,
            Channel::Floor => Kind::Announcement,
        }
    }

    /// The leg that it is for, if it is an answer.
    pub(super) fn answered_leg(&self) -> Option<LegId> {
        match self.target {
            Target::Leg(leg) | Target::Early(leg) if self.channel == Channel::Floor => Some(leg),
            _ => None,
        }
    }

    /// About how many copies it needs, if it is an announcement.
    pub(super) fn cost(&self) -> u32 {
        match &self.target {
            _ if self.kind() != Kind::Announcement => 0,
            Target::Audience { audience, .. } if audience.is_narrow() => MIN_COST + self.seats / SEATS_PER_COPY as u32,
            Target::Audience { .. } => MIN_COST.max(self.seats),
            _ => MIN_COST,
        }
    }

    /// When its packet was received, if that is live speech of which no copy has been made.
    pub(super) fn waiting_since(&self) -> Option<Instant> {
        match self.latency {
            Some(Latency::Forward(received)) if self.cursor == 0 => Some(received),
            _ => None,
        }
    }

    /// How many seats it has looked at, and how many are left.
    pub(super) fn progress(&self) -> (u32, u32) {
        if matches!(self.target, Target::Audience { .. }) { (self.cursor, self.seats - self.cursor) } else { (0, 1) }
    }

    /// The seat that a job for an audience looks at next.
    pub(super) fn next_seat(&self) -> u32 {
        let seat = self.first_seat + self.cursor;
        if seat < self.seats { seat } else { seat - self.seats }
    }

    fn has_passed(&self, seat: u32) -> bool {
        seat >= self.seats || (seat + self.seats - self.first_seat) % self.seats < self.cursor
    }

    /// Makes copies until the slice is full, which it must not be yet. Returns whether the job is done.
    pub(super) fn run(&mut self, copier: &mut Copier<'_>) -> bool {
        copier.slice.begin_packet();
        match &self.target {
            Target::Leg(id) => self.copied = self.copy(copier, *id, (&self.bytes, &[]), |_| true),
            Target::Address(to) => to.copy(&self.bytes, copier.slice, copier.counters),
            Target::Early(_) => {}
            Target::Audience { audience, exclusions } => {
                copier.fetch_legs(self.next_seat() as usize);
                while self.cursor < self.seats {
                    if copier.slice.is_full() || *copier.seats_left == 0 {
                        return false;
                    }
                    *copier.seats_left -= 1;
                    let seat = copier.roster[self.next_seat() as usize];
                    self.cursor += 1;
                    if let Some(id) = seat {
                        self.copied |= self.copy_to_member(copier, id, audience, exclusions);
                    }
                }
            }
            Target::Train(id) => {
                while let Some((&length, rest)) = self.bytes[self.cursor as usize..].split_first_chunk() {
                    if copier.slice.is_full() {
                        return false;
                    }
                    let packet = &rest[..u16::from_ne_bytes(length).into()];
                    self.cursor += 2 + packet.len() as u32;
                    copier.slice.begin_packet();
                    self.copy(copier, *id, (packet, &[]), |_| true);
                }
            }
        }
        copier.slice.latencies.extend(self.latency.filter(|_| self.copied));
        true
    }

    /// Makes only the copies that are for this leg, ahead of the job's turn. The leg must have had those of all
    /// earlier jobs, and the slice must not be full yet. Returns whether that was the whole job.
    pub(super) fn run_for(&mut self, id: LegId, copier: &mut Copier<'_>) -> bool {
        let leg = copier.legs.get(id).filter(|leg| leg.call == Some(copier.call));
        match &self.target {
            Target::Leg(other) | Target::Train(other) | Target::Early(other) => *other == id && self.run(copier),
            // What a bearer carries is for its listeners.
            Target::Address(_) => leg.is_some_and(Leg::listens_on_bearer) && self.run(copier),
            Target::Audience { audience, exclusions } => {
                let is_owed = |seat: &Seat| seat.since <= self.serial && !self.has_passed(seat.index() as u32);
                let Some(seat) = leg.and_then(|leg| leg.seat).filter(is_owed) else { return false };
                copier.slice.begin_packet();
                self.copied |= self.copy_to_member(copier, id, audience, exclusions);
                // The job passes the leg over when its turn comes.
                if let Some(leg) = copier.legs.get_mut(id) {
                    leg.seat = Some(Seat { since: self.serial + 1, ..seat });
                }
                false
            }
        }
    }

    fn copy_to_member(&self, copier: &mut Copier<'_>, id: LegId, audience: &Audience, exclusions: &Exclusions) -> bool {
        let wanted = |leg: &Leg| audience.includes(id, leg) && !exclusions.has_leg(id);
        self.copy(copier, id, (&self.bytes, exclusions.bearers()), wanted)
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
