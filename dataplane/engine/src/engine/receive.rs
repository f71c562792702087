//! The way of a datagram: find its leg, check it, and hand it to the call.

use std::net::SocketAddr;

use floorplane_wire::mcpt::{MessageType, MessageView};
use floorplane_wire::{Content, MAX_DATAGRAM_BYTES, Rtcp, RtpView};

use crate::leg::Sender;
use crate::{CallId, CallKind, Channel, DropReason, Engine, EventKind, Instant, LegId, Port};

/// A UDP payload as it arrived.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    pub port: Port,
    pub from: SocketAddr,
    /// The driver may cut it short, as long as it stays longer than the largest that is accepted.
    pub bytes: &'a [u8],
    /// When the kernel received it.
    pub received: Instant,
}

/// A datagram's leg and call.
#[derive(Clone, Copy)]
struct Origin {
    leg: LegId,
    call: CallId,
}

impl Engine {
    pub fn handle_datagram(&mut self, now: Instant, datagram: Datagram<'_>) {
        self.counters.received[datagram.port.channel as usize].add(datagram.bytes.len());
        let Some((origin, sender)) = self.identify(now, &datagram) else {
            return self.counters.count_drops(DropReason::UnknownSource, 1);
        };
        if let Err(reason) = self.receive(now, origin, sender, &datagram) {
            self.count_drop(origin.leg, reason);
        }
    }

    /// A sender is known by its address alone. An SSRC proves nothing: anyone can copy one.
    fn identify(&self, now: Instant, datagram: &Datagram<'_>) -> Option<(Origin, Sender)> {
        let id = self.routes.find(datagram.port, datagram.from)?;
        let leg = self.legs.get(id).filter(|leg| leg.seat.is_some())?;
        let sender = leg.paths[datagram.port.channel as usize].judge(now, datagram.from, leg.transport.nat_ip);
        (sender != Sender::Stranger).then_some((Origin { leg: id, call: leg.call }, sender))
    }

    fn receive(
        &mut self,
        now: Instant,
        origin: Origin,
        sender: Sender,
        datagram: &Datagram<'_>,
    ) -> Result<(), DropReason> {
        let channel = datagram.port.channel;
        let content = self.check(origin, datagram)?;
        let leg = self.legs.get_mut(origin.leg).expect("the leg has just been found");
        leg.received[channel as usize].add(datagram.bytes.len());
        leg.touch(now);
        let path = &mut leg.paths[channel as usize];
        path.heard(now);
        let mut missed_messages = false;
        if sender == Sender::Candidate {
            missed_messages = channel == Channel::Floor && path.remote() != Some(datagram.from);
            path.learn(now, datagram.from);
            self.report_leg(now, origin.leg, EventKind::Learned { channel, address: datagram.from });
        }
        // Late enough to have kept the leg alive and its port learned, whatever the load.
        if !self.fanout.admits(origin.call, channel) {
            return Err(DropReason::Overload);
        }
        if missed_messages {
            self.with_call(now, origin.call, |call, cx| call.bring_up_to_date(cx, origin.leg, asks_for_floor(content)));
        }
        match (content, channel) {
            (Content::Rtp(rtp), _) => self.receive_media(now, origin, rtp, datagram),
            (Content::Rtcp(rtcp), Channel::Floor) if rtcp.apps().next().is_some() => {
                self.receive_messages(now, origin, rtcp, datagram)
            }
            (other, _) => {
                self.with_call(now, origin.call, |call, cx| call.touch(cx.now));
                match other {
                    Content::Rtcp(rtcp) if rtcp.apps().next().is_some() => Err(DropReason::Unexpected),
                    Content::Rtcp(_) => Err(DropReason::RtcpReport),
                    _ => Ok(()),
                }
            }
        }
    }

    /// Only what passes here counts as a sign of life, or teaches a port.
    fn check<'a>(&self, origin: Origin, datagram: &Datagram<'a>) -> Result<Content<'a>, DropReason> {
        let call = self.calls.get(origin.call).ok_or(DropReason::UnknownSource)?;
        if datagram.bytes.len() > MAX_DATAGRAM_BYTES {
            return Err(DropReason::Oversized);
        }
        match Content::parse(datagram.bytes)? {
            Content::Rtp(_) if datagram.port.channel == Channel::Floor => Err(DropReason::Unexpected),
            Content::Rtp(rtp) if !call.config().end_to_end && rtp.payload()?.is_empty() => Ok(Content::KeepAlive),
            content => Ok(content),
        }
    }

    fn receive_media(
        &mut self,
        now: Instant,
        origin: Origin,
        rtp: RtpView<'_>,
        datagram: &Datagram<'_>,
    ) -> Result<(), DropReason> {
        let interval = self.talker_interval;
        if self.legs.get_mut(origin.leg).is_some_and(|leg| !leg.within_rate(now, interval)) {
            return Err(DropReason::RateLimit);
        }
        self.with_call(now, origin.call, |call, cx| call.handle_media(cx, origin.leg, rtp.ssrc(), datagram))
            .unwrap_or(Err(DropReason::UnknownSource))
    }

    fn receive_messages(
        &mut self,
        now: Instant,
        origin: Origin,
        rtcp: Rtcp<'_>,
        datagram: &Datagram<'_>,
    ) -> Result<(), DropReason> {
        if self.calls.get(origin.call).is_some_and(|call| call.config().kind == CallKind::Relay) {
            return self.with_call(now, origin.call, |call, cx| call.relay(cx, origin.leg, datagram)).unwrap_or(Ok(()));
        }
        for app in rtcp.apps() {
            let outcome = MessageView::parse(app)
                .map_err(DropReason::from)
                .and_then(|message| self.receive_message(now, origin, &message, datagram.received));
            if let Err(reason) = outcome {
                self.count_drop(origin.leg, reason);
            }
        }
        Ok(())
    }

    fn receive_message(
        &mut self,
        now: Instant,
        origin: Origin,
        message: &MessageView<'_>,
        received: Instant,
    ) -> Result<(), DropReason> {
        // Once more, since one datagram can hold a hundred messages.
        if !self.fanout.admits(origin.call, Channel::Floor) {
            return Err(DropReason::Overload);
        }
        self.with_call(now, origin.call, |call, cx| call.handle_message(cx, origin.leg, message, received))
            .unwrap_or(Err(DropReason::UnknownSource))?;
        if message.message_type() == MessageType::UnicastMediaFlowControl
            && let Some(leg) = self.legs.get_mut(origin.leg)
        {
            leg.media_stopped = message.media_flow() == Some(false);
        }
        Ok(())
    }

    fn count_drop(&mut self, leg: LegId, reason: DropReason) {
        self.counters.count_drops(reason, 1);
        if let Some(leg) = self.legs.get_mut(leg) {
            leg.dropped += 1;
        }
    }
}

fn asks_for_floor(content: Content<'_>) -> bool {
    let is_request = |app| MessageView::parse(app).is_ok_and(|message| message.message_type() == MessageType::Request);
    matches!(content, Content::Rtcp(rtcp) if rtcp.apps().any(is_request))
}
