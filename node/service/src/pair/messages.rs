//! What goes into [the pair's state machine](super::machine), and what comes out of it.

use std::time::Instant;

use floorplane_model::Change;
use floorplane_state::Activation;
use floorplane_store::etcd::{self, Event, Outcome, Txn};
use floorplane_store::pair::{AcquiredEpoch, EtcdView, FencingToken, Layout, Position};
use floorplane_store::{SealingKey, StoreDown, StoreError};

use crate::contents::{BadRecord, Contents};

#[derive(Clone, Debug)]
pub(super) struct Config {
    /// A random number that tells this process from every other.
    pub(super) id: u64,
    pub(super) policy: StoreDown,
    pub(super) layout: Layout,
    pub(super) sealing_key: Option<SealingKey>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Now {
    pub(super) instant: Instant,
    pub(super) unix_ms: u64,
}

#[derive(Debug)]
pub(super) enum Input {
    /// This host has gained the pair's address, or has lost it.
    Address(bool),
    Polled(EtcdView),
    /// The time that the machine gave as its deadline has come.
    Deadline,
    /// The outcome of [`Action::Read`].
    Snapshot(Result<(Position, Contents), StoreError>),
    /// The next events of [`Action::Watch`], or `None` if the watch has ended.
    Watched(Option<Vec<Event>>),
    /// The outcome of [`Action::Send`].
    Answered(Result<Outcome, etcd::Error>),
    /// The outcome of [`Action::Load`] or [`Action::Apply`]. No other input may come between the action and this.
    /// It has the records that the node cannot serve.
    Applied(Vec<BadRecord>),
}

/// The driver carries actions out in order. A `Read`, `Watch` or `Send` cancels an unfinished one of the same kind.
#[derive(Debug)]
pub(super) enum Action {
    /// Read a snapshot of the store.
    Read,
    /// Watch the pair's keys for the changes after this revision.
    Watch(u64),
    Send(Txn),
    /// Stop committing, and replace all that the node has by these records.
    Load(Vec<Change>),
    Apply(Vec<Change>),
    /// Stop watching, and serve. Unless the node `can_commit`, its store counts as down from the first request on.
    Activate {
        activation: Activation,
        can_commit: bool,
    },
    /// Quarantine these records with the first commit. The number says how many have been quarantined before.
    Quarantine(Vec<BadRecord>, usize),
    /// Take in the stored records that the node has missed, while its calls go on.
    Merge {
        contents: Contents,
        prefers_stored_boot_id: bool,
    },
    /// Commit under this epoch from now on.
    StartWriting(AcquiredEpoch),
    StartHeartbeat(FencingToken),
    /// Keep the node's SRTCP indices close below the block that the standby has reserved.
    KeepBelowReservation(u32),
    /// Changes have been lost, so take a new `boot_id`, which makes controllers replay their calls.
    RenewBootId,
    /// Go silent, and cancel the heartbeat and all requests.
    StepDown,
    /// Save what is unsaved, and then tell the other node that this epoch's holder has lost the address.
    SaveAndRelease(FencingToken),
    /// Answer the requests that wait for a commit, since the node has no epoch to commit under.
    FailCommits,
}
