//! When the state renews the reservations of SRTCP indices, and which records that makes dirty.

use std::ops::Bound;
use std::sync::Arc;

use floorplane_engine::{self as engine, Protection, Ssrc};
use floorplane_model::{IndexBase, Key, Master, Secret};

use super::entry::Entry;
use super::indices::{MOST_IDLE, PER_SWEEP, SWEEPS_OF_A_LONG_RUN};
use super::positions::MOST_WINDOWS;
use super::standby::StandbyIndexRange;
use crate::state::State;

impl State {
    /// Renews reservations, and has the replay windows saved that have moved. It is called every second.
    pub fn renew_reservations(&mut self) {
        // A standby's marks must stay those of the store.
        if self.srtcp.lanes.is_some() && !self.tracks_changes() {
            return;
        }
        self.srtcp.sweeps = self.srtcp.sweeps.saturating_add(1);
        let has_lasted =
            self.srtcp.sweeps >= SWEEPS_OF_A_LONG_RUN && std::mem::take(&mut self.srtcp.base.short_runs) > 0;
        if self.tracks_changes() && self.srtcp.take_spare(&mut self.restarts) || has_lasted {
            self.mark_observed(Key::Node);
        }
        if self.srtcp.update_lap() {
            self.save_all_ledgers();
        }

        let (bounds, ledgers) = (self.srtcp.bounds(self.restarts), &mut self.srtcp);
        let (mut changed, from) = (Vec::new(), std::mem::replace(&mut ledgers.swept, Bound::Unbounded));
        for (count, (&fingerprint, entry)) in (1..=PER_SWEEP).zip(ledgers.entries.range_mut((from, Bound::Unbounded))) {
            let has_moved = entry.sweep();
            if entry.provide(bounds) || has_moved {
                changed.push(fingerprint);
            }
            if count == PER_SWEEP {
                ledgers.swept = Bound::Excluded(fingerprint);
            }
        }
        if ledgers.entries.len() > ledgers.forget_at && !ledgers.is_borrowing() {
            changed.append(&mut ledgers.forget_idle(bounds, MOST_IDLE));
        }
        changed.into_iter().for_each(|fingerprint| self.mark_observed(Key::SrtcpKey(fingerprint)));
    }

    /// The records that must be committed after a restart before every key can send, and can outlast an outage.
    pub(crate) fn reserve_srtcp_indices(&mut self) -> Vec<Key> {
        self.srtcp.take_spare(&mut self.restarts);
        let bounds = self.srtcp.bounds(self.restarts);
        let marked = self.srtcp.entries.iter_mut().filter_map(move |(&fingerprint, entry)| {
            entry.provide(bounds);
            (entry.mark > bounds.floor).then_some(Key::SrtcpKey(fingerprint))
        });
        marked.collect()
    }

    /// For a restart that could not be committed, once the store has noted its number.
    pub fn use_saved_reservations(&mut self) {
        self.srtcp.allow_by_saved_marks(self.restarts);
    }

    /// Another process has served for a moment and died, and may have used whatever was reserved.
    pub fn give_up_reservations(&mut self) {
        let bounds = self.srtcp.bounds(self.restarts);
        let held = self.srtcp.entries.iter_mut().filter(|(_, entry)| entry.holders() > 0);
        let renew = |(&fingerprint, entry): (&u128, &mut Entry)| {
            entry.skip_to(entry.limit());
            entry.provide(bounds).then_some(Key::SrtcpKey(fingerprint))
        };
        held.filter_map(renew).collect::<Vec<_>>().into_iter().for_each(|key| self.mark_observed(key));
    }

    pub fn index_blocks(&self) -> u32 {
        self.srtcp.base.blocks.unwrap_or(self.restarts)
    }

    pub(crate) fn hold_key(&mut self, Master(master): &Master) -> engine::Key {
        let (bounds, fingerprint) = (self.srtcp.bounds(self.restarts), master.fingerprint());
        let entry = self.srtcp.entry(fingerprint);
        let key = engine::Key::new(master, entry.ledger.clone());
        // While records are read, the lead is still the last process's, and the marks must stay as they were.
        if self.dirty.is_some() && entry.provide(bounds) {
            self.mark_observed(Key::SrtcpKey(fingerprint));
        } else {
            entry.ledger.reserve_windows(entry.holders() + 1, MOST_WINDOWS);
        }
        key
    }

    /// `ssrc` is our own.
    pub(crate) fn protection(
        &mut self,
        secret: Option<&Secret>,
        ssrc: Ssrc,
        upstream: bool,
    ) -> Option<Arc<Protection>> {
        let now = self.now.instant;
        let former =
            secret?.former(self.now.unix_ms).map(|(master, left)| (Box::new(self.hold_key(master)), now + left));
        Some(Arc::new(Protection { key: self.hold_key(&secret?.current), previous: former, ssrc, upstream }))
    }

    fn save_all_ledgers(&mut self) {
        let keys: Vec<_> = self.srtcp.entries.keys().copied().map(Key::SrtcpKey).chain([Key::Node]).collect();
        keys.into_iter().for_each(|key| self.mark_observed(key));
    }
}

impl State {
    /// What a standby should borrow, after the loan of the block `last`.
    pub fn next_standby_range(&self, last: Option<u32>) -> StandbyIndexRange {
        self.srtcp.next_loan(last)
    }

    pub fn can_use_standby_range(&self, loan: StandbyIndexRange) -> bool {
        self.srtcp.can_use_loan(loan)
    }

    /// For the active node, so that it is past every earlier loan. Those may have been used while it was cut off.
    pub fn keep_below_standby_range(&mut self, block: u32) {
        if self.srtcp.keep_below_loan(block) {
            self.mark_observed(Key::Node);
        }
    }

    pub fn skip_standby_range(&mut self, block: u32) {
        self.srtcp.pass_loan(block);
    }

    /// For a node that has served without the store. It must come before the stored ledgers are adopted.
    pub(crate) fn merge_srtcp_base(&mut self, theirs: IndexBase) {
        let lap = self.srtcp.base.segment;
        self.srtcp.follow_on(theirs);
        if lap != theirs.segment {
            self.save_all_ledgers();
        }
    }
}
