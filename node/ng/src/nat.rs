//! What a proxy says about where a client's packets come from, and what that makes of the client's leg.

use std::net::IpAddr;

use floorplane_model::{Code, LegSpec, Problem};
use floorplane_state::{NatReport, State};

use crate::options::Options;

#[derive(Debug, Default)]
pub(crate) struct NatOptions(NatReport);

impl NatOptions {
    pub(crate) fn read(options: &Options) -> Result<Self, Problem> {
        if options.flag("media-handover")? {
            let detail = "would let anyone take a stream: this node moves a stream only on proof";
            return Err(Problem::of_field(Code::Unsupported, "media-handover", detail));
        }
        let source = options.texts("received-from").pop();
        let source = source.and_then(|ip| ip.trim_matches(['[', ']']).parse::<IpAddr>().ok());
        let learning_is_off = options.words("endpoint-learning").iter().any(|word| word == "off");
        Ok(Self(NatReport {
            source: source.map(|ip| ip.to_canonical()).filter(|&ip| floorplane_model::is_unicast(ip)),
            insists: options.flag("mc-nat")?,
            sets_nat_ip: options.value("mc-nat-ip").is_some(),
            asymmetric: options.flag("asymmetric")? || learning_is_off || options.flag("endpoint-learning-off")?,
            listens_at_source: options.flag("sip-source-address")? && !options.flag("trust-address")?,
        }))
    }

    /// The source of the SIP message.
    pub(crate) fn received_from(&self) -> Option<IpAddr> {
        self.0.source
    }

    /// Sets the NAT fields of a party or a member whose leg has taken the addresses of its SDP. `old` is its leg so far.
    pub(crate) fn settle_party(&self, state: &State, leg: &mut LegSpec, old: Option<&LegSpec>) -> Result<(), Problem> {
        if self.0.insists && self.0.source.is_none() {
            return Err(Problem::invalid("received-from", "is required with the flag mc-nat"));
        }
        state.settle_nat(leg, old, self.0)
    }
}
