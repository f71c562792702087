//! Waking the calls that have come back without their live state, with numbers that their members take as newer.
//!
//! A Message Sequence Number counts as newer if it is less than 32,768 ahead (TS 24.380 §8.2.3.10). Workers report
//! each [`SEQUENCE_STEP`], and that is stored. A restart leaps ahead of it by far more, which allows for reports that had
//! not reached the disk. The leaps are counted in the node's record, so that one write moves every call.

use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::{Command, ResumeState, SEQUENCE_STEP};

use super::Registry;
use crate::clock::unix_millis;
use floorplane_model::Key;

/// A member who has missed three restarts in a row still takes the next number as newer.
const SEQUENCE_LEAP: u16 = 7 * SEQUENCE_STEP;
/// Spare SRTCP indices are counted as restarts, so that every version skips them. They must not move a call's numbers.
const _: () = assert!(SEQUENCE_LEAP.wrapping_mul(super::ledgers::SPARE as u16) == 0);
/// Past those of changes that were not saved, so that no ETag is given twice.
pub(super) const REVISION_LEAP: u64 = 10_000_000;

impl Registry {
    /// It must be saved before any call wakes. A new `boot_id` tells the controller if anything `was_lost`.
    /// `noted` is the count of the last process that could not save its own.
    pub(crate) fn count_restart(&mut self, noted: u32, was_lost: bool) {
        let saved = self.restarts;
        self.restarts = saved.max(noted);
        self.leap(1);
        self.ledgers.restart(saved, self.restarts);
        if was_lost {
            self.boot_id = super::random_boot_id();
        }
    }

    /// Goes past the sequence numbers and revisions that so many processes in a row may have given out unsaved.
    pub(super) fn leap(&mut self, restarts: u32) {
        self.restarts = self.restarts.saturating_add(restarts);
        self.last_revision = self.last_revision.saturating_add(u64::from(restarts) * REVISION_LEAP);
    }

    /// Urgent ones first.
    pub(crate) fn calls_to_wake(&self) -> Vec<Arc<str>> {
        let (urgent, others): (Vec<_>, Vec<_>) = self.calls.iter().partition(|(_, call)| call.spec.is_urgent());
        urgent.into_iter().chain(others).map(|(name, _)| name.clone()).collect()
    }

    pub(crate) fn recall_subchannels(&mut self, name: &str) {
        let Some(call) = self.calls.get(name) else { return };
        for (bearer, index) in call.mappings.iter().filter_map(|(bearer, mapping)| Some((bearer, mapping.in_use?))) {
            self.workers.send(call.worker, Command::RestoreSubchannel(call.id, self.bearers[bearer].bearer.id, index));
        }
    }

    /// Returns how many legs it has.
    pub(crate) fn wake(&mut self, name: &str) -> usize {
        let Some(call) = self.calls.get(name) else { return 0 };
        self.workers.send(call.worker, Command::ResumeCall(call.id, call.recollection(self.sequence_offset())));
        call.legs.len()
    }

    /// For a standby's call, which then wakes by itself when it is needed.
    pub(super) fn lull(&mut self, name: &str) {
        let Some(call) = self.calls.get(name) else { return };
        self.workers.send(call.worker, Command::ResumeCallOnDemand(call.id, call.recollection(0)));
    }

    /// For a call whose deletion is taken back.
    pub(super) fn revive(&mut self, name: &str) {
        self.calls.get_mut(name).into_iter().for_each(|call| call.sequence = call.sequence.wrapping_add(SEQUENCE_STEP));
        self.has_learned(Key::call(name));
        self.recall_subchannels(name);
        self.wake(name);
    }

    /// What stands for zero, where a worker begins a call's numbers.
    pub(super) fn first_sequence(&self) -> u16 {
        self.sequence_offset().wrapping_neg()
    }

    pub(super) fn sequence_offset(&self) -> u16 {
        (self.restarts as u16).wrapping_mul(SEQUENCE_LEAP)
    }
}

impl super::CallEntry {
    fn recollection(&self, lead: u16) -> ResumeState {
        let age = Duration::from_millis(unix_millis().saturating_sub(self.created_ms));
        ResumeState { sequence: self.sequence.wrapping_add(lead), age }
    }
}
