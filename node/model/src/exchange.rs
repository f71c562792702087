//! The SDP offer and answer of a leg or a session, in the form in which the node keeps them.

use std::net::IpAddr;
use std::num::{NonZeroU8, NonZeroU16};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::codec::Codec;
use crate::problem::Problem;
use crate::sdes::Sdes;
use crate::sdp::{Description, Draft, Flow, Place, Redacted, multipart, refusal};
use crate::secret::note_key_read;

/// Where the SDP that a client is sent comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Source {
    OurAnswer,
    OurOffer,
    /// The SDP comes from the other party of a private call, through a proxy.
    OtherParty,
}

/// What the client has agreed to in its SDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    pub(crate) priority: u8,
    pub(crate) queueing: bool,
    pub(crate) flow: Flow,
    /// The payload type in the node's offer, which the client sends with, if the client's answer has a different one.
    pub(crate) sends_as: Option<u8>,
    /// The same for `telephone-event`.
    #[serde(default)]
    pub(crate) dtmf_sends_as: Option<u8>,
    /// The RTP clocks of speech and of `telephone-event`, if the node has agreed them with the client.
    #[serde(default)]
    pub(crate) clock_khz: Option<NonZeroU8>,
    #[serde(default)]
    pub(crate) dtmf_clock_khz: Option<NonZeroU8>,
    /// The AMR-WB modes, with one bit for each, if the node has agreed them with the client.
    #[serde(default)]
    pub(crate) modes: Option<NonZeroU16>,
    /// The payload type and codec that a party of a proxied call has agreed with the other, if the recorder needs them.
    #[serde(default)]
    pub(crate) passed: Option<(u8, Codec)>,
}

/// The state of one client's offer and answer. It is stored, so no field may be renamed, here or in the types inside.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Exchange {
    pub source: Source,
    /// The client's latest SDP.
    pub remote: Option<Redacted>,
    /// The SDP that the client is sent. In a proxied call, it is `None` until the other party has answered.
    pub local: Option<Draft>,
    pub terms: Terms,
    /// The node has accepted the implicit floor request in `remote`.
    pub took_request: bool,
    /// This is no longer read, but the stored format requires it.
    pub beside_nat: bool,
    /// The party of a proxied call is known to be behind its `nat_ip`. Otherwise that is only a possibility.
    #[serde(default)]
    pub nat_is_certain: bool,
    /// The party of a proxied call was given its port before its address was known.
    #[serde(default)]
    pub was_invited: bool,
    /// The leg was invited through a proxy, and expires if no answer comes.
    pub lapses: bool,
    /// The SRTP keys for the hop between the client and this node.
    #[serde(default)]
    pub sdes: Option<Box<Sdes>>,
}

/// The SDP of a leg or a session.
#[derive(Debug, Default, Serialize, ToSchema)]
#[schema(as = SdpExchange)]
pub struct Texts {
    /// The client's latest offer or answer, with `*` in place of each key.
    #[serde(skip_serializing_if = "Option::is_none")]
    sdp: Option<String>,
    /// The SDP to send to the client: the node's answer, or its offer if the client is invited. The node's SRTP key is
    /// shown only in the reply to a request that has the client's, and is `*` otherwise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local_sdp: Option<String>,
}

/// A client's SDP, as redacted text and in parsed form. Only `description` still has the client's keys.
#[derive(Debug)]
pub struct Remote {
    pub text: Redacted,
    pub description: Description,
}

impl Terms {
    /// The terms that restrict nothing, which apply until the client has sent SDP.
    pub(crate) const OPEN: Self = Self {
        priority: u8::MAX,
        queueing: true,
        flow: Flow::BOTH_WAYS,
        sends_as: None,
        dtmf_sends_as: None,
        clock_khz: None,
        dtmf_clock_khz: None,
        modes: None,
        passed: None,
    };

    /// The terms in a client's SDP. A priority that was not negotiated is the default one (TS 24.380 §6.3.5.4.4). A
    /// client without a floor control line, such as a console, is not restricted.
    pub fn of(theirs: &Description) -> Self {
        let (priority, queueing) = match theirs.parameters {
            Some(floor) => (floor.priority.unwrap_or(0), floor.queueing),
            None => (Self::OPEN.priority, Self::OPEN.queueing),
        };
        Self { priority, queueing, flow: theirs.flow, ..Self::OPEN }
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
            sdes: None,
        }
    }

    /// Checks that the SDP in a stored exchange can be parsed.
    pub fn check(&self) -> Result<(), Problem> {
        if let Some(text) = &self.remote {
            Description::parse(text)?;
        }
        self.local.as_ref().map_or(Ok(()), Draft::check)
    }

    /// Whether the SDP that the client is sent depends on whether the leg has the floor.
    pub fn may_grant(&self) -> bool {
        self.took_request && self.local.as_ref().is_some_and(Draft::may_grant)
    }

    pub(crate) fn texts(&self, place: &Place) -> Texts {
        let mut local_sdp = self.local.as_ref().map(|local| local.fill(place));
        if let Some((sdes, text)) = self.sdes.as_ref().zip(local_sdp.as_mut()) {
            *text = sdes.add_to(text);
        }
        Texts { sdp: self.remote.as_deref().map(Into::into), local_sdp }
    }
}

impl Remote {
    /// Reads SDP from a SIP message's body, which may be multipart.
    pub fn from_body(body: &str) -> Result<Self, Problem> {
        Self::parse(multipart::extract("", body)?)
    }

    pub(crate) fn parse(text: &str) -> Result<Self, Problem> {
        let description = Description::parse(text)?;
        let redacted = Redacted::new(text);
        if *redacted != *text {
            note_key_read();
        }
        Ok(Self { description, text: redacted })
    }

    /// Puts `ip` in place of each host name, because the node looks up no names. Without `ip`, a host name is refused.
    pub fn resolved(self, ip: Option<IpAddr>) -> Result<Self, Problem> {
        match (self.description.host_name(), ip) {
            (None, _) => Ok(self),
            (Some(_), Some(ip)) => Self::parse(&self.description.text_with_address(ip)),
            (Some(name), None) => Err(refusal(format_args!(
                "has the host name `{name}`, and this node looks up no names: give that host's address as `nat_ip`"
            ))),
        }
    }

    /// Leaves out the attributes of these names.
    pub fn without(self, names: &[&str]) -> Result<Self, Problem> {
        Self::parse(&self.description.text_without(names))
    }

    pub fn asks_for_floor(&self) -> bool {
        self.description.has_floor_control() && self.description.parameters.is_some_and(|floor| floor.implicit_request)
    }
}
