//! What a node knows of etcd and of the other node, from polling the pair's status several times a second.

use std::time::{Duration, Instant};

use super::status::{FencingToken, Heartbeat, Status};
use crate::etcd::Error;

/// An active node that has had no heartbeat for this long has lost etcd. Had it died, the address would have moved.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(3);
/// Once etcd can be written again, an active node saves its changes within this time.
const CATCH_UP_TIME: Duration = Duration::from_secs(5);

/// The reply to one poll.
#[derive(Debug)]
pub struct Poll {
    pub revision: u64,
    pub status: Status,
    /// etcd has exceeded its quota.
    pub is_full: bool,
}

#[derive(Clone, Debug)]
pub struct EtcdView {
    pub status: Result<Status, Error>,
    /// etcd's revision at the last poll that it answered.
    pub revision: u64,
    pub polled_at: Instant,
    /// When etcd last came into reach or went out of it. `None` if that has not happened since the start.
    pub reach_changed_at: Option<Instant>,
    /// The newest token that any poll has found.
    pub newest: Option<FencingToken>,
    /// When an active node last showed that it has the address.
    pub last_heartbeat: Instant,
    pub(super) is_full: bool,
    /// When the active node last seemed unable to write, and the newest token at that time.
    last_outage: Option<(Instant, Option<FencingToken>)>,
    /// The last heartbeat that was found was alive, so its node has not given up the address.
    expects_heartbeat: bool,
}

impl EtcdView {
    pub fn new(now: Instant, revision: u64, status: Result<Status, Error>) -> Self {
        Self {
            newest: status.as_ref().ok().and_then(|status| status.token),
            expects_heartbeat: status.as_ref().is_ok_and(|status| status.heartbeat == Heartbeat::Alive),
            status,
            revision,
            polled_at: now,
            reach_changed_at: None,
            last_heartbeat: now,
            is_full: false,
            last_outage: None,
        }
    }

    /// Whether the active node may have accepted changes that it has not been able to save.
    pub fn may_lack_changes(&self) -> bool {
        self.last_outage.is_some()
    }

    pub fn can_write(&self) -> bool {
        self.status.is_ok() && !self.is_full
    }

    /// Whether etcd is in reach and has records to load.
    pub fn has_records(&self) -> bool {
        self.status.as_ref().is_ok_and(|status| !status.is_empty(self.newest))
    }

    pub fn heartbeat(&self) -> Heartbeat {
        self.status.as_ref().map_or(Heartbeat::Absent, |status| status.heartbeat)
    }

    /// Whether an epoch later than that of `token` has been acquired.
    pub fn deposes(&self, token: FencingToken) -> bool {
        self.newest.is_some_and(|newest| newest > token && !newest.is_same_epoch(token))
    }

    /// Takes in the outcome of a poll that was sent at `polled_at`.
    pub fn update(&mut self, now: Instant, polled_at: Instant, poll: Result<Poll, Error>) {
        if poll.is_ok() != self.status.is_ok() {
            self.reach_changed_at = Some(now);
            match &poll {
                Ok(_) => tracing::info!("etcd answers again"),
                Err(error) => tracing::error!(%error, "calls go on without etcd"),
            }
        }
        if let Ok(Poll { revision, status, is_full }) = &poll {
            let is_new_epoch = status.token.map(|token| token.epoch) > self.newest.map(|token| token.epoch);
            // The heartbeat needs a moment to start, both in a new epoch and after an outage.
            if status.heartbeat == Heartbeat::Alive || is_new_epoch || self.status.is_err() {
                self.last_heartbeat = now;
            }
            if *is_full && !self.is_full {
                tracing::error!(
                    "etcd is full, and calls go on without it: compact and defragment it, and disarm its alarm"
                );
            }
            self.revision = *revision;
            self.newest = self.newest.max(status.token);
        }
        self.polled_at = polled_at;
        self.is_full = poll.as_ref().is_ok_and(|poll| poll.is_full);
        self.status = poll.map(|poll| poll.status);
        self.track_outage(now);
    }

    fn track_outage(&mut self, now: Instant) {
        let heartbeat = self.heartbeat();
        if heartbeat != Heartbeat::Absent {
            self.expects_heartbeat = heartbeat == Heartbeat::Alive;
        }
        let is_silent = self.expects_heartbeat && now - self.last_heartbeat > SILENCE_TIMEOUT;
        if is_silent && self.last_outage.is_none() {
            tracing::warn!(
                "the active node shows no sign of life in etcd, and may be accepting changes that it cannot save"
            );
        }
        if !self.can_write() || is_silent {
            self.last_outage = Some((now, self.newest));
        }
        // An outage is over at the next commit, which holds all that was unsaved. It is also over if the active node has
        // a heartbeat and makes no commit, because it then has nothing to save.
        self.last_outage.take_if(|(ended, token)| {
            self.newest > *token || heartbeat == Heartbeat::Alive && now - *ended > CATCH_UP_TIME
        });
    }
}
