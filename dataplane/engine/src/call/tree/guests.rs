//! The users behind other servers. One has a place here for as long as it talks or waits.

use floorplane_wire::mcpt::{MessageView, TrackInfo};
use serde::{Deserialize, Serialize};
use tinyvec::ArrayVec;

use super::MOST_FORWARDED;
use super::track::{borrowed_indicator, references, stated_class};
use crate::call::Call;
use crate::call::party::{GuestId, Party};
use crate::call::request::Request;
use crate::{Class, LegId, MAX_TALKERS};

const MOST_GUESTS: usize = MOST_FORWARDED + MAX_TALKERS as usize + 1;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(in crate::call) struct Guest {
    user: ArrayVec<[u8; 255]>,
    alias: ArrayVec<[u8; 255]>,
    /// What its own server has found it entitled to.
    pub(in crate::call) class: Option<Class>,
}

impl Guest {
    pub(super) fn new(user: Option<&str>, alias: Option<&str>, class: Option<Class>) -> Self {
        let keep =
            |text: Option<&str>| text.and_then(|text| ArrayVec::try_from(text.as_bytes()).ok()).unwrap_or_default();
        Self { user: keep(user), alias: keep(alias), class }
    }

    pub(in crate::call) fn user(&self) -> Option<&str> {
        text(&self.user)
    }

    pub(in crate::call) fn alias(&self) -> Option<&str> {
        text(&self.alias)
    }
}

fn text(kept: &ArrayVec<[u8; 255]>) -> Option<&str> {
    str::from_utf8(kept).ok().filter(|text| !text.is_empty())
}

impl Call {
    pub(in crate::call) fn guest(&self, id: GuestId) -> Option<&Guest> {
        self.tree.as_ref()?.guests.get(usize::from(id.0))
    }

    /// Whom a message from `leg` is from. Only a server can speak for others.
    pub(in crate::call) fn sender(&self, leg: LegId, track: Option<TrackInfo<'_>>) -> Party {
        if track.is_none() || !self.is_downstream(leg) {
            return leg.into();
        }
        let is_theirs =
            |request: &&Request| request.leg == leg && references(request.track_info()).eq(references(track));
        let guest = self.requests().find(is_theirs).and_then(|request| request.guest);
        Party { leg, guest: guest.or(Some(GuestId::STRANGER)) }
    }

    /// Makes a request that a server has forwarded its user's own. `None` if there is no place for the user.
    pub(in crate::call) fn receive_guest(
        &mut self,
        guest: GuestId,
        request: Request,
        message: &MessageView<'_>,
    ) -> Option<Request> {
        let class = message.track_info().and_then(stated_class);
        let guest = self.seat_guest(guest, Guest::new(message.user_id(), message.functional_alias(), class))?;
        let from_header = request.header_ssrc.filter(|_| self.member(request.leg).participant.floor_ssrc.is_none());
        let mut request = request;
        (request.guest, request.header_ssrc) = (Some(guest), message.ssrc().or(from_header));
        if let Some(class) =
            class.filter(|&class| message.indicator().is_some_and(|bits| Some(bits) == borrowed_indicator(class)))
        {
            request.upgraded_to = class.min(self.member(request.leg).participant.class);
        }
        Some(request)
    }

    /// A stranger takes a place to which no request refers.
    pub(super) fn seat_guest(&mut self, id: GuestId, guest: Guest) -> Option<GuestId> {
        let index = if id == GuestId::STRANGER { self.free_place()? } else { id.0.into() };
        let guests = &mut self.tree.as_mut()?.guests;
        if index < guests.len() {
            guests[index] = guest;
        } else {
            guests.push(guest);
        }
        Some(GuestId(index as u16))
    }

    fn free_place(&self) -> Option<usize> {
        let mut taken = [false; MOST_GUESTS];
        for GuestId(id) in self.requests().filter_map(|request| request.guest) {
            *taken.get_mut(usize::from(id))? = true;
        }
        taken.iter().position(|&taken| !taken)
    }

    /// Those of all who talk or wait.
    fn requests(&self) -> impl Iterator<Item = &Request> {
        self.talkers.iter().map(|talker| &talker.request).chain(&self.queue).chain(self.forwarded_requests())
    }
}
