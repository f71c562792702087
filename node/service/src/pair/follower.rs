//! Turns the events of a standby's watch into changes of records, and notices when the watch has lost track.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use floorplane_model::{Change, Key};
use floorplane_state::State;
use floorplane_store::etcd::{Event, EventKind};
use floorplane_store::pair::{EtcdView, Layout, Name, Position};
use floorplane_store::{QUARANTINE, SealingKey};

use crate::contents::{BadRecord, Contents};

/// A watch that brings nothing for this long, though the store has changed, is on a member that has been cut off.
const STALL_TIMEOUT: Duration = Duration::from_millis(500);
/// If this many new watches in a row bring nothing either, etcd has compacted the revisions that the standby lacks.
const MAX_STALLS: u32 = 3;

#[derive(Debug)]
pub(super) struct Follower {
    pub(super) position: Position,
    pub(super) is_watching: bool,
    /// When the position last moved.
    moved_at: Instant,
    behind_since: Option<Instant>,
    stalls: u32,
    /// The stored records that this node cannot serve, by key.
    pub(super) unservable: BTreeMap<String, BadRecord>,
    /// How many records are quarantined in the store.
    pub(super) quarantined: usize,
}

/// Changes can no longer bring the node up to date, for the reason given, so it must load the store anew.
#[derive(Debug)]
pub(super) struct ResyncNeeded(pub(super) &'static str);

impl Follower {
    pub(super) fn new(now: Instant, position: Position, bad: Vec<BadRecord>, quarantined: usize) -> Self {
        let unservable = BTreeMap::new();
        let mut follower =
            Self { position, is_watching: true, moved_at: now, behind_since: None, stalls: 0, unservable, quarantined };
        follower.add_unservable(bad);
        follower
    }

    /// Checks the watch against the latest poll. Returns whether a new watch must be started.
    pub(super) fn check_progress(&mut self, now: Instant, view: &EtcdView) -> Result<bool, ResyncNeeded> {
        let Ok(seen) = &view.status else { return Ok(false) };
        let Position { revision, status, .. } = &mut self.position;
        if view.polled_at > self.moved_at && (view.revision < *revision || seen.token < status.token) {
            return Err(ResyncNeeded("etcd has gone back in time"));
        }
        if seen.token == status.token && seen.reservation == status.reservation {
            self.behind_since = None;
            self.stalls = 0;
            // etcd's other users raise the revision too, and a new watch must not ask for one that has been compacted.
            if !self.is_watching {
                *revision = view.revision;
            }
        } else if seen.token_revision.max(seen.reservation_revision) > *revision
            && now - *self.behind_since.get_or_insert(view.polled_at) > STALL_TIMEOUT
        {
            self.is_watching = false;
            self.behind_since = None;
            self.stalls += 1;
        }
        if self.stalls > MAX_STALLS {
            return Err(ResyncNeeded("etcd no longer has the changes that it has missed"));
        }
        Ok(!std::mem::replace(&mut self.is_watching, true))
    }

    /// Every revision leaves the records consistent, so the events of several revisions become one list of changes.
    pub(super) fn take_events(
        &mut self,
        now: Instant,
        layout: &Layout,
        sealing_key: Option<&SealingKey>,
        events: &[Event],
    ) -> Result<Vec<Change>, ResyncNeeded> {
        let mut writes = BTreeMap::new();
        for Event { kind, kv } in events {
            let position = &mut self.position;
            let entry = Some(kv).filter(|_| *kind == EventKind::Put);
            match layout.name(kv) {
                // While a staged commit is copied to the records, their events only repeat its writes.
                Some(Name::Record(key)) if position.status.staged_commit.is_none() => {
                    writes.insert(key.to_owned(), entry.map(|entry| entry.value.clone()));
                }
                Some(Name::Staged(number)) if entry.is_some() => _ = position.staged.insert(number, kv.value.clone()),
                Some(Name::Staged(number)) => _ = position.staged.remove(&number),
                Some(Name::Pair("head")) if kv.version != position.status.token_version + 1 => {
                    return Err(ResyncNeeded("some changes never came"));
                }
                Some(Name::Pair(name)) => {
                    let status = &mut position.status;
                    status.update(name, entry);
                    let is_replaced = name == "whole" && status.staged_commit.is_some_and(|commit| commit.replaces_all);
                    if is_replaced || status.is_empty(None) || status.check_format().is_err() {
                        return Err(ResyncNeeded("the store is being written anew"));
                    }
                    if name == "whole" {
                        writes
                            .extend(position.take_staged_writes().or(Err(ResyncNeeded("a staged commit is damaged")))?);
                    }
                }
                _ => {}
            }
            position.revision = kv.mod_revision;
            self.moved_at = now;
            self.behind_since = None;
            self.stalls = 0;
        }
        self.parse(writes, sealing_key.filter(|_| self.position.is_sealed))
    }

    /// Notes the records that the node could not apply. A refused change leaves the old version, which is then stale.
    pub(super) fn take_refused(&mut self, refused: Vec<BadRecord>, state: &State) -> Result<(), ResyncNeeded> {
        if refused.iter().any(|bad| Key::parse(&bad.key).is_some_and(|key| state.record(&key).is_some())) {
            return Err(ResyncNeeded("a change cannot be carried out here"));
        }
        self.add_unservable(refused);
        Ok(())
    }

    fn add_unservable(&mut self, records: Vec<BadRecord>) {
        if let Some(BadRecord { key, cause, .. }) = records.first() {
            tracing::error!(count = records.len(), record = ?key, ?cause, "this node could not serve some stored records");
        }
        self.unservable.extend(records.into_iter().map(|bad| (bad.key.clone(), bad)));
    }

    /// A record that cannot be read counts as deleted.
    fn parse(
        &mut self,
        writes: BTreeMap<String, Option<Vec<u8>>>,
        sealing_key: Option<&SealingKey>,
    ) -> Result<Vec<Change>, ResyncNeeded> {
        let mut changes = Vec::with_capacity(writes.len());
        for (text, mut value) in writes {
            let Some(key) = Key::parse(&text) else {
                self.quarantined += usize::from(text.starts_with(QUARANTINE) && value.is_some());
                continue;
            };
            if let (Some(sealing_key), Some(value)) = (sealing_key, &mut value) {
                *value = sealing_key.unseal(&text, value).ok_or(ResyncNeeded("a record has been altered"))?;
            }
            let was_bad = self.unservable.remove(&text).is_some();
            match value.map(|value| Contents::parse(&text, &value)) {
                Some(Ok(_)) if was_bad && key.has_dependants() => {
                    return Err(ResyncNeeded("a record has become readable"));
                }
                Some(Err(_)) if !was_bad && key.has_dependants() => {
                    return Err(ResyncNeeded("a record cannot be read"));
                }
                Some(Ok(change)) => changes.push(change),
                Some(Err(bad)) => {
                    self.add_unservable(vec![bad]);
                    changes.push((key, None));
                }
                None => changes.push((key, None)),
            }
        }
        changes.sort_by(|(one, _), (other, _)| one.cmp(other));
        Ok(changes)
    }
}
