//! Who asks for the floor or talks: a member, or one of the users behind a member that is a server.

use serde::{Deserialize, Serialize};

use super::{ANONYMOUS, Call};
use crate::LegId;

/// A place in the call's [guests](super::tree).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct GuestId(pub(super) u16);

impl GuestId {
    /// One who neither talks nor waits, and so has no place.
    pub(super) const STRANGER: Self = Self(u16::MAX);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Party {
    pub(super) leg: LegId,
    pub(super) guest: Option<GuestId>,
}

impl From<LegId> for Party {
    fn from(leg: LegId) -> Self {
        Self { leg, guest: None }
    }
}

impl Call {
    /// Its MCPTT ID, if that is known.
    fn user(&self, party: Party) -> Option<&str> {
        match party.guest {
            None => Some(&self.member(party.leg).participant.user),
            Some(guest) => self.guest(guest)?.user(),
        }
    }

    /// Its MCPTT ID, if others may see it.
    pub(super) fn public_user(&self, party: Party) -> Option<&str> {
        self.user(party).filter(|_| !self.member(party.leg).participant.privacy)
    }

    /// For a field that cannot be left out.
    pub(super) fn identity(&self, party: Party) -> &str {
        self.public_user(party).unwrap_or(ANONYMOUS)
    }

    pub(super) fn alias(&self, party: Party) -> Option<&str> {
        let participant = &self.member(party.leg).participant;
        let alias = party.guest.map_or(participant.alias.as_deref(), |guest| self.guest(guest)?.alias());
        alias.filter(|_| !participant.privacy)
    }

    /// A dispatcher knows a user with privacy only as anonymous.
    pub(super) fn is_user(&self, party: Party, user: &str) -> bool {
        self.user(party) == Some(user) || self.identity(party) == user
    }
}
