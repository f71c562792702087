//! The mapping of one call to one bearer: taking a subchannel, announcing it, and giving it up (§10.2.3).

use std::sync::Arc;
use std::time::Duration;

use floorplane_wire::mcmc::{self, Subchannel};
use serde::{Deserialize, Serialize};

use super::bearer::Load;
use super::{Activity, Bearer};
use crate::call::Context;
use crate::time::{earliest, is_due};
use crate::{BearerId, Channel, EventKind, Instant, Ssrc};

/// A call that found no free subchannel tries again at this interval.
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MappingTimers {
    /// T15: an on-demand mapping ends after this long without a packet.
    pub conversation: Duration,
    /// T16: the interval at which Map Group To Bearer is repeated.
    pub repeat_map: Duration,
    /// T17: the interval at which Unmap Group To Bearer is repeated.
    pub repeat_unmap: Duration,
    /// C17: how many times Unmap Group To Bearer is repeated.
    pub unmap_repeats: u8,
}

impl Default for MappingTimers {
    fn default() -> Self {
        let millis = Duration::from_millis;
        Self { conversation: millis(30_000), repeat_map: millis(500), repeat_unmap: millis(200), unmap_repeats: 3 }
    }
}

#[derive(Clone, Debug)]
pub struct MappingConfig {
    pub bearer: Arc<Bearer>,
    /// The bearer on whose general purpose subchannel Map Group To Bearer is sent.
    pub announce_on: Arc<Bearer>,
    /// The MCPTT group ID, of at most 255 bytes.
    pub group: Arc<str>,
    /// The subchannel to use. `None` takes any that is free.
    pub subchannel: Option<u8>,
    /// The call is mapped when someone is granted the floor and unmapped when T15 expires, instead of staying mapped.
    pub on_demand: bool,
    pub timers: MappingTimers,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MappingStatus {
    /// The mapping is on demand, and nobody has talked lately.
    #[default]
    Unmapped,
    /// No subchannel is free, so the call is on unicast.
    Waiting,
    Mapped(u8),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum State {
    Unmapped,
    Waiting {
        retry: Instant,
        reported: bool,
    },
    Mapped {
        index: u8,
        repeat: Instant,
    },
    /// Everyone is on unicast again. The subchannel is held until the last Unmap, so that a client
    /// which missed the first does not hear another group.
    Unmapping {
        index: u8,
        repeat: Instant,
        repeats: u8,
    },
}

#[derive(Debug)]
pub(super) struct Mapping {
    config: MappingConfig,
    ssrc: Ssrc,
    state: State,
    /// When T15 was last started.
    last_packet: Instant,
    /// Call control has removed the mapping, which remains only to repeat Unmap.
    leaving: bool,
}

/// The part of a [`Mapping`] that a [take-over](crate::engine::take_over) carries.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LiveMapping {
    pub(super) bearer: BearerId,
    state: State,
    last_packet: Instant,
}

/// Restoring a mapping, and carrying it through a take-over.
impl Mapping {
    pub(super) fn restoring(now: Instant, config: MappingConfig, ssrc: Ssrc) -> Self {
        Self { config, ssrc, state: State::Unmapped, last_packet: now, leaving: false }
    }

    /// Takes the subchannel that the mapping had before a restart, and that its listeners are still on, if it is free.
    pub(super) fn restore(&mut self, now: Instant, index: u8) {
        if !self.is_mapped() && self.config.subchannel.is_none_or(|wanted| wanted == index) && self.take(index) {
            self.state = State::Mapped { index, repeat: now };
        }
    }

    pub(super) fn resume(&mut self, cx: &mut Context<'_>) {
        self.last_packet = cx.now;
        match self.state {
            State::Mapped { index, .. } => self.send_map(cx, index),
            _ if !self.config.on_demand => self.map(cx),
            _ => {}
        }
    }

    /// Returns `None` for a mapping that call control has removed. Its first Unmap has been sent, and the repeats are
    /// given up.
    pub(super) fn live(&self) -> Option<LiveMapping> {
        (!self.leaving).then_some(LiveMapping {
            bearer: self.bearer(),
            state: self.state,
            last_packet: self.last_packet,
        })
    }

    /// Imports the live state. Returns `false` if the mapping's subchannel is not available.
    pub(super) fn import(&mut self, live: &LiveMapping) -> bool {
        self.free();
        if let State::Mapped { index, .. } | State::Unmapping { index, .. } = live.state
            && !self.take(index)
        {
            return false;
        }
        if let State::Unmapping { index, .. } = live.state {
            self.config.bearer.occupancy.clear(index.into());
        }
        self.state = live.state;
        self.last_packet = live.last_packet;
        true
    }

    fn take(&self, index: u8) -> bool {
        let Bearer { subchannels, occupancy, .. } = &*self.config.bearer;
        usize::from(index) < subchannels.len() && occupancy.take(index.into())
    }
}

impl Mapping {
    pub(super) fn new(cx: &mut Context<'_>, config: MappingConfig, ssrc: Ssrc) -> Self {
        let mut mapping = Self::restoring(cx.now, config, ssrc);
        if !mapping.config.on_demand {
            mapping.map(cx);
        }
        mapping
    }

    pub(super) fn bearer(&self) -> BearerId {
        self.config.bearer.id
    }

    pub(super) fn is_mapped(&self) -> bool {
        matches!(self.state, State::Mapped { .. })
    }

    /// Whether this mapping is being removed from a bearer with the same TMGI, which clients cannot tell apart from
    /// `bearer`.
    pub(super) fn is_leaving(&self, bearer: &Bearer) -> bool {
        self.leaving && self.config.bearer.tmgi == bearer.tmgi
    }

    pub(super) fn is_gone(&self) -> bool {
        self.leaving && matches!(self.state, State::Unmapped)
    }

    pub(super) fn status(&self) -> MappingStatus {
        match self.state {
            State::Mapped { index, .. } => MappingStatus::Mapped(index),
            State::Waiting { .. } => MappingStatus::Waiting,
            State::Unmapped | State::Unmapping { .. } => MappingStatus::Unmapped,
        }
    }

    /// Applies a new configuration. If that changes what clients were told about the subchannel, the call is unmapped
    /// and mapped again.
    pub(super) fn configure(&mut self, cx: &mut Context<'_>, config: MappingConfig) {
        let was_mapped = self.is_mapped();
        if let State::Mapped { index, .. } | State::Unmapping { index, .. } = self.state {
            let (old, new) = (&self.config.bearer, &config.bearer);
            let same = (old.tmgi, &self.config.group) == (new.tmgi, &config.group)
                && new.subchannels.get(usize::from(index)) == Some(self.subchannel(index))
                && config.subchannel.is_none_or(|wanted| wanted == index);
            if !same {
                self.unmap(cx);
                self.free();
            }
        }
        self.config = config;
        self.leaving = false;
        if was_mapped || !self.config.on_demand {
            self.map(cx);
        }
    }

    pub(super) fn leave(&mut self, cx: &mut Context<'_>) {
        self.leaving = true;
        self.unmap(cx);
    }

    /// Ends the mapping together with its call. The call's queue is dropped, so a single Unmap is sent outside that
    /// queue.
    pub(super) fn end(mut self, cx: &mut Context<'_>) {
        if let State::Mapped { index, .. } | State::Unmapping { index, .. } = self.state
            && let Ok(unmap) = self.unmap_message().write(self.ssrc)
        {
            self.config.bearer.send_standalone(
                cx.fanout,
                cx.counters,
                self.subchannel(index).floor_address(),
                unmap.as_bytes(),
            );
            if self.is_mapped() {
                self.report(cx, EventKind::Unmapped { subchannel: index });
            }
        }
        self.free();
    }

    /// Sends a packet on the bearer, mapping the call first if the packet starts a conversation. Returns whether it was
    /// sent.
    pub(super) fn carry(&mut self, cx: &mut Context<'_>, channel: Channel, bytes: &[u8], activity: Activity) -> bool {
        self.last_packet = cx.now;
        if activity == Activity::Starts
            && !self.leaving
            && matches!(self.state, State::Unmapped | State::Unmapping { .. })
        {
            self.map(cx);
        }
        let State::Mapped { index, .. } = self.state else { return false };
        let subchannel = self.subchannel(index);
        let to = if channel == Channel::Media { subchannel.media } else { subchannel.floor_address() };
        self.config
            .bearer
            .wrap(Load::Call(channel), to, bytes, cx.counters, |to, datagram| cx.fanout.send_to(cx.call, to, datagram))
            .is_ok()
    }

    /// Whether packets on this channel are encrypted, so that only clients with the bearer's key can read them.
    pub(super) fn protects(&self, channel: Channel) -> bool {
        channel == Channel::Floor && self.config.bearer.floor_key.is_some()
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        match self.state {
            State::Unmapped => None,
            State::Waiting { retry: due, .. } | State::Mapped { repeat: due, .. } => {
                earliest([Some(due), self.quiet_due()])
            }
            State::Unmapping { repeat, .. } => Some(repeat),
        }
    }

    pub(super) fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        match self.state {
            State::Unmapping { index, repeats, .. } => self.send_unmap(cx, index, repeats.saturating_add(1)),
            _ if is_due(self.quiet_due(), cx.now) => self.unmap(cx),
            State::Mapped { index, .. } => self.send_map(cx, index),
            State::Waiting { .. } | State::Unmapped => self.map(cx),
        }
    }

    fn map(&mut self, cx: &mut Context<'_>) {
        let Bearer { subchannels, occupancy, .. } = &*self.config.bearer;
        let wanted = |index: &usize| {
            self.config.subchannel.map_or(!occupancy.is_claimed(*index), |wanted| usize::from(wanted) == *index)
        };
        let mut candidates = (0..subchannels.len()).filter(wanted);
        let index = match self.state {
            State::Mapped { .. } => return,
            State::Unmapping { index, .. } => Some(index).inspect(|&index| occupancy.keep(index.into())),
            _ => candidates.clone().find(|&index| occupancy.take(index)).map(|index| index as u8),
        };
        if let Some(index) = index {
            self.send_map(cx, index);
            return self.report(cx, EventKind::Mapped { subchannel: index });
        }
        // A subchannel that is being unmapped will soon be free, so the bearer is not reported as full for that.
        let full = candidates.all(|index| occupancy.is_in_use(index));
        let reported = matches!(self.state, State::Waiting { reported: true, .. });
        self.state = State::Waiting { retry: cx.now + RETRY_INTERVAL, reported: reported || full };
        if full && !reported {
            self.report(cx, EventKind::BearerFull);
        }
    }

    fn unmap(&mut self, cx: &mut Context<'_>) {
        match self.state {
            State::Mapped { index, .. } => {
                self.config.bearer.occupancy.clear(index.into());
                self.send_unmap(cx, index, 0);
                self.report(cx, EventKind::Unmapped { subchannel: index });
            }
            State::Waiting { .. } => self.state = State::Unmapped,
            State::Unmapped | State::Unmapping { .. } => {}
        }
    }

    pub(super) fn free(&mut self) {
        if let State::Mapped { index, .. } | State::Unmapping { index, .. } = self.state {
            self.config.bearer.occupancy.free(index.into());
        }
        self.state = State::Unmapped;
    }

    /// Sends Map Group To Bearer. It is repeated for as long as the call is mapped, for clients that enter the bearer's
    /// area (§10.2.3.7).
    fn send_map(&mut self, cx: &mut Context<'_>, index: u8) {
        self.state = State::Mapped { index, repeat: cx.now + self.config.timers.repeat_map };
        let MappingConfig { bearer, announce_on, group, .. } = &self.config;
        let map = mcmc::Message::MapGroupToBearer { group, tmgi: bearer.tmgi, subchannel: *self.subchannel(index) };
        if let Some(control) = announce_on.control {
            self.send(cx, announce_on, control, map);
        }
    }

    fn send_unmap(&mut self, cx: &mut Context<'_>, index: u8, repeats: u8) {
        self.state = State::Unmapping { index, repeat: cx.now + self.config.timers.repeat_unmap, repeats };
        self.send(cx, &self.config.bearer, self.subchannel(index).floor_address(), self.unmap_message());
        if repeats >= self.config.timers.unmap_repeats {
            self.free();
        }
    }

    fn send(&self, cx: &mut Context<'_>, on: &Bearer, to: std::net::SocketAddr, message: mcmc::Message<'_>) {
        let message = message.write(self.ssrc).expect("a group ID fits in its field");
        // This fails only if no SRTCP index is left. The drop is counted, and the message is repeated later.
        _ = on.wrap(Load::Control, to, message.as_bytes(), cx.counters, |to, datagram| {
            cx.fanout.send_to(cx.call, to, datagram)
        });
    }

    fn unmap_message(&self) -> mcmc::Message<'_> {
        mcmc::Message::UnmapGroupToBearer { group: &self.config.group }
    }

    fn subchannel(&self, index: u8) -> &Subchannel {
        &self.config.bearer.subchannels[usize::from(index)]
    }

    fn quiet_due(&self) -> Option<Instant> {
        self.config.on_demand.then(|| self.last_packet + self.config.timers.conversation)
    }

    fn report(&self, cx: &mut Context<'_>, kind: EventKind) {
        if kind != EventKind::BearerFull {
            cx.observe();
        }
        cx.report(None, Some(self.config.bearer.name.clone()), kind);
    }
}
