//! A party is whoever asks for the floor or talks: a member, or one of the users behind a member that is a server.

use serde::{Deserialize, Serialize};

use super::{ANONYMOUS, Call};
use crate::LegId;

/// An index into the call's table of [users behind other servers](super::tree).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct ExternalUserId(pub(super) u16);

impl ExternalUserId {
    /// Stands for a user who neither talks nor waits, and so is not in the table.
    pub(super) const UNREGISTERED: Self = Self(u16::MAX);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Party {
    pub(super) leg: LegId,
    pub(super) external_user: Option<ExternalUserId>,
}

impl Party {
    /// The party's leg, unless it is a user behind a server.
    pub(super) fn member(self) -> Option<LegId> {
        self.external_user.is_none().then_some(self.leg)
    }
}

impl From<LegId> for Party {
    fn from(leg: LegId) -> Self {
        Self { leg, external_user: None }
    }
}

impl Call {
    /// The party's MCPTT ID, if it is known.
    fn user(&self, party: Party) -> Option<&str> {
        match party.external_user {
            None => Some(&self.member(party.leg).participant.user),
            Some(external_user) => self.external_user(external_user)?.user(),
        }
    }

    /// The party's MCPTT ID, unless it has asked for privacy.
    pub(super) fn public_user(&self, party: Party) -> Option<&str> {
        self.user(party).filter(|_| !self.member(party.leg).participant.privacy)
    }

    /// The identity for a field that cannot be left out: the public MCPTT ID, or the anonymous one.
    pub(super) fn identity(&self, party: Party) -> &str {
        self.public_user(party).unwrap_or(ANONYMOUS)
    }

    pub(super) fn alias(&self, party: Party) -> Option<&str> {
        let participant = &self.member(party.leg).participant;
        let alias = party
            .external_user
            .map_or(participant.alias.as_deref(), |external_user| self.external_user(external_user)?.alias());
        alias.filter(|_| !participant.privacy)
    }

    /// Whether `user` names this party. A dispatcher knows a user with privacy only by the anonymous ID, so that
    /// matches too.
    pub(super) fn is_user(&self, party: Party, user: &str) -> bool {
        self.user(party) == Some(user) || self.identity(party) == user
    }
}
