//! The addresses that a worker has learned behind a client's NAT. They are stored, so that a restart does not forget them.

use std::net::{IpAddr, SocketAddr};

use floorplane_engine::Channel;
use serde::{Deserialize, Serialize};

use crate::leg::LegSpec;

const CHANNELS: [Channel; 2] = [Channel::Media, Channel::Floor];

/// The arrays are indexed by [`Channel`]. Records hold the two fields beside their own.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct LearnedPorts {
    /// Zero means that no port has been learned.
    #[serde(rename = "learned", skip_serializing_if = "is_unset")]
    ports: [u16; 2],
    /// The IP address of each port that is not on the client's `nat_ip`. Few clients have one.
    #[serde(rename = "learned_ips", skip_serializing_if = "Option::is_none")]
    ips: Option<Box<[Option<IpAddr>; 2]>>,
}

impl LearnedPorts {
    /// Notes a worker's report that `address` stands in for `given`. A report is out of date, and is ignored, if the
    /// client's addresses have been changed since.
    pub fn note(&mut self, client: &LegSpec, channel: Channel, address: SocketAddr, given: Option<SocketAddr>) {
        let is_on_nat_ip = client.nat_ip == Some(address.ip());
        let is_in_pool = client.nat_pool() == Some(floorplane_engine::pool_of(address.ip()));
        if (is_on_nat_ip || is_in_pool || client.nat_rules().anywhere) && given_for(client, channel) == given {
            self.set(channel, address.port(), Some(address.ip()).filter(|_| !is_on_nat_ip));
        }
    }

    /// The ports that a worker keeps when the client changes from `old` to `new` on the same block.
    pub fn kept(&self, old: &LegSpec, new: &LegSpec) -> Self {
        let scope = |client: &LegSpec| {
            (client.nat_ip, client.nat_pool(), client.nat_rules().anywhere, client.nat_rules().media_only)
        };
        let mut kept = self.clone();
        for channel in CHANNELS {
            if scope(old) != scope(new) || given_for(old, channel) != given_for(new, channel) {
                kept.set(channel, 0, None);
            }
        }
        kept
    }

    /// Takes the address of `other` for each channel that has none.
    pub fn or(&self, other: &Self) -> Self {
        let mut both = self.clone();
        for channel in CHANNELS.into_iter().filter(|&channel| self.port(channel).is_none()) {
            both.set(channel, other.ports[channel as usize], other.ip(channel));
        }
        both
    }

    pub fn port(&self, channel: Channel) -> Option<u16> {
        Some(self.ports[channel as usize]).filter(|&port| port != 0)
    }

    pub fn address(&self, client: &LegSpec, channel: Channel) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.ip(channel).or(client.nat_ip)?, self.port(channel)?))
    }

    fn ip(&self, channel: Channel) -> Option<IpAddr> {
        self.ips.as_ref()?[channel as usize]
    }

    fn set(&mut self, channel: Channel, port: u16, ip: Option<IpAddr>) {
        let mut ips = CHANNELS.map(|channel| self.ip(channel));
        ips[channel as usize] = ip;
        self.ips = (ips != [None; 2]).then(|| ips.into());
        self.ports[channel as usize] = port;
    }
}

fn is_unset(ports: &[u16; 2]) -> bool {
    *ports == [0; 2]
}

fn given_for(client: &LegSpec, channel: Channel) -> Option<SocketAddr> {
    if channel == Channel::Media { client.media } else { client.floor }
}
