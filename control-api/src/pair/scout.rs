//! Looks at a pair's status in etcd several times a second, which also keeps the clients on a member that answers.

use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::Access;
use super::layout::{Head, Pulse, Status};
use crate::etcd::Error;

const LOOK_EVERY: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_millis(400);
/// After so many looks in a row have failed, each on another member, etcd is out of reach.
const MOST_FAILURES: u32 = 3;
const RETRY_AFTER: Duration = Duration::from_millis(20);

/// What the last look has found.
#[derive(Clone, Debug)]
pub(super) struct Sight {
    pub(super) status: Result<Status, Error>,
    pub(super) revision: u64,
    pub(super) asked: Instant,
    /// Since when etcd has been in reach, or out of it.
    pub(super) since: Instant,
    /// It has been so ever since the start.
    pub(super) is_first: bool,
    /// The newest head that any look has found.
    pub(super) newest: Option<Head>,
    /// When an active node last showed that it has the address.
    pub(super) last_pulse: Instant,
}

impl Sight {
    pub(super) fn new(status: Result<Status, Error>, revision: u64) -> Self {
        let (now, newest) = (Instant::now(), status.as_ref().ok().and_then(|status| status.head));
        Self { status, revision, asked: now, since: now, is_first: true, newest, last_pulse: now }
    }

    /// `None` if etcd is out of reach or void.
    pub(super) fn usable(&self) -> Option<&Status> {
        self.status.as_ref().ok().filter(|status| !status.is_void(self.newest))
    }

    pub(super) fn deposes(&self, term: Head) -> bool {
        self.newest.is_some_and(|newest| newest > term && !newest.is_of_term(term))
    }

    fn update(&mut self, asked: Instant, found: Result<(u64, Status), Error>) {
        match (&found, &self.status) {
            (Err(error), Ok(_)) => tracing::error!(%error, "calls go on without etcd"),
            (Ok(_), Err(_)) => tracing::info!("etcd answers again"),
            _ => {}
        }
        if found.is_ok() != self.status.is_ok() {
            (self.since, self.is_first) = (Instant::now(), false);
        }
        if let Ok((revision, status)) = &found {
            let epoch = |head: Option<Head>| head.map(|head| head.epoch);
            // The pulse of a new epoch takes a moment to begin, and so does one that an outage has ended.
            if status.pulse == Pulse::Beating || epoch(status.head) > epoch(self.newest) || self.status.is_err() {
                self.last_pulse = Instant::now();
            }
            (self.revision, self.newest) = (*revision, self.newest.max(status.head));
        }
        (self.asked, self.status) = (asked, found.map(|(_, status)| status));
    }
}

pub(super) async fn run(access: Access, sight: watch::Sender<Sight>) {
    let (mut client, mut failures) = (access.cluster.hasty_client(PATIENCE), 0_u32);
    loop {
        let asked = Instant::now();
        let found = access.status(&mut client).await;
        failures = if found.is_ok() { 0 } else { failures.saturating_add(1) };
        if failures == 0 || failures >= MOST_FAILURES {
            sight.send_modify(|sight| sight.update(asked, found));
            tokio::time::sleep_until((asked + LOOK_EVERY).into()).await;
        } else {
            tokio::time::sleep(RETRY_AFTER).await;
        }
    }
}
