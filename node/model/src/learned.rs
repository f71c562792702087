//! The ports that a worker has learned behind a client's NAT. They are stored, so that a restart does not forget them.

use std::net::SocketAddr;

use floorplane_engine::Channel;
use serde::{Deserialize, Serialize};

use crate::leg::LegSpec;

const CHANNELS: [Channel; 2] = [Channel::Media, Channel::Floor];

/// One port on the client's `nat_ip` for each [`Channel`], or zero if none has been learned.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LearnedPorts([u16; 2]);

impl LearnedPorts {
    /// Notes a worker's report that `address` stands in for `given`. A report is out of date, and is ignored, if the
    /// client's addresses have been changed since.
    pub fn note(&mut self, client: &LegSpec, channel: Channel, address: SocketAddr, given: Option<SocketAddr>) {
        if client.nat_ip == Some(address.ip()) && given_for(client, channel) == given {
            self.0[channel as usize] = address.port();
        }
    }

    /// The ports that a worker keeps when the client changes from `old` to `new` on the same block.
    pub fn kept(self, old: &LegSpec, new: &LegSpec) -> Self {
        let is_kept = |channel| old.nat_ip == new.nat_ip && given_for(old, channel) == given_for(new, channel);
        Self(CHANNELS.map(|channel| if is_kept(channel) { self.0[channel as usize] } else { 0 }))
    }

    /// Takes the port of `other` for each channel that has none.
    pub fn or(self, other: Self) -> Self {
        Self([0, 1].map(|index| if self.0[index] == 0 { other.0[index] } else { self.0[index] }))
    }

    pub fn port(self, channel: Channel) -> Option<u16> {
        Some(self.0[channel as usize]).filter(|&port| port != 0)
    }

    pub fn ports(self) -> impl Iterator<Item = (Channel, u16)> {
        CHANNELS.into_iter().zip(self.0).filter(|&(_, port)| port != 0)
    }
}

fn given_for(client: &LegSpec, channel: Channel) -> Option<SocketAddr> {
    if channel == Channel::Media { client.media } else { client.floor }
}
