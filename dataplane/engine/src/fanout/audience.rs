//! Describes which members a packet is for, without saying where their legs are.

use serde::{Deserialize, Serialize};

use crate::leg::Leg;
use crate::{Hears, LegId};

/// The members of a call who pass a filter. One further leg can be excluded, and one can be included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Audience {
    filter: Filter,
    except: Option<LegId>,
    also: Option<LegId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Filter {
    Everyone,
    Dispatchers,
    /// Clients that understand only Release 13.
    Legacy,
    /// In a dual floor, the members who hear this talker, alone or together with the other.
    Hearing(Hears),
    /// In a dual floor, the members who hear only this talker.
    HearingOnly(Hears),
}

impl Audience {
    pub(crate) const EVERYONE: Self = Self::of(Filter::Everyone);

    pub(crate) const fn of(filter: Filter) -> Self {
        Self { filter, except: None, also: None }
    }

    pub(crate) fn except(self, leg: LegId) -> Self {
        Self { except: Some(leg), ..self }
    }

    pub(crate) fn also(self, leg: LegId) -> Self {
        Self { also: Some(leg), ..self }
    }

    /// The leg that is left out, which for speech is its talker.
    pub(super) fn sender(&self) -> Option<LegId> {
        self.except
    }

    /// Whether the packet may be broadcast on a bearer instead. In a dual floor, listeners on a bearer hear both
    /// talkers, whichever they have chosen.
    pub(crate) fn is_broad(&self) -> bool {
        matches!(self.filter, Filter::Everyone | Filter::Hearing(_))
    }

    /// Whether the audience is only a few members, however large the call is.
    pub(super) fn is_narrow(&self) -> bool {
        self.filter == Filter::Dispatchers
    }

    /// Whether the audience includes a link. The linked call has members of every kind, and builds the special messages
    /// for them itself.
    pub(super) fn includes_link(&self, id: LegId) -> bool {
        let passes = !matches!(self.filter, Filter::Legacy | Filter::HearingOnly(_));
        (passes || self.also == Some(id)) && self.except != Some(id)
    }

    pub(super) fn includes(&self, id: LegId, leg: &Leg) -> bool {
        let passes = match self.filter {
            Filter::Everyone => true,
            Filter::Dispatchers => leg.rights.is_dispatcher() && !leg.is_legacy(),
            Filter::Legacy => leg.is_legacy(),
            Filter::Hearing(talker) => leg.hears == talker || leg.hears == Hears::Both,
            Filter::HearingOnly(talker) => leg.hears == talker,
        };
        (passes || self.also == Some(id)) && self.except != Some(id)
    }
}
