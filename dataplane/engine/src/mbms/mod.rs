//! MBMS: one copy on a broadcast bearer, in place of one for each member who listens there (§10).
//!
//! Each packet is sent on the call's bearers first, and its unicast job then names those bearers. A leg
//! is left out of a job only if its bearer is named, so whatever changes and whenever, each packet
//! reaches each leg by one way or the other.

mod bearer;
mod mapping;

pub use bearer::{Bearer, Delivery, MAX_SUBCHANNELS, Multicast, Occupancy};
pub(crate) use mapping::LiveMapping;
use mapping::Mapping;
pub use mapping::{MappingConfig, MappingStatus, MappingTimers};
use tinyvec::ArrayVec;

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

/// Marks the id of a bearer on which the packet was protected.
const PROTECTED: u32 = 1 << 31;

/// Whether a listener on `bearer` has read a packet that went on the bearers with these `ids`.
pub(crate) fn reaches(ids: &[[u8; 4]], bearer: BearerId, has_key: bool) -> bool {
    let ignored = if has_key { PROTECTED } else { 0 };
    ids.iter().any(|&id| u32::from_ne_bytes(id) & !ignored == bearer.0)
}

/// What a packet means for a mapping that is made on demand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activity {
    /// Someone talks: the call is mapped if it is not.
    Starts,
    Continues,
}

/// One call's mappings.
#[derive(Debug, Default)]
pub(crate) struct Mappings(Vec<Mapping>);

impl Mappings {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn put(&mut self, cx: &mut Context<'_>, config: MappingConfig, ssrc: Ssrc) {
        match self.on(config.bearer.id) {
            Some(mapping) => mapping.configure(cx, config),
            None => {
                // The bearer has been deleted and made again, and a further Unmap would undo the new Map.
                self.0
                    .extract_if(.., |mapping| mapping.is_leaving(&config.bearer))
                    .for_each(|mut mapping| mapping.free());
                self.0.push(Mapping::new(cx, config, ssrc));
            }
        }
    }

    /// It lingers while Unmap is repeated.
    pub(crate) fn remove(&mut self, cx: &mut Context<'_>, bearer: BearerId) {
        self.0.iter_mut().filter(|mapping| mapping.bearer() == bearer).for_each(|mapping| mapping.leave(cx));
        self.0.retain(|mapping| !mapping.is_gone());
    }

    /// The call is over (§10.2.3.11).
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

    /// As [`Self::carry`], on some of the bearers.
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

/// In a dormant call.
impl Mappings {
    pub(crate) fn put_dormant(&mut self, now: Instant, config: MappingConfig, ssrc: Ssrc) {
        self.0.extract_if(.., |mapping| mapping.bearer() == config.bearer.id).for_each(|mut mapping| mapping.free());
        self.0.push(Mapping::dormant(now, config, ssrc));
    }

    pub(crate) fn recall(&mut self, now: Instant, bearer: BearerId, subchannel: u8) {
        self.on(bearer).into_iter().for_each(|mapping| mapping.recall(now, subchannel));
    }

    pub(crate) fn wake(&mut self, cx: &mut Context<'_>) {
        self.0.iter_mut().for_each(|mapping| mapping.wake(cx));
    }

    pub(crate) fn live(&self) -> Vec<LiveMapping> {
        self.0.iter().filter_map(Mapping::live).collect()
    }

    pub(crate) fn go_on(&mut self, live: &[LiveMapping]) -> Result<(), &'static str> {
        let fits = live.iter().all(|live| self.on(live.bearer).is_some_and(|mapping| mapping.go_on(live)));
        (fits && live.len() == self.0.len()).then_some(()).ok_or("a mapping does not fit its bearer")
    }

    fn on(&mut self, bearer: BearerId) -> Option<&mut Mapping> {
        self.0.iter_mut().find(|mapping| mapping.bearer() == bearer)
    }
}
