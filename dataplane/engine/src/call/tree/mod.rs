//! Shares one floor across a tree of servers (§6.5; TS 23.379 §10.9.1.4).
//!
//! ```text
//!            the root arbitrates
//!           ▲ requests    │ answers, announcements
//!    its `downstream` leg ▼ our `upstream` leg
//!      this call follows ── its members, and further downstream legs
//! ```
//!
//! Behind a downstream leg are many [users](external_users). Each is identified by the references in its [`track`]
//! info, and takes part in floor control like a member.
//!
//! A call that has an upstream decides nothing. It [`forward`]s requests, and its own queue stays empty. Its list of
//! talkers [`follow`]s the upstream's, so media, late entry and bearers work as in any call. That also lets the call
//! carry on by itself in mid-burst when the upstream leaves or falls [silent](silence).

mod external_users;
mod follow;
mod forward;
mod silence;
mod track;

use std::time::Duration;

use floorplane_wire::mcpt::FloorIndicator;
use serde::{Deserialize, Serialize};

use super::party::ExternalUserId;
use super::request::Request;
use super::{Call, Context, Member, reserve};
use crate::{FloorMode, Format, Instant, LegId, MAX_TALKERS};
use external_users::ExternalUser;
use forward::Forwarded;
use silence::Watch;
pub(super) use track::{is_probe, stated_class};

/// The most requests that can be with the upstream at once. This is more than one of our floors can have talking and
/// queued.
const MAX_FORWARDED: usize = 300;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Tree {
    /// How many members are downstream servers.
    #[serde(skip)]
    downstream: usize,
    /// The format of the latest packet from a link.
    #[serde(skip)]
    pub(super) linked_format: Format,
    external_users: Vec<ExternalUser>,
    upstream: Option<Upstream>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Upstream {
    leg: LegId,
    watch: Watch,
    /// The requests that have been sent to the upstream, in the order of their arrival.
    forwarded: Vec<Forwarded>,
    /// The bits of the upstream's latest Floor Indicator.
    indicator: Option<u16>,
    /// The duration in the upstream's latest Floor Granted, in seconds.
    duration: Option<u16>,
    /// The upstream's latest Message Sequence Number, and when it arrived.
    sequence: Option<(u16, Instant)>,
    /// The upstream's latest Floor Taken has said that listeners may ask for the floor.
    #[serde(default)]
    permits_requests: bool,
}

impl Call {
    /// Adds a new member to the tree if it is an upstream or downstream server.
    pub(super) fn add_server(&mut self, now: Instant, leg: LegId) {
        let Member { participant, is_link, .. } = self.member(leg);
        if participant.upstream && self.upstream().is_none() {
            // The upstream sends the floor state when we join it. We must ask for it if that may have come before the
            // link existed, or gone to the previous process.
            let watch = Watch::new(now, *is_link, *is_link || self.restoring);
            let upstream = Upstream {
                leg,
                watch,
                forwarded: Vec::new(),
                indicator: None,
                duration: None,
                sequence: None,
                permits_requests: false,
            };
            self.tree.get_or_insert_default().upstream = Some(upstream);
        } else if participant.downstream && !participant.upstream {
            self.tree.get_or_insert_default().downstream += 1;
        }
    }

    /// Removes a server from the tree. Its users must no longer talk or wait.
    pub(super) fn remove_server(&mut self, leg: LegId) {
        let is_upstream = self.is_upstream(leg);
        let is_downstream = self.is_downstream(leg);
        let Some(tree) = &mut self.tree else { return };
        tree.upstream.take_if(|_| is_upstream);
        tree.downstream -= usize::from(is_downstream);
        self.tree.take_if(|tree| tree.upstream.is_none() && tree.downstream == 0);
    }

    /// Makes another member the upstream after the upstream has left. Stored records are applied one at a time, so the
    /// next upstream may have been added before the previous one was removed.
    pub(super) fn promote_upstream(&mut self, cx: &mut Context<'_>) {
        let next = self.first_member(|member| member.participant.upstream);
        let Some(leg) = next.filter(|_| self.upstream().is_none()) else { return };
        self.add_server(cx.now, leg);
        self.reserve();
        if self.restoring { self.follow_quietly() } else { self.follow(cx) }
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

    /// Whether the upstream decides the floor at present.
    pub(super) fn follows(&self) -> bool {
        self.followed().is_some()
    }

    /// The upstream's Floor Indicator, while the call follows it.
    pub(super) fn upstream_indicator(&self) -> Option<FloorIndicator> {
        self.followed()?.indicator.map(FloorIndicator)
    }

    /// Whether the call follows a broadcast that is not known to admit other talkers.
    pub(super) fn upstream_forbids_requests(&self) -> bool {
        self.upstream_indicator().is_some_and(|bits| bits.contains(FloorIndicator::BROADCAST))
            && self.followed().is_some_and(|upstream| !upstream.permits_requests)
    }

    /// How long the upstream lets a talker talk, while the call follows it.
    pub(super) fn upstream_burst_limit(&self) -> Option<Duration> {
        self.followed()?.duration.map(|seconds| Duration::from_secs(seconds.into()))
    }

    /// The floor mode that is in effect. While the call follows an upstream, the upstream's Floor Indicator decides it.
    pub(super) fn mode(&self) -> FloorMode {
        let Some(upstream) = self.followed() else { return self.config.mode };
        let own = self.config.mode == FloorMode::MultiTalker;
        let several =
            upstream.indicator.map_or(own, |bits| FloorIndicator(bits).contains(FloorIndicator::MULTI_TALKER));
        if several { FloorMode::MultiTalker } else { FloorMode::Single }
    }

    /// Reserves the memory that sharing the floor with other servers needs. See [`Self::reserve`].
    pub(super) fn reserve_for_tree(&mut self) {
        let members = self.members.len();
        let Some(tree) = self.tree.as_mut().filter(|_| self.config.arbitrates()) else { return };
        let talkers = usize::from(MAX_TALKERS);
        let requests = if tree.downstream > 0 { MAX_FORWARDED } else { 0 };
        reserve(&mut self.talkers, talkers);
        // The extra entry is for the user of a request that is being decided.
        reserve(&mut tree.external_users, requests + talkers + 1);
        if let Some(upstream) = &mut tree.upstream {
            reserve(&mut upstream.forwarded, members.clamp(requests, MAX_FORWARDED));
        }
    }

    /// Imports the tree's live state. Returns whether it is consistent with the call's members and with `requests`.
    pub(super) fn import_tree<'a>(
        &mut self,
        live: Option<Box<Tree>>,
        requests: impl Iterator<Item = &'a Request> + Clone,
    ) -> bool {
        let external_users = live.as_ref().map_or(0, |live| live.external_users.len());
        let has_place =
            |request: &Request| request.external_user.is_none_or(|ExternalUserId(id)| usize::from(id) < external_users);
        if !requests.clone().all(has_place) {
            return false;
        }
        // An export from a version without trees has no such state. That version had an upstream only in a relay.
        let Some(live) = live else { return true };
        let is_consistent = |entry: &Forwarded| {
            entry.open().is_none_or(|request| {
                let talks = requests.clone().any(|other| other.party() == request.party());
                self.has_member(request.leg) && has_place(request) && talks != entry.is_waiting()
            })
        };
        let fits = live.upstream.as_ref().map(|upstream| upstream.leg) == self.upstream_leg()
            && live.upstream.iter().all(|Upstream { watch, forwarded, .. }| match watch.is_followed {
                true => self.config.arbitrates() && forwarded.iter().all(is_consistent),
                false => forwarded.is_empty(),
            });
        let Some(tree) = self.tree.as_mut().filter(|_| fits) else { return false };
        tree.external_users = live.external_users;
        tree.upstream = live.upstream;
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
