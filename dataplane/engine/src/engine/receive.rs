//! Receives a datagram: finds its leg, checks the packet, and passes it to the call.

use std::net::SocketAddr;

use floorplane_wire::mcpt::{MessageType, MessageView};
use floorplane_wire::{App, Content, MAX_DATAGRAM_BYTES, Rtcp, mcpc};

use super::Input;
use crate::fanout::{CallSummary, Trigger};
use crate::leg::{Excess, Leg, Path, Sender};
use crate::{Channel, DropReason, Engine, EventKind, Instant, LegId, Port};

/// A UDP payload as it arrived.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    pub port: Port,
    pub from: SocketAddr,
    /// The driver may truncate an oversized datagram, as long as it stays longer than the largest accepted size.
    pub bytes: &'a [u8],
    /// When the kernel received it.
    pub received: Instant,
}

impl Engine {
    pub fn handle_datagram(&mut self, now: Instant, datagram: Datagram<'_>) {
        self.handle_path(now, datagram.port.channel.into(), &datagram);
    }

    /// Handles a datagram on the RTCP port that follows the media port `datagram.port`.
    pub fn handle_rtcp_port(&mut self, now: Instant, datagram: Datagram<'_>) {
        self.handle_path(now, Path::Rtcp, &datagram);
    }

    fn handle_path(&mut self, now: Instant, path: Path, datagram: &Datagram<'_>) {
        self.counters.received[path.channel() as usize].add(datagram.bytes.len());
        self.lag.note(now, datagram.received, path);
        let Some((id, sender)) = self.identify(now, path, datagram) else {
            return self.counters.count_drops(DropReason::UnknownSource, 1);
        };
        let outcome = if self.legs.get_mut(id).is_some_and(|leg| leg.has_key_for(path)) {
            self.receive_protected(now, (id, sender), path, datagram)
        } else {
            self.receive(now, (id, sender), path, datagram)
        };
        if let Err(reason) = outcome {
            self.count_drop(id, reason);
        }
    }

    /// Handles a datagram on a port that uses SRTP or SRTCP. One that is not authentic has no effect, and does not even
    /// count against the leg's rate limit.
    fn receive_protected(
        &mut self,
        now: Instant,
        (id, sender): (LegId, Sender),
        path: Path,
        datagram: &Datagram<'_>,
    ) -> Result<(), DropReason> {
        if matches!(Content::parse(datagram.bytes), Ok(Content::KeepAlive)) {
            return Ok(());
        }
        let leg = self.legs.get_mut(id).expect("the leg has just been found");
        let mut buffer = [0; MAX_DATAGRAM_BYTES];
        let (bytes, is_newest) = if path == Path::Floor {
            let (protection, ours) = leg.protection.as_ref().zip(leg.header_ssrc()).expect("the leg is protected");
            let opened = protection.open(now, datagram.bytes, ours, &mut buffer)?;
            (opened.rtcp, opened.is_newest)
        } else {
            let opened = leg.open_srtp(now, id, datagram.bytes, &mut buffer)?;
            (&buffer[..opened.length], opened.is_newest)
        };
        // Only the newest packet may change the learned port. A delayed one from the old port must not change it back.
        let sender = if sender.is_new() && !is_newest { Sender::Stranger } else { sender };
        self.receive(now, (id, sender), path, &Datagram { bytes, ..*datagram })
    }

    pub(super) fn pace(&mut self, now: Instant, id: LegId, channel: Channel) -> Result<(), DropReason> {
        let excess = self.legs.get_mut(id).and_then(|leg| {
            // A server sends the floor messages of many users, so it gets the higher rate of media.
            let rate = self.rates[if leg.rights.is_server() { Channel::Media } else { channel } as usize];
            leg.pace(now, &self.lag, channel, rate).err()
        });
        if excess == Some(Excess::Begins) {
            self.report_leg(now, id, EventKind::Floods(channel));
        }
        excess.map_or(Ok(()), |_| Err(DropReason::RateLimit))
    }

    pub(super) fn receive(
        &mut self,
        now: Instant,
        (id, sender): (LegId, Sender),
        path: Path,
        datagram: &Datagram<'_>,
    ) -> Result<(), DropReason> {
        let channel = path.channel();
        let unread = self.unread(id, path, datagram.bytes);
        let content = match unread {
            Some((_, content)) => content,
            None => self.check(id, path, datagram)?,
        };
        let paced = self.count_received(now, id, (path, content), datagram);
        let leg = self.legs.get_mut(id).expect("the leg has just been found");
        let call = leg.active_call();
        let is_multiplexed = leg.multiplex() == Some(id);
        // Each change of port causes an event and an answer, so a leg that is over its rate cannot change its port.
        let sender = if sender.is_new() && paced.is_err() { Sender::Stranger } else { sender };
        let previous = leg.paths.remote(path);
        if leg.paths.hear(now, path, datagram, sender) {
            self.report_learned(now, id, (path, datagram.from), previous, content);
        }
        if is_multiplexed {
            return paced.and_then(|()| self.demultiplex(now, id, (path, content), datagram));
        }
        if let Some((unread, _)) = unread {
            paced?;
            if !self.legs.get(id).is_some_and(|leg| leg.carries_line(unread.line)) {
                return Err(DropReason::Hold);
            }
            return self.pass_to_call(now, id, Input::Unread(unread), datagram.bytes, datagram.received);
        }
        let passes_reports =
            || call.and_then(|call| self.fanout.summary(call)).is_some_and(CallSummary::passes_reports);
        match (content, channel) {
            _ if paced.is_err() => paced,
            (Content::Rtp(_), _) => self.pass_to_call(now, id, Input::Media, datagram.bytes, datagram.received),
            (Content::Rtcp(rtcp), Channel::Floor) if rtcp.apps().next().is_some() => {
                self.receive_messages(now, id, rtcp, datagram)
            }
            (Content::Rtcp(rtcp), Channel::Media) if !rtcp.has_control_message() && passes_reports() => {
                self.pass_to_call(now, id, Input::Report, datagram.bytes, datagram.received)
            }
            _ => {
                self.keep_call_alive(now, id);
                match content {
                    Content::Rtcp(rtcp) if rtcp.has_control_message() => Err(DropReason::Unexpected),
                    // A phone's report is about the node's own stream, so it has reached its destination.
                    Content::Rtcp(_) if self.legs.get(id).is_some_and(Leg::has_own_stream) => Ok(()),
                    Content::Rtcp(_) => Err(DropReason::RtcpReport),
                    _ => Ok(()),
                }
            }
        }
    }

    /// Counts a well-formed datagram as a sign of life, and against the leg's rate limit, which may refuse it.
    #[inline]
    pub(super) fn count_received(
        &mut self,
        now: Instant,
        id: LegId,
        (path, content): (Path, Content<'_>),
        datagram: &Datagram<'_>,
    ) -> Result<(), DropReason> {
        let channel = path.channel();
        self.note_presence(now, id, &content, channel);
        let paced = self.pace(now, id, channel);
        let leg = self.legs.get_mut(id).expect("the leg has just been found");
        match (content, channel) {
            (Content::Rtcp(_), Channel::Media) => {
                leg.paths.report_came_by(path);
            }
            _ => leg.received[channel as usize].add(datagram.bytes.len()),
        }
        if let Content::Rtp(rtp) = &content {
            leg.note_rtp(rtp, datagram.received);
        }
        leg.touch(now);
        paced
    }

    /// Tells the leg's call that the leg is alive, unless the worker is too busy to queue that.
    pub(super) fn keep_call_alive(&mut self, now: Instant, id: LegId) {
        let call = self.legs.get(id).and_then(Leg::active_call);
        if let Some(call) = call.filter(|&call| self.admits(now, call, id, Input::KeepAlive)) {
            self.tell_call(now, call, id, Input::KeepAlive);
        }
    }

    /// Parses and checks a datagram. Only one that passes counts as a sign of life or lets a NAT port be learned.
    fn check<'a>(&self, id: LegId, path: Path, datagram: &Datagram<'a>) -> Result<Content<'a>, DropReason> {
        let call = self.legs.get(id).and_then(|leg| leg.call);
        // A leg whose call has just ended is about to be removed, and is treated as unknown.
        let summary = call.map(|call| self.fanout.summary(call).ok_or(DropReason::UnknownSource)).transpose()?;
        if datagram.bytes.len() > MAX_DATAGRAM_BYTES {
            return Err(DropReason::Oversized);
        }
        let in_clear = summary.is_some_and(|summary| !summary.end_to_end());
        let parse = if in_clear || path == Path::Floor { Content::parse } else { Content::parse_protected };
        // The parties of a private call can change to SRTP without telling the node, by ZRTP.
        let may_be_protected = || path != Path::Floor && summary.is_some_and(|summary| summary.is_transparent());
        let parse_again =
            |error| if may_be_protected() { Content::parse_protected(datagram.bytes) } else { Err(error) };
        match parse(datagram.bytes).or_else(parse_again)? {
            Content::Rtp(_) if path != Path::Media => Err(DropReason::Unexpected),
            content @ Content::Rtp(rtp) if in_clear => match rtp.payload() {
                Ok([]) => Ok(Content::KeepAlive),
                Err(error) if !may_be_protected() => Err(error.into()),
                _ => Ok(content),
            },
            content => Ok(content),
        }
    }

    fn receive_messages(
        &mut self,
        now: Instant,
        id: LegId,
        rtcp: Rtcp<'_>,
        datagram: &Datagram<'_>,
    ) -> Result<(), DropReason> {
        let leg = self.legs.get(id).expect("the leg has just been found");
        let relayed = leg.call.and_then(|call| self.fanout.summary(call)).is_some_and(CallSummary::relays);
        // Each message counts against the rate limit. The first one was already counted with the datagram.
        if relayed && leg.session.is_none() {
            rtcp.apps().skip(1).try_for_each(|_| self.pace(now, id, Channel::Floor))?;
            return self.pass_to_call(now, id, Input::Relayed, datagram.bytes, datagram.received);
        }
        for (place, app) in rtcp.apps().enumerate() {
            if place > 0 {
                self.pace(now, id, Channel::Floor)?;
            }
            if let Err(reason) = self.receive_message(now, id, app, relayed, datagram.received) {
                self.count_drop(id, reason);
            }
        }
        Ok(())
    }

    fn receive_message(
        &mut self,
        now: Instant,
        id: LegId,
        app: App<'_>,
        relayed: bool,
        received: Instant,
    ) -> Result<(), DropReason> {
        if self.legs.get(id).is_some_and(|leg| leg.session.is_some()) {
            match mcpc::Message::parse(app).map_err(DropReason::from) {
                Ok(_) if !self.fanout.has_room_outside_calls(Trigger::Input) => return Err(DropReason::Overload),
                Ok(mcpc::Message::Acknowledge(reason)) => {
                    self.step_session(now, id, |session| session.handle_acknowledge(now, reason));
                    return Ok(());
                }
                Ok(_) => return Err(DropReason::Unexpected),
                Err(DropReason::UnknownMessage) => {}
                Err(reason) => return Err(reason),
            }
        }
        if relayed {
            return self.pass_to_call(now, id, Input::Relayed, app.as_bytes(), received);
        }
        let message = MessageView::parse(app)?;
        self.pass_to_call(now, id, Input::Message, app.as_bytes(), received)?;
        if message.message_type() == MessageType::UnicastMediaFlowControl
            && let Some(leg) = self.legs.get_mut(id).filter(|leg| !leg.rights.is_server())
            && leg.call.and_then(|call| self.fanout.summary(call)).is_some_and(CallSummary::arbitrates)
        {
            leg.media_stopped = message.media_flow() == Some(false);
        }
        Ok(())
    }

    fn pass_to_call(
        &mut self,
        now: Instant,
        id: LegId,
        input: Input,
        bytes: &[u8],
        received: Instant,
    ) -> Result<(), DropReason> {
        let call = self.legs.get(id).and_then(Leg::active_call).ok_or(DropReason::Unexpected)?;
        if !self.admits(now, call, id, input) {
            return Err(DropReason::Overload);
        }
        self.deliver(now, call, id, input, (bytes, received))
    }

    pub(super) fn count_drop(&mut self, leg: LegId, reason: DropReason) {
        self.counters.count_drops(reason, 1);
        if let Some(leg) = self.legs.get_mut(leg) {
            leg.count_drop(reason);
        }
    }
}
