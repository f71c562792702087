//! The remote ends of a leg's ports: as given, or as learned behind NAT.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use serde::{Deserialize, Serialize};

use super::nat::{Binding, Sender};
use crate::{Channel, Instant, RtcpPort, Transport};

/// One of the three ports of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Path {
    Media,
    Floor,
    Rtcp,
}

impl From<Channel> for Path {
    fn from(channel: Channel) -> Self {
        match channel {
            Channel::Media => Self::Media,
            Channel::Floor => Self::Floor,
        }
    }
}

impl Path {
    pub(crate) fn channel(self) -> Channel {
        if self == Self::Floor { Channel::Floor } else { Channel::Media }
    }
}

/// How well a packet's source address matches a leg, from the weakest match to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Source {
    /// Some port of its NAT.
    Nat,
    /// Its given address, which another leg on the port may have too: a private one behind another NAT, or an RTCP port.
    Given,
    /// Its learned address, or the given one of a leg that has no NAT. No other leg on the port has it.
    Own,
}

/// In the order of their use.
#[derive(Debug, Default)]
#[repr(C)]
pub(crate) struct Paths {
    nat: Option<Box<Nat>>,
    block: u32,
    media: Option<SocketAddr>,
    rtcp: RtcpPort,
    /// Its latest report came to the media port, whatever was agreed.
    multiplexes: bool,
    floor: PackedAddress,
}

/// An `Option<SocketAddr>` without padding or a flow label, in 23 bytes for 32. No copy of speech has to unpack one.
#[derive(Clone, Copy, Debug, Default)]
enum PackedAddress {
    #[default]
    None,
    V4 {
        ip: Ipv4Addr,
        port: [u8; 2],
    },
    V6 {
        ip: Ipv6Addr,
        port: [u8; 2],
        scope: [u8; 4],
    },
}

impl PackedAddress {
    fn new(address: Option<SocketAddr>) -> Self {
        match address {
            None => Self::None,
            Some(SocketAddr::V4(v4)) => Self::V4 { ip: *v4.ip(), port: v4.port().to_ne_bytes() },
            Some(SocketAddr::V6(v6)) => {
                Self::V6 { ip: *v6.ip(), port: v6.port().to_ne_bytes(), scope: v6.scope_id().to_ne_bytes() }
            }
        }
    }

    fn get(self) -> Option<SocketAddr> {
        match self {
            Self::None => None,
            Self::V4 { ip, port } => Some((ip, u16::from_ne_bytes(port)).into()),
            Self::V6 { ip, port, scope } => {
                Some(SocketAddrV6::new(ip, u16::from_ne_bytes(port), 0, u32::from_ne_bytes(scope)).into())
            }
        }
    }
}

/// For a [hand-over](crate::engine::hand_over).
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct LivePaths {
    multiplexes: bool,
    bindings: Option<Box<[Binding; 3]>>,
}

#[derive(Debug, Default)]
struct Nat {
    /// `None` for a leg that is no longer behind NAT. Its former ports are kept, in case it soon is again.
    ip: Option<IpAddr>,
    /// Indexed by [`Path`].
    bindings: [Binding; 3],
}

impl Paths {
    pub(crate) fn transport(&self) -> Transport {
        let Self { block, media, floor, rtcp, .. } = *self;
        Transport { block, media, floor: floor.get(), rtcp, nat_ip: self.nat_ip() }
    }

    /// What was learned is kept, unless the transport has changed.
    pub(super) fn set(&mut self, now: Instant, new: Transport) {
        let old = self.transport();
        if old == new {
            return;
        }
        (self.block, self.media, self.floor, self.rtcp, self.multiplexes) =
            (new.block, new.media, PackedAddress::new(new.floor), new.rtcp, false);
        if new.nat_ip.is_some() || old.nat_ip.is_some() {
            let nat = self.nat.get_or_insert_default();
            nat.ip = new.nat_ip;
            let kept = [old.media == new.media, old.floor == new.floor, (old.media, old.rtcp) == (new.media, new.rtcp)];
            for (binding, kept) in nat.bindings.iter_mut().zip(kept) {
                binding.reopen(now);
                if !kept || (old.block, old.nat_ip) != (new.block, new.nat_ip) {
                    binding.forget();
                }
            }
        }
    }

    fn nat_ip(&self) -> Option<IpAddr> {
        self.nat.as_ref()?.ip
    }

    pub(crate) fn block(&self) -> u32 {
        self.block
    }

    /// Where packets are sent now.
    pub(crate) fn remote(&self, path: Path) -> Option<SocketAddr> {
        self.nat.as_ref().and_then(|nat| nat.bindings[path as usize].learned()).or_else(|| self.given(path))
    }

    pub(crate) fn for_reports(&self) -> Path {
        if self.multiplexes || self.rtcp == RtcpPort::Multiplexed { Path::Media } else { Path::Rtcp }
    }

    pub(crate) fn report_came_by(&mut self, path: Path) {
        self.multiplexes = path == Path::Media;
    }

    pub(crate) fn judge(&self, now: Instant, path: Path, from: SocketAddr) -> Sender {
        match (self.given(path), self.nat.as_deref()) {
            (None, _) => Sender::Stranger,
            (Some(given), Some(Nat { ip: Some(ip), bindings })) => bindings[path as usize].judge(now, from, given, *ip),
            (Some(given), _) => Sender::compare(given, from),
        }
    }

    /// `None` if the packet cannot be from this leg.
    pub(crate) fn source(&self, path: Path, from: SocketAddr) -> Option<Source> {
        let is = |address: Option<SocketAddr>| address.is_some_and(|at| Sender::compare(at, from) == Sender::Known);
        let learned = self.nat.as_ref().and_then(|nat| nat.bindings[path as usize].learned());
        if is(learned) {
            Some(Source::Own)
        } else if learned.is_none() && is(self.given(path)) {
            Some(if self.nat_ip().is_none() && path != Path::Rtcp { Source::Own } else { Source::Given })
        } else {
            // An invited client may send before the node has its addresses.
            let may_send_early = self.media.is_none() && self.nat_ip() == Some(from.ip());
            (may_send_early || self.is_behind_nat(path, from)).then_some(Source::Nat)
        }
    }

    /// Whether it comes from any port of the leg's NAT.
    pub(crate) fn is_behind_nat(&self, path: Path, from: SocketAddr) -> bool {
        self.given(path).is_some() && self.nat_ip() == Some(from.ip()) && from.port() != 0
    }

    pub(crate) fn outlasts_early_media(&mut self, now: Instant, path: Path, from: SocketAddr) -> bool {
        self.nat.as_mut().is_some_and(|nat| nat.bindings[path as usize].outlasts_early_media(now, from.port()))
    }

    /// For a well-formed packet that is not a stranger's.
    pub(crate) fn hear(&mut self, now: Instant, path: Path, from: SocketAddr, sender: Sender) {
        if let Some(nat) = &mut self.nat {
            nat.bindings[path as usize].hear(now, from, sender);
        }
    }

    /// For a port that was learned before a restart. It counts as just heard from, so no stranger takes it meanwhile.
    pub(crate) fn recall(&mut self, now: Instant, path: Path, port: u16) {
        if let Some(ip) = self.nat_ip()
            && self.given(path).is_some()
        {
            self.hear(now, path, SocketAddr::new(ip, port), Sender::Candidate);
        }
    }

    pub(super) fn live(&self) -> LivePaths {
        LivePaths { multiplexes: self.multiplexes, bindings: self.nat.as_ref().map(|nat| Box::new(nat.bindings)) }
    }

    pub(super) fn go_on(&mut self, live: LivePaths) {
        self.multiplexes = live.multiplexes;
        if let Some(bindings) = live.bindings {
            let nat = self.nat.get_or_insert_default();
            nat.bindings = *bindings;
            if nat.ip.is_none() {
                nat.bindings.iter_mut().for_each(Binding::forget);
            }
        }
    }

    pub(crate) fn given(&self, path: Path) -> Option<SocketAddr> {
        match path {
            Path::Media => self.media,
            Path::Floor => self.floor.get(),
            Path::Rtcp => {
                let mut address = self.media?;
                let other = if let RtcpPort::Other(port) = self.rtcp { Some(port) } else { None };
                address.set_port(other.or(address.port().checked_add(1))?);
                // Some clients have floor control there, and no RTCP.
                Some(address).filter(|&address| Some(address) != self.floor.get())
            }
        }
    }
}
