//! Notices that a client has vanished without leaving its call, so that it is not sent speech for ever.
//!
//! Silence alone proves nothing, because many clients send nothing while they listen, and a radio sleeps while its
//! group is quiet. A client has vanished only if it used to show signs of life unasked, and has now been silent both for
//! much longer than ever before and through a good deal of speech.

use std::time::Duration;

use floorplane_wire::Content;
use serde::{Deserialize, Serialize};

use super::Leg;
use crate::{Channel, Instant};

/// A client shows signs of life regularly once its reports or keep-alives have gone on for this long. A few at the start
/// of a call only open a NAT.
const HABIT: Duration = Duration::from_secs(8);
/// The time between two signs counts as at most this much, so that a habit takes at least three.
const MAX_SIGN_GAP: Duration = Duration::from_secs(4);
const HABIT_UNIT: Duration = Duration::from_millis(50);
const MIN_SILENCE: Duration = Duration::from_secs(60);
/// The silence must also be this many times the client's longest earlier one.
const GAP_FACTOR: u32 = 4;
const GAP_UNIT: Duration = Duration::from_secs(2);
/// A leg is checked each time it has been sent this many packets, which is about 5 s of speech.
const PACKETS_PER_CHECK: u64 = 256;
const CHECKS_NEEDED: u8 = 6;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Presence {
    /// For how long the client has shown signs of life, in [`HABIT_UNIT`]s, plus one. It is zero before the first.
    signs: u8,
    /// The longest time between two of the client's packets, in [`GAP_UNIT`]s.
    longest_gap: u8,
    /// How many checks there have been since the client's latest packet, or [`Self::VANISHED`].
    checks: u8,
}

impl Presence {
    const VANISHED: u8 = u8::MAX;

    pub(crate) fn has_vanished(self) -> bool {
        self.checks == Self::VANISHED
    }

    fn has_habit(self) -> bool {
        HABIT_UNIT * self.signs.into() > HABIT
    }

    /// Notes a report or a keep-alive that has come `gap` after the client's previous packet.
    fn add_sign(&mut self, gap: Duration) {
        let units = gap.min(MAX_SIGN_GAP).as_millis() / HABIT_UNIT.as_millis();
        self.signs = if self.signs == 0 { 1 } else { self.signs.saturating_add(units as u8) };
    }

    pub(super) fn forget_habits(&mut self) {
        self.signs = 0;
        self.longest_gap = 0;
    }

    /// Counts the client as present. Returns whether it had vanished.
    pub(crate) fn renew(&mut self) -> bool {
        std::mem::take(&mut self.checks) == Self::VANISHED
    }
}

impl Leg {
    /// Notes a well-formed packet, before the rate limit has counted it. Returns whether the client had vanished.
    pub(crate) fn note_presence(&mut self, now: Instant, content: &Content<'_>, channel: Channel) -> bool {
        let gap = self.silence(now);
        let has_floor_port = self.remote(Channel::Floor).is_some();
        let presence = &mut self.presence;
        match (content, channel) {
            // A phone sends speech all the time, so only a report on what it hears shows that it reports as a listener.
            (Content::Rtcp(rtcp), Channel::Media) if !has_floor_port && rtcp.reports_on_reception() => {
                presence.add_sign(MAX_SIGN_GAP);
            }
            (Content::KeepAlive, _) | (Content::Rtcp(_), Channel::Media) => presence.add_sign(gap.unwrap_or_default()),
            // Some clients report only as talkers, and their last report may come seconds after their speech.
            (Content::Rtp(_), _) if has_floor_port && !presence.has_habit() => presence.signs = 0,
            _ => {}
        }
        if let Some(gap) = gap.filter(|_| presence.signs > 0 && !presence.has_vanished()) {
            let units = u8::try_from(gap.as_secs() / GAP_UNIT.as_secs()).unwrap_or(u8::MAX);
            presence.longest_gap = presence.longest_gap.max(units);
        }
        presence.renew()
    }

    /// Call this after each packet of speech for the leg. Returns whether the client has now vanished.
    pub(crate) fn check_presence(&mut self, now: Instant) -> bool {
        if !self.sent[Channel::Media as usize].packets.is_multiple_of(PACKETS_PER_CHECK)
            || !self.presence.has_habit()
            || self.presence.has_vanished()
            || self.rights.is_server()
        {
            return false;
        }
        let limit = MIN_SILENCE.max(GAP_UNIT * self.presence.longest_gap.into() * GAP_FACTOR);
        let is_silent = self.silence(now).is_some_and(|silence| silence >= limit);
        let checks = CHECKS_NEEDED.min(self.presence.checks + 1);
        self.presence.checks = if checks == CHECKS_NEEDED && is_silent { Presence::VANISHED } else { checks };
        self.presence.has_vanished()
    }

    /// The time since the client's latest packet, if it has sent any.
    fn silence(&self, now: Instant) -> Option<Duration> {
        self.heard(Channel::Media).max(self.heard(Channel::Floor)).map(|heard| now.since(heard))
    }
}
