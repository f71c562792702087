//! One floor across servers (§6.5; TS 23.379 §10.9.1.4).
//!
//! ```text
//!            the root arbitrates
//!           ▲ requests    │ answers, announcements
//!    its `downstream` leg ▼ our `upstream` leg
//!      this call follows ── its members, and further downstream legs
//! ```
//!
//! Behind a downstream leg are many users, the [`guests`]. Each is known by the references in its [`track`] info, and
//! is a party to the floor like a member.
//!
//! A call that has an upstream decides nothing. It [`forward`]s requests, and its queue stays empty. Its talkers
//! [`follow`] the upstream's, so that media, late entry and bearers work as in any call, and so that it can go on by
//! itself in mid-burst, when the upstream leaves or falls [silent](silence).

mod follow;
mod forward;
mod guests;
mod silence;
mod track;

use std::time::Duration;

use floorplane_wire::mcpt::FloorIndicator;
use serde::{Deserialize, Serialize};

use super::party::GuestId;
use super::request::Request;
use super::{Call, Context, Member, reserve};
use crate::{FloorMode, Format, Instant, LegId, MAX_TALKERS};
use forward::Forwarded;
use guests::Guest;
use silence::Watch;
pub(super) use track::{is_probe, stated_class};

/// More than any floor of ours has talking and waiting.
const MOST_FORWARDED: usize = 300;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Tree {
    /// How many members are downstream servers.
    #[serde(skip)]
    downstream: usize,
    /// That of the latest packet from a link.
    #[serde(skip)]
    pub(super) linked_format: Format,
    guests: Vec<Guest>,
    upstream: Option<Upstream>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Upstream {
    leg: LegId,
    watch: Watch,
    /// In the order of their arrival.
    forwarded: Vec<Forwarded>,
    /// The bits of its latest Floor Indicator.
    indicator: Option<u16>,
    /// The seconds of its latest Floor Granted.
    duration: Option<u16>,
    /// Its latest Message Sequence Number, and when that came.
    sequence: Option<(u16, Instant)>,
}

impl Call {
    /// For a member that has just been put in.
    pub(super) fn add_server(&mut self, now: Instant, leg: LegId) {
        let Member { participant, is_link, .. } = self.member(leg);
        if participant.upstream && self.upstream().is_none() {
            // Its greeting is lost if it came ahead of the link, or went to another process.
            let watch = Watch::new(now, *is_link, *is_link || self.dormant);
            let upstream =
                Upstream { leg, watch, forwarded: Vec::new(), indicator: None, duration: None, sequence: None };
            self.tree.get_or_insert_default().upstream = Some(upstream);
        } else if participant.downstream && !participant.upstream {
            self.tree.get_or_insert_default().downstream += 1;
        }
    }

    /// For a member that is about to be taken out, and behind which nobody talks or waits any more.
    pub(super) fn remove_server(&mut self, leg: LegId) {
        let (is_upstream, is_downstream) = (self.is_upstream(leg), self.is_downstream(leg));
        let Some(tree) = &mut self.tree else { return };
        tree.upstream.take_if(|_| is_upstream);
        tree.downstream -= usize::from(is_downstream);
        self.tree.take_if(|tree| tree.upstream.is_none() && tree.downstream == 0);
    }

    /// Records are adopted one by one, so a call's next upstream may have come before its last one went.
    pub(super) fn promote_upstream(&mut self, cx: &mut Context<'_>) {
        let next = self.members.iter().find(|(_, member)| member.participant.upstream);
        let Some((&leg, _)) = next.filter(|_| self.upstream().is_none()) else { return };
        self.add_server(cx.now, leg);
        self.reserve();
        if self.dormant { self.follow_quietly() } else { self.follow(cx) }
    }

    pub(super) fn upstream_leg(&self) -> Option<LegId> {
        self.upstream().map(|upstream| upstream.leg)
    }

    pub(super) fn is_upstream(&self, leg: LegId) -> bool {
        self.upstream_leg() == Some(leg)
    }

    pub(super) fn is_downstream(&self, leg: LegId) -> bool {
        let participant = || &self.member(leg).participant;
        self.has_downstream() && participant().downstream && !participant().upstream
    }

    pub(super) fn has_downstream(&self) -> bool {
        self.tree.as_ref().is_some_and(|tree| tree.downstream > 0)
    }

    /// Whether the upstream decides.
    pub(super) fn follows(&self) -> bool {
        self.followed().is_some()
    }

    /// The upstream's Floor Indicator, while that decides.
    pub(super) fn upstream_indicator(&self) -> Option<FloorIndicator> {
        self.followed()?.indicator.map(FloorIndicator)
    }

    /// How long the upstream lets a talker talk, while that decides.
    pub(super) fn upstream_burst_limit(&self) -> Option<Duration> {
        self.followed()?.duration.map(|seconds| Duration::from_secs(seconds.into()))
    }

    /// The mode in which talkers come and go now.
    pub(super) fn mode(&self) -> FloorMode {
        let Some(upstream) = self.followed() else { return self.config.mode };
        let own = self.config.mode == FloorMode::MultiTalker;
        let several =
            upstream.indicator.map_or(own, |bits| FloorIndicator(bits).contains(FloorIndicator::MULTI_TALKER));
        if several { FloorMode::MultiTalker } else { FloorMode::Single }
    }

    /// The tree's part of [`Self::reserve`].
    pub(super) fn reserve_for_tree(&mut self) {
        let members = self.members.len();
        let Some(tree) = self.tree.as_mut().filter(|_| self.config.arbitrates()) else { return };
        let (talkers, requests) = (usize::from(MAX_TALKERS), if tree.downstream > 0 { MOST_FORWARDED } else { 0 });
        reserve(&mut self.talkers, talkers);
        // One more, for a request that is being judged.
        reserve(&mut tree.guests, requests + talkers + 1);
        if let Some(upstream) = &mut tree.upstream {
            reserve(&mut upstream.forwarded, members.clamp(requests, MOST_FORWARDED));
        }
    }

    /// Takes the state of a tree from another process. Returns whether that fits the call and its `requests`.
    pub(super) fn go_on_in_tree<'a>(
        &mut self,
        live: Option<Box<Tree>>,
        requests: impl Iterator<Item = &'a Request> + Clone,
    ) -> bool {
        let guests = live.as_ref().map_or(0, |live| live.guests.len());
        let has_place = |request: &Request| request.guest.is_none_or(|GuestId(id)| usize::from(id) < guests);
        if !requests.clone().all(has_place) {
            return false;
        }
        // A version that knows no trees has an upstream only in a relay.
        let Some(live) = live else { return true };
        let is_sound = |entry: &Forwarded| {
            entry.open().is_none_or(|request| {
                let talks = requests.clone().any(|other| other.party() == request.party());
                self.has_member(request.leg) && has_place(request) && talks != entry.is_waiting()
            })
        };
        let fits = live.upstream.as_ref().map(|upstream| upstream.leg) == self.upstream_leg()
            && live.upstream.iter().all(|Upstream { watch, forwarded, .. }| match watch.is_followed {
                true => self.config.arbitrates() && forwarded.iter().all(is_sound),
                false => forwarded.is_empty(),
            });
        let Some(tree) = self.tree.as_mut().filter(|_| fits) else { return false };
        (tree.guests, tree.upstream) = (live.guests, live.upstream);
        true
    }

    fn upstream(&self) -> Option<&Upstream> {
        self.tree.as_ref()?.upstream.as_ref()
    }

    fn upstream_mut(&mut self) -> Option<&mut Upstream> {
        self.tree.as_mut()?.upstream.as_mut()
    }

    fn followed(&self) -> Option<&Upstream> {
        self.upstream().filter(|upstream| upstream.watch.is_followed)
    }
}
