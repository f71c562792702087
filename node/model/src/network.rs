//! The node's own media addresses, by network and IP family.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

/// The name of a network that was given none.
pub(crate) const UNNAMED: &str = "default";

/// One address to serve media on: `[NETWORK/]IP[=PUBLIC]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MediaIp {
    pub network: Arc<str>,
    pub bound: IpAddr,
    /// The address that clients are told to send to.
    pub announced: IpAddr,
}

impl FromStr for MediaIp {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (network, addresses) = text.trim().split_once('/').unwrap_or((UNNAMED, text.trim()));
        let ip = |text: &str| {
            let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
            let ip = bare.parse::<IpAddr>().map(|ip| ip.to_canonical());
            ip.map_err(|_| format!("`{text}` is not an IP address; the form is [NETWORK/]IP[=PUBLIC]"))
        };
        let (bound, announced) = addresses.split_once('=').unwrap_or((addresses, addresses));
        let (bound, announced) = (ip(bound)?, ip(announced)?);
        let is_name = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
        if !(1..=64).contains(&network.len()) || !network.chars().all(is_name) {
            Err(format!("the network's name `{network}` must be 1 to 64 letters, digits, `-` or `_`"))
        } else if announced.is_unspecified() {
            Err(format!("clients cannot send to {announced}: give an address of this host, or {bound}=PUBLIC"))
        } else if !is_unicast(announced) || !(is_unicast(bound) || bound.is_unspecified()) {
            Err("the address must be a unicast one".into())
        } else if bound.is_ipv4() != announced.is_ipv4() {
            Err(format!("{bound} and its public address {announced} must be of one IP family"))
        } else {
            Ok(Self { network: network.into(), bound, announced })
        }
    }
}

impl fmt::Display for MediaIp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if &*self.network != UNNAMED {
            write!(f, "{}/", self.network)?;
        }
        write!(f, "{}", self.bound)?;
        if self.announced != self.bound {
            write!(f, "={}", self.announced)?;
        }
        Ok(())
    }
}

impl MediaIp {
    /// The reason why the node cannot serve both addresses, if there is one.
    pub fn clash(&self, other: &Self) -> Option<&'static str> {
        if self.bound.is_ipv4() != other.bound.is_ipv4() {
            None
        } else if self.network == other.network {
            Some("give one address for each IP family and network, and name further networks as NETWORK/IP")
        } else if self.bound == other.bound || self.bound.is_unspecified() || other.bound.is_unspecified() {
            Some("give each network an address of its own")
        } else {
            None
        }
    }
}

pub fn is_unicast(ip: IpAddr) -> bool {
    !ip.is_unspecified() && !ip.is_multicast() && ip != IpAddr::from([255; 4])
}

/// RFC 1918, RFC 6598, RFC 4193 and link-local addresses.
pub fn is_private(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => ip.is_private() || ip.is_link_local() || matches!(ip.octets(), [100, 64..128, ..]),
        IpAddr::V6(ip) => ip.is_unique_local() || ip.is_unicast_link_local(),
    }
}
