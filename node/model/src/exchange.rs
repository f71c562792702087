//! The SDP offer and answer of a leg or a session, as they are kept.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::problem::Problem;
use crate::sdp::{Description, Draft, Flow, Place, Redacted, multipart};
use crate::secret::note_key_read;

/// Where the SDP that a client is sent comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Source {
    OurAnswer,
    OurOffer,
    /// The other party of a private call, by way of a proxy.
    OtherParty,
}

/// What the client has agreed to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    pub(crate) priority: u8,
    pub(crate) queueing: bool,
    pub(crate) flow: Flow,
    /// Our offer's payload type, if its answer has another.
    pub(crate) sends_as: Option<u8>,
}

/// It is stored as it is, so its fields and theirs keep their names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Exchange {
    pub source: Source,
    /// The client's latest.
    pub remote: Option<Redacted>,
    /// `None` until the other party has answered.
    pub local: Option<Draft>,
    pub terms: Terms,
    /// The implicit request of `remote` has been taken up.
    pub took_request: bool,
    /// No longer read. It stays because the stored format requires it.
    pub beside_nat: bool,
    /// For a party of a proxied call: it is known to be behind its `nat_ip`, which otherwise is only a possibility.
    #[serde(default)]
    pub nat_is_certain: bool,
    /// For a party of a proxied call: it was given its port before its address was known.
    #[serde(default)]
    pub was_invited: bool,
    /// It is a proxy's invitation, which is given up if no answer comes.
    pub lapses: bool,
}

/// What a reply has of an exchange.
#[derive(Debug, Default, Serialize, ToSchema)]
#[schema(as = Sdp)]
pub struct Texts {
    /// The client's latest offer or answer, with `*` in place of each key.
    #[serde(skip_serializing_if = "Option::is_none")]
    sdp: Option<String>,
    /// What the client is to be sent: the node's answer, or its offer if the client is invited.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local_sdp: Option<String>,
}

/// A client's SDP, as it is kept and as it has been read. Only `description` has its keys.
#[derive(Debug)]
pub struct Remote {
    pub text: Redacted,
    pub description: Description,
}

impl Terms {
    /// Before there is any SDP from the client.
    pub(crate) const OPEN: Self = Self { priority: u8::MAX, queueing: true, flow: Flow::BOTH_WAYS, sends_as: None };

    /// A priority that was not negotiated is the default one (§6.3.5.4.4). A console has no line to negotiate on.
    pub fn of(theirs: &Description) -> Self {
        let (priority, queueing) = match theirs.parameters {
            Some(floor) => (floor.priority.unwrap_or(0), floor.queueing),
            None => (Self::OPEN.priority, Self::OPEN.queueing),
        };
        Self { priority, queueing, flow: theirs.flow, sends_as: None }
    }
}

impl Exchange {
    pub(crate) fn new(source: Source) -> Self {
        Self {
            source,
            remote: None,
            local: None,
            terms: Terms::OPEN,
            took_request: false,
            beside_nat: false,
            nat_is_certain: false,
            was_invited: false,
            lapses: false,
        }
    }

    /// For one that has been stored.
    pub fn check(&self) -> Result<(), Problem> {
        self.remote.iter().try_for_each(|text| Description::parse(text).map(drop))?;
        self.local.iter().try_for_each(Draft::check)
    }

    /// Whether it matters to [`Self::texts`] if the leg has the floor.
    pub fn may_grant(&self) -> bool {
        self.took_request && self.local.as_ref().is_some_and(Draft::may_grant)
    }

    pub(crate) fn texts(&self, place: &Place) -> Texts {
        Texts {
            sdp: self.remote.as_deref().map(Into::into),
            local_sdp: self.local.as_ref().map(|local| local.fill(place)),
        }
    }
}

impl Remote {
    /// It may be a part of a multipart body.
    pub fn from_body(body: &str) -> Result<Self, Problem> {
        Self::parse(multipart::extract("", body)?)
    }

    pub(crate) fn parse(text: &str) -> Result<Self, Problem> {
        let (description, redacted) = (Description::parse(text)?, Redacted::new(text));
        if *redacted != *text {
            note_key_read();
        }
        Ok(Self { description, text: redacted })
    }

    pub fn asks_for_floor(&self) -> bool {
        self.description.has_floor_control() && self.description.parameters.is_some_and(|floor| floor.implicit_request)
    }
}
