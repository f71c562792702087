//! [Multiplexed sessions](crate::multiplex): their calls' legs, and passing each packet on to the right one.

use floorplane_wire::mcpt::MessageView;
use floorplane_wire::{App, Content, mcpc, rtcp_sender};

use super::Datagram;
use crate::leg::{Leg, Path, Sender, Session};
use crate::multiplex::Multiplex;
use crate::time::{earliest, is_due};
use crate::{
    CallId, CallRelease, Channel, DropReason, Engine, Instant, LegConfig, LegId, LegStatus, SessionStatus, Traffic,
};

/// The legs of a multiplexed session.
impl Engine {
    /// Creates a leg for one more call of the session. It has no settings until it is configured.
    pub(super) fn add_multiplexed_leg(&mut self, session: LegId, id: LegId, config: &LegConfig, uri: &str) {
        let own = self.legs.get(session).and_then(|leg| leg.session.as_deref());
        let Some((own, multiplex)) = own.zip(self.multiplexes.get_mut(session)) else { return };
        let state = Box::new(multiplex.make_way_for(own, config, uri));
        self.unreported.admit_leg(id);
        self.legs.get_or_insert_with(id, || Leg::new(config.name.clone())).session = Some(state);
    }

    /// Gives a leg, which has just been configured, to its session.
    pub(super) fn put_multiplexed_leg(&mut self, session: LegId, (call, id): (CallId, LegId), config: &LegConfig) {
        if let Some(multiplex) = self.multiplexes.get_mut(session) {
            multiplex.put((call, id), config);
        }
        self.follow_session(session, id);
    }

    /// Removes a leg that has left its call. Its session repeats the Disconnect from now on.
    pub(super) fn end_multiplexed_leg(&mut self, now: Instant, session: LegId, id: LegId, release: CallRelease) {
        self.step_session(now, id, |state| state.disconnect(now, release));
        self.leg_deadlines.set(id, None);
        self.report_deadlines.set(id, None);
        let Some(Leg { session: Some(state), sent, reports_sent, .. }) = self.legs.remove(id) else { return };
        let Some((own, multiplex)) = self.legs.get_mut(session).zip(self.multiplexes.get_mut(session)) else { return };
        add_traffic(&mut own.sent, sent);
        own.reports_sent = own.reports_sent.wrapping_add(reports_sent);
        multiplex.end(now, id, state, release == CallRelease::Silent);
        self.leg_deadlines.set(session, self.leg_deadline(session));
    }

    /// Gives all legs of a session, if it is multiplexed, the addresses that it has learned.
    pub(super) fn share_addresses(&mut self, session: LegId) {
        for id in self.multiplexed_legs(session) {
            self.follow_session(session, id);
        }
    }

    /// The session of a leg, if that session is multiplexed.
    pub(super) fn multiplexed_session_of(&self, id: LegId) -> Option<LegId> {
        self.legs.get(id)?.multiplex().filter(|&session| session != id)
    }

    /// The legs of a session. There are none unless it is multiplexed.
    pub(super) fn multiplexed_legs(&self, session: LegId) -> impl Iterator<Item = LegId> + use<> {
        self.multiplexes.get(session).map(Multiplex::legs).into_iter().flatten()
    }

    /// The next deadline of a leg or a session, including those for the ended calls of a multiplexed one.
    pub(super) fn leg_deadline(&self, id: LegId) -> Option<Instant> {
        let ended = self.multiplexes.get(id).into_iter().flat_map(Multiplex::ended_sessions);
        earliest([self.legs.get(id)?.deadline(), ended.filter_map(Session::deadline).min()])
    }

    /// Repeats the Disconnects that are due.
    pub(super) fn handle_multiplex_timeout(&mut self, now: Instant, session: LegId) {
        let Some((leg, multiplex)) = self.legs.get_mut(session).zip(self.multiplexes.get_mut(session)) else { return };
        // One message at a time, because the caller has checked the room for one only.
        if let Some(ended) = multiplex.ended_sessions_mut().find(|ended| is_due(ended.deadline(), now))
            && let Some(message) = ended.handle_timeout(now).message
        {
            Self::send_session_message(leg, &message, &mut self.fanout, &mut self.counters);
        }
    }

    /// Adds to the status of a multiplexed session, or of one of its legs, what the multiplex knows.
    pub(super) fn complete_status(&self, id: LegId, leg: &Leg, status: &mut LegStatus) {
        status.withheld = leg.multiplex().and_then(|session| self.multiplexes.get(session)?.withheld(id));
        let Some(multiplex) = self.multiplexes.get(id) else { return };
        let legs = || multiplex.legs().filter_map(|id| self.legs.get(id));
        for of_call in legs().map(Leg::status) {
            add_traffic(&mut status.sent, of_call.sent);
            status.reports_sent = status.reports_sent.wrapping_add(of_call.reports_sent);
            status.takes_media |= of_call.takes_media;
        }
        let states = || legs().filter_map(|leg| leg.session.as_deref()).chain(multiplex.ended_sessions());
        let by_precedence = [SessionStatus::Connected, SessionStatus::Connecting, SessionStatus::Releasing];
        let found = by_precedence.into_iter().find(|&wanted| states().any(|state| state.status() == wanted));
        status.session = found.or(status.session);
    }

    fn follow_session(&mut self, session: LegId, id: LegId) {
        let learned = self.legs.get(session).map(|own| own.paths.learned_state());
        if let Some((leg, learned)) = self.legs.get_mut(id).zip(learned) {
            leg.paths.follow(learned);
        }
    }
}

/// The packets of a multiplexed session's client.
impl Engine {
    /// The leg that a datagram on the floor port names by its first SSRC, which SRTCP leaves in clear.
    pub(super) fn leg_named_by(&self, session: LegId, datagram: &[u8]) -> Option<LegId> {
        self.multiplexes.get(session)?.leg_of_message(rtcp_sender(datagram)?)
    }

    /// Passes on a datagram that the session has accepted and counted.
    pub(super) fn demultiplex(
        &mut self,
        now: Instant,
        session: LegId,
        (path, content): (Path, Content<'_>),
        datagram: &Datagram<'_>,
    ) -> Result<(), DropReason> {
        let multiplex = self.multiplexes.get_mut(session).expect("the session is multiplexed");
        match content {
            Content::Rtp(rtp) if !matches!(rtp.payload(), Ok([])) => {
                let is_open = |call| self.fanout.summary(call).is_some_and(|call| !call.arbitrates() && !call.relays());
                let id = multiplex.leg_of_speech(now, rtp.ssrc(), is_open)?;
                self.receive_on_leg(now, id, path, datagram);
            }
            Content::Rtcp(rtcp) if path == Path::Floor && rtcp.apps().next().is_some() => {
                for (place, app) in rtcp.apps().enumerate() {
                    if place > 0 {
                        self.pace(now, session, Channel::Floor)?;
                    }
                    if let Err(reason) = self.demultiplex_message(now, session, app, datagram) {
                        self.count_drop(session, reason);
                    }
                }
            }
            Content::Rtcp(rtcp) if rtcp.has_control_message() => return Err(DropReason::Unexpected),
            Content::Rtcp(_) => {
                // A report must not reach the other party of a private call unless it is about that call.
                let sender = rtcp_sender(datagram.bytes).filter(|_| path != Path::Floor);
                let id = sender.and_then(|ssrc| multiplex.leg_of_report(ssrc));
                self.keep_legs_alive(now, session, id, (path, content), datagram);
                self.receive_on_leg(now, id.ok_or(DropReason::RtcpReport)?, path, datagram);
            }
            _ => self.keep_legs_alive(now, session, None, (path, Content::KeepAlive), datagram),
        }
        Ok(())
    }

    fn demultiplex_message(
        &mut self,
        now: Instant,
        session: LegId,
        app: App<'_>,
        datagram: &Datagram<'_>,
    ) -> Result<(), DropReason> {
        let multiplex = self.multiplexes.get_mut(session).expect("the session is multiplexed");
        // An ended call and a present one may have the same SSRC, and an Acknowledge then concerns both.
        let confirms_end = match mcpc::Message::parse(app) {
            Ok(mcpc::Message::Acknowledge(reason)) => multiplex.acknowledge_end(now, app.ssrc(), reason),
            _ => false,
        };
        let Some(id) = multiplex.leg_of_message(app.ssrc()) else {
            return confirms_end.then_some(()).ok_or(DropReason::UnknownCall);
        };
        if let Ok(message) = MessageView::parse(app) {
            multiplex.note_received(now, id, &message);
        }
        self.receive_on_leg(now, id, Path::Floor, &Datagram { bytes: app.as_bytes(), ..*datagram });
        Ok(())
    }

    /// Counts a packet that names no call as a sign of life in each of them, except for the leg `except`.
    fn keep_legs_alive(
        &mut self,
        now: Instant,
        session: LegId,
        except: Option<LegId>,
        (path, content): (Path, Content<'_>),
        datagram: &Datagram<'_>,
    ) {
        if !self.multiplexes.get_mut(session).is_some_and(|multiplex| multiplex.take_keep_alive(now, path)) {
            return;
        }
        for id in self.multiplexed_legs(session).filter(|&id| Some(id) != except) {
            if self.count_received(now, id, (path, content), datagram).is_ok() {
                self.keep_call_alive(now, id);
            }
        }
    }

    /// The session has learned what there was to learn of the sender, so the leg takes it for a stranger.
    fn receive_on_leg(&mut self, now: Instant, id: LegId, path: Path, datagram: &Datagram<'_>) {
        if let Err(reason) = self.receive(now, (id, Sender::Stranger), path, datagram) {
            self.count_drop(id, reason);
        }
    }
}

fn add_traffic(totals: &mut [Traffic; 2], more: [Traffic; 2]) {
    for (total, more) in totals.iter_mut().zip(more) {
        total.packets = total.packets.wrapping_add(more.packets);
        total.bytes = total.bytes.wrapping_add(more.bytes);
    }
}
