//! Puts a talker's telephone-events into the node's streams, for the listeners who do not get the talker's own packets.

use std::time::Duration;

use floorplane_wire::RtpView;

use super::{HEADER_BYTES, write_header};
use crate::call::{Call, Context};
use crate::fanout::{Audience, Coded, Payload};
use crate::mbms::Bearers;
use crate::{DropReason, FRAME, Format, Instant, LegId};

/// The size of one event (RFC 4733 §2.3).
const EVENT_BYTES: usize = 4;
/// A stream carries one event at a time. That event is over when none of its packets has come for this long.
const EVENT_TIMEOUT: Duration = Duration::from_millis(200);

/// The latest event in a call's streams.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct StreamEvent {
    leg: LegId,
    /// The talker's timestamp, which is the same in all packets of the event.
    timestamp: u32,
    /// The frame of the node's clock in which the event began.
    frame: u32,
    last_packet: Instant,
}

impl Call {
    /// Sends a talker's packet in the node's streams, if it is a telephone-event.
    pub(in crate::call) fn stream_event(
        &mut self,
        cx: &mut Context<'_>,
        (leg, audience): (LegId, Audience),
        bytes: &[u8],
    ) -> Result<(), DropReason> {
        let talker = self.format_of(leg);
        let rtp = RtpView::parse(bytes)?;
        let Some(own) = talker.encoding().filter(|_| talker.is_event(rtp.payload_type())) else { return Ok(()) };
        let event: &[u8; EVENT_BYTES] = rtp.payload()?.first_chunk().ok_or(DropReason::WrongPacking)?;
        let Some(frame) = self.frame_of_event(cx.now, leg, rtp.timestamp()) else { return Ok(()) };

        let plan = self.plan();
        for (encoding, listeners) in plan.streams().filter(|&stream| plan.is_in(own, stream)) {
            let sequence = self.stream.count_event((encoding, listeners), frame);
            let mut packet = [0; HEADER_BYTES + EVENT_BYTES];
            write_header(
                &mut packet,
                (rtp.marker(), rtp.payload_type()),
                sequence,
                (frame, encoding),
                self.config.stream_ssrc(),
            );
            packet[HEADER_BYTES..].copy_from_slice(event);
            let codec = self.stream.format(encoding).codec;
            let format = Format { codec, telephone_event: talker.telephone_event, ..Format::default() };
            let payload = Payload::Coded(format, Coded::Event, listeners);
            cx.fanout.stream_to_all(cx.call, (audience, std::iter::empty()), &Bearers::NONE, (payload, &packet))?;
        }
        Ok(())
    }

    /// The frame in which this event began. `None` while another talker's event or a later one is being sent.
    fn frame_of_event(&mut self, now: Instant, leg: LegId, timestamp: u32) -> Option<u32> {
        let mut frame = (now.as_nanos() / FRAME.as_nanos() as u64) as u32;
        if let Some(latest) = self.stream.details.event {
            let is_recent = now.since(latest.last_packet) < EVENT_TIMEOUT;
            if (latest.leg, latest.timestamp) == (leg, timestamp) {
                frame = latest.frame;
            } else if is_recent && (latest.leg != leg || timestamp.wrapping_sub(latest.timestamp).cast_signed() < 0) {
                return None;
            } else if is_recent && frame.wrapping_sub(latest.frame).cast_signed() <= 0 {
                // A receiver tells two events apart by their timestamps.
                frame = latest.frame.wrapping_add(1);
            }
        }
        self.stream.details.event = Some(StreamEvent { leg, timestamp, frame, last_packet: now });
        Some(frame)
    }
}
