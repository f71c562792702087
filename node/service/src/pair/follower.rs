//! Keeps a standby's state as the store has it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use floorplane_store::etcd::{Event, Watch};
use floorplane_store::pair::access::Access;
use floorplane_store::pair::layout::{Name, Status};
use floorplane_store::pair::scout::Sight;
use floorplane_store::pair::snapshot::Position;

use crate::contents::{BadRecord, Contents};
use crate::service::Service;
use floorplane_model::{Change, Key};
use floorplane_state::Source;
use floorplane_store::SET_ASIDE;

const PATIENCE: Duration = Duration::from_millis(500);
/// A watch that has brought nothing for so long, though the store has moved, is on a member that has been cut off.
const STALL: Duration = Duration::from_millis(500);
/// If so many new ones in a row bring nothing either, the revisions that it lacks have been compacted.
const MOST_STALLS: u32 = 3;

#[derive(Debug)]
pub(super) struct Follower {
    access: Access,
    service: Arc<Service>,
    position: Position,
    watch: Option<Watch>,
    /// When it last moved, or began a watch.
    moved: Instant,
    behind_since: Option<Instant>,
    stalls: u32,
    /// Records that this node cannot serve, by key.
    pub(super) bad: BTreeMap<String, BadRecord>,
    /// How many are set aside in the store.
    pub(super) set_aside: usize,
}

/// The state can no longer be brought up to date by changes, for this reason.
#[derive(Debug)]
pub(super) struct Astray(pub(super) &'static str);

impl Follower {
    /// Replaces all that the state has.
    pub(super) async fn load(access: Access, service: Arc<Service>, position: Position, contents: Contents) -> Self {
        let bad = contents.bad.into_iter().map(|bad| (bad.key.clone(), bad)).collect();
        let (moved, set_aside) = (Instant::now(), contents.quarantined);
        let mut follower =
            Self { access, service, position, watch: None, moved, behind_since: None, stalls: 0, bad, set_aside };
        _ = follower.adopt(&contents.records).await;
        if let Some(BadRecord { key, cause, .. }) = follower.bad.values().next() {
            tracing::error!(count = follower.bad.len(), record = ?key, ?cause, "this node could not serve some stored records");
        }
        follower.watch();
        follower
    }

    pub(super) fn status(&self) -> &Status {
        &self.position.status
    }

    /// Waits for changes, to be [applied](Self::apply). It can be given up at any time.
    pub(super) async fn next(&mut self) -> Vec<Event> {
        while let Some(watch) = &mut self.watch {
            match watch.next().await {
                Some(events) => return events,
                None => self.watch = None,
            }
        }
        std::future::pending().await
    }

    /// Checks that the watch keeps up with what a look at the store has found.
    pub(super) fn compare(&mut self, sight: &Sight) -> Result<(), Astray> {
        let Ok(seen) = &sight.status else { return Ok(()) };
        let Position { revision, status, .. } = &mut self.position;
        if sight.asked > self.moved && (sight.revision < *revision || seen.head < status.head) {
            return Err(Astray("etcd has gone back in time"));
        }
        if (seen.head, seen.loan) == (status.head, status.loan) {
            // Other pairs move the revision too, and a new watch must not ask for one that has been compacted.
            (self.behind_since, self.stalls) = (None, 0);
            if self.watch.is_none() {
                *revision = sight.revision;
            }
        } else if seen.head_revision.max(seen.loan_revision) > *revision
            && self.behind_since.get_or_insert(sight.asked).elapsed() > STALL
        {
            (self.watch, self.behind_since, self.stalls) = (None, None, self.stalls + 1);
        }
        if self.stalls > MOST_STALLS {
            return Err(Astray("etcd no longer has the changes that it has missed"));
        }
        if self.watch.is_none() {
            self.watch();
        }
        Ok(())
    }

    /// Any revision leaves the records consistent, so these can be taken together.
    pub(super) async fn apply(&mut self, events: Vec<Event>) -> Result<(), Astray> {
        let (mut writes, Position { revision, status, staged, .. }) = (BTreeMap::new(), &mut self.position);
        for event in &events {
            let entry = Some(&event.kv).filter(|_| !event.is_deletion());
            match self.access.layout.name(&event.kv) {
                // While a whole commit is spread, the records only come to say what its parts have said.
                Some(Name::Record(key)) if status.whole.is_none() => {
                    writes.insert(key.to_owned(), entry.map(|entry| entry.value.clone()));
                }
                Some(Name::Staged(number)) => match entry {
                    Some(entry) => _ = staged.insert(number, entry.value.clone()),
                    None => _ = staged.remove(&number),
                },
                Some(Name::Pair("head")) if event.kv.version != status.head_version + 1 => {
                    return Err(Astray("some changes never came"));
                }
                Some(Name::Pair(name)) => {
                    status.note(name, entry);
                    if status.is_void(None)
                        || status.check_format().is_err()
                        || status.whole.is_some_and(|whole| whole.replaces_all && name == "whole")
                    {
                        return Err(Astray("the store is being written anew"));
                    }
                    if let Some(whole) = status.whole.filter(|_| name == "whole") {
                        writes.extend(
                            whole
                                .writes(|number| staged.remove(&number))
                                .map_err(|_| Astray("a staged commit is damaged"))?,
                        );
                    }
                }
                _ => {}
            }
            (*revision, self.moved, self.behind_since, self.stalls) = (event.kv.mod_revision, Instant::now(), None, 0);
        }
        let changes = self.read(writes)?;
        self.adopt(&changes).await
    }

    fn watch(&mut self) {
        let (client, everything) = (self.access.cluster.hasty_client(PATIENCE), self.access.layout.everything());
        self.watch = Some(Watch::after(client, &everything, self.position.revision));
    }

    /// A record that cannot be read counts as deleted.
    fn read(&mut self, writes: BTreeMap<String, Option<Vec<u8>>>) -> Result<Vec<Change>, Astray> {
        let mut changes = Vec::with_capacity(writes.len());
        for (text, value) in writes {
            let Some(key) = Key::parse(&text) else {
                self.set_aside += usize::from(text.starts_with(SET_ASIDE) && value.is_some());
                continue;
            };
            let value = match self.access.key.as_ref().filter(|_| self.position.is_sealed).zip(value.as_ref()) {
                Some((ours, sealed)) => Some(ours.unseal(&text, sealed).ok_or(Astray("a record has been altered"))?),
                None => value,
            };
            let was_bad = self.bad.remove(&text).is_some();
            match value.map(|value| Contents::parse(&text, &value)) {
                Some(Ok(_)) if was_bad && key.has_dependants() => return Err(Astray("a record has become readable")),
                Some(Ok(change)) => changes.push(change),
                Some(Err(_)) if !was_bad && key.has_dependants() => return Err(Astray("a record cannot be read")),
                unread => {
                    self.bad.extend(unread.and_then(Result::err).map(|bad| (text, bad)));
                    changes.push((key, None));
                }
            }
        }
        changes.sort_by(|(one, _), (other, _)| one.cmp(other));
        Ok(changes)
    }

    async fn adopt(&mut self, changes: &[Change]) -> Result<(), Astray> {
        let mut outcome = Ok(());
        for (index, problem) in self.service.load(changes, Source::Standby).await {
            // Only one that is new leaves no trace.
            if self.service.read(|state| state.record(&changes[index].0).is_some()) {
                outcome = Err(Astray("a change cannot be carried out here"));
            }
            let bad = BadRecord::new(&changes[index], problem.detail());
            self.bad.insert(bad.key.clone(), bad);
        }
        self.service.pair.lock().unservable = self.bad.len();
        outcome
    }
}
