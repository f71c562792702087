//! The ports that a worker has learned behind a client's NAT, as far as they must outlast it.

use std::net::SocketAddr;

use floorplane_engine::Channel;
use serde::{Deserialize, Serialize};

use crate::model::LegSpec;

const CHANNELS: [Channel; 2] = [Channel::Media, Channel::Floor];

/// By [`Channel`], on the client's `nat_ip`. Zero is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Learned([u16; 2]);

impl Learned {
    /// Returns whether it is news. It is not if the client's addresses have changed since the worker reported it.
    pub(super) fn note(
        &mut self,
        client: &LegSpec,
        channel: Channel,
        [address, given]: [Option<SocketAddr>; 2],
    ) -> bool {
        let holds = |address: &SocketAddr| client.nat_ip == Some(address.ip()) && given_for(client, channel) == given;
        let port = address.filter(holds).map(|address| address.port());
        port.is_some_and(|port| std::mem::replace(&mut self.0[channel as usize], port) != port)
    }

    /// What the worker keeps through a change.
    pub(super) fn kept(self, old: &LegSpec, new: &LegSpec, same_block: bool) -> Self {
        let is_kept =
            |channel| same_block && old.nat_ip == new.nat_ip && given_for(old, channel) == given_for(new, channel);
        Self(CHANNELS.map(|channel| if is_kept(channel) { self.0[channel as usize] } else { 0 }))
    }

    pub(super) fn media_port(self) -> Option<u16> {
        Some(self.0[Channel::Media as usize]).filter(|&port| port != 0)
    }

    pub(super) fn ports(self) -> impl Iterator<Item = (Channel, u16)> {
        CHANNELS.into_iter().zip(self.0).filter(|&(_, port)| port != 0)
    }
}

fn given_for(client: &LegSpec, channel: Channel) -> Option<SocketAddr> {
    if channel == Channel::Media { client.media } else { client.floor }
}
