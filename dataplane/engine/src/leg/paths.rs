//! The remote addresses of a leg's ports, as given by signalling or as learned behind a NAT.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use floorplane_wire::Ssrc;
use serde::{Deserialize, Serialize};

use super::mark::Mark;
use super::nat::{Binding, Nat, Sender, Source, is_same};
use crate::{Channel, Datagram, Instant, NatRules, RtcpPort, Transport};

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

/// What a multiplexed session has learned from its client's packets, for its legs to copy.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LearnedState {
    multiplexes: bool,
    bindings: Option<[Binding; 3]>,
}

impl Paths {
    pub(crate) fn transport(&self) -> Transport {
        let Self { block, media, floor, rtcp, .. } = *self;
        let nat = self.nat.as_ref().map_or_else(NatRules::default, |nat| nat.rules);
        Transport { block, media, floor: floor.get(), rtcp, nat_ip: self.nat_ip(), nat }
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
        if new.nat_ip.is_some() || new.nat.anywhere || self.nat.is_some() {
            let nat = self.nat.get_or_insert_default();
            nat.set(new.nat_ip, new.nat);
            let scope = |Transport { block, nat_ip, nat, .. }| (block, nat_ip, nat.pool, nat.anywhere, nat.media_only);
            let kept = [old.media == new.media, old.floor == new.floor, (old.media, old.rtcp) == (new.media, new.rtcp)];
            for (binding, kept) in nat.bindings.iter_mut().zip(kept) {
                binding.reopen(now);
                if !kept || scope(old) != scope(new) {
                    binding.forget();
                }
            }
        }
    }

    /// Whether the leg's addresses are learned from its packets.
    pub(crate) fn learns(&self) -> bool {
        self.nat.as_deref().is_some_and(Nat::learns)
    }

    pub(crate) fn nat_ip(&self) -> Option<IpAddr> {
        self.nat.as_ref()?.ip
    }

    pub(crate) fn block(&self) -> u32 {
        self.block
    }

    /// Where packets are sent now.
    pub(crate) fn remote(&self, path: Path) -> Option<SocketAddr> {
        let Some(nat) = self.nat.as_ref().filter(|nat| nat.applies_to(path)) else { return self.given(path) };
        nat.bindings[path as usize].learned().filter(|_| !nat.rules.asymmetric).or_else(|| {
            let given = self.given(path)?;
            Some(nat.ip.filter(|_| nat.rules.sends_to_nat_ip).map_or(given, |ip| SocketAddr::new(ip, given.port())))
        })
    }

    pub(crate) fn learned(&self, path: Path) -> Option<SocketAddr> {
        self.nat.as_ref()?.bindings[path as usize].learned()
    }

    /// The address that call control stores: the learned one, or the given one once a leg that might have been anywhere
    /// has sent from it.
    pub(crate) fn found(&self, path: Path) -> Option<SocketAddr> {
        let nat = self.nat.as_ref()?;
        let binding = &nat.bindings[path as usize];
        binding.learned().or_else(|| self.given(path).filter(|_| nat.rules.anywhere && !binding.is_unheard()))
    }

    pub(crate) fn for_reports(&self) -> Path {
        if self.multiplexes || self.rtcp == RtcpPort::Multiplexed { Path::Media } else { Path::Rtcp }
    }

    pub(crate) fn report_came_by(&mut self, path: Path) {
        self.multiplexes = path == Path::Media;
    }

    /// How well the packet's source matches this leg. `None` if the packet cannot be from it.
    pub(crate) fn source(&self, path: Path, from: SocketAddr) -> Option<Source> {
        let given = self.given(path);
        let is_given = given.is_some_and(|given| is_same(given, from));
        let Some(nat) = self.nat.as_deref().filter(|nat| nat.learns() && nat.applies_to(path)) else {
            return is_given.then_some(if path == Path::Rtcp { Source::Given } else { Source::Own });
        };
        match self.learned(path) {
            Some(learned) if is_same(learned, from) => Some(Source::Own),
            None if is_given => Some(Source::Given),
            // The signalled address is better evidence than one that call control has never named.
            Some(learned) if is_given && ![learned.ip(), from.ip()].iter().any(|&ip| nat.ip == Some(ip)) => {
                Some(Source::Given)
            }
            // An invited client may send before the node has its addresses.
            _ if from.port() != 0 && (given.is_some() || self.media.is_none()) => nat.source(from.ip()),
            _ => None,
        }
    }

    /// Judges a packet whose address matches the leg as well as `source`, which is less than [`Source::Own`].
    pub(crate) fn judge(&mut self, now: Instant, path: Path, datagram: &Datagram<'_>, source: Source) -> Sender {
        if source == Source::Given {
            return if self.is_learned_at_given(path, datagram.from) { Sender::Candidate } else { Sender::Known };
        }
        match (self.given(path), &mut self.nat) {
            (Some(_), Some(nat)) => nat.judge(now, (path, datagram.from), source, Mark::of(datagram.bytes)),
            _ => Sender::Stranger,
        }
    }

    /// Whether a packet from the signalled address sets the learned one: it replaces another, or is on the leg's NAT.
    fn is_learned_at_given(&self, path: Path, given: SocketAddr) -> bool {
        self.learned(path).is_some() || self.nat_ip() == Some(given.ip())
    }

    /// Whether a datagram on the media port is taken for the media of a callee whose answer has not come yet.
    pub(crate) fn is_early_media(&mut self, now: Instant, datagram: &Datagram<'_>) -> bool {
        self.nat.as_mut().is_some_and(|nat| nat.is_early_media(now, datagram.from, Mark::of(datagram.bytes)))
    }

    /// Whether `from` is an address that could be learned for this port, if its packet were proof enough.
    pub(crate) fn could_learn(&self, path: Path, from: SocketAddr, source: Source) -> bool {
        self.given(path).is_some() && (source != Source::Given || self.nat_ip() == Some(from.ip()))
    }

    pub(crate) fn outlasts_early_media(&mut self, now: Instant, path: Path, from: SocketAddr) -> bool {
        self.nat.as_mut().is_some_and(|nat| nat.bindings[path as usize].outlasts_early_media(now, from.port()))
    }

    /// Notes a well-formed packet, which refreshes the learned port or sets a new one. Returns whether the
    /// packet has [found](Self::found) an address.
    pub(crate) fn hear(&mut self, now: Instant, path: Path, datagram: &Datagram<'_>, sender: Sender) -> bool {
        let Some(nat) = self.nat.as_mut().filter(|nat| nat.applies_to(path)) else { return false };
        let is_confirmed = sender == Sender::Known && nat.rules.anywhere && nat.bindings[path as usize].is_unheard();
        nat.hear(now, (path, datagram.from), sender, Mark::of(datagram.bytes));
        sender.is_new() || is_confirmed
    }

    /// Restores an address that was learned before a restart. It counts as just heard from, so that another client
    /// behind the same NAT cannot replace it right away.
    pub(crate) fn restore(&mut self, now: Instant, path: Path, address: SocketAddr) {
        let is_direct = self.given(path) == Some(address) && !self.is_learned_at_given(path, address);
        if self.given(path).is_some()
            && let Some(nat) = &mut self.nat
            && nat.applies_to(path)
            && (nat.ip == Some(address.ip()) || nat.is_in_pool(address.ip()) || nat.rules.anywhere)
        {
            nat.hear(now, (path, address), if is_direct { Sender::Known } else { Sender::Candidate }, None);
        }
    }

    /// Accepts `ssrc` as proof that a packet on the floor port is the client's. A multiplexed session's client has one
    /// for each call, and may not have used this one lately.
    pub(crate) fn expect_floor_ssrc(&mut self, ssrc: Ssrc) {
        if let Some(nat) = &mut self.nat {
            nat.bindings[Path::Floor as usize].expect(Mark { ssrc: ssrc.0, sequence: None });
        }
    }

    pub(crate) fn learned_state(&self) -> LearnedState {
        LearnedState { multiplexes: self.multiplexes, bindings: self.nat.as_ref().map(|nat| nat.bindings) }
    }

    /// Sends wherever the leg's multiplexed session does. The two have the same signalled addresses.
    pub(crate) fn follow(&mut self, session: LearnedState) {
        self.multiplexes = session.multiplexes;
        if let Some((nat, bindings)) = self.nat.as_mut().zip(session.bindings) {
            nat.bindings = bindings;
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
            if !nat.learns() {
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
