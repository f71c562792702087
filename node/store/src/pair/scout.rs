//! Looks at a pair's status in etcd several times a second, which also keeps the clients on a member that answers.

use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::access::Access;
use super::layout::{Head, Pulse, Status};
use crate::etcd::Error;

const LOOK_EVERY: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_millis(400);
/// After so many looks in a row have failed, each on another member, etcd is out of reach.
const MOST_FAILURES: u32 = 3;
const RETRY_AFTER: Duration = Duration::from_millis(20);
/// An active node that has shown no sign of life for so long has lost etcd. Had it died, the address would have moved.
const SILENT_FOR: Duration = Duration::from_secs(3);
/// Once etcd can be written again, an active node has saved its changes within this time.
const CATCHING_UP: Duration = Duration::from_secs(5);

/// What the last look has found.
#[derive(Clone, Debug)]
pub struct Sight {
    pub status: Result<Status, Error>,
    pub revision: u64,
    pub asked: Instant,
    /// Since when etcd has been in reach, or out of it.
    pub since: Instant,
    /// It has been so ever since the start.
    pub is_first: bool,
    /// The newest head that any look has found.
    pub newest: Option<Head>,
    /// When an active node last showed that it has the address.
    pub last_pulse: Instant,
    /// etcd has exceeded its quota.
    is_full: bool,
    /// When the active node last seemed unable to write, and the newest head at that time.
    last_outage: Option<(Instant, Option<Head>)>,
    /// The last pulse that was found was a live one, so its node has not given up the address.
    expects_pulse: bool,
}

impl Sight {
    pub fn new(status: Result<Status, Error>, revision: u64) -> Self {
        let expects_pulse = status.as_ref().is_ok_and(|status| status.pulse == Pulse::Beating);
        let (now, newest) = (Instant::now(), status.as_ref().ok().and_then(|status| status.head));
        Self {
            status,
            revision,
            asked: now,
            since: now,
            is_first: true,
            newest,
            last_pulse: now,
            is_full: false,
            last_outage: None,
            expects_pulse,
        }
    }

    /// Whether the active node may have accepted changes that it has not been able to save.
    pub fn may_lack_changes(&self) -> bool {
        self.last_outage.is_some()
    }

    pub fn can_write(&self) -> bool {
        self.status.is_ok() && !self.is_full
    }

    /// `None` if etcd is out of reach or void.
    pub fn usable(&self) -> Option<&Status> {
        self.status.as_ref().ok().filter(|status| !status.is_void(self.newest))
    }

    pub fn deposes(&self, term: Head) -> bool {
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

    /// It follows each update.
    fn judge_outage(&mut self, is_full: bool) {
        if is_full && !self.is_full {
            tracing::error!(
                "etcd is full, and calls go on without it: compact and defragment it, and disarm its alarm"
            );
        }
        self.is_full = is_full;
        let pulse = self.status.as_ref().map_or(Pulse::Absent, |status| status.pulse);
        if pulse != Pulse::Absent {
            self.expects_pulse = pulse == Pulse::Beating;
        }
        let is_silent = self.expects_pulse && self.last_pulse.elapsed() > SILENT_FOR;
        if is_silent && self.last_outage.is_none() {
            tracing::warn!(
                "the active node shows no sign of life in etcd, and may be accepting changes that it cannot save"
            );
        }
        if !self.can_write() || is_silent {
            self.last_outage = Some((Instant::now(), self.newest));
        }
        // A commit holds all that was unsaved. A node that has a pulse and makes no commit has nothing to save.
        self.last_outage
            .take_if(|(ended, head)| self.newest > *head || pulse == Pulse::Beating && ended.elapsed() > CATCHING_UP);
    }
}

pub async fn run(access: Access, sight: watch::Sender<Sight>) {
    let (mut client, mut failures) = (access.cluster.hasty_client(PATIENCE), 0_u32);
    loop {
        let asked = Instant::now();
        let found = access.status(&mut client).await;
        failures = if found.is_ok() { 0 } else { failures.saturating_add(1) };
        if failures == 0 || failures >= MOST_FAILURES {
            let was_full = sight.borrow().is_full;
            let is_full = found.is_ok() && client.is_full().await.unwrap_or(was_full);
            sight.send_modify(|sight| {
                sight.update(asked, found);
                sight.judge_outage(is_full);
            });
            tokio::time::sleep_until((asked + LOOK_EVERY).into()).await;
        } else {
            tokio::time::sleep(RETRY_AFTER).await;
        }
    }
}
