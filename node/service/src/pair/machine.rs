//! Moves a node of a pair through [its roles](super::role). It has no I/O, clock or lock, so a simulation can drive it.

use std::mem;
use std::time::Duration;

use floorplane_state::{Activation, State};
use floorplane_store::pair::{AcquiredEpoch, EtcdView, Heartbeat, Status};
use floorplane_store::{StoreDown, etcd};

use super::epoch::EpochRequest;
use super::follower::{Follower, ResyncNeeded};
use super::indices::StandbyIndices;
use super::messages::{Action, Config, Input, Now};
use super::role::{Activating, Attempt, Role, Writing};
use crate::phase::PairStatus;

/// The longest that speech waits for an epoch, and for the last of the other node's commits.
const ACTIVATION_TIMEOUT: Duration = Duration::from_millis(100);
/// The delay before a failed read, or a standby's failed request, is tried again.
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// A node that was deposed and still has the address serves again if no other node has had a heartbeat for this long.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Address {
    Absent,
    /// The host has the address, and the node has not served since it came.
    Gained,
    Kept,
}

#[derive(Debug)]
pub(super) struct Machine {
    pub(super) role: Role,
    pub(super) config: Config,
    view: EtcdView,
    address: Address,
    epoch: EpochRequest,
    indices: StandbyIndices,
    /// The node has not read the store yet, and so may lack calls that the other node has.
    started_without_etcd: bool,
    /// The node has dropped changes that it had accepted, and has not told the active node.
    pub(super) owes_loss_notice: bool,
    actions: Vec<Action>,
}

impl Machine {
    /// The first input must be the outcome of the read that `view` was made from.
    pub(super) fn new(config: Config, view: EtcdView, has_address: bool) -> Self {
        Self {
            role: Role::Loading(if view.status.is_ok() { Attempt::Pending } else { Attempt::Due }),
            config,
            started_without_etcd: view.status.is_err(),
            view,
            address: if has_address { Address::Gained } else { Address::Absent },
            epoch: EpochRequest::default(),
            indices: StandbyIndices::default(),
            owes_loss_notice: false,
            actions: Vec::new(),
        }
    }

    pub(super) fn handle(&mut self, now: Now, input: Input, state: &State) -> Vec<Action> {
        let role = mem::replace(&mut self.role, Role::Loading(Attempt::Due));
        let role = self.take_input(role, now, input, state);
        // The next step depends on the state, so it waits until the records have been applied.
        let is_applying = matches!(self.actions.last(), Some(Action::Load(_) | Action::Apply(_)));
        self.role = if is_applying { role } else { self.advance(role, now, state) };
        mem::take(&mut self.actions)
    }

    pub(super) fn status(&self) -> PairStatus {
        PairStatus {
            is_loaded: !self.started_without_etcd && !self.must_load(&self.role),
            reaches_store: self.view.can_write(),
            epoch: self.view.newest.max(self.role.token()).map(|token| token.epoch),
            unservable: if let Role::Following(follower, _) = &self.role { follower.unservable.len() } else { 0 },
        }
    }

    /// Takes in an input. One that the role no longer waits for is ignored.
    fn take_input(&mut self, role: Role, now: Now, input: Input, state: &State) -> Role {
        let retry_later = Attempt::RetryAt(now.instant + RETRY_DELAY);
        match (role, input) {
            (role @ (Role::Loading(_) | Role::Following(..) | Role::Suspended(_)), Input::Address(has_address)) => {
                self.address = if has_address { Address::Gained } else { Address::Absent };
                role
            }
            (role, Input::Address(false)) => self.lose_address(role),
            (Role::Writing(writing), Input::Polled(view)) if !view.deposes(writing.token) => {
                self.view = view;
                Role::Writing(self.heed_standby(writing))
            }
            (role, Input::Polled(view)) => {
                self.view = view;
                follow(role, |follower| {
                    if follower.check_progress(now.instant, &self.view)? {
                        self.actions.push(Action::Watch(follower.position.revision));
                    }
                    Ok(())
                })
            }

            (Role::Loading(Attempt::Pending), Input::Snapshot(snapshot)) => match snapshot {
                Ok((position, _)) if position.status.is_empty(self.view.newest) => Role::Loading(retry_later),
                Ok((position, contents)) => {
                    self.actions.extend([Action::Watch(position.revision), Action::Load(contents.records)]);
                    Role::Following(
                        Follower::new(now.instant, position, contents.bad, contents.quarantined),
                        Attempt::Due,
                    )
                }
                Err(error) => {
                    tracing::error!(%error, "the store cannot be loaded, so this node is no standby");
                    Role::Loading(retry_later)
                }
            },
            (role, Input::Watched(events)) => follow(role, |follower| {
                follower.is_watching = events.is_some();
                let Config { layout, sealing_key, .. } = &self.config;
                let changes =
                    follower.take_events(now.instant, layout, sealing_key.as_ref(), &events.unwrap_or_default())?;
                self.actions.push(Action::Apply(changes));
                Ok(())
            }),
            (role, Input::Applied(refused)) => follow(role, |follower| {
                follower.take_refused(refused, state)?;
                self.epoch.loaded = follower.position.status.token;
                self.indices.update(self.config.id, &follower.position.status, state);
                Ok(())
            }),
            (Role::Following(follower, Attempt::Pending), Input::Answered(reply)) => {
                if reply.is_ok_and(|outcome| outcome.succeeded) {
                    self.owes_loss_notice = false;
                    return Role::Following(follower, Attempt::Due);
                }
                self.indices.last_request = None;
                Role::Following(follower, retry_later)
            }

            (Role::Activating(mut activating), Input::Answered(reply)) => {
                // A full etcd refuses the request, possibly before a poll has shown that it is full.
                activating.saw_outage |= matches!(reply, Err(etcd::Error::Refused(_)));
                activating.acquired = self.epoch.take_reply(&self.config, reply);
                match activating.acquired {
                    Some(_) => Role::Activating(activating),
                    None => self.finish_activation(activating, Attempt::Due, state),
                }
            }
            (Role::Acquiring(Attempt::Pending), Input::Answered(reply)) => {
                let acquired = self.epoch.take_reply(&self.config, reply);
                acquired.map_or(Role::Acquiring(Attempt::RetryAt(now.instant)), |acquired| self.use_epoch(acquired))
            }
            (Role::Merging(acquired), Input::Snapshot(Ok((_, contents)))) => {
                // Otherwise the node's own `boot_id` may be what tells of changes that the other node has lost.
                let prefers_stored_boot_id = self.started_without_etcd || self.config.policy == StoreDown::Refuse;
                // The merge may drop changes, so no request may still be waiting to hear that its change is durable.
                self.actions.extend([Action::FailCommits, Action::Merge { contents, prefers_stored_boot_id }]);
                self.start_writing(acquired)
            }
            (Role::Merging(_), Input::Snapshot(Err(error))) => {
                self.epoch.report(&error);
                Role::Acquiring(retry_later)
            }
            (role, _) => role,
        }
    }

    /// Does whatever the role calls for, given the address and the view of etcd.
    fn advance(&mut self, role: Role, now: Now, state: &State) -> Role {
        let must_load = self.must_load(&role);
        if matches!(role, Role::Loading(_) | Role::Following(..)) && self.view.status.is_ok() && !must_load {
            self.started_without_etcd = false;
        }
        match role {
            // The node is like a standby that has got the address without etcd: it acquires an epoch, and merges.
            Role::Writing(Writing { token, is_unconfirmed: true, .. }) if self.view.deposes(token) => {
                tracing::warn!("another node has been the active one meanwhile");
                self.actions.push(Action::FailCommits);
                self.advance(Role::Acquiring(Attempt::Due), now, state)
            }
            role if role.token().is_some_and(|token| self.view.deposes(token)) => {
                tracing::warn!("another node has become the active one");
                self.actions.extend([Action::StepDown, Action::FailCommits]);
                self.advance(Role::Loading(Attempt::Due), now, state)
            }

            Role::Loading(read) if must_load && read.is_due(&self.view) => {
                self.actions.push(Action::Read);
                Role::Loading(Attempt::Pending)
            }
            Role::Loading(read) if must_load => Role::Loading(read),
            // With etcd out of reach or empty, the calls that the node has are the best that there are.
            Role::Loading(_) if self.should_serve(now) => self.begin_activation(now, None, state),
            Role::Loading(_) => Role::Loading(Attempt::Due),
            Role::Following(follower, _) if self.should_serve(now) => self.begin_activation(now, Some(follower), state),
            Role::Following(follower, request) if self.view.has_records() && request.is_due(&self.view) => {
                let txn = self.standby_request(&follower.position.status, state);
                Role::Following(follower, self.send(txn))
            }
            Role::Suspended(token) if self.should_serve(now) => {
                self.activate(false, true, state);
                self.actions.push(Action::StartHeartbeat(token));
                Role::Writing(Writing { token, is_unconfirmed: self.view.status.is_err(), last_loss_notice: 0 })
            }

            Role::Activating(activating) if self.has_all(activating.acquired) || now.instant >= activating.deadline => {
                self.finish_activation(activating, Attempt::Pending, state)
            }
            Role::Acquiring(request) if request.is_due(&self.view) => Role::Acquiring(self.request_epoch(now)),
            role => role,
        }
    }

    fn must_load(&self, role: &Role) -> bool {
        matches!(role, Role::Loading(_)) && self.view.has_records()
    }

    /// Whether a standby should become active. If both nodes have the address, the one that got it last serves.
    fn should_serve(&self, now: Now) -> bool {
        let is_silent = now.instant - self.view.last_heartbeat > HEARTBEAT_TIMEOUT;
        let nobody_serves = is_silent || self.view.heartbeat() == Heartbeat::Released;
        self.address == Address::Gained || self.address == Address::Kept && nobody_serves
    }

    fn standby_request(&mut self, status: &Status, state: &State) -> Option<etcd::Txn> {
        if self.owes_loss_notice {
            return Some(self.config.layout.put_loss_notice());
        }
        Some(self.config.layout.reserve_indices(self.indices.next_request(self.config.id, status, state)?, status))
    }

    fn begin_activation(&mut self, now: Now, follower: Option<Follower>, state: &State) -> Role {
        // A new epoch ends the outage in the view, so the outage is noted before the node asks for one.
        let saw_outage = self.view.may_lack_changes();
        let activating =
            Activating { follower, acquired: None, deadline: now.instant + ACTIVATION_TIMEOUT, saw_outage };
        match self.request_epoch(now) {
            Attempt::Pending if !state.tracks_changes() => Role::Activating(activating),
            request => self.finish_activation(activating, request, state),
        }
    }

    /// `request` says how the request for an epoch stands, in case the node has acquired none.
    fn finish_activation(&mut self, activating: Activating, request: Attempt, state: &State) -> Role {
        let Activating { follower, acquired, saw_outage, .. } = activating;
        let has_unservable = follower.as_ref().is_some_and(|follower| !follower.unservable.is_empty());
        let lacks_records = has_unservable || saw_outage && self.config.policy == StoreDown::Accept;
        self.activate(lacks_records, self.has_all(acquired), state);
        if let Some(follower) = follower {
            self.actions.push(Action::Quarantine(follower.unservable.into_values().collect(), follower.quarantined));
        }
        acquired.map_or(Role::Acquiring(request), |acquired| self.use_epoch(acquired))
    }

    fn activate(&mut self, lacks_records: bool, can_commit: bool, state: &State) {
        self.address = Address::Kept;
        let was_cut_off = !self.view.can_write();
        // The other node may have served without etcd, and have accepted changes that this node will never see.
        let may_lack_changes = self.config.policy == StoreDown::Accept && was_cut_off;
        // The new `boot_id` takes the place of a loss notice.
        let was_lost = mem::take(&mut self.owes_loss_notice) || lacks_records || may_lack_changes;
        let activation = if state.tracks_changes() {
            Activation::Return { was_cut_off, was_lost }
        } else {
            Activation::Failover { range: self.indices.take(), was_lost }
        };
        self.actions.push(Action::Activate { activation, can_commit });
    }

    fn request_epoch(&mut self, now: Now) -> Attempt {
        let txn = self.epoch.next(now, &self.config, &self.view);
        self.send(txn)
    }

    /// Whether the node has an epoch, and every commit from before that.
    fn has_all(&self, acquired: Option<AcquiredEpoch>) -> bool {
        acquired.is_some_and(|acquired| acquired.is_covered_by(self.epoch.loaded))
    }

    fn use_epoch(&mut self, acquired: AcquiredEpoch) -> Role {
        if self.has_all(Some(acquired)) {
            return self.start_writing(acquired);
        }
        self.actions.push(Action::Read);
        Role::Merging(acquired)
    }

    fn start_writing(&mut self, acquired: AcquiredEpoch) -> Role {
        self.epoch = EpochRequest::default();
        self.started_without_etcd = false;
        self.actions.extend([Action::StartWriting(acquired), Action::StartHeartbeat(acquired.token)]);
        Role::Writing(Writing { token: acquired.token, is_unconfirmed: false, last_loss_notice: 0 })
    }

    /// Acts on what the standby has left in etcd: its reservation of indices, and its loss notice.
    fn heed_standby(&mut self, writing: Writing) -> Writing {
        let Ok(Status { reservation, loss_notice_revision: notice, .. }) = self.view.status else { return writing };
        if let Some(reservation) = reservation {
            self.actions.push(Action::KeepBelowReservation(reservation.block));
        }
        // The `boot_id` changes without waiting for the deletion, because one that times out may still arrive.
        if notice > 0 && notice != writing.last_loss_notice {
            tracing::warn!("the other node has dropped changes that it could not save, so boot_id is new");
            self.actions.push(Action::RenewBootId);
        }
        self.send((notice > 0).then(|| self.config.layout.delete_loss_notice(notice)));
        Writing { is_unconfirmed: false, last_loss_notice: notice, ..writing }
    }

    fn lose_address(&mut self, role: Role) -> Role {
        self.address = Address::Absent;
        if let Role::Activating(Activating { follower, .. }) = role {
            return follower.map_or(Role::Loading(Attempt::Due), |follower| Role::Following(follower, Attempt::Due));
        }
        tracing::warn!("the address has gone");
        self.actions.push(Action::StepDown);
        let Some(token) = role.token() else { return Role::Loading(Attempt::Due) };
        self.actions.push(Action::SaveAndRelease(token));
        Role::Suspended(token)
    }

    fn send(&mut self, txn: Option<etcd::Txn>) -> Attempt {
        let Some(txn) = txn else { return Attempt::Due };
        self.actions.push(Action::Send(txn));
        Attempt::Pending
    }
}

/// Runs `step` if the role has a follower, and drops the follower if that has lost track.
fn follow(mut role: Role, step: impl FnOnce(&mut Follower) -> Result<(), ResyncNeeded>) -> Role {
    if let Role::Following(follower, _) | Role::Activating(Activating { follower: Some(follower), .. }) = &mut role
        && let Err(ResyncNeeded(cause)) = step(follower)
    {
        tracing::warn!(cause, "the store must be loaded anew");
        let Role::Activating(activating) = &mut role else { return Role::Loading(Attempt::Due) };
        activating.follower = None;
    }
    role
}
