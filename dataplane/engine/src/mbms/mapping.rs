//! One call on one bearer: taking a subchannel, announcing it, and giving it up (§10.2.3).

use std::sync::Arc;
use std::time::Duration;

use floorplane_wire::mcmc::{self, Subchannel};
use serde::{Deserialize, Serialize};

use super::bearer::Load;
use super::{Activity, Bearer};
use crate::call::Context;
use crate::time::{earliest, is_due};
use crate::{BearerId, Channel, EventKind, Instant, Ssrc};

/// How often a call that found no subchannel looks again.
const RETRY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MappingTimers {
    /// T15: a mapping on demand ends after so long without a packet.
    pub conversation: Duration,
    /// T16.
    pub repeat_map: Duration,
    /// T17.
    pub repeat_unmap: Duration,
    /// C17: how often Unmap is sent again.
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
    /// Map goes out on this one's general purpose subchannel.
    pub announce_on: Arc<Bearer>,
    /// The MCPTT group ID, of at most 255 bytes.
    pub group: Arc<str>,
    /// Without it, any that is free.
    pub subchannel: Option<u8>,
    /// Mapped at a grant and unmapped at T15, instead of always.
    pub on_demand: bool,
    pub timers: MappingTimers,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MappingStatus {
    /// On demand, and nobody talks.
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
    /// T15 runs from here.
    last_packet: Instant,
    /// Call control has removed it.
    leaving: bool,
}

/// For a [hand-over](crate::engine::hand_over).
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LiveMapping {
    pub(super) bearer: BearerId,
    state: State,
    last_packet: Instant,
}

/// In a dormant call.
impl Mapping {
    pub(super) fn dormant(now: Instant, config: MappingConfig, ssrc: Ssrc) -> Self {
        Self { config, ssrc, state: State::Unmapped, last_packet: now, leaving: false }
    }

    /// Takes the subchannel that its listeners are on, if it can.
    pub(super) fn recall(&mut self, now: Instant, index: u8) {
        if !self.is_mapped() && self.config.subchannel.is_none_or(|wanted| wanted == index) && self.take(index) {
            self.state = State::Mapped { index, repeat: now };
        }
    }

    pub(super) fn wake(&mut self, cx: &mut Context<'_>) {
        self.last_packet = cx.now;
        match self.state {
            State::Mapped { index, .. } => self.send_map(cx, index),
            _ if !self.config.on_demand => self.map(cx),
            _ => {}
        }
    }

    /// `None` for one that call control has removed. Its first Unmap has gone out, and the repeats are given up.
    pub(super) fn live(&self) -> Option<LiveMapping> {
        (!self.leaving).then_some(LiveMapping {
            bearer: self.bearer(),
            state: self.state,
            last_packet: self.last_packet,
        })
    }

    /// Returns whether its subchannel, if any, could be had.
    pub(super) fn go_on(&mut self, live: &LiveMapping) -> bool {
        self.free();
        if let State::Mapped { index, .. } | State::Unmapping { index, .. } = live.state
            && !self.take(index)
        {
            return false;
        }
        if let State::Unmapping { index, .. } = live.state {
            self.config.bearer.occupancy.clear(index.into());
        }
        (self.state, self.last_packet) = (live.state, live.last_packet);
        true
    }

    fn take(&self, index: u8) -> bool {
        let Bearer { subchannels, occupancy, .. } = &*self.config.bearer;
        usize::from(index) < subchannels.len() && occupancy.take(index.into())
    }
}

impl Mapping {
    pub(super) fn new(cx: &mut Context<'_>, config: MappingConfig, ssrc: Ssrc) -> Self {
        let mut mapping = Self::dormant(cx.now, config, ssrc);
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

    /// Whether it is being removed from what clients take for this bearer.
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

    /// If what clients were told of the subchannel no longer holds, it is unmapped and mapped anew.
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
        (self.config, self.leaving) = (config, false);
        if was_mapped || !self.config.on_demand {
            self.map(cx);
        }
    }

    pub(super) fn leave(&mut self, cx: &mut Context<'_>) {
        self.leaving = true;
        self.unmap(cx);
    }

    /// The call's own queue goes with it, so the one Unmap is sent apart from that.
    pub(super) fn end(mut self, cx: &mut Context<'_>) {
        if let State::Mapped { index, .. } | State::Unmapping { index, .. } = self.state
            && let Ok(unmap) = self.unmap_message().write(self.ssrc)
        {
            self.config.bearer.send_loose(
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

    /// Returns whether the packet went on the bearer.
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

    /// Whether only those with the bearer's key can read what it carries.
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
        // One that is about to be free is worth the short wait, and no news.
        let full = candidates.all(|index| occupancy.is_in_use(index));
        let reported = matches!(self.state, State::Waiting { reported: true, .. });
        self.state = State::Waiting { retry: cx.now + RETRY, reported: reported || full };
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

    /// Again and again, for those who come into the bearer's area (§10.2.3.7).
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
        // It fails only for want of an SRTCP index, which is counted, and it is repeated.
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
        cx.report(None, Some(self.config.bearer.name.clone()), kind);
    }
}
