//! The remote ends of a leg's ports: as given, or as learned behind NAT.

use std::net::{IpAddr, SocketAddr};

use super::nat::{Binding, Sender};
use crate::{Channel, Instant, Transport};

#[derive(Debug, Default)]
pub(crate) struct Paths {
    block: u32,
    /// Indexed by [`Channel`], as are the bindings.
    given: [Option<SocketAddr>; 2],
    nat: Option<Box<Nat>>,
}

#[derive(Debug)]
struct Nat {
    ip: IpAddr,
    bindings: [Binding; 2],
}

impl Paths {
    pub(crate) fn transport(&self) -> Transport {
        let [media, floor] = self.given;
        Transport { block: self.block, media, floor, nat_ip: self.nat.as_ref().map(|nat| nat.ip) }
    }

    /// What was learned is kept, unless the transport has changed.
    pub(super) fn set(&mut self, now: Instant, new: Transport) {
        let old = self.transport();
        if old == new {
            return;
        }
        (self.block, self.given) = (new.block, [new.media, new.floor]);
        self.nat = new.nat_ip.map(|ip| {
            let mut nat = self.nat.take().unwrap_or_else(|| Box::new(Nat { ip, bindings: Default::default() }));
            nat.ip = ip;
            let kept = [old.media == new.media, old.floor == new.floor];
            for (binding, kept) in nat.bindings.iter_mut().zip(kept) {
                binding.reopen(now);
                if !kept || (old.block, old.nat_ip) != (new.block, new.nat_ip) {
                    binding.forget();
                }
            }
            nat
        });
    }

    pub(crate) fn block(&self) -> u32 {
        self.block
    }

    /// Where packets are sent now.
    pub(crate) fn remote(&self, channel: Channel) -> Option<SocketAddr> {
        let learned = self.nat.as_ref().and_then(|nat| nat.bindings[channel as usize].learned());
        learned.or(self.given[channel as usize])
    }

    pub(crate) fn judge(&self, now: Instant, channel: Channel, from: SocketAddr) -> Sender {
        match (self.given[channel as usize], &self.nat) {
            (None, _) => Sender::Stranger,
            (Some(given), None) => Sender::compare(given, from),
            (Some(given), Some(nat)) => nat.bindings[channel as usize].judge(now, from, given, nat.ip),
        }
    }

    /// For a well-formed packet that is not a stranger's.
    pub(crate) fn hear(&mut self, now: Instant, channel: Channel, from: SocketAddr, sender: Sender) {
        if let Some(nat) = &mut self.nat {
            nat.bindings[channel as usize].hear(now, from, sender);
        }
    }
}
