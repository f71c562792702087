//! External users, who are behind other servers. Each has an entry in the call's table for as long as it talks or
//! waits.

use floorplane_wire::mcpt::{MessageView, TrackInfo};
use serde::{Deserialize, Serialize};
use tinyvec::ArrayVec;

use super::MAX_FORWARDED;
use super::track::{inherited_class_indicator, references, stated_class};
use crate::call::Call;
use crate::call::merge::Merge;
use crate::call::party::{ExternalUserId, Party};
use crate::call::request::Request;
use crate::{Class, LegId, MAX_TALKERS};

const MAX_EXTERNAL_USERS: usize = MAX_FORWARDED + MAX_TALKERS as usize + 1;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(in crate::call) struct ExternalUser {
    user: ArrayVec<[u8; 255]>,
    alias: ArrayVec<[u8; 255]>,
    /// The class that the user's own server has stated for it.
    pub(in crate::call) class: Option<Class>,
}

impl ExternalUser {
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
    pub(in crate::call) fn external_user(&self, id: ExternalUserId) -> Option<&ExternalUser> {
        self.tree.as_ref()?.external_users.get(usize::from(id.0))
    }

    /// Finds the party that a message from `leg` is from. Only a downstream server can speak for other users.
    pub(in crate::call) fn sender(&self, leg: LegId, track: Option<TrackInfo<'_>>) -> Party {
        if track.is_none() || !self.is_downstream(leg) {
            return leg.into();
        }
        let is_theirs =
            |request: &&Request| request.leg == leg && references(request.track_info()).eq(references(track));
        let external_user = self.requests().find(is_theirs).and_then(|request| request.external_user);
        Party { leg, external_user: external_user.or(Some(ExternalUserId::UNREGISTERED)) }
    }

    /// Assigns a request that a downstream server has forwarded to the user who made it. Returns `None` if the table of
    /// users is full.
    pub(in crate::call) fn assign_to_external_user(
        &mut self,
        external_user: ExternalUserId,
        request: Request,
        message: &MessageView<'_>,
    ) -> Option<Request> {
        let class = message.track_info().and_then(stated_class);
        let external_user = self.register_external_user(
            external_user,
            ExternalUser::new(message.user_id(), message.functional_alias(), class),
        )?;
        let from_header = request.header_ssrc.filter(|_| self.member(request.leg).participant.floor_ssrc.is_none());
        let mut request = request;
        request.external_user = Some(external_user);
        request.header_ssrc = message.ssrc().or(from_header);
        if message.granted_party().is_some() {
            request.merge = Merge::Claim;
        }
        if let Some(class) = class
            .filter(|&class| message.indicator().is_some_and(|bits| Some(bits) == inherited_class_indicator(class)))
        {
            request.upgraded_to = class.min(self.member(request.leg).participant.class);
        }
        Some(request)
    }

    /// Stores a user's details. A user who is not in the table yet gets an entry to which no request refers.
    pub(super) fn register_external_user(
        &mut self,
        id: ExternalUserId,
        external_user: ExternalUser,
    ) -> Option<ExternalUserId> {
        let index = if id == ExternalUserId::UNREGISTERED { self.free_entry()? } else { id.0.into() };
        let external_users = &mut self.tree.as_mut()?.external_users;
        if index < external_users.len() {
            external_users[index] = external_user;
        } else {
            external_users.push(external_user);
        }
        Some(ExternalUserId(index as u16))
    }

    fn free_entry(&self) -> Option<usize> {
        let mut taken = [false; MAX_EXTERNAL_USERS];
        for ExternalUserId(id) in self.requests().filter_map(|request| request.external_user) {
            *taken.get_mut(usize::from(id))? = true;
        }
        taken.iter().position(|&taken| !taken)
    }

    /// The requests of all parties that talk or wait.
    fn requests(&self) -> impl Iterator<Item = &Request> {
        self.talkers.iter().map(|talker| &talker.request).chain(&self.queue).chain(self.forwarded_requests())
    }
}
