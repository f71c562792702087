//! The remote addresses of a leg's ports, as given by signalling or as learned behind a NAT.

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
    /// The packet comes from some port of the leg's NAT.
    Nat,
    /// The packet comes from the leg's signalled address, but another leg on the port may have the same one. That
    /// happens with private addresses behind different NATs, and with RTCP ports.
    Given,
    /// The packet comes from the leg's learned address, or from the signalled address of a leg without NAT. No other
    /// leg on the port has that address.
    Own,
}

/// The fields are laid out in the order in which a copy reads them.
#[derive(Debug, Default)]
#[repr(C)]
pub(crate) struct Paths {
    nat: Option<Box<Nat>>,
    block: u32,
    media: Option<SocketAddr>,
    rtcp: RtcpPort,
    /// The leg's latest RTCP report came to the media port, whatever was negotiated.
    multiplexes: bool,
    floor: PackedAddress,
}

/// An `Option<SocketAddr>` in 23 bytes instead of 32, without padding or a flow label. It is used only for the floor
/// address, so copies of speech never unpack one.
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

/// The part of [`Paths`] that a [take-over](crate::engine::take_over) carries.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct LivePaths {
    multiplexes: bool,
    bindings: Option<Box<[Binding; 3]>>,
}

#[derive(Debug, Default)]
struct Nat {
    /// `None` for a leg that is no longer behind a NAT. Its previous ports are kept in case it soon is again.
    ip: Option<IpAddr>,
    /// Indexed by [`Path`].
    bindings: [Binding; 3],
}

impl Paths {
    pub(crate) fn transport(&self) -> Transport {
        let Self { block, media, floor, rtcp, .. } = *self;
        Transport { block, media, floor: floor.get(), rtcp, nat_ip: self.nat_ip() }
    }

    /// Sets the signalled addresses. A learned port is kept unless the address that it replaces, the block or the NAT
    /// has changed.
    pub(super) fn set(&mut self, now: Instant, new: Transport) {
        let old = self.transport();
        if old == new {
            return;
        }
        self.block = new.block;
        self.media = new.media;
        self.floor = PackedAddress::new(new.floor);
        self.rtcp = new.rtcp;
        self.multiplexes = false;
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

    pub(crate) fn nat_ip(&self) -> Option<IpAddr> {
        self.nat.as_ref()?.ip
    }

    pub(crate) fn block(&self) -> u32 {
        self.block
    }

    /// Where packets are sent now.
    pub(crate) fn remote(&self, path: Path) -> Option<SocketAddr> {
        self.learned(path).or_else(|| self.given(path))
    }

    pub(crate) fn learned(&self, path: Path) -> Option<SocketAddr> {
        self.nat.as_ref()?.bindings[path as usize].learned()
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

    /// How well the packet's source matches this leg. `None` if the packet cannot be from it.
    pub(crate) fn source(&self, path: Path, from: SocketAddr) -> Option<Source> {
        let is = |address: Option<SocketAddr>| address.is_some_and(|at| Sender::compare(at, from) == Sender::Known);
        let learned = self.learned(path);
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

    /// Whether `from` is any port on the IP address of the leg's NAT.
    pub(crate) fn is_behind_nat(&self, path: Path, from: SocketAddr) -> bool {
        self.given(path).is_some() && self.nat_ip() == Some(from.ip()) && from.port() != 0
    }

    pub(crate) fn outlasts_early_media(&mut self, now: Instant, path: Path, from: SocketAddr) -> bool {
        self.nat.as_mut().is_some_and(|nat| nat.bindings[path as usize].outlasts_early_media(now, from.port()))
    }

    /// Notes a well-formed packet, which refreshes the learned port or sets a new one.
    pub(crate) fn hear(&mut self, now: Instant, path: Path, from: SocketAddr, sender: Sender) {
        if let Some(nat) = &mut self.nat {
            nat.bindings[path as usize].hear(now, from, sender);
        }
    }

    /// Restores a port that was learned before a restart. It counts as just heard from, so that another client behind
    /// the same NAT cannot replace it right away.
    pub(crate) fn restore(&mut self, now: Instant, path: Path, port: u16) {
        if let Some(ip) = self.nat_ip()
            && self.given(path).is_some()
        {
            self.hear(now, path, SocketAddr::new(ip, port), Sender::Candidate);
        }
    }

    pub(super) fn live(&self) -> LivePaths {
        LivePaths { multiplexes: self.multiplexes, bindings: self.nat.as_ref().map(|nat| Box::new(nat.bindings)) }
    }

    pub(super) fn import(&mut self, live: LivePaths) {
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
                // Some clients put floor control on that port, and have no RTCP.
                Some(address).filter(|&address| Some(address) != self.floor.get())
            }
        }
    }
}
