//! The roles of a node in a pair.
//!
//! ```text
//!              ┌──────── resync ────────┐
//! standby   Loading ─── snapshot ─► Following                         Suspended ── deposed ─► Loading
//!              └───────────┬────────────┘                              ▲     │
//!                       address                                   address   address
//!                          ▼                                         lost   regained
//!                      Activating                                      │     │
//!                          ▼                                           │     ▼
//! active               Acquiring ── commits were missed ─► Merging ─► Writing ── deposed ─► Loading
//! ```
//!
//! A node that has missed no commit skips `Merging`. An active node without an epoch goes back to `Loading` when it
//! loses the address.

use std::time::Instant;

use floorplane_store::pair::{AcquiredEpoch, EtcdView, FencingToken};

use super::follower::Follower;

#[derive(Debug)]
pub(super) enum Role {
    /// A standby that does not follow the store. It reads a snapshot as soon as etcd has one.
    Loading(Attempt),
    /// A standby that follows the store. The attempt is that of its loss notice or its reservation of indices.
    Following(Follower, Attempt),
    /// A standby that still holds the newest epoch. It keeps its own calls, in case the address comes back.
    Suspended(FencingToken),
    /// A standby that has the address, and waits briefly for its epoch and for the last commits before that epoch.
    Activating(Activating),
    /// The node serves, and cannot commit until it has an epoch.
    Acquiring(Attempt),
    /// The node serves and has an epoch, but must first read the commits that it has missed.
    Merging(AcquiredEpoch),
    /// The node serves and commits.
    Writing(Writing),
}

#[derive(Debug)]
pub(super) struct Activating {
    pub(super) follower: Option<Follower>,
    pub(super) acquired: Option<AcquiredEpoch>,
    pub(super) deadline: Instant,
    /// The other node may have accepted changes that it could not save.
    pub(super) saw_outage: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Writing {
    pub(super) token: FencingToken,
    /// The node got the address back while etcd was out of reach, so it does not know whether its epoch is the newest.
    pub(super) is_unconfirmed: bool,
    /// The revision of the last loss notice that the node has acted on.
    pub(super) last_loss_notice: u64,
}

/// How far a request to etcd has got.
#[derive(Clone, Copy, Debug)]
pub(super) enum Attempt {
    Due,
    Pending,
    /// The request has failed, and is repeated after the first poll from this time on.
    RetryAt(Instant),
}

impl Role {
    /// The first token of the epoch that the node writes under, or has written under and still holds.
    pub(super) fn token(&self) -> Option<FencingToken> {
        if let Self::Suspended(token) | Self::Writing(Writing { token, .. }) = *self { Some(token) } else { None }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        if let Self::Activating(activating) = self { Some(activating.deadline) } else { None }
    }
}

impl Attempt {
    pub(super) fn is_due(self, view: &EtcdView) -> bool {
        matches!(self, Self::Due) || matches!(self, Self::RetryAt(time) if time <= view.polled_at)
    }
}
