//! One node of a pair, which stands by and serves in turn.

use std::sync::Arc;
use std::time::Duration;

use floorplane_store::pair::access::Access;
use floorplane_store::pair::claim::Claimant;
use floorplane_store::pair::layout::Head;
use floorplane_store::pair::scout::Sight;
use floorplane_store::pair::snapshot::{self, Position};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::follower::Follower;
use crate::contents::Contents;
use crate::service::Service;
use floorplane_state::StandbyIndexRange;
use floorplane_store::{StoreDown, StoreError, Write};

#[derive(Debug)]
pub(super) struct Member {
    pub(super) access: Access,
    pub(super) service: Arc<Service>,
    pub(super) policy: StoreDown,
    pub(super) has_address: watch::Receiver<bool>,
    pub(super) sight: watch::Receiver<Sight>,
    pub(super) claimant: Claimant,
    /// `None` while the state is not following the store.
    pub(super) follower: Option<Follower>,
    /// The last commit that the state has taken in, before any change of its own.
    pub(super) basis: Option<Head>,
    /// The epoch that it has claimed and writes under, until it is deposed.
    pub(super) term: Option<Head>,
    /// The loan that it has last asked for, and the same once it holds that and can use it with the state's ledgers.
    pub(super) asked_loan: Option<StandbyIndexRange>,
    pub(super) loan: Option<StandbyIndexRange>,
    /// The block of the last loan that it has used.
    pub(super) spent_loan: u32,
    /// The records that it could not serve, on their way to being set aside.
    pub(super) set_aside: Vec<Write>,
    /// It has dropped changes that it had accepted, and the active node has not been told.
    pub(super) owes_notice: bool,
    /// It has started without etcd, and so lacks calls that the other node may have.
    pub(super) is_empty_handed: bool,
    /// The address has come, and it has not served since.
    pub(super) is_called: bool,
    /// It has got the address back while etcd was out of reach, and has not seen etcd since.
    pub(super) is_back_without_etcd: bool,
    /// What follows a change of role, and must end before the next.
    pub(super) chores: JoinSet<()>,
    /// Why its last claim has failed.
    pub(super) complaint: String,
}

/// After a read of the store has failed.
pub(super) const READ_AGAIN: Duration = Duration::from_secs(1);

/// It blocks.
pub(super) fn read_contents(access: &Access, threads: &Handle) -> Result<(Position, Contents), StoreError> {
    let mut position = None;
    let contents = Contents::gather(|each| snapshot::read(access, threads, each).map(|found| position = Some(found)))?;
    Ok((position.expect("the read has succeeded"), contents))
}

impl Member {
    pub(super) async fn run(&mut self) {
        loop {
            if !self.service.lifecycle.phase().owns_calls() {
                self.stand_by().await;
                self.begin_serving().await;
            }
            self.serve().await;
        }
    }

    pub(super) async fn leave(&mut self) {
        drop(self.service.step_down());
        self.service.close_store().await.give_up();
        if self.owes_notice || self.service.lock().receipts.has_unsaved_replies {
            let unsaved_records = self.service.read(|state| state.unsaved_count());
            tracing::error!(unsaved_records, "the store has not taken the last changes");
            self.access.tell_of_loss().await;
        }
        if let Some(term) = self.term {
            self.access.release(term).await;
        }
    }

    pub(super) fn read_store(&self) -> impl Future<Output = Result<(Position, Contents), StoreError>> + use<> {
        let (access, threads) = (self.access.clone(), Handle::current());
        async move {
            let read = tokio::task::spawn_blocking(move || read_contents(&access, &threads)).await;
            read.unwrap_or_else(|error| Err(StoreError::Etcd(error.to_string())))
        }
    }

    /// Takes the latest sight, and gives up an epoch that is no longer the newest.
    pub(super) fn look(&mut self) -> Sight {
        let sight = self.sight.borrow_and_update().clone();
        if self.term.take_if(|term| sight.deposes(*term)).is_some() {
            if self.is_back_without_etcd {
                // It is then like a standby that has got the address without etcd: it claims an epoch, and merges.
                tracing::warn!("another node has been the active one meanwhile");
            } else {
                tracing::warn!("another node has become the active one");
                drop(self.service.step_down());
            }
            self.service.mark_store_down();
        }
        self.is_back_without_etcd &= sight.status.is_err();
        self.service.pair.lock().reaches_store = sight.can_write();
        self.service.pair.lock().epoch = sight.newest.max(self.term).map(|head| head.epoch);
        sight
    }
}
