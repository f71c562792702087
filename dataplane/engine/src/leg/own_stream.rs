//! The one RTP stream that an ordinary phone is sent, whoever talks.
//!
//! Such a phone plays a single SSRC, and expects its sequence numbers and timestamps to continue. So the node replaces
//! those three fields in each packet. The consecutive packets of one talker form a *run*, within which the numbers only
//! get an offset. The phone therefore still sees the losses, the reordering and the pauses that it must allow for.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::num::NonZeroU8;
use std::time::Duration;

use floorplane_wire::{RtpView, SenderInfo, Ssrc, write_report};
use serde::{Deserialize, Serialize};

use crate::fanout::CallSummary;
use crate::format::MARKER_BIT;
use crate::srtp::Srtp;
use crate::{Encoding, FRAME, Format, Instant, LegId, OneStream, Participant};

/// A talker who has sent nothing for this long has paused. With DTX, comfort noise comes every 160 ms.
const PAUSE: Duration = Duration::from_millis(200);
/// A tone, or the only talker of a call, gives way after this long.
const SHORT_PAUSE: Duration = Duration::from_millis(60);
/// Timestamps that differ from the arrival times by more than this have jumped, and are not merely delayed.
const MAX_DRIFT: Duration = Duration::from_secs(1);
/// A larger step in a talker's sequence numbers, in either direction, begins a new run.
const MAX_STEP: u16 = u64::BITS as u16 - 1;
/// The frames of comfort noise of AMR, AMR-WB, EVS, G.729 and Opus are no longer than this.
const MAX_COMFORT_NOISE_BYTES: usize = 8;

/// Decides whose packets a phone gets when several arrive at once. A later variant interrupts an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Precedence {
    /// The node's transcoded or mixed stream, whose last frames overlap the first packets of the next talker.
    Mix,
    /// One of several talkers, with its rank among them. It waits for a pause of any talker who has the same rank.
    Talker(u8),
    /// The only talker, who replaces the previous one at once.
    OnlyTalker,
    /// A tone that the node plays to this leg.
    Tone,
}

/// Who sent a packet, and in which format.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Voice {
    /// `None` for the node's own packets and for buffered speech.
    pub(crate) leg: Option<LegId>,
    pub(crate) format: Format,
    pub(crate) precedence: Precedence,
}

#[derive(Debug)]
pub(crate) struct OwnStream {
    scope: OneStream,
    /// The rate of the leg's RTP clock, if it is known.
    clock_khz: Option<NonZeroU8>,
    pub(super) numbering: Numbering,
    pub(super) srtp: Option<Box<Srtp>>,
}

/// The part of the stream that a [take-over](crate::engine::take_over) carries.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Numbering {
    ssrc: u32,
    /// The highest sequence number and the highest timestamp that have been sent.
    sequence: u16,
    timestamp: u32,
    /// When that timestamp was first sent.
    timestamp_at: Instant,
    run: Option<Run>,
    /// The rate of the clock of the latest packet.
    clock_khz: u32,
    packets: u32,
    payload_bytes: u32,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Run {
    leg: Option<LegId>,
    ssrc: u32,
    precedence: Precedence,
    sequence_offset: u16,
    timestamp_offset: u32,
    /// One bit for each of the latest sequence numbers that is used up. The lowest bit is for the highest number.
    used: u64,
    /// How far the timestamp advanced with the latest packet, which is taken to be that packet's length.
    packet_ticks: u32,
    sent_at: Instant,
    /// When the latest packet other than comfort noise was sent.
    spoke_at: Instant,
    /// When the latest packet of a telephone-event was sent.
    event_at: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Content {
    Speech,
    Event,
    /// Comfort noise, or a payload type that the node does not know.
    Other,
}

impl OwnStream {
    pub(super) fn new(now: Instant, id: LegId) -> Self {
        Self { scope: OneStream::Never, clock_khz: None, numbering: Numbering::new(now, id.0), srtp: None }
    }

    /// Begins the stream again with new numbers, and returns its SSRC.
    pub(super) fn restart(&mut self, now: Instant, id: LegId) -> Ssrc {
        self.numbering = Numbering::new(now, (id.0, self.numbering.ssrc));
        self.ssrc()
    }

    pub(super) fn ssrc(&self) -> Ssrc {
        Ssrc(self.numbering.ssrc)
    }

    pub(super) fn configure(&mut self, participant: &Participant) {
        self.clock_khz = participant.format.encoding().map(Encoding::clock_khz).or(participant.clock_khz);
        self.scope = participant.one_stream;
    }

    /// Whether the leg gets this stream in such a call. With end-to-end SRTP, no header may be changed.
    pub(crate) fn is_used_in(&self, call: &CallSummary) -> bool {
        self.srtp.is_some() || (!call.end_to_end() && (self.scope == OneStream::Always || !call.passes_reports()))
    }

    /// Makes `packet` the next packet of the stream. Returns false if it must not be sent, because the leg is listening
    /// to someone else or has had the packet already. `sent_type` is the payload type with which it arrived.
    pub(crate) fn renumber(&mut self, now: Instant, voice: Voice, sent_type: u8, packet: &mut [u8]) -> bool {
        let Ok(rtp) = RtpView::parse(packet) else { return false };
        let clock_khz = self.clock_khz.map_or_else(|| voice.format.clock_khz(&rtp), NonZeroU8::get).into();
        let content = if voice.format.is_event(sent_type) {
            Content::Event
        } else if voice.format.is_speech(sent_type) && rtp.body().len() > MAX_COMFORT_NOISE_BYTES {
            Content::Speech
        } else {
            Content::Other
        };
        let numbering = &mut self.numbering;
        let continued = match numbering.run {
            Some(run) if run.is_of(voice, &rtp) => numbering.continues(now, &run, (&rtp, content), clock_khz),
            Some(run) if !run.gives_way(now, voice.precedence, content) => return false,
            _ => false,
        };
        if !continued {
            numbering.begin_run(now, voice, &rtp, clock_khz);
        }
        let Some((sequence, timestamp)) = numbering.take(now, voice, (&rtp, content), clock_khz) else { return false };
        if !continued {
            packet[1] |= MARKER_BIT;
        }
        packet[2..4].copy_from_slice(&sequence.to_be_bytes());
        packet[4..8].copy_from_slice(&timestamp.to_be_bytes());
        packet[8..12].copy_from_slice(&numbering.ssrc.to_be_bytes());
        true
    }

    /// Appends an RTCP report. It is a sender report if the stream has had a packet in the last two intervals (RFC 3550
    /// §6.4).
    pub(super) fn write_report(&mut self, now: Instant, interval: Duration, out: &mut Vec<u8>) {
        let Numbering { ssrc, timestamp, timestamp_at, run, clock_khz, packets, payload_bytes, .. } = self.numbering;
        let ticks = now.since(timestamp_at).as_micros() * u128::from(clock_khz) / 1000;
        let time = now.since(Instant::default());
        let sender = SenderInfo { time, timestamp: timestamp.wrapping_add(ticks as u32), packets, payload_bytes };
        let is_sender = run.is_some_and(|run| now.since(run.sent_at) < 2 * interval);
        write_report(Ssrc(ssrc), is_sender.then_some(sender), out);
    }

    /// Closes the gap that a packet would leave which is not for this leg.
    pub(crate) fn skip(&mut self, voice: Voice, packet: &[u8]) {
        let Numbering { sequence, run, .. } = &mut self.numbering;
        if let Ok(rtp) = RtpView::parse(packet)
            && let Some(run) = run.as_mut().filter(|run| run.is_of(voice, &rtp))
            && run.step(*sequence, &rtp) > 0
        {
            run.sequence_offset = run.sequence_offset.wrapping_sub(1);
            run.used = u64::MAX;
        }
    }
}

impl Numbering {
    /// The numbers come from the nanosecond at which the leg was set up. So they are new after a restart or a failover,
    /// when nothing is known of the earlier stream.
    fn new(now: Instant, seed: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        (now.as_nanos(), seed).hash(&mut hasher);
        let random = hasher.finish();
        Self {
            ssrc: random as u32,
            // An SRTP receiver that misses the first packets must not miss a wrap as well (RFC 3711 §3.3.1).
            sequence: (random >> 50) as u16,
            timestamp: (random >> 32) as u32,
            timestamp_at: now,
            run: None,
            clock_khz: 0,
            packets: 0,
            payload_bytes: 0,
        }
    }

    /// Whether a further packet of the run's talker fits the run's offsets.
    fn continues(&self, now: Instant, run: &Run, (rtp, content): (&RtpView<'_>, Content), clock_khz: u32) -> bool {
        let step = run.step(self.sequence, rtp);
        let has_paused = now.since(run.sent_at) >= PAUSE;
        // Across a pause, the missing packets are those that the talker sent while this leg was not meant to hear them.
        if step.unsigned_abs() > MAX_STEP || (step != 1 && (has_paused || run.precedence == Precedence::Mix)) {
            return false;
        }
        // All packets of an event have the timestamp of its beginning (RFC 4733 §2.5.1.2).
        if step <= 0 || (content == Content::Event && !rtp.marker()) {
            return true;
        }
        let max_drift = if has_paused && rtp.marker() { PAUSE } else { MAX_DRIFT };
        match self.drift(now, rtp.timestamp().wrapping_add(run.timestamp_offset), clock_khz) {
            Some(drift) => drift <= max_drift,
            None => content == Content::Event && !has_paused,
        }
    }

    /// How far `timestamp` is from where the stream's clock should be by now. `None` if it would turn the clock back.
    fn drift(&self, now: Instant, timestamp: u32, clock_khz: u32) -> Option<Duration> {
        let ticks = u32::try_from(timestamp.wrapping_sub(self.timestamp).cast_signed()).ok()?;
        Some(Duration::from_millis((ticks / clock_khz).into()).abs_diff(now.since(self.timestamp_at)))
    }

    /// Chooses offsets that give this packet the next sequence number, and a timestamp that has advanced by the whole
    /// frames that have passed.
    fn begin_run(&mut self, now: Instant, voice: Voice, rtp: &RtpView<'_>, clock_khz: u32) {
        let frame_ticks = clock_khz * FRAME.as_millis() as u32;
        let frames = (now.since(self.timestamp_at) + FRAME / 2).as_millis() / FRAME.as_millis();
        let previous_ticks = self.run.map_or(0, |run| run.packet_ticks);
        let ticks = if frames * u128::from(frame_ticks) < previous_ticks.into() {
            previous_ticks
        } else {
            (frames as u32).wrapping_mul(frame_ticks)
        };
        self.timestamp = self.timestamp.wrapping_add(ticks);
        self.timestamp_at = now;
        self.run = Some(Run {
            leg: voice.leg,
            ssrc: rtp.ssrc().0,
            precedence: voice.precedence,
            sequence_offset: self.sequence.wrapping_add(1).wrapping_sub(rtp.sequence()),
            timestamp_offset: self.timestamp.wrapping_sub(rtp.timestamp()),
            used: u64::MAX,
            packet_ticks: frame_ticks,
            sent_at: now,
            spoke_at: Instant::default(),
            event_at: Instant::default(),
        });
    }

    /// Returns the sequence number and the timestamp for a packet of the current run. No sequence number is given out
    /// twice, which SRTP depends on.
    fn take(
        &mut self,
        now: Instant,
        voice: Voice,
        (rtp, content): (&RtpView<'_>, Content),
        clock_khz: u32,
    ) -> Option<(u16, u32)> {
        let mut run = self.run?;
        let step = run.step(self.sequence, rtp);
        let sequence = rtp.sequence().wrapping_add(run.sequence_offset);
        let timestamp = rtp.timestamp().wrapping_add(run.timestamp_offset);
        if step > 0 {
            run.used = run.used << step | 1;
            self.sequence = sequence;
        } else if run.used >> -step & 1 == 0 {
            run.used |= 1 << -step;
        } else {
            return None;
        }
        if timestamp != self.timestamp && self.drift(now, timestamp, clock_khz).is_some_and(|drift| drift <= MAX_DRIFT)
        {
            let ticks = timestamp.wrapping_sub(self.timestamp);
            if step == 1 && !rtp.marker() && ticks < clock_khz * PAUSE.as_millis() as u32 && content == Content::Speech
            {
                run.packet_ticks = ticks;
            }
            self.timestamp = timestamp;
            self.timestamp_at = now;
        }
        run.precedence = voice.precedence;
        run.sent_at = now;
        if content != Content::Other {
            run.spoke_at = now;
        }
        if content == Content::Event {
            run.event_at = now;
        }
        self.run = Some(run);
        self.clock_khz = clock_khz;
        self.packets = self.packets.wrapping_add(1);
        self.payload_bytes = self.payload_bytes.wrapping_add(rtp.payload().map_or(0, <[u8]>::len) as u32);
        Some((sequence, timestamp))
    }
}

impl Run {
    fn is_of(&self, voice: Voice, rtp: &RtpView<'_>) -> bool {
        self.leg == voice.leg && self.ssrc == rtp.ssrc().0
    }

    /// How far the packet is ahead of the stream's `highest` sequence number.
    fn step(&self, highest: u16, rtp: &RtpView<'_>) -> i16 {
        rtp.sequence().wrapping_add(self.sequence_offset).wrapping_sub(highest).cast_signed()
    }

    /// Whether this run ends for a packet from someone else.
    fn gives_way(&self, now: Instant, precedence: Precedence, content: Content) -> bool {
        if precedence >= Precedence::OnlyTalker && precedence >= self.precedence {
            return true;
        }
        if self.precedence >= Precedence::OnlyTalker {
            return now.since(self.sent_at) >= SHORT_PAUSE;
        }
        match content {
            // A key is short, and cannot wait for a pause in someone else's speech.
            Content::Event if precedence == self.precedence => now.since(self.event_at) >= PAUSE,
            Content::Speech | Content::Event => precedence > self.precedence || now.since(self.spoke_at) >= PAUSE,
            Content::Other => now.since(self.sent_at) >= PAUSE,
        }
    }
}
