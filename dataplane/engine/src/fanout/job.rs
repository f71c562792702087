//! A job is one packet that must be copied to one leg or to many. It can stop after any copy and continue later.

use std::net::SocketAddr;

use bytes::Bytes;
use floorplane_wire::RtpView;

use super::{Audience, CallSummary, Coded, Latency, OtherSsrc, Priority, Slice};
use crate::format::{Variant, payload_type_of};
use crate::id::Table;
use crate::leg::{Leg, Path, Precedence, RosterSlot, Voice};
use crate::mbms::reaches;
use crate::multiplex::Multiplex;
use crate::{CallId, Channel, Counters, DropReason, Format, Instant, LegId, Listeners, Multicast, Port, Urgency};

/// Checking this many slots of a roster takes about as long as sending one copy.
pub(super) const SLOTS_PER_COPY: usize = 64;
/// An announcement counts as at least this many copies, which limits how many a small call can have waiting.
const MIN_COST: u32 = 8;

/// The local port and the remote address of a datagram.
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

/// The kind of packet in a job. It decides the port that is used, and how the packet is adapted for each leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Payload {
    /// Speech, with the format of its talker.
    Rtp(Format),
    Coded(Format, Coded, Listeners),
    /// The other party's RTCP report.
    Report,
    /// The node's own RTCP report. The job has no bytes, because the report counts the packets that are sent before it.
    OwnReport,
    Unread(Unread),
    /// Floor, session or bearer messages.
    Messages(OtherSsrc),
}

/// A datagram that goes unchanged to the legs of its media line, by their RTCP port if it is a report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Unread {
    /// The number of an [`OtherLine`](crate::OtherLine), or 0 for the call's audio.
    pub(crate) line: u8,
    pub(crate) is_report: bool,
}

impl Payload {
    pub(super) const MESSAGES: Self = Self::Messages(OtherSsrc::NONE);

    pub(super) fn channel(self) -> Channel {
        if matches!(self, Self::Messages(_)) { Channel::Floor } else { Channel::Media }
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
    /// The job's bytes are several buffered packets for this leg, each preceded by its length in two bytes.
    ReplayBatch(LegId),
    /// The job has no bytes. It is scheduled as an answer only so that the leg gets its copies of the jobs ahead of it
    /// early.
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
    precedence: Precedence,
    /// The job announces the complete state of the floor, and so replaces an earlier announcement that is still
    /// waiting.
    pub(super) is_whole_state: bool,
    /// When the packet that caused the job was received, if `is_timed`. An `Option` would take eight bytes more.
    received: Instant,
    is_timed: bool,
    pub(super) serial: u64,
    /// How many slots the roster had when the job was queued. Slots that are added later get no copy.
    pub(super) slots: u32,
    /// The slot at which the job starts. It wraps around the end of the roster.
    pub(super) first_slot: u32,
    /// How far the job has got: a count of slots, or for a replay batch an offset into its bytes.
    cursor: u32,
    copied: bool,
}

/// Where a job finds its legs and puts its copies.
pub(super) struct Copier<'a> {
    pub(super) now: Instant,
    pub(super) call: CallId,
    pub(super) summary: &'a CallSummary,
    pub(super) roster: &'a [Option<LegId>],
    pub(super) legs: &'a mut Table<LegId, Leg>,
    pub(super) multiplexes: &'a mut Table<LegId, Multiplex>,
    /// The call has had a leg of a multiplexed session on this worker.
    pub(super) is_multiplexed: bool,
    pub(super) counters: &'a mut Counters,
    pub(super) slice: &'a mut Slice,
    /// How many more roster slots may be checked for this slice. This bounds the time spent on a job that finds nobody
    /// to send to.
    pub(super) slots_left: &'a mut usize,
}

impl Copier<'_> {
    /// Loads the next legs into the CPU's cache, where they seldom remain from the previous frame. In a loop this
    /// short, the waits for memory overlap.
    fn fetch_legs(&self, from: usize, channel: Channel) {
        let slots = self.roster.iter().skip(from).take(self.slice.room());
        let legs = slots.flatten().filter_map(|&id| self.legs.get(id));
        legs.clone().for_each(Leg::fetch);
        if channel == Channel::Floor {
            legs.for_each(Leg::fetch_for_messages);
        }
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
            precedence: Precedence::OnlyTalker,
            is_whole_state: false,
            received: Instant::default(),
            is_timed: false,
            serial: 0,
            slots: 0,
            first_slot: 0,
            cursor: 0,
            copied: false,
        }
    }

    pub(super) fn with_latency(self, latency: Option<Latency>) -> Self {
        match latency {
            Some(Latency::Access(received) | Latency::Forward(received)) => Self { received, is_timed: true, ..self },
            None => self,
        }
    }

    fn latency(&self) -> Option<Latency> {
        let of_kind = if self.channel == Channel::Floor { Latency::Access } else { Latency::Forward };
        self.is_timed.then(|| of_kind(self.received))
    }

    pub(super) fn with_precedence(self, precedence: Precedence) -> Self {
        Self { precedence, ..self }
    }

    /// Who has sent the job's packet, if it is RTP.
    fn voice(&self) -> Option<Voice> {
        let (Payload::Rtp(format) | Payload::Coded(format, ..)) = self.payload else { return None };
        let leg = match &self.target {
            Target::Audience { audience, .. } if self.precedence != Precedence::Mix => audience.sender(),
            _ => None,
        };
        Some(Voice { leg, format, precedence: self.precedence })
    }

    /// Raises the job's priority to that of its call or of the input that caused it. A job from another worker keeps at
    /// least the priority that it had there.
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

    /// The leg that the job is for, if the job is an answer.
    pub(super) fn answered_leg(&self) -> Option<LegId> {
        match self.target {
            Target::Leg(leg) | Target::Early(leg) if self.channel == Channel::Floor => Some(leg),
            _ => None,
        }
    }

    /// Roughly how many copies the job needs if it is an announcement, and otherwise zero.
    pub(super) fn cost(&self) -> u32 {
        match &self.target {
            _ if self.kind() != Kind::Announcement => 0,
            Target::Audience { audience, .. } if audience.is_narrow() => MIN_COST + self.slots / SLOTS_PER_COPY as u32,
            Target::Audience { .. } => MIN_COST.max(self.slots),
            _ => MIN_COST,
        }
    }

    /// When the job's packet was received, if it is live speech of which no copy has been made yet.
    pub(super) fn waiting_since(&self) -> Option<Instant> {
        match self.latency() {
            Some(Latency::Forward(received)) if self.cursor == 0 => Some(received),
            _ => None,
        }
    }

    /// How many slots the job has checked, and how many are left.
    pub(super) fn progress(&self) -> (u32, u32) {
        if matches!(self.target, Target::Audience { .. }) { (self.cursor, self.slots - self.cursor) } else { (0, 1) }
    }

    /// The roster slot that a job for an audience checks next.
    pub(super) fn next_slot(&self) -> u32 {
        let slot = self.first_slot + self.cursor;
        if slot < self.slots { slot } else { slot - self.slots }
    }

    fn has_passed(&self, slot: u32) -> bool {
        slot >= self.slots || (slot + self.slots - self.first_slot) % self.slots < self.cursor
    }

    /// Makes copies until the job is done or the slice is full, and returns whether the job is done. The slice must
    /// have room for at least one copy.
    pub(super) fn run(&mut self, copier: &mut Copier<'_>) -> bool {
        if copier.is_multiplexed { self.run_as::<true>(copier) } else { self.run_as::<false>(copier) }
    }

    /// Most calls get an instance without the steps for multiplexed sessions. Even where those steps are skipped, they
    /// cost each copy about twenty instructions.
    fn run_as<const MULTIPLEXED: bool>(&mut self, copier: &mut Copier<'_>) -> bool {
        copier.slice.begin_packet();
        match &self.target {
            Target::Leg(id) => self.copied = self.copy::<MULTIPLEXED>(copier, *id, (&self.bytes, &[]), |_| true),
            Target::Address(to) => to.copy(&self.bytes, copier.slice, copier.counters),
            Target::Early(_) => {}
            Target::Audience { audience, exclusions } => {
                copier.fetch_legs(self.next_slot() as usize, self.channel);
                while self.cursor < self.slots {
                    if copier.slice.is_full() || *copier.slots_left == 0 {
                        return false;
                    }
                    *copier.slots_left -= 1;
                    let slot = copier.roster[self.next_slot() as usize];
                    self.cursor += 1;
                    if let Some(id) = slot {
                        self.copied |= self.copy_to_member::<MULTIPLEXED>(copier, id, audience, exclusions);
                    }
                }
            }
            Target::ReplayBatch(id) => {
                while let Some((&length, rest)) = self.bytes[self.cursor as usize..].split_first_chunk() {
                    if copier.slice.is_full() {
                        return false;
                    }
                    let packet = &rest[..u16::from_ne_bytes(length).into()];
                    self.cursor += 2 + packet.len() as u32;
                    copier.slice.begin_packet();
                    self.copy::<MULTIPLEXED>(copier, *id, (packet, &[]), |_| true);
                }
            }
        }
        if self.copied
            && let Some(latency) = self.latency()
        {
            copier.slice.latencies.push(latency);
        }
        true
    }

    /// Makes only this leg's copies, before the job's turn has come. Returns whether that completed the job. The leg
    /// must already have had its copies of all earlier jobs, and the slice must have room.
    pub(super) fn run_for(&mut self, id: LegId, copier: &mut Copier<'_>) -> bool {
        let leg = copier.legs.get(id).filter(|leg| leg.call == Some(copier.call));
        match &self.target {
            Target::Leg(other) | Target::ReplayBatch(other) | Target::Early(other) => *other == id && self.run(copier),
            // A packet for a bearer counts as this leg's copy if the leg listens on a bearer.
            Target::Address(_) => leg.is_some_and(Leg::listens_on_bearer) && self.run(copier),
            Target::Audience { audience, exclusions } => {
                let is_owed = |slot: &RosterSlot| slot.since <= self.serial && !self.has_passed(slot.index() as u32);
                let Some(slot) = leg.and_then(|leg| leg.slot).filter(is_owed) else { return false };
                copier.slice.begin_packet();
                self.copied |= self.copy_to_member::<true>(copier, id, audience, exclusions);
                // This makes the job skip the leg when its own turn comes.
                if let Some(leg) = copier.legs.get_mut(id) {
                    leg.slot = Some(RosterSlot { since: self.serial + 1, ..slot });
                }
                false
            }
        }
    }

    fn copy_to_member<const MULTIPLEXED: bool>(
        &self,
        copier: &mut Copier<'_>,
        id: LegId,
        audience: &Audience,
        exclusions: &Exclusions,
    ) -> bool {
        let wanted = |leg: &Leg| audience.includes(id, leg) && !exclusions.has_leg(id);
        self.copy::<MULTIPLEXED>(copier, id, (&self.bytes, exclusions.bearers()), wanted)
    }

    /// Shows a leg's multiplexed session what the leg is about to be sent. Returns whether the client takes that now.
    fn passes_multiplex(
        &self,
        now: Instant,
        multiplex: Option<&mut Multiplex>,
        (id, call): (LegId, &CallSummary),
        bytes: &[u8],
    ) -> bool {
        let Some(multiplex) = multiplex else { return false };
        if self.channel == Channel::Floor {
            multiplex.note_sent(now, id, bytes);
        }
        let Some(rtp) = self.voice().and(RtpView::parse(bytes).ok()) else { return true };
        // A call that follows an urgent upstream does not know which of the two kinds that is.
        let urgency = match (self.priority.is_urgent(), call.is_imminent_peril()) {
            (false, _) => Urgency::Normal,
            (true, true) => Urgency::ImminentPeril,
            (true, false) => Urgency::Emergency,
        };
        multiplex.hears(now, id, urgency, rtp.ssrc())
    }

    fn copy<const MULTIPLEXED: bool>(
        &self,
        copier: &mut Copier<'_>,
        id: LegId,
        (bytes, bearers): (&[u8], &[[u8; 4]]),
        wanted: impl Fn(&Leg) -> bool,
    ) -> bool {
        let Some(leg) = copier.legs.get_mut(id) else { return false };
        // A leg that joined after the job was queued gets no copy, even if it reuses the id of a leg that would have.
        let was_there =
            leg.active_call() == Some(copier.call) && leg.slot.is_some_and(|slot| slot.since <= self.serial);
        let (path, variant) = match self.payload {
            Payload::Rtp(_) if leg.hold || leg.media_stopped => return false,
            Payload::Rtp(talker) => {
                let Some(variant) = talker.variant_for(leg.format, bytes) else {
                    if let Some((stream, voice)) = leg.own_stream(copier.summary).zip(self.voice()) {
                        stream.skip(voice, bytes);
                    }
                    return false;
                };
                (Path::Media, variant)
            }
            Payload::Coded(format, coded, listeners) => {
                let is_meant = was_there && wanted(leg);
                let Some(variant) = coded.variant_for((format, listeners), leg, is_meant, bytes) else { return false };
                (Path::Media, variant)
            }
            Payload::Report if leg.other_line().is_some() => return false,
            Payload::Unread(Unread { line, .. }) if !leg.carries_line(line) => return false,
            Payload::Unread(Unread { is_report: false, .. }) => (Path::Media, Variant::default()),
            Payload::Report | Payload::OwnReport | Payload::Unread(_) => (leg.paths.for_reports(), Variant::default()),
            Payload::Messages(_) => (Path::Floor, Variant::default()),
        };
        let Some(to) = leg.paths.remote(path).filter(|_| was_there && wanted(leg)) else { return false };
        // In an urgent call even a client that seems gone is sent speech, since it may be able to hear and not to send.
        if leg.presence.has_vanished() && self.voice().is_some() && !self.priority.is_urgent() {
            return false;
        }
        let heard_ssrc = match self.payload {
            Payload::Messages(other) => leg.own_stream_ssrc(copier.summary).or(other.for_listener(leg.format)),
            _ => None,
        };
        // The bearer's copy does not do for every listener. It has speech in the talker's format, and floor messages
        // that name the SSRC of that speech, or have fields that make a legacy client drop them.
        let on_bearer =
            leg.bearer_for(self.serial).is_some_and(|bearer| reaches(bearers, bearer, leg.rights.has_bearer_key()));
        let bearer_will_do = on_bearer
            && variant == Variant::default()
            && (path == Path::Media || (!leg.is_legacy() && heard_ssrc.is_none()));
        if MULTIPLEXED
            && let Some(session) = leg.multiplex()
            && (path == Path::Floor || !bearer_will_do)
            && !self.passes_multiplex(copier.now, copier.multiplexes.get_mut(session), (id, copier.summary), bytes)
        {
            return false;
        }
        if bearer_will_do {
            copier.counters.copies_saved += 1;
            return false;
        }

        let mut datagram = if matches!(self.payload, Payload::OwnReport) {
            copier.slice.append(|out| leg.write_report(copier.now, copier.summary, out))
        } else if path != Path::Floor
            && let Some(stream) = leg.own_stream(copier.summary)
        {
            // The other party's reports are about a stream that this leg does not get.
            let Some(voice) = self.voice() else { return false };
            let datagram = copier.slice.append(|out| variant.write(bytes, out));
            let packet = &mut copier.slice.bytes[datagram.clone()];
            if !packet.is_empty() && !stream.renumber(copier.now, voice, payload_type_of(bytes), packet) {
                copier.slice.discard(datagram);
                return false;
            }
            datagram
        } else if path != Path::Floor || (heard_ssrc.is_none() && leg.takes_unchanged(bytes)) {
            copier.slice.share(variant, bytes)
        } else {
            copier.slice.append(|out| {
                leg.rewrite(bytes, heard_ssrc, out).unwrap_or_else(|reason| copier.counters.count_drops(reason, 1))
            })
        };
        if datagram.is_empty() {
            copier.counters.count_drops(DropReason::WrongPacking, (path == Path::Media).into());
            return false;
        }
        // A leg with keys always has its own stream, so the datagram is the last in the slice, and is not shared.
        if let Some(srtp) = leg.srtp().filter(|_| path != Path::Floor) {
            if let Err(reason) = srtp.protect(&mut copier.slice.bytes, datagram.start) {
                copier.counters.count_drops(reason, 1);
                return false;
            }
            datagram.end = copier.slice.bytes.len();
        }
        match self.payload {
            Payload::Report | Payload::OwnReport => {
                leg.reports_sent = leg.reports_sent.wrapping_add(1);
                leg.got_passed_report |= matches!(self.payload, Payload::Report);
            }
            Payload::Unread(_) => leg.sent[Channel::Media as usize].add(datagram.len()),
            Payload::Messages(_) => leg.sent[Channel::Floor as usize].add(datagram.len()),
            Payload::Rtp(_) | Payload::Coded(..) => {
                leg.sent[Channel::Media as usize].add(datagram.len());
                if leg.check_presence(copier.now) {
                    copier.slice.vanished.push(id);
                }
            }
        }
        copier.counters.sent[self.channel as usize].add(datagram.len());
        let port = Port { block: leg.paths.block(), channel: self.channel };
        copier.slice.push(Destination { port, to, multicast: None }, path == Path::Rtcp, datagram);
        true
    }
}
