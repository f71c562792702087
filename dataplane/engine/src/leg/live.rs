//! The live state of a leg: what packets and timers have changed, which a [take-over](crate::engine::take_over) must
//! carry to the new process.

use serde::{Deserialize, Serialize};

use super::Leg;
use super::drops::{Drops, LiveReasons};
use super::own_stream::Numbering;
use super::paths::LivePaths;
use super::presence::Presence;
use super::reception::Reception;
use super::session::LiveSession;
use crate::srtp::LiveSrtp;
use crate::{Channel, Instant, Traffic};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LiveLeg {
    sent: [Traffic; 2],
    received: [Traffic; 2],
    reports_sent: u32,
    reports_received: u32,
    dropped: u32,
    media_stopped: bool,
    paced_until: Instant,
    paths: LivePaths,
    reception: Option<Reception>,
    /// When the leg was last active, and the time before which its expiry is not reported again.
    expiry: Option<(Instant, Instant)>,
    session: Option<LiveSession>,
    #[serde(default)]
    floor_paced_until: Instant,
    #[serde(default)]
    floods: [bool; 2],
    #[serde(default)]
    paced_ahead_ms: [u16; 2],
    #[serde(default)]
    drop_reasons: LiveReasons,
    #[serde(default)]
    own_stream: Option<Numbering>,
    #[serde(default)]
    presence: Presence,
    #[serde(default)]
    srtp: Option<LiveSrtp>,
}

impl Leg {
    pub(crate) fn live(&self) -> LiveLeg {
        let Self { sent, received, reports_sent, reports_received, drops, media_stopped, paced_until, .. } = *self;
        let own_stream = self.extras.as_ref().and_then(|extras| extras.own_stream.as_ref());
        LiveLeg {
            sent,
            received,
            reports_sent,
            reports_received,
            dropped: drops.total(),
            drop_reasons: drops.live_reasons(),
            media_stopped,
            paced_until: paced_until[Channel::Media as usize],
            floor_paced_until: paced_until[Channel::Floor as usize],
            floods: self.floods,
            presence: self.presence,
            paced_ahead_ms: self.paced_ahead_ms,
            paths: self.paths.live(),
            reception: self.reception.has_started().then_some(self.reception),
            expiry: self.expiry().map(|expiry| (expiry.last_active, expiry.quiet_until)),
            session: self.session.as_ref().map(|session| session.live()),
            own_stream: own_stream.map(|stream| stream.numbering),
            srtp: own_stream.and_then(|stream| Some(stream.srtp.as_ref()?.live())),
        }
    }

    pub(crate) fn import(&mut self, live: LiveLeg) {
        self.sent = live.sent;
        self.received = live.received;
        self.drops = Drops::from_live(live.dropped, &live.drop_reasons);
        self.reports_sent = live.reports_sent;
        self.reports_received = live.reports_received;
        self.media_stopped = live.media_stopped;
        self.floods = live.floods;
        self.presence = live.presence;
        self.paced_until = [live.paced_until, live.floor_paced_until];
        self.paced_ahead_ms = live.paced_ahead_ms;
        self.paths.import(live.paths);
        self.reception = live.reception.unwrap_or_default();
        if let Some((expiry, times)) = self.expiry_mut().zip(live.expiry) {
            (expiry.last_active, expiry.quiet_until) = times;
        }
        if let Some((stream, numbering)) = self.stream_mut().zip(live.own_stream) {
            stream.numbering = numbering;
        }
        if let Some((srtp, live)) = self.srtp().zip(live.srtp) {
            srtp.import(live);
        }
        if let Some((session, live)) = self.session.as_mut().zip(live.session) {
            session.import(live);
        }
    }
}
