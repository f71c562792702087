//! Where a leg's packets may come from and where they are sent, as its worker is told it.

use std::net::IpAddr;

use floorplane_engine::{self as engine, RtcpPort};

use crate::exchange::{Exchange, Source};
use crate::leg::LegSpec;
use crate::nat_rules::NatRules;
use crate::network::is_private;

impl LegSpec {
    pub fn nat_rules(&self) -> NatRules {
        self.nat_rules.unwrap_or_default()
    }

    /// Whether the client's packets cannot come from its given addresses, if it has a `nat_ip`.
    pub fn nat_is_certain(&self) -> bool {
        !self.nat_rules().unconfirmed && self.party().is_none_or(|party| party.nat_is_certain)
    }

    /// Whether the client is behind a NAT that nothing points to: it has no `nat_ip`, or only that of a proxy.
    pub fn has_unknown_nat(&self) -> bool {
        self.nat_rules().anywhere && self.media.is_some() && (self.nat_ip.is_none() || !self.nat_is_certain())
    }

    /// The exchange of a party of a proxied call.
    pub fn party(&self) -> Option<&Exchange> {
        self.sdp.as_deref().filter(|exchange| exchange.source == Source::OtherParty)
    }

    /// The pool of addresses that the client's NAT may have. A host that gives its own address is behind no NAT, and the
    /// neighbours of a private address are other hosts.
    pub fn nat_pool(&self) -> Option<IpAddr> {
        let is_own = |ip| self.media.is_some_and(|media| media.ip() == ip);
        self.nat_ip.filter(|&ip| !is_own(ip) && !is_private(ip) && !ip.is_loopback()).map(engine::pool_of)
    }

    pub(crate) fn transport(&self, block: u32) -> engine::Transport {
        let rtcp = match self.rtcp_port {
            port if self.rtcp_mux || port.is_some_and(|port| self.media.is_some_and(|media| media.port() == port)) => {
                RtcpPort::Multiplexed
            }
            Some(port) => RtcpPort::Other(port),
            None => RtcpPort::Next,
        };
        // Until a callee answers, its `nat_ip` is the caller's. That only guides the choice of its block.
        let nat_ip = self.nat_ip.filter(|_| self.media.is_some() || self.nat_is_certain());
        let rules = self.nat_rules();
        let nat = engine::NatRules {
            pool: nat_ip.is_some() && self.nat_pool().is_some(),
            anywhere: if self.media.is_some() { rules.anywhere } else { self.party().is_some() },
            doubts_nat_ip: self.has_unknown_nat(),
            asymmetric: rules.asymmetric,
            sends_to_nat_ip: rules.send_to_nat_ip,
            media_only: rules.media_only,
        };
        engine::Transport { block, media: self.media, floor: self.floor, nat_ip, nat, rtcp }
    }
}
