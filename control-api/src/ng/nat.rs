//! What a proxy says about where a client's packets come from, and what that makes of the client's leg.

use std::net::{IpAddr, SocketAddr};

use floorplane_model::{LegSpec, Problem};
use floorplane_state::State;

use super::options::Options;

#[derive(Debug, Default)]
pub(super) struct NatOptions {
    /// The source of the SIP message.
    pub(super) received_from: Option<IpAddr>,
    /// The flag `mc-nat`: the sender is behind a NAT at `received_from`, and is refused if it cannot be served so.
    insists: bool,
    /// The command has the key `mc-nat-ip`.
    is_given: bool,
}

impl NatOptions {
    pub(super) fn read(options: &Options) -> Result<Self, Problem> {
        let source = options.texts("received-from").pop();
        let source = source.and_then(|ip| ip.trim_matches(['[', ']']).parse::<IpAddr>().ok());
        Ok(Self {
            received_from: source.map(|ip| ip.to_canonical()).filter(|&ip| floorplane_model::is_unicast(ip)),
            insists: options.flag("mc-nat")?,
            is_given: options.value("mc-nat-ip").is_some(),
        })
    }

    /// The address that the flag `mc-nat` puts the sender behind.
    pub(super) fn nat_ip(&self) -> Result<Option<IpAddr>, Problem> {
        let missing = || Problem::invalid("received-from", "is required with the flag mc-nat");
        self.insists.then(|| self.received_from.ok_or_else(missing)).transpose()
    }

    /// Takes the source of a party's SIP message as its `nat_ip`, and decides whether that is certainly a NAT. That in turn
    /// decides which legs may share the party's ports. `old` is its leg so far.
    pub(super) fn settle_party(&self, state: &State, leg: &mut LegSpec, old: Option<&LegSpec>) -> Result<(), Problem> {
        let old = old.filter(|old| old.is_connected());
        let insists = self.nat_ip()?.is_some() || self.is_given;
        let mut client = LegSpec::default();
        client.media = leg.media.map(|media| SocketAddr::new(media.ip().to_canonical(), media.port()));
        client.network = leg.network.clone();
        if !self.is_given {
            leg.nat_ip = match self.received_from.or(leg.nat_ip.filter(|_| old.is_some())) {
                Some(ip) if insists || (has_family_of(leg, ip) && state.may_be_nat(&client, ip)?) => Some(ip),
                _ => None,
            };
        }
        // A party whose addresses are unchanged keeps what is known about its NAT, so that its re-INVITE cannot be refused.
        let unmoved = old.filter(|old| (old.media, old.nat_ip) == (client.media, leg.nat_ip));
        let is_certain = match (leg.nat_ip, unmoved.and_then(|old| old.sdp.as_ref())) {
            (None, _) => false,
            _ if insists => true,
            (_, Some(exchange)) => exchange.nat_is_certain,
            (Some(source), None) => state.is_behind_nat(&client, source)?,
        };
        leg.with_exchange(|_, exchange| exchange.nat_is_certain = is_certain);
        Ok(())
    }
}

pub(super) fn has_family_of(leg: &LegSpec, ip: IpAddr) -> bool {
    leg.media.is_some_and(|media| media.ip().to_canonical().is_ipv4() == ip.to_canonical().is_ipv4())
}
