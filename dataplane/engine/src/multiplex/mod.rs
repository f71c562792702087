//! A simultaneous session (TS 23.379 §10.8), which is in several calls on one pair of ports.
//!
//! The session stays in the table of legs under its own id, and it alone has routes. So its client is identified, and
//! its NAT is learned, as any other's. Each of its calls has an ordinary leg on the same worker, with a copy of the
//! session's addresses and its own Connect and Disconnect. A [`Multiplex`] holds what concerns those legs together:
//! which of them a packet is for, and which of them are sent speech.

mod hearing;
mod uplink;

use std::num::NonZeroU8;
use std::time::Duration;

use floorplane_wire::mcpc::ReasonCode;
use floorplane_wire::mcpt::{FloorIndicator, MessageType, MessageView};
use floorplane_wire::{Rtcp, Ssrc};
use hearing::Place;
use serde::{Deserialize, Serialize};
use uplink::Uplink;

use crate::leg::{LiveSession, Path, Session};
use crate::{CallId, Instant, LegConfig, LegId};

/// The most calls that one session can be in. As many ended calls are remembered besides.
pub const MAX_SESSION_CALLS: usize = 32;
/// A stream that has had no packet for this long has ended. AMR-WB sends one every 160 ms even in a pause.
const END_OF_STREAM: Duration = Duration::from_millis(500);
/// An ended call's SSRCs are remembered for at least this long, so that its late packets are not taken for another's.
const ENDED_CALL_MEMORY: Duration = Duration::from_secs(10);
/// A keep-alive is work for each of the session's calls, so they are told of at most one for each port in this time.
const KEEP_ALIVE_GAP: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MultiplexConfig {
    /// The most calls whose speech the client is sent at once.
    pub max_heard: Option<NonZeroU8>,
}

/// The further settings of a leg whose session is multiplexed. Such a leg must also have a `floor_ssrc`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MultiplexedLeg {
    /// The SSRC in the headers of the client's control messages for this call. It is unique within the session.
    pub local_ssrc: Ssrc,
    /// Among calls of equal urgency, the client hears those with the higher priority.
    pub hearing_priority: u8,
    /// The leg is not new to its client, which may therefore be talking in the call. This is read when the leg is created.
    pub is_restored: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Multiplex {
    max_heard: Option<NonZeroU8>,
    calls: Vec<CurrentCall>,
    /// The oldest is first.
    ended: Vec<EndedCall>,
    /// For each [`Path`], the time before which the calls are told of no further keep-alive.
    quiet_until: [Instant; 3],
}

#[derive(Debug)]
struct CurrentCall {
    leg: LegId,
    call: CallId,
    settings: MultiplexedLeg,
    /// The audio SSRC that call control has given the leg.
    audio_ssrc: Option<Ssrc>,
    may_talk: bool,
    traffic: CallTraffic,
}

/// What a call's packets have shown.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct CallTraffic {
    uplink: Uplink,
    place: Option<Place>,
    /// How many packets of speech the client was not sent, because it was hearing other calls.
    withheld: u32,
}

/// A call whose leg is gone. Its Disconnect may still have to be repeated.
#[derive(Debug)]
struct EndedCall {
    at: Instant,
    local_ssrc: Ssrc,
    audio_ssrc: Option<Ssrc>,
    uplink: Uplink,
    session: Box<Session>,
}

/// The part of a [`Multiplex`] that a [take-over](crate::engine::take_over) carries.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LiveMultiplex {
    calls: Vec<(LegId, CallTraffic)>,
    ended: Vec<LiveEndedCall>,
}

#[derive(Debug, Serialize, Deserialize)]
struct LiveEndedCall {
    at: Instant,
    local_ssrc: Ssrc,
    header_ssrc: Ssrc,
    audio_ssrc: Option<Ssrc>,
    uplink: Uplink,
    session: LiveSession,
}

/// The changes that call control makes.
impl Multiplex {
    pub(crate) fn configure(&mut self, config: MultiplexConfig) {
        if std::mem::replace(&mut self.max_heard, config.max_heard) != config.max_heard {
            self.calls.iter_mut().for_each(|call| call.traffic.place = None);
        }
    }

    /// Adds or changes the leg of one call.
    pub(crate) fn put(&mut self, (call, leg): (CallId, LegId), config: &LegConfig) {
        let settings = config.multiplexed.expect("call control gives each leg of a multiplexed session its settings");
        let participant = &config.participant;
        let may_talk = !participant.receive_only && !participant.hold;
        let uplink = if settings.is_restored { Uplink::restored() } else { Uplink::default() };
        let traffic = self.call_mut(leg).map_or(CallTraffic { uplink, ..Default::default() }, |known| known.traffic);
        let mut new = CurrentCall { leg, call, settings, audio_ssrc: participant.ssrc, may_talk, traffic };
        new.traffic.place.take_if(|_| participant.hold || participant.send_only);
        if !may_talk {
            new.traffic.uplink.assume_silent();
        }
        match self.call_mut(leg) {
            Some(known) => *known = new,
            None => self.calls.push(new),
        }
    }

    /// Stops the Disconnects that the client could take for a new call's, and returns the state in which that call
    /// begins. If an ended call had the same header SSRC, the new one continues its state. The ended calls are still
    /// remembered, because their speech may go on.
    pub(crate) fn make_way_for(&mut self, own: &Session, config: &LegConfig, uri: &str) -> Session {
        let local_ssrc = config.multiplexed.map(|settings| settings.local_ssrc);
        let mut state = own.for_one_call();
        for ended in &mut self.ended {
            if Some(ended.session.header_ssrc) == config.participant.floor_ssrc {
                state = std::mem::replace(&mut ended.session, own.for_one_call());
            } else if Some(ended.local_ssrc) == local_ssrc || ended.session.is_releasing(uri) {
                *ended.session = own.for_one_call();
            }
        }
        state
    }

    /// Takes out the leg of a call that has ended, and keeps the state of its Disconnect. `has_left` says that the client
    /// knows of the end already.
    pub(crate) fn end(&mut self, now: Instant, leg: LegId, session: Box<Session>, has_left: bool) {
        let Some(index) = self.calls.iter().position(|call| call.leg == leg) else { return };
        let CurrentCall { settings, audio_ssrc, traffic: CallTraffic { mut uplink, .. }, .. } =
            self.calls.remove(index);
        uplink.lose(now);
        if has_left {
            uplink.leave(now);
        }
        self.ended.retain(|ended| {
            now.since(ended.at) < ENDED_CALL_MEMORY || ended.session.deadline().is_some() || ended.uplink.is_active(now)
        });
        if self.ended.len() == MAX_SESSION_CALLS {
            self.ended.remove(self.ended.iter().position(|ended| !ended.uplink.is_active(now)).unwrap_or(0));
        }
        self.ended.push(EndedCall { at: now, local_ssrc: settings.local_ssrc, audio_ssrc, uplink, session });
    }

    pub(crate) fn live(&self) -> LiveMultiplex {
        let ended =
            self.ended.iter().map(|&EndedCall { at, local_ssrc, audio_ssrc, uplink, ref session }| LiveEndedCall {
                at,
                local_ssrc,
                header_ssrc: session.header_ssrc,
                audio_ssrc,
                uplink,
                session: session.live(),
            });
        let mut calls: Vec<_> = self.calls.iter().map(|call| (call.leg, call.traffic)).collect();
        calls.sort_unstable_by_key(|&(leg, _)| leg);
        LiveMultiplex { calls, ended: ended.collect() }
    }

    /// `own` is the state of the session itself.
    pub(crate) fn import(&mut self, live: LiveMultiplex, own: &Session) {
        for (leg, traffic) in live.calls {
            if let Some(call) = self.call_mut(leg) {
                call.traffic = traffic;
            }
        }
        let restore = |LiveEndedCall { at, local_ssrc, header_ssrc, audio_ssrc, uplink, session: state }| {
            let mut session = Box::new(own.for_one_call());
            session.header_ssrc = header_ssrc;
            session.import(state);
            EndedCall { at, local_ssrc, audio_ssrc, uplink, session }
        };
        self.ended = live.ended.into_iter().map(restore).collect();
    }
}

/// Control messages, keep-alives and timers.
impl Multiplex {
    /// The legs of the session's calls. The result does not borrow the multiplex, so that each leg can be acted on.
    pub(crate) fn legs(&self) -> impl Iterator<Item = LegId> + use<> {
        let mut legs = [None; MAX_SESSION_CALLS];
        legs.iter_mut().zip(&self.calls).for_each(|(place, call)| *place = Some(call.leg));
        legs.into_iter().map_while(|leg| leg)
    }

    /// The leg that a control message with this header SSRC is for.
    pub(crate) fn leg_of_message(&self, ssrc: Ssrc) -> Option<LegId> {
        self.calls.iter().find(|call| call.settings.local_ssrc == ssrc).map(|call| call.leg)
    }

    /// The leg whose speech the sender of an RTCP report sends.
    pub(crate) fn leg_of_report(&self, ssrc: Ssrc) -> Option<LegId> {
        let mut calls = self.calls.iter().filter(|call| call.traffic.uplink.is_named(call.audio_ssrc, ssrc));
        calls.next().filter(|_| calls.next().is_none()).map(|call| call.leg)
    }

    /// Notes an Acknowledge with this header SSRC, which shows that the client has left the ended calls that had it.
    /// Returns whether there are any.
    pub(crate) fn acknowledge_end(&mut self, now: Instant, ssrc: Ssrc, reason: ReasonCode) -> bool {
        let mut is_known = false;
        for ended in self.ended.iter_mut().filter(|ended| ended.local_ssrc == ssrc) {
            ended.uplink.leave(now);
            ended.session.handle_acknowledge(now, reason);
            is_known = true;
        }
        is_known
    }

    pub(crate) fn ended_sessions(&self) -> impl Iterator<Item = &Session> {
        self.ended.iter().map(|ended| &*ended.session)
    }

    pub(crate) fn ended_sessions_mut(&mut self) -> impl Iterator<Item = &mut Session> {
        self.ended.iter_mut().map(|ended| &mut *ended.session)
    }

    /// Notes a floor message from the client.
    pub(crate) fn note_received(&mut self, now: Instant, leg: LegId, message: &MessageView<'_>) {
        let Some(CurrentCall { traffic, .. }) = self.call_mut(leg) else { return };
        match message.message_type() {
            MessageType::Release => traffic.uplink.release(now),
            MessageType::UnicastMediaFlowControl if message.media_flow() == Some(false) => traffic.place = None,
            _ => {}
        }
    }

    /// Notes floor messages for the client. The call may be on another worker, or on another server, so only its messages
    /// tell the session who has the floor.
    pub(crate) fn note_sent(&mut self, now: Instant, leg: LegId, datagram: &[u8]) {
        for message in Rtcp::parse(datagram).into_iter().flat_map(Rtcp::apps).flat_map(MessageView::parse) {
            let Some(CurrentCall { traffic, .. }) = self.call_mut(leg) else { return };
            let has = |bit| message.indicator().is_some_and(|bits| bits.contains(bit));
            let is_shared = || has(FloorIndicator::DUAL_FLOOR) || has(FloorIndicator::MULTI_TALKER);
            match message.message_type() {
                MessageType::Granted => {
                    traffic.uplink.grant(message.ssrc(), is_shared());
                    self.calls.iter_mut().for_each(|call| call.traffic.uplink.assume_silent());
                }
                MessageType::Taken if !is_shared() => traffic.uplink.note_other_holder(now),
                MessageType::Taken => traffic.uplink.note_announcement(now),
                MessageType::Revoke => traffic.uplink.lose(now),
                // In a dual floor, this Floor Idle is about the overriding talker only.
                MessageType::Idle if !has(FloorIndicator::DUAL_FLOOR) => {
                    traffic.uplink.lose(now);
                    traffic.place = None;
                }
                _ => {}
            }
        }
    }

    /// Whether the calls should be told of a keep-alive that has come now.
    pub(crate) fn take_keep_alive(&mut self, now: Instant, path: Path) -> bool {
        let quiet_until = &mut self.quiet_until[path as usize];
        let is_due = now >= *quiet_until;
        if is_due {
            *quiet_until = now + KEEP_ALIVE_GAP;
        }
        is_due
    }

    pub(crate) fn withheld(&self, leg: LegId) -> Option<u32> {
        self.calls.iter().find(|call| call.leg == leg).map(|call| call.traffic.withheld)
    }

    fn call_mut(&mut self, leg: LegId) -> Option<&mut CurrentCall> {
        self.calls.iter_mut().find(|call| call.leg == leg)
    }
}
