//! MBMS, which sends one copy on a broadcast bearer instead of one to each member who listens there (§10).
//!
//! Each packet is sent on the call's bearers first, and its unicast job then lists those bearers. A leg is left out of
//! the job only if its bearer is listed. Whenever a mapping or a listener changes, each packet therefore still reaches
//! each leg one way or the other.

mod bearer;
mod mapping;

pub use bearer::{Bearer, Delivery, MAX_SUBCHANNELS, Multicast, Occupancy};
pub(crate) use mapping::LiveMapping;
use mapping::Mapping;
pub use mapping::{MappingConfig, MappingStatus, MappingTimers};
use tinyvec::ArrayVec;

use thin_vec::ThinVec;

use crate::call::Context;
use crate::time::{earliest, is_due};
use crate::{BearerId, Channel, Instant, Ssrc};

/// The most bearers that one call is mapped to.
pub const MAX_MAPPINGS: usize = 32;

/// The bearers on which a packet has been sent.
#[derive(Debug)]
pub(crate) struct Bearers(ArrayVec<[[u8; 4]; MAX_MAPPINGS]>);

impl Bearers {
    pub(crate) const NONE: Self = Self(ArrayVec::from_array_empty([[0; 4]; MAX_MAPPINGS]));

    pub(crate) fn as_bytes(&self) -> &[u8] {
        self.0.as_flattened()
    }

    pub(crate) fn reach(&self, bearer: BearerId, has_key: bool) -> bool {
        reaches(&self.0, bearer, has_key)
    }

    fn add(&mut self, mapping: &Mapping, channel: Channel) {
        let id = mapping.bearer().0 | if mapping.protects(channel) { PROTECTED } else { 0 };
        _ = self.0.try_push(id.to_ne_bytes());
    }
}

/// This bit is set in a bearer's id if the packet was encrypted on that bearer.
const PROTECTED: u32 = 1 << 31;

/// Whether a listener on `bearer` can read a packet that was sent on the bearers with these `ids`.
pub(crate) fn reaches(ids: &[[u8; 4]], bearer: BearerId, has_key: bool) -> bool {
    let ignored = if has_key { PROTECTED } else { 0 };
    ids.iter().any(|&id| u32::from_ne_bytes(id) & !ignored == bearer.0)
}

/// What a packet means for a mapping that is made on demand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activity {
    /// Someone is talking, so the call is mapped if it is not already.
    Starts,
    Continues,
}

/// One call's mappings.
#[derive(Debug, Default)]
pub(crate) struct Mappings(ThinVec<Mapping>);

impl Mappings {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn put(&mut self, cx: &mut Context<'_>, config: MappingConfig, ssrc: Ssrc) {
        match self.on(config.bearer.id) {
            Some(mapping) => mapping.configure(cx, config),
            None => {
                // If the bearer has been deleted and created again, the old mapping must stop repeating Unmap, which
                // would undo the new Map.
                self.0
                    .extract_if(.., |mapping| mapping.is_leaving(&config.bearer))
                    .for_each(|mut mapping| mapping.free());
                self.0.push(Mapping::new(cx, config, ssrc));
            }
        }
    }

    /// Unmaps the call from a bearer. The mapping stays in the list while Unmap is repeated.
    pub(crate) fn remove(&mut self, cx: &mut Context<'_>, bearer: BearerId) {
        self.0.iter_mut().filter(|mapping| mapping.bearer() == bearer).for_each(|mapping| mapping.leave(cx));
        self.0.retain(|mapping| !mapping.is_gone());
    }

    /// Ends all mappings, because the call is over (§10.2.3.11).
    pub(crate) fn end(&mut self, cx: &mut Context<'_>) {
        self.0.drain(..).for_each(|mapping| mapping.end(cx));
    }

    pub(crate) fn status(&self, bearer: BearerId) -> Option<MappingStatus> {
        self.0.iter().find(|mapping| mapping.bearer() == bearer).map(Mapping::status)
    }

    /// Sends a packet on every bearer that the call is mapped to.
    pub(crate) fn carry(
        &mut self,
        cx: &mut Context<'_>,
        channel: Channel,
        bytes: &[u8],
        activity: Activity,
    ) -> Bearers {
        self.carry_where(cx, channel, bytes, activity, |_| true)
    }

    /// Like [`Self::carry`], but only on the bearers that `wanted` accepts.
    pub(crate) fn carry_where(
        &mut self,
        cx: &mut Context<'_>,
        channel: Channel,
        bytes: &[u8],
        activity: Activity,
        wanted: impl Fn(BearerId) -> bool,
    ) -> Bearers {
        let mut bearers = Bearers::NONE;
        for mapping in &mut self.0 {
            if wanted(mapping.bearer()) && mapping.carry(cx, channel, bytes, activity) {
                bearers.add(mapping, channel);
            }
        }
        bearers
    }

    /// The bearers that [`Self::carry`] would use for a floor message.
    pub(crate) fn mapped(&self) -> Bearers {
        let mut bearers = Bearers::NONE;
        self.0.iter().filter(|mapping| mapping.is_mapped()).for_each(|mapping| bearers.add(mapping, Channel::Floor));
        bearers
    }

    pub(crate) fn subchannels(&self) -> [Option<(BearerId, u8)>; MAX_MAPPINGS] {
        let mut mapped = self.0.iter().filter_map(|mapping| match mapping.status() {
            MappingStatus::Mapped(index) => Some((mapping.bearer(), index)),
            _ => None,
        });
        std::array::from_fn(|_| mapped.next())
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        earliest(self.0.iter().map(Mapping::deadline))
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        let now = cx.now;
        self.0
            .iter_mut()
            .filter(|mapping| is_due(mapping.deadline(), now))
            .for_each(|mapping| mapping.handle_timeout(cx));
        self.0.retain(|mapping| !mapping.is_gone());
    }
}

/// Restoring mappings, and carrying them through a take-over.
impl Mappings {
    pub(crate) fn put_restoring(&mut self, now: Instant, config: MappingConfig, ssrc: Ssrc) {
        self.0.extract_if(.., |mapping| mapping.bearer() == config.bearer.id).for_each(|mut mapping| mapping.free());
        self.0.push(Mapping::restoring(now, config, ssrc));
    }

    pub(crate) fn restore(&mut self, now: Instant, bearer: BearerId, subchannel: u8) {
        if let Some(mapping) = self.on(bearer) {
            mapping.restore(now, subchannel);
        }
    }

    pub(crate) fn resume(&mut self, cx: &mut Context<'_>) {
        self.0.iter_mut().for_each(|mapping| mapping.resume(cx));
    }

    pub(crate) fn live(&self) -> Vec<LiveMapping> {
        self.0.iter().filter_map(Mapping::live).collect()
    }

    pub(crate) fn import(&mut self, live: &[LiveMapping]) -> Result<(), &'static str> {
        let fits = live.iter().all(|live| self.on(live.bearer).is_some_and(|mapping| mapping.import(live)));
        (fits && live.len() == self.0.len()).then_some(()).ok_or("a mapping does not fit its bearer")
    }

    fn on(&mut self, bearer: BearerId) -> Option<&mut Mapping> {
        self.0.iter_mut().find(|mapping| mapping.bearer() == bearer)
    }
}
