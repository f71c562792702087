//! Decides where a client's packets may come from, by what a SIP proxy says about its message.

use std::net::{IpAddr, SocketAddr};

use floorplane_model::{LegSpec, NatRules, Problem};

use crate::state::State;

/// What a proxy says about the sender of an offer or an answer.
#[derive(Clone, Copy, Debug, Default)]
pub struct NatReport {
    /// The source of the SIP message. It may be the client, its NAT, or another proxy.
    pub source: Option<IpAddr>,
    /// The sender is behind a NAT at `source`, and is refused if it cannot be served so.
    pub insists: bool,
    /// The request has set the leg's `nat_ip` itself.
    pub sets_nat_ip: bool,
    pub asymmetric: bool,
    /// The sender listens at `source`, on the ports of its SDP.
    pub listens_at_source: bool,
}

impl State {
    /// Sets the `nat_ip` and the `nat_rules` of a leg that has taken the addresses of its SDP, and decides whether it is
    /// certainly behind a NAT. That in turn decides which legs may share its ports. `old` is the leg so far.
    pub fn settle_nat(&self, leg: &mut LegSpec, old: Option<&LegSpec>, report: NatReport) -> Result<(), Problem> {
        let is_party = leg.party().is_some();
        let mut client = leg.clone();
        client.media = leg.media.map(|media| SocketAddr::new(media.ip().to_canonical(), media.port()));
        client.floor = None;
        client.nat_ip = None;
        let interface = self.ports.interface_for(&client, None)?;
        let is_hairpin = self.ports.named_block(&client).is_some();
        let old = old.filter(|old| old.is_connected());
        let earlier = old.map(LegSpec::nat_rules).unwrap_or_default();
        let asymmetric = report.asymmetric && !is_hairpin;

        // A member keeps a `nat_ip` that its controller has given.
        let is_given = report.sets_nat_ip
            || (!is_party && !report.insists && leg.nat_ip.is_some() && leg.nat_ip != earlier.sip_source);
        let is_vouched_for = is_given || report.insists;
        if !is_given {
            let may_be_nat = |&ip: &IpAddr| {
                client.media.is_some_and(|media| media.is_ipv4() == ip.is_ipv4())
                    && self.ports.may_be_nat(ip, interface)
            };
            let source = report.source.or(leg.nat_ip.filter(|_| old.is_some()));
            leg.nat_ip = source.filter(|ip| report.insists || may_be_nat(ip));
        }

        // A client whose addresses are unchanged keeps what is known about its NAT, so that its re-INVITE cannot be refused.
        let unmoved = old.filter(|old| (old.media, old.nat_ip) == (client.media, leg.nat_ip));
        let (mut is_certain, mut anywhere) = match (client.media, unmoved) {
            _ if is_vouched_for => (true, false),
            (Some(_), Some(old)) => (old.nat_is_certain(), earlier.anywhere),
            (Some(media), None) if !is_hairpin => {
                let may_be_proxy = |source| source != media.ip() && !self.ports.is_proven_nat(source);
                let is_behind = leg.nat_ip.is_some_and(|source| self.ports.is_behind(media, source, interface));
                let anywhere = leg.nat_ip.is_none_or(may_be_proxy) && self.ports.is_unreachable(media, interface);
                let is_proxy = anywhere && leg.nat_ip.is_some_and(|source| self.ports.is_proven_proxy(source));
                (is_behind && !is_proxy, anywhere)
            }
            _ => (false, false),
        };
        // A gateway that sends from other ports than it listens on is recognised by its IP address alone.
        if let Some(media) = client.media.filter(|_| asymmetric && !is_vouched_for) {
            if !report.listens_at_source && !self.ports.is_unreachable(media, interface) {
                leg.nat_ip = Some(media.ip());
                anywhere = false;
            }
            is_certain = true;
        }

        let rules = NatRules {
            sip_source: leg.nat_ip.filter(|_| !is_party && !is_vouched_for),
            unconfirmed: !is_party && !is_certain && leg.nat_ip.is_some(),
            anywhere,
            asymmetric,
            send_to_nat_ip: report.listens_at_source && !is_hairpin && leg.nat_ip.is_some(),
            media_only: leg.nat_rules().media_only,
        };
        leg.nat_rules = Some(rules).filter(|&rules| rules != NatRules::default());
        if is_party {
            leg.with_exchange(|leg, exchange| exchange.nat_is_certain = is_certain && leg.nat_ip.is_some());
        }
        Ok(())
    }
}
