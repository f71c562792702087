//! The field `nat_rules` of a leg.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::body::Spec;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct NatRules {
    /// The source of the client's SIP messages. A `nat_ip` that equals it follows it when it changes.
    #[schema(value_type = Option<String>)]
    pub sip_source: Option<IpAddr>,
    /// `nat_ip` may be a proxy or a gateway, so the leg may share its ports with other legs that have it too.
    pub unconfirmed: bool,
    /// The client's address may be learned once from any sender, while the leg does not share its ports.
    pub anywhere: bool,
    /// The client does not listen on the ports that it sends from, so nothing is sent to a learned address.
    pub asymmetric: bool,
    /// Until an address is learned, packets are sent to the client's given ports at `nat_ip`.
    pub send_to_nat_ip: bool,
    /// Only the media comes from behind the NAT. The `floor` address is a server's, and is always used as given.
    pub media_only: bool,
}

impl Spec for NatRules {}
