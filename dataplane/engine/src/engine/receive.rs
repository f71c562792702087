//! The leg's part in the way of a datagram: find the leg, check the packet, and pass it to the call.

use std::net::SocketAddr;

use floorplane_wire::mcpt::{MessageType, MessageView};
use floorplane_wire::{App, Content, MAX_DATAGRAM_BYTES, Rtcp, mcpc};

use super::Input;
use crate::fanout::Trigger;
use crate::leg::{Excess, Leg, Path, Sender};
use crate::{Channel, DropReason, Engine, EventKind, Instant, LegId, Port};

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

impl Engine {
    pub fn handle_datagram(&mut self, now: Instant, datagram: Datagram<'_>) {
        self.handle_path(now, datagram.port.channel.into(), &datagram);
    }

    /// For a datagram on the RTCP port that follows the media port `datagram.port`.
    pub fn handle_rtcp_port(&mut self, now: Instant, datagram: Datagram<'_>) {
        self.handle_path(now, Path::Rtcp, &datagram);
    }

    fn handle_path(&mut self, now: Instant, path: Path, datagram: &Datagram<'_>) {
        self.counters.received[path.channel() as usize].add(datagram.bytes.len());
        self.lag.note(now, datagram.received, path);
        let Some((id, sender)) = self.identify(now, path, datagram) else {
            return self.counters.count_drops(DropReason::UnknownSource, 1);
        };
        let outcome = if path == Path::Floor && self.legs.get(id).is_some_and(|leg| leg.protection.is_some()) {
            self.receive_protected(now, (id, sender), datagram)
        } else {
            self.receive(now, (id, sender), path, datagram)
        };
        if let Err(reason) = outcome {
            self.count_drop(id, reason);
        }
    }

    /// What is not authentic has no effect at all, not even on the leg's rate.
    fn receive_protected(
        &mut self,
        now: Instant,
        (id, sender): (LegId, Sender),
        datagram: &Datagram<'_>,
    ) -> Result<(), DropReason> {
        if matches!(Content::parse(datagram.bytes), Ok(Content::KeepAlive)) {
            return Ok(());
        }
        let leg = self.legs.get(id).expect("the leg has just been found");
        let (protection, ours) = leg.protection.as_ref().zip(leg.header_ssrc()).expect("the leg is protected");
        let mut buffer = [0; MAX_DATAGRAM_BYTES];
        let opened = protection.open(now, datagram.bytes, ours, &mut buffer)?;
        // A straggler must not take the port back.
        let sender = if sender == Sender::Candidate && !opened.is_newest { Sender::Stranger } else { sender };
        self.receive(now, (id, sender), Path::Floor, &Datagram { bytes: opened.rtcp, ..*datagram })
    }

    fn pace(&mut self, now: Instant, id: LegId, channel: Channel) -> Result<(), DropReason> {
        let excess = self.legs.get_mut(id).and_then(|leg| {
            // A server has the floor messages of many users.
            let rate = self.rates[if leg.rights.is_server() { Channel::Media } else { channel } as usize];
            leg.pace(now, &self.lag, channel, rate).err()
        });
        if excess == Some(Excess::Begins) {
            self.report_leg(now, id, EventKind::Floods(channel));
        }
        excess.map_or(Ok(()), |_| Err(DropReason::RateLimit))
    }

    fn receive(
        &mut self,
        now: Instant,
        (id, sender): (LegId, Sender),
        path: Path,
        datagram: &Datagram<'_>,
    ) -> Result<(), DropReason> {
        let (channel, content) = (path.channel(), self.check(id, path, datagram)?);
        let paced = self.pace(now, id, channel);
        let leg = self.legs.get_mut(id).expect("the leg has just been found");
        match (content, channel) {
            (Content::Rtcp(_), Channel::Media) => {
                leg.reports_received = leg.reports_received.wrapping_add(1);
                leg.paths.report_came_by(path);
            }
            _ => leg.received[channel as usize].add(datagram.bytes.len()),
        }
        if let Content::Rtp(rtp) = &content {
            leg.note_rtp(rtp, datagram.received);
        }
        leg.touch(now);
        let (call, former) = (leg.active_call(), leg.paths.remote(path));
        // Each change of port is an event and an answer, so those are held to the rate too.
        let sender = if sender == Sender::Candidate && paced.is_err() { Sender::Stranger } else { sender };
        leg.paths.hear(now, path, datagram.from, sender);
        if sender == Sender::Candidate && path != Path::Rtcp {
            let missed_messages = channel == Channel::Floor && former != Some(datagram.from);
            let given = leg.paths.given(path);
            self.report_leg(now, id, EventKind::Learned { channel, address: datagram.from, given });
            let missed = Input::Missed { asking: asks_for_floor(content) };
            if let Some(call) = call.filter(|&call| missed_messages && self.admits(now, call, id, missed)) {
                // Anything else would show that the client knows of the call.
                if matches!(content, Content::KeepAlive) {
                    self.step_session(now, id, |session| session.handle_learned_port(now));
                }
                self.tell_call(now, call, id, missed);
            }
        }
        let passes_reports =
            || call.and_then(|call| self.fanout.branch(call)).is_some_and(|branch| branch.passes_reports);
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
                // Under load a sign of life is not worth a place in a queue.
                if let Some(call) = call.filter(|&call| self.admits(now, call, id, Input::KeepAlive)) {
                    self.tell_call(now, call, id, Input::KeepAlive);
                }
                match content {
                    Content::Rtcp(rtcp) if rtcp.has_control_message() => Err(DropReason::Unexpected),
                    Content::Rtcp(_) => Err(DropReason::RtcpReport),
                    _ => Ok(()),
                }
            }
        }
    }

    /// Only what passes here counts as a sign of life, or teaches a port.
    fn check<'a>(&self, id: LegId, path: Path, datagram: &Datagram<'a>) -> Result<Content<'a>, DropReason> {
        let call = self.legs.get(id).and_then(|leg| leg.call);
        // A leg whose call has just ended is as good as gone.
        let branch = call.map(|call| self.fanout.branch(call).ok_or(DropReason::UnknownSource)).transpose()?;
        if datagram.bytes.len() > MAX_DATAGRAM_BYTES {
            return Err(DropReason::Oversized);
        }
        let in_clear = branch.is_some_and(|branch| !branch.end_to_end);
        let parse = if in_clear || path == Path::Floor { Content::parse } else { Content::parse_protected };
        match parse(datagram.bytes)? {
            Content::Rtp(_) if path != Path::Media => Err(DropReason::Unexpected),
            Content::Rtp(rtp) if in_clear && rtp.payload()?.is_empty() => Ok(Content::KeepAlive),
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
        let relayed = leg.call.and_then(|call| self.fanout.branch(call)).is_some_and(|branch| branch.relays);
        // The datagram has paid for its first message.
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
            && leg.call.and_then(|call| self.fanout.branch(call)).is_some_and(|branch| branch.arbitrates)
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

    fn count_drop(&mut self, leg: LegId, reason: DropReason) {
        self.counters.count_drops(reason, 1);
        self.legs.get_mut(leg).into_iter().for_each(|leg| leg.count_drop(reason));
    }
}

fn asks_for_floor(content: Content<'_>) -> bool {
    let is_request = |app| MessageView::parse(app).is_ok_and(|message| message.message_type() == MessageType::Request);
    matches!(content, Content::Rtcp(rtcp) if rtcp.apps().any(is_request))
}
