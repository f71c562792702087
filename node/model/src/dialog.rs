//! The SIP dialog of a private call through a proxy, as it is stored with the call.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::exchange::Exchange;
use crate::leg::LegSpec;
use crate::problem::Problem;
use crate::sdp::Flow;
use crate::sparse::{is_default, sparse};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Dialog {
    /// The names of the caller's and the callee's legs. They are the SIP tags, once those are known.
    pub parties: [Arc<str>; 2],
    pub answered: bool,
    /// The call's floor mode is `none` only because a party's SDP has no floor control.
    pub lacks_floor: bool,
    /// The forks of the first offer that have not failed, if the proxy names them.
    pub branches: Vec<Box<str>>,
    /// The forks that have failed. They are kept because a proxy may report a failure more than once.
    pub failed: Vec<Box<str>>,
    /// The call is `end_to_end` only because the parties have agreed on SRTP.
    #[serde(default, skip_serializing_if = "is_default")]
    pub agreed_on_srtp: bool,
    /// How the proxy has changed `a=rtcp-mux` in the latest offer.
    #[serde(default, skip_serializing_if = "is_default")]
    pub rtcp_mux: RtcpMux,
    /// The re-offers that have no answer yet, at most one from each party.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub re_offers: Vec<SavedParty>,
    /// The fork that the present callee has answered on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub answered_branch: Option<Box<str>>,
    /// The callees who have answered before the present one, and may yet turn out to have won. The latest is last.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier_callees: Vec<SavedParty>,
    /// The call's own `idle_expiry_s`, while it has a shorter one because a `delete` may have been meant to end it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub usual_expiry_s: Option<u32>,
    /// When a delayed `delete` ends the call, in milliseconds since the Unix epoch.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ends_ms: Option<u64>,
}

/// The node can multiplex RTCP with one party and not with the other (RFC 5761).
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RtcpMux {
    /// Whether the receiver of the offer was offered it. `None` means if the sender offered it.
    pub offered: Option<bool>,
    /// The sender of the offer gets it if it has offered it, whatever the receiver answers.
    pub accepted: bool,
}

impl RtcpMux {
    /// Whether the receiver of an offer is offered it, given whether the sender has offered it.
    pub fn offers(self, in_offer: bool) -> bool {
        self.offered.unwrap_or(in_offer)
    }

    /// Whether the party that has made the offer and the party that has answered each multiplex.
    pub fn settle(self, in_offer: bool, in_answer: bool) -> [bool; 2] {
        [in_offer && (in_answer || self.accepted), self.offers(in_offer) && in_answer]
    }
}

/// A party's leg as one of its SIP messages has described it, while that description is not in force.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SavedParty {
    pub tag: Arc<str>,
    pub branch: Option<Box<str>>,
    /// The message is an offer, and the node has refused its answer.
    pub was_answered: bool,
    /// When it was saved, in milliseconds since the Unix epoch.
    saved_ms: u64,
    #[serde(serialize_with = "sparse")]
    spec: LegSpec,
    sdp: Option<Box<Exchange>>,
}

impl SavedParty {
    /// The leg's key is not saved.
    pub fn new(tag: &str, branch: Option<&str>, saved_ms: u64, leg: &LegSpec) -> Self {
        let mut spec = leg.clone();
        spec.floor_key = None;
        let sdp = spec.sdp.take().map(|exchange| Box::new(Exchange { local: None, ..*exchange }));
        Self { tag: tag.into(), branch: branch.map(Into::into), was_answered: false, saved_ms, spec, sdp }
    }

    /// Whether the INVITE that the message belongs to must be over by now.
    pub fn is_stale(&self, now_ms: u64) -> bool {
        now_ms.saturating_sub(self.saved_ms) >= Dialog::TIMER_C_MS
    }

    pub fn leg(&self) -> LegSpec {
        let mut leg = self.spec.clone();
        leg.sdp.clone_from(&self.sdp);
        leg
    }
}

impl LegSpec {
    /// Whether media does not go both ways, by the controller's order or by the client's SDP.
    pub fn is_on_hold(&self) -> bool {
        self.hold || self.sdp.as_ref().is_some_and(|exchange| exchange.terms.flow != Flow::BOTH_WAYS)
    }

    /// Takes what a party's SDP and the source of its SIP message have said in `other`: where the party is, and how it
    /// is recognised. What the party has been told and has agreed stays as it is.
    pub fn take_addresses(&mut self, other: &Self) {
        self.media = other.media;
        self.floor = other.floor;
        self.rtcp_port = other.rtcp_port;
        self.nat_ip = other.nat_ip;
        self.nat_rules = other.nat_rules;
        self.ssrc = other.ssrc;
        self.floor_ssrc = other.floor_ssrc;
        if let Some(theirs) = &other.sdp {
            self.with_exchange(|_, exchange| {
                exchange.remote.clone_from(&theirs.remote);
                exchange.nat_is_certain = theirs.nat_is_certain;
            });
        }
    }
}

impl Dialog {
    /// A proxy cancels an INVITE that has had no final response for three minutes (RFC 3261 §16.6).
    pub const TIMER_C_MS: u64 = 180_000;

    /// Returns 0 for the caller's tag and 1 for the callee's.
    pub fn side_of(&self, tag: Option<&str>) -> Option<usize> {
        self.parties.iter().position(|party| Some(&**party) == tag)
    }

    /// Gives a side its tag. An unanswered offer of the party that had the side before is dropped.
    pub fn set_party(&mut self, side: usize, tag: &str) {
        self.parties[side] = tag.into();
        self.re_offers.retain(|offer| self.parties.contains(&offer.tag));
    }

    pub fn has_party(&self, name: &str) -> bool {
        self.side_of(Some(name)).is_some()
    }

    /// When the dialog next needs attention without a command. While it has several callees, that is at any time.
    pub fn due_ms(&self) -> Option<u64> {
        if self.earlier_callees.is_empty() { self.ends_ms } else { Some(0) }
    }

    /// Checks that the SDP in a stored dialog can be parsed.
    pub(crate) fn check(&self) -> Result<(), Problem> {
        let saved = self.re_offers.iter().chain(&self.earlier_callees);
        saved.filter_map(|party| party.sdp.as_ref()).try_for_each(|exchange| exchange.check())
    }
}
