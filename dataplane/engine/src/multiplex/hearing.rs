//! Chooses the calls whose speech the client is sent.
//!
//! A call takes a *place* with its first packet, and keeps it until its floor is idle or its speech has ended. If the
//! session has no place left, the call takes that of a lower one. Among equals the earlier call stays, so that no burst
//! is cut for nothing.

use std::cmp::Reverse;

use floorplane_wire::Ssrc;
use serde::{Deserialize, Serialize};

use super::{END_OF_STREAM, Multiplex};
use crate::{Instant, LegId, Urgency};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Place {
    /// The call's urgency, and then the leg's hearing priority.
    rank: (u8, u8),
    /// The SSRC and the time of the latest packet.
    ssrc: Ssrc,
    latest: Instant,
    since: Instant,
}

impl Multiplex {
    /// Decides whether the client is sent a packet of speech for this leg.
    ///
    /// The client tells its calls apart by SSRC. So two calls whose talkers have the same SSRC compete for one place, even
    /// if more are free.
    pub(crate) fn hears(&mut self, now: Instant, leg: LegId, urgency: Urgency, ssrc: Ssrc) -> bool {
        let Some(index) = self.calls.iter().position(|call| call.leg == leg) else { return false };
        let rank = (urgency as u8, self.calls[index].settings.hearing_priority);
        let own = self.place(now, index);
        if own.is_none_or(|place| place.ssrc != ssrc)
            && let Some((rival, place)) = self.rival(now, index, ssrc)
        {
            if place.rank >= rank {
                let traffic = &mut self.calls[index].traffic;
                traffic.withheld = traffic.withheld.saturating_add(1);
                return false;
            }
            self.calls[rival].traffic.place = None;
        }
        let since = own.map_or(now, |place| place.since);
        self.calls[index].traffic.place = Some(Place { rank, ssrc, latest: now, since });
        true
    }

    /// The call that must give way if the one at `index` is to be heard, with its place.
    fn rival(&self, now: Instant, index: usize, ssrc: Ssrc) -> Option<(usize, Place)> {
        let others = (0..self.calls.len()).filter(|&other| other != index);
        let heard = others.filter_map(|other| Some((other, self.place(now, other)?)));
        if let Some(same) = heard.clone().find(|(_, place)| place.ssrc == ssrc) {
            return Some(same);
        }
        let is_full = heard.clone().count() >= self.max_heard?.get().into();
        heard.min_by_key(|(_, place)| (place.rank, Reverse(place.since))).filter(|_| is_full)
    }

    fn place(&self, now: Instant, index: usize) -> Option<Place> {
        self.calls[index].traffic.place.filter(|place| now.since(place.latest) < END_OF_STREAM)
    }
}
