//! The keys of an ng command that describe one SIP message, converted to the model's types.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use floorplane_model::{Body, Problem, Remote};

use crate::flags::SdpFlags;
use crate::nat::NatOptions;

/// The address that stands for a host name whose address is not known. No host has it (RFC 7600 §4.8).
const NOWHERE: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 0, 8));

#[derive(Debug, Default)]
pub struct Signal {
    pub call: String,
    /// In an offer and its answer, the tag of the party that made the offer.
    pub(crate) from_tag: Option<String>,
    pub(crate) to_tag: Option<String>,
    /// The id of the leg, if the proxy gives one. It is then used in place of the tags.
    pub(crate) leg: Option<String>,
    /// The branch of a forked request that the message belongs to.
    pub(crate) branch: Option<String>,
    pub(crate) sdp: Option<String>,
    pub(crate) nat: NatOptions,
    /// The networks that face the sender and the receiver of the message.
    pub(crate) networks: [Option<Arc<str>>; 2],
    /// True if the receiver must be offered an IPv4 address, and false for IPv6.
    pub(crate) ipv4: Option<bool>,
    /// The protocol that the receiver's audio is to have.
    pub(crate) protocol: Option<String>,
    pub(crate) sdp_flags: SdpFlags,
    /// The flag `mc-end` of a `delete`.
    pub(crate) ends_group: bool,
    /// A `delete` of an unknown call is an error.
    pub(crate) is_fatal: bool,
    pub(crate) delete_delay_s: u32,
    pub(crate) call_fields: Body,
    pub(crate) leg_fields: Body,
}

impl Signal {
    pub(crate) fn sender(&self) -> Result<&str, Problem> {
        self.from_tag.as_deref().ok_or_else(|| Problem::invalid("from-tag", "is required"))
    }

    /// The id of the leg that a command for a group call applies to.
    pub(crate) fn member(&self) -> Result<&str, Problem> {
        self.leg.as_deref().map_or_else(|| self.sender(), Ok)
    }

    pub(crate) fn remote(&self) -> Result<Remote, Problem> {
        let remote = Remote::from_body(self.sdp.as_deref().ok_or_else(|| Problem::invalid("sdp", "is required"))?)?;
        let remote = self.sdp_flags.apply(remote.resolved(self.nat.received_from().or(Some(NOWHERE)))?)?;
        if let Some(protocol) = &self.protocol
            && remote.description.speech_line().is_some()
            && !remote.description.has_protocol(protocol)
        {
            let detail =
                format_args!("is {protocol} and the SDP's is not: this node converts no SRTP, and is no DTLS endpoint");
            return Err(Problem::invalid("transport-protocol", detail));
        }
        Ok(remote)
    }
}
