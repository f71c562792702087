//! Buffers the caller's first words until someone answers (§6.3.4.2.2).
//!
//! Each of the first members to answer is sent the whole buffer at once, ahead of the live speech. RTP timestamps are
//! unchanged, so the client's jitter buffer plays it at the right speed. For a listener whose audio is transcoded or
//! mixed, the codec thread paces it instead, and the live speech waits behind it.

use std::time::Duration;

use bytes::Bytes;
use floorplane_wire::{MAX_DATAGRAM_BYTES, RtpView};
use serde::{Deserialize, Serialize};

use super::burst::Talker;
use super::{Call, Context, reserve};
use crate::fanout::Payload;
use crate::{DropReason, EndReason, FRAME, Format, Instant, LegId, Listeners};

/// Members who answer within this time of the first one also hear the burst from its start.
const FIRST_ANSWERS_WINDOW: Duration = Duration::from_secs(1);
/// A gap between packets counts as at most this much of the buffer's length, so that a pause does not use it up. AMR-WB
/// sends comfort noise every 160 ms.
const MAX_GAP: Duration = Duration::from_millis(200);
/// The bytes reserved for each frame: enough for G.711 under SRTP, with some to spare.
const FRAME_BYTES: usize = 256;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) enum Buffer {
    /// Nobody has answered yet, and the call is configured not to buffer.
    #[default]
    Off,
    Open(Box<Speech>),
    /// Call set-up is over, and the buffer is never used again.
    Closed,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Speech {
    caller: Option<LegId>,
    /// The buffered packets, each preceded by its length in two bytes.
    batch: Vec<u8>,
    packets: u32,
    span: Duration,
    last_received: Option<Instant>,
    full: bool,
    /// The caller's talk burst, if it has already ended.
    ended: Option<Talker>,
    closes: Option<Instant>,
    /// The caller's speech has already gone into the node's mixed stream, so it must not be fed in again from the
    /// start.
    #[serde(skip)]
    is_streamed: bool,
}

impl Speech {
    /// Iterates over the buffered packets. A truncated packet gives `None` and ends the iteration.
    fn packets(&self) -> impl Iterator<Item = Option<&[u8]>> {
        let mut rest = &self.batch[..];
        std::iter::from_fn(move || {
            let (&length, packets) = rest.split_first_chunk()?;
            let split = packets.split_at_checked(u16::from_ne_bytes(length).into());
            rest = split.map_or(&[], |(_, later)| later);
            Some(split.map(|(packet, _)| packet))
        })
    }
}

impl Buffer {
    pub(super) fn resize(&mut self, length: Duration) {
        match self {
            Self::Closed => {}
            _ if length.is_zero() => *self = Self::Off,
            Self::Off => {
                *self = Self::Open(Box::default());
                self.resize(length);
            }
            Self::Open(speech) => {
                let bytes = (length.as_millis() / FRAME.as_millis() + 1) as usize * FRAME_BYTES;
                reserve(&mut speech.batch, bytes);
            }
        }
    }

    pub(super) fn is_open(&self) -> bool {
        matches!(self, Self::Open(_))
    }

    pub(super) fn has_speech(&self) -> bool {
        matches!(self, Self::Open(speech) if speech.packets > 0)
    }

    /// Checks that a buffer which was imported from another process can be played.
    pub(super) fn is_consistent(&self, is_member: impl Fn(LegId) -> bool) -> bool {
        let Self::Open(speech) = self else { return true };
        let is_rtp = |packet: &[u8]| packet.len() <= MAX_DATAGRAM_BYTES && RtpView::parse(packet).is_ok();
        speech.packets().all(|packet| packet.is_some_and(is_rtp))
            && speech.ended.is_none_or(|talker| is_member(talker.leg()))
    }

    pub(super) fn note_streamed(&mut self) {
        if let Self::Open(speech) = self {
            speech.is_streamed = true;
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        if let Self::Open(speech) = self { speech.closes } else { None }
    }

    pub(super) fn answered(&mut self, now: Instant) {
        match self {
            Self::Open(speech) if speech.packets > 0 => _ = speech.closes.get_or_insert(now + FIRST_ANSWERS_WINDOW),
            _ => self.close(),
        }
    }

    pub(super) fn close(&mut self) {
        *self = Self::Closed;
    }

    /// Notes a grant. If it is for someone other than the caller, the buffered speech is out of date and is dropped.
    pub(super) fn granted(&mut self, leg: LegId) {
        match self {
            Self::Open(speech) if speech.caller.is_none_or(|caller| caller == leg) => speech.ended = None,
            Self::Open(_) => self.close(),
            _ => {}
        }
    }

    pub(super) fn ended(&mut self, talker: Talker) {
        if let Self::Open(speech) = self {
            speech.ended = Some(talker);
        }
    }

    /// Drops the buffered speech if its caller has left.
    pub(super) fn forget(&mut self, leg: LegId) {
        if let Self::Open(speech) = self
            && (speech.caller == Some(leg) || speech.ended.is_some_and(|talker| talker.leg() == leg))
        {
            self.empty();
        }
    }

    pub(super) fn empty(&mut self) {
        if let Self::Open(speech) = self {
            speech.batch.clear();
            **speech = Speech { batch: std::mem::take(&mut speech.batch), closes: speech.closes, ..Speech::default() };
        }
    }

    /// Buffers a packet. When the buffer is full, later packets are refused, so that the start of the burst is kept.
    pub(super) fn keep(
        &mut self,
        leg: LegId,
        (bytes, received): (&[u8], Instant),
        length: Duration,
    ) -> Result<(), DropReason> {
        let Self::Open(speech) = self else { return Ok(()) };
        if *speech.caller.get_or_insert(leg) != leg {
            return Ok(());
        }
        let last = speech.last_received.replace(received).unwrap_or(received);
        speech.span += received.since(last).min(MAX_GAP);
        // Each packet counts as at least one speech frame, however quickly it came.
        speech.full |= speech.span.max(FRAME * speech.packets) >= length
            || speech.batch.len() + 2 + bytes.len() > speech.batch.capacity();
        if speech.full {
            return Err(DropReason::BufferFull);
        }
        speech.packets += 1;
        speech.batch.extend_from_slice(&(bytes.len() as u16).to_ne_bytes());
        speech.batch.extend_from_slice(bytes);
        Ok(())
    }
}

impl Call {
    /// Sends the buffered speech to a member who has just joined, with Floor Taken before it and the current floor
    /// state after it. Returns whether there was any speech.
    pub(super) fn replay_buffer(&mut self, cx: &mut Context<'_>, leg: LegId) -> bool {
        let Buffer::Open(speech) = &self.buffer else { return false };
        if speech.packets == 0 {
            return false;
        }
        let batch = Bytes::copy_from_slice(&speech.batch);
        let ended = speech.ended;
        let payload = match speech.caller.map(|caller| self.payload_of(caller)) {
            // The mix for phones has only live speech, so a phone gets the caller's own packets like any other member.
            Some(Payload::Coded(format, coded, _)) => Payload::Coded(format, coded, Listeners::All),
            payload => payload.unwrap_or(Payload::Rtp(Format::default())),
        };
        let arbitrates = self.config.arbitrates();
        match ended {
            Some(talker) if arbitrates => self.send_taken(cx, leg, &talker, None),
            None if arbitrates => self.send_floor_state(cx, leg),
            _ => {}
        }
        cx.fanout.replay(cx.call, leg, batch, payload);
        if ended.is_some() && arbitrates {
            self.send_floor_state(cx, leg);
        }
        self.stream_buffer(cx, leg);
        true
    }

    /// Gives the buffered speech to the codec thread, once, when the first member joins who hears the caller through
    /// the node's stream.
    fn stream_buffer(&mut self, cx: &mut Context<'_>, joiner: LegId) {
        let Buffer::Open(speech) = &self.buffer else { return };
        let needs_stream = |&caller: &LegId| !speech.is_streamed && self.hears_in_stream(caller, joiner);
        let Some(caller) = speech.caller.filter(needs_stream) else { return };
        for packet in speech.packets().flatten() {
            self.feed_mixer(cx, caller, (packet, cx.now), true);
        }
        if speech.ended.is_some() {
            self.end_source(cx, caller, EndReason::Release);
        }
        self.buffer.note_streamed();
    }
}
