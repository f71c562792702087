//! A node's time as the active one. It serves whether or not etcd answers, and writes once it has claimed an epoch.

use std::time::{Duration, Instant};

use floorplane_store::pair::claim::Claim;
use floorplane_store::pair::layout::{Pulse, Status};
use floorplane_store::pair::scout::Sight;
use floorplane_store::pair::writer::Writer;
use floorplane_store::{Keys, Sealed};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout_at};

use super::member::{Member, READ_AGAIN};
use super::standby::next;
use crate::contents::{BadRecord, quarantine};
use floorplane_engine::Command;
use floorplane_state::{Activation, Merged};
use floorplane_store::StoreDown;

/// The longest that speech waits for the claim, and for the last of the other node's commits.
const BEFORE_SERVING: Duration = Duration::from_millis(100);
/// When a partition heals, both nodes have the address until VRRP has heard of it. Neither claims before that.
const SETTLE: Duration = Duration::from_millis(500);

impl Member {
    pub(super) async fn begin_serving(&mut self) {
        self.is_called = false;
        self.chores.shutdown().await;
        let (sight, began) = (self.look(), Instant::now());
        let is_resuming = self.service.read(|state| state.tracks_changes());
        self.is_back_without_etcd = is_resuming && sight.status.is_err();
        let mut claim = None;
        self.claimant.was_refused = false;
        if self.term.is_none() && !is_resuming && may_claim(&sight) {
            let deadline = (began + BEFORE_SERVING).into();
            claim = timeout_at(deadline, self.claim(&sight)).await.ok().flatten();
            while claim.as_ref().is_some_and(|claim| !self.has_all(claim))
                && let Ok(events) = timeout_at(deadline, next(&mut self.follower)).await
            {
                self.apply(events).await;
            }
        }
        let claim = claim.filter(|claim| self.has_all(claim));

        let (bad, earlier) =
            self.follower.take().map(|follower| (follower.bad, follower.set_aside)).unwrap_or_default();
        // Then the other node may have served, and have been accepting changes, without etcd.
        let is_cut_off = !sight.can_write() || self.claimant.was_refused;
        let may_have_unsaved = is_cut_off || self.term.is_none() && sight.may_lack_changes();
        // Its own new `boot_id` takes the place of a notice.
        let has_dropped = std::mem::take(&mut self.owes_notice);
        let was_lost = has_dropped || !bad.is_empty() || may_have_unsaved && self.policy == StoreDown::Accept;
        let loan = self.loan.take().inspect(|loan| self.spent_loan = loan.block);
        let rest = self.service.clone().resume_after_failover();
        self.service.events.begin_anew();
        self.service.pair.lock().unservable = 0;
        if is_resuming {
            self.service.activate(Activation::Return { was_cut_off: is_cut_off, was_lost });
        } else {
            self.service.activate(Activation::Failover { range: loan, was_lost });
            if claim.is_none() {
                self.service.mark_store_down();
            }
        }
        self.service.ask_all(|| Command::Barrier).await;
        tracing::info!(took = ?began.elapsed(), claimed = claim.is_some() || self.term.is_some(), "active");

        if !is_resuming {
            self.put_aside(bad.into_values().collect(), earlier);
        }
        self.chores.spawn(rest);
        if let Some(claim) = claim {
            self.take_up(claim).await;
        }
    }

    /// Returns when it has gone silent.
    pub(super) async fn serve(&mut self) {
        let mut has_address = self.has_address.clone();
        tokio::select! {
            _ = has_address.wait_for(|has_address| !has_address) => tracing::warn!("the address has gone"),
            () = self.hold_office() => {}
        }
        drop(self.service.step_down());
        self.has_address.mark_unchanged();
        tracing::info!("standing by");
        self.chores.shutdown().await;
        if let Some(term) = self.term {
            let (service, release) = (self.service.clone(), self.access.release(term));
            // What is still unsaved should get in ahead of the other node's claim. It is a task of its own, since a commit
            // must not be left half way.
            let saved = tokio::spawn(async move { drop(service.close_store().await) });
            self.chores.spawn(async move {
                _ = saved.await;
                release.await;
            });
        }
    }

    /// Returns when it has been deposed. It can be given up at any time.
    async fn hold_office(&mut self) {
        let mut pulse = JoinSet::new();
        loop {
            let sight = self.look();
            if !self.service.lifecycle.phase().owns_calls() {
                return;
            }
            if let Some(term) = self.term {
                if pulse.is_empty() {
                    pulse.spawn(self.access.clone().beat(term));
                }
                if let Ok(status) = &sight.status {
                    self.heed_standby(status).await;
                }
            } else if may_claim(&sight)
                && let Some(claim) = self.claim(&sight).await
                && (self.has_all(&claim) || self.reconcile().await)
            {
                // It may still be beating for an earlier epoch.
                pulse.shutdown().await;
                self.take_up(claim).await;
                continue;
            }
            _ = self.sight.changed().await;
        }
    }

    /// Acts on what the other node has left in etcd: its loan, and its notice of a loss.
    async fn heed_standby(&self, status: &Status) {
        status
            .loan
            .into_iter()
            .for_each(|loan| self.service.with_state(|state| state.keep_below_standby_range(loan.block)));
        if status.behind_revision > 0 && self.access.clear_loss(status.behind_revision).await {
            tracing::warn!("the other node has dropped changes that it could not save, so boot_id is new");
            self.service.with_state(|state| state.renew_boot_id());
            self.service.events.publish_loss();
        }
    }

    async fn claim(&mut self, sight: &Sight) -> Option<Claim> {
        let seen = sight.status.as_ref().ok().filter(|status| status.check_format().is_ok())?;
        let claimed = self.claimant.claim(seen, sight.newest, self.basis).await;
        claimed.inspect_err(|error| self.complain(error)).ok().flatten()
    }

    /// Whether the state has every commit from before the claim.
    fn has_all(&self, claim: &Claim) -> bool {
        claim.has_missed_nothing() || self.basis == Some(claim.head)
    }

    /// Takes in the commits that it has missed, while its calls go on. Returns whether that has worked.
    async fn reconcile(&mut self) -> bool {
        match self.read_store().await {
            Ok((_, contents)) => {
                self.basis = None;
                let earlier = contents.quarantined;
                // Otherwise its own may stand for changes that the other node had accepted and lost.
                let prefers_stored_boot_id = self.is_empty_handed || self.policy == StoreDown::Refuse;
                let Merged { taken_in, dropped, refused } =
                    self.service.with_state(|state| state.merge(contents.records, prefers_stored_boot_id));
                let mut bad = contents.bad;
                if !bad.is_empty() {
                    self.service.with_state(|state| state.renew_boot_id());
                }
                bad.extend(refused.iter().map(|(change, problem)| BadRecord::new(change, problem.detail())));
                self.put_aside(bad, earlier);
                if taken_in > 0 {
                    tracing::warn!(
                        taken_in,
                        dropped,
                        "etcd had changes that this node lacked; its own hold unless they clash"
                    );
                    self.service.events.publish_loss();
                }
                true
            }
            Err(error) => {
                self.complain(&error);
                sleep(READ_AGAIN).await;
                false
            }
        }
    }

    /// `earlier` have been set aside before.
    fn put_aside(&mut self, bad: Vec<BadRecord>, earlier: usize) {
        self.service.store.totals.lock().quarantined = earlier + bad.len();
        self.set_aside = quarantine(bad, earlier);
    }

    async fn take_up(&mut self, Claim { head, status }: Claim) {
        // Its holder may have used it, and clients would take lower indices for replays.
        status.loan.into_iter().for_each(|loan| self.service.with_state(|state| state.skip_standby_range(loan.block)));
        // The first commit then has the marks of the keys that it has used without etcd.
        self.service.with_state(|state| state.renew_reservations());
        self.service.with_state(|state| state.force_commit());
        (self.is_empty_handed, self.service.pair.lock().is_loaded) = (false, true);
        let writer = Writer::new(self.access.clone(), self.sight.clone(), head, status.is_void(None));
        let store = Box::new(Sealed::new(writer, Keys { current: self.access.key.clone(), ..Keys::default() }));
        self.service.store.replace(store, self.set_aside.clone()).await;
        self.set_aside.clear();
        self.claimant.settle();
        (self.term, self.basis) = (Some(head), None);
    }

    /// Once for each cause, since it is tried several times a second.
    fn complain(&mut self, error: &dyn std::fmt::Display) {
        let cause = error.to_string();
        if self.complaint != cause {
            tracing::error!(cause, "no epoch can be claimed yet: calls go on, and changes follow --store-down");
            self.complaint = cause;
        }
    }
}

fn may_claim(sight: &Sight) -> bool {
    sight
        .status
        .as_ref()
        .is_ok_and(|status| status.pulse == Pulse::Released || sight.is_first || sight.since.elapsed() >= SETTLE)
}
