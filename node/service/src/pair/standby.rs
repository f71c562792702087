//! A node's time as the standby: it loads the store, follows it, and waits for the address.

use std::time::Duration;

use floorplane_store::etcd::Event;
use floorplane_store::pair::layout::Pulse;
use floorplane_store::pair::scout::Sight;
use floorplane_store::pair::snapshot::Position;
use tokio::task::JoinSet;

use super::follower::{Astray, Follower};
use super::member::{Member, READ_AGAIN};
use crate::contents::Contents;

/// A node that was deposed and still has the address serves again if nobody else has shown to have it for so long.
const NOBODY_SERVES: Duration = Duration::from_secs(1);

impl Member {
    /// Returns when it is to serve.
    pub(super) async fn stand_by(&mut self) {
        let (mut reading, mut errands, mut borrowed_in, mut pause) =
            (JoinSet::new(), JoinSet::new(), None, Duration::ZERO);
        loop {
            let (sight, has_address) = (self.look(), self.has_address());
            if let Some(Err(astray)) = self.follower.as_mut().map(|follower| follower.compare(&sight)) {
                self.stop_following(astray);
            }
            // Out of etcd's reach, what it has is the best that there is.
            let must_load = sight.usable().is_some() && self.follower.is_none() && self.term.is_none();
            self.is_empty_handed &= sight.status.is_err() || must_load;
            self.service.pair.lock().is_loaded = !must_load && !self.is_empty_handed;
            if has_address && !must_load && (self.is_called || nobody_serves(&sight)) {
                return;
            }
            if !must_load {
                reading = JoinSet::new();
            } else if reading.is_empty() {
                let (read, pause) = (self.read_store(), std::mem::take(&mut pause));
                reading.spawn(async move {
                    tokio::time::sleep(pause).await;
                    read.await
                });
            }
            if errands.is_empty() && sight.usable().is_some() {
                self.run_errand(&mut errands, &mut borrowed_in);
            }

            tokio::select! {
                _ = self.has_address.changed() => self.is_called = true,
                _ = self.sight.changed() => {}
                events = next(&mut self.follower) => self.apply(events).await,
                Some(Ok(errand)) = errands.join_next() => match errand {
                    Errand::Told => self.owes_notice = false,
                    Errand::Borrowed => {}
                    Errand::Failed => borrowed_in = None,
                },
                Some(Ok(read)) = reading.join_next() => match read {
                    Ok((position, _)) if position.status.is_void(sight.newest) => pause = READ_AGAIN,
                    Ok((position, contents)) => self.load(position, contents).await,
                    Err(error) => {
                        tracing::error!(%error, "the store cannot be loaded, so this node is no standby");
                        pause = READ_AGAIN;
                    }
                },
            }
        }
    }

    pub(super) async fn load(&mut self, position: Position, contents: Contents) {
        self.chores.shutdown().await;
        self.service.store.hold().await.give_up();
        self.owes_notice |= self.service.clear().await;
        self.set_aside.clear();
        self.follower = Some(Follower::load(self.access.clone(), self.service.clone(), position, contents).await);
        self.note_position();
        let size = self.service.read(|state| state.size());
        tracing::info!(
            calls = size.calls,
            legs = size.legs,
            sessions = size.sessions,
            bearers = size.bearers,
            "loaded"
        );
    }

    pub(super) async fn apply(&mut self, events: Vec<Event>) {
        let Some(follower) = &mut self.follower else { return };
        match follower.apply(events).await {
            Ok(()) => self.note_position(),
            Err(astray) => self.stop_following(astray),
        }
    }

    fn has_address(&mut self) -> bool {
        let has_address = self.has_address.borrow_and_update();
        self.is_called |= has_address.has_changed();
        *has_address
    }

    /// A loan holds only with the marks from before the next was taken, so both come by the same watch.
    fn note_position(&mut self) {
        let Some(status) = self.follower.as_ref().map(Follower::status) else { return };
        self.basis = status.head;
        let held = status.loan.filter(|loan| loan.holder == self.claimant.id).map(|loan| loan.block);
        let loan = self.asked_loan.filter(|loan| Some(loan.block) == held);
        self.loan = loan.filter(|&loan| {
            loan.block > self.spent_loan && self.service.read(|state| state.can_use_standby_range(loan))
        });
    }

    fn stop_following(&mut self, Astray(cause): Astray) {
        tracing::warn!(cause, "the store must be loaded anew");
        self.follower = None;
    }

    /// Another standby's loan is taken from it once in an epoch, or two of them would never stop.
    fn run_errand(&mut self, errands: &mut JoinSet<Errand>, borrowed_in: &mut Option<(u64, u32)>) {
        let Some(status) = self.follower.as_ref().map(Follower::status) else { return };
        let turn = status.head.map(|head| (head.epoch, self.service.read(|state| state.index_blocks())));
        let is_new_turn = borrowed_in.zip(turn).is_none_or(|(last, now)| {
            last.0 != now.0 || last.1 != now.1 && status.loan.is_some_and(|loan| loan.holder == self.claimant.id)
        });
        if self.owes_notice {
            errands.spawn(Errand::run(self.access.tell_of_loss(), Errand::Told));
        } else if self.loan.is_none() && is_new_turn {
            *borrowed_in = turn;
            let loan = self.service.read(|state| state.next_standby_range(status.loan.map(|loan| loan.block)));
            self.asked_loan = Some(loan);
            errands.spawn(Errand::run(self.claimant.borrow(loan.block, status), Errand::Borrowed));
        }
    }
}

enum Errand {
    Told,
    Borrowed,
    Failed,
}

impl Errand {
    async fn run(attempt: impl Future<Output = bool>, done: Self) -> Self {
        if attempt.await {
            return done;
        }
        tokio::time::sleep(READ_AGAIN).await;
        Self::Failed
    }
}

fn nobody_serves(sight: &Sight) -> bool {
    sight.status.as_ref().is_ok_and(|status| status.pulse == Pulse::Released)
        || sight.last_pulse.elapsed() > NOBODY_SERVES
}

pub(super) async fn next(follower: &mut Option<Follower>) -> Vec<Event> {
    match follower {
        Some(follower) => follower.next().await,
        None => std::future::pending().await,
    }
}
