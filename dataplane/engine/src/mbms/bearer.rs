//! A bearer: where its packets go, and which of its subchannels are in use.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU32, Ordering};

use floorplane_wire::mb2u;
use floorplane_wire::mcmc::{Subchannel, Tmgi};

use crate::fanout::{Destination, Fanout};
use crate::protection::EMPTY_BUFFER;
use crate::{BearerId, Channel, Counters, DropReason, Key, Port};

pub const MAX_SUBCHANNELS: usize = 256;

const FREE: u8 = 0;
const IN_USE: u8 = 1;
/// The subchannel's call is being unmapped, so it is about to be free.
const CLEARING: u8 = 2;

/// How a multicast packet leaves the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Multicast {
    /// The interface's index.
    pub interface: u32,
    pub ttl: u8,
    /// The source address, which must be one of the host's. Without it, the interface's address is used.
    pub source: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// Packets are tunnelled to a BM-SC by MB2-U. `source` and `ttl` go in the inner IP header.
    Tunnel {
        to: SocketAddr,
        source: IpAddr,
        ttl: u8,
    },
    Multicast(Multicast),
}

/// An MBMS bearer. All of its multicast addresses must be of one IP family.
#[derive(Debug)]
pub struct Bearer {
    pub id: BearerId,
    pub name: Arc<str>,
    pub tmgi: Tmgi,
    pub delivery: Delivery,
    /// The address of the general purpose subchannel.
    pub control: Option<SocketAddr>,
    /// There are at most [`MAX_SUBCHANNELS`].
    pub subchannels: Vec<Subchannel>,
    /// When a bearer is changed, the new `Bearer` must share this with the old one.
    pub occupancy: Arc<Occupancy>,
    /// The MSCCK, which protects Map, Unmap and paging messages.
    pub control_key: Option<Box<Key>>,
    /// The MuSiK, which protects floor messages.
    pub floor_key: Option<Box<Key>>,
}

/// The kind of packet that is sent on a bearer, which decides the key that protects it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Load {
    Call(Channel),
    Control,
}

/// Which subchannels of a bearer are in use.
///
/// The calls on one bearer may have different home workers, and a call may need a subchannel at the moment of a grant.
/// Each call therefore takes its subchannel by compare-and-swap, and no worker waits for another.
#[derive(Debug)]
pub struct Occupancy {
    states: [AtomicU8; MAX_SUBCHANNELS],
    /// For each subchannel, how many mappings ask for it by number. Mappings that accept any subchannel avoid these.
    claims: [AtomicU32; MAX_SUBCHANNELS],
}

impl Default for Occupancy {
    fn default() -> Self {
        Self {
            states: [const { AtomicU8::new(FREE) }; MAX_SUBCHANNELS],
            claims: [const { AtomicU32::new(0) }; MAX_SUBCHANNELS],
        }
    }
}

impl Occupancy {
    /// Takes a subchannel if it is free. The states guard no other memory, so relaxed ordering is enough.
    pub(super) fn take(&self, index: usize) -> bool {
        self.states[index].compare_exchange(FREE, IN_USE, Ordering::Relaxed, Ordering::Relaxed).is_ok()
    }

    pub fn is_in_use(&self, index: usize) -> bool {
        self.states[index].load(Ordering::Relaxed) == IN_USE
    }

    /// Call control calls this when it adds or removes a mapping that asks for this subchannel by number.
    pub fn set_claimed(&self, index: u8, claimed: bool) {
        let claims = &self.claims[usize::from(index)];
        if claimed {
            claims.fetch_add(1, Ordering::Relaxed)
        } else {
            claims.fetch_sub(1, Ordering::Relaxed)
        };
    }

    pub(super) fn is_claimed(&self, index: usize) -> bool {
        self.claims[index].load(Ordering::Relaxed) > 0
    }

    /// Only the mapping that holds the subchannel may call this method and the next two.
    pub(super) fn keep(&self, index: usize) {
        self.states[index].store(IN_USE, Ordering::Relaxed);
    }

    pub(super) fn clear(&self, index: usize) {
        self.states[index].store(CLEARING, Ordering::Relaxed);
    }

    pub(super) fn free(&self, index: usize) {
        self.states[index].store(FREE, Ordering::Relaxed);
    }
}

impl Bearer {
    /// Sends a control message that belongs to no call, or that must still go out after its call has ended.
    pub(crate) fn send_standalone(&self, fanout: &mut Fanout, counters: &mut Counters, to: SocketAddr, message: &[u8]) {
        _ = self.wrap(Load::Control, to, message, counters, |to, datagram| {
            fanout.send_standalone(to, datagram);
            Ok(())
        });
    }

    /// Protects and tunnels `payload` as this bearer requires, and gives `send` the datagram that takes it to the
    /// multicast address `to`.
    pub(super) fn wrap(
        &self,
        load: Load,
        to: SocketAddr,
        payload: &[u8],
        counters: &mut Counters,
        send: impl FnOnce(Destination, &[u8]) -> Result<(), DropReason>,
    ) -> Result<(), DropReason> {
        let (channel, key) = match load {
            Load::Call(Channel::Media) => (Channel::Media, None),
            Load::Call(Channel::Floor) => (Channel::Floor, self.floor_key.as_deref()),
            Load::Control => (Channel::Floor, self.control_key.as_deref()),
        };
        let mut protected;
        let payload = match key {
            Some(key) => {
                protected = EMPTY_BUFFER;
                key.protect(payload, &mut protected).inspect_err(|&reason| counters.count_drops(reason, 1))?
            }
            None => payload,
        };
        let port = Port { block: Port::BEARER_BLOCK, channel };
        match self.delivery {
            Delivery::Multicast(multicast) => send(Destination { port, to, multicast: Some(multicast) }, payload),
            Delivery::Tunnel { to: tunnel, source, ttl } => {
                let mut buffer = [0; mb2u::MAX_PACKET_BYTES];
                let packet = mb2u::packet(source, to, ttl, payload, &mut buffer).map_err(|_| DropReason::Oversized)?;
                send(Destination { port, to: tunnel, multicast: None }, packet)
            }
        }
    }
}
