//! Starting to serve calls that have come from records, and giving them up again.
//!
//! A client takes a Message Sequence Number as newer if it is less than 32,768 ahead (TS 24.380 §8.2.3.10). A worker
//! reports a call's number at each multiple of [`SEQUENCE_STEP`], and that is stored. A restart skips several steps
//! beyond the stored number, in case later reports never reached the store. The restarts are counted in the node's
//! record, so one write moves the numbers of every call.

use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::{CallRelease, Command, ResumeState, SEQUENCE_STEP};
use floorplane_model::{Change, Key, Part, Problem, Record};

use crate::dirty::{DirtySet, REVISION_SKIP};
use crate::source::Source;
use crate::srtcp::{SPARE_BLOCKS, SrtcpIndices, StandbyIndexRange};
use crate::state::{State, random_boot_id};

/// A member who has missed three restarts in a row still takes the next number as newer.
const SEQUENCE_SKIP: u16 = 7 * SEQUENCE_STEP;
/// Spare SRTCP indices are counted as restarts, so that every version skips them. They must not move a call's numbers.
const _: () = assert!(SEQUENCE_SKIP.wrapping_mul(SPARE_BLOCKS as u16) == 0);
/// The node's record has the revisions of this many failovers.
const MAX_FAILOVER_REVISIONS: usize = 32;

/// How the node comes to serve. If anything `was_lost`, the node gets a new `boot_id`, which tells the controller.
#[derive(Debug)]
pub enum Activation {
    /// The store is new.
    FirstStart,
    /// The first commit should come before any call is resumed. `noted_restarts` is the count that the last process
    /// left beside the store, if it could not commit that.
    Restart { noted_restarts: u32, was_lost: bool },
    /// `unsaved` are the records that the store lacks.
    TakeOver { unsaved: Vec<Key>, store_is_up: bool },
    /// A standby becomes active. With a `range`, protected legs can be sent messages before the first commit.
    Failover { range: Option<StandbyIndexRange>, was_lost: bool },
    /// A node of a pair serves again the calls that it has served before. If it `was_cut_off` from etcd, the other
    /// node may have served them meanwhile.
    Return { was_cut_off: bool, was_lost: bool },
}

impl State {
    /// Starts marking what changes, and moves all numbers past those that an earlier process may have used. Calls that
    /// are restoring stay so until [`Self::resume_call`].
    pub fn activate(&mut self, activation: Activation) {
        let mut unsaved = vec![Key::Node];
        let was_lost = match activation {
            Activation::TakeOver { unsaved: keys, store_is_up } => {
                self.dirty.get_or_insert_default().may_have_orphans = !store_is_up;
                unsaved = keys;
                false
            }
            Activation::FirstStart => {
                unsaved.append(&mut self.reserve_srtcp_indices());
                false
            }
            Activation::Restart { noted_restarts, was_lost } => {
                let saved_restarts = self.restarts;
                self.restarts = saved_restarts.max(noted_restarts);
                self.skip_ahead(1);
                self.srtcp.restart(saved_restarts, self.restarts);
                unsaved.append(&mut self.reserve_srtcp_indices());
                self.restore_all_subchannels();
                was_lost
            }
            Activation::Failover { range, was_lost } => {
                self.note_failover(self.last_revision);
                self.skip_ahead(1);
                self.srtcp.fail_over(range);
                self.restore_all_subchannels();
                self.serve();
                was_lost
            }
            Activation::Return { was_cut_off, was_lost } => {
                // The other node has skipped once from the numbers that both had.
                self.skip_ahead(if was_cut_off { 2 } else { 0 });
                self.serve();
                was_lost
            }
        };
        self.dirty.get_or_insert_with(DirtySet::default);
        for key in unsaved {
            self.mark_observed(key);
        }
        if was_lost {
            self.renew_boot_id();
        }
    }

    pub fn renew_boot_id(&mut self) {
        self.boot_id = random_boot_id(&*self.machine);
        self.mark_observed(Key::Node);
    }

    /// The names of all calls, with the urgent ones first.
    pub fn calls_by_urgency(&self) -> Vec<Arc<str>> {
        let (urgent, others): (Vec<_>, Vec<_>) = self.calls.iter().partition(|(_, call)| call.spec.is_urgent());
        urgent.into_iter().chain(others).map(|(name, _)| name.clone()).collect()
    }

    /// Has a call that is restoring tell its members that the floor is idle.
    pub fn resume_call(&mut self, name: &str) {
        if let Some(call) = self.calls.get(name) {
            self.effects.send(call.home, Command::ResumeCall(call.id, self.resume_state(name, self.sequence_offset())));
        }
    }

    /// The legs whose session's client is not known to have accepted its Connect.
    pub fn unanswered_sessions(&self) -> Vec<Change> {
        let legs = self.sessions.values().flat_map(|session| session.legs.all());
        let unanswered = legs.filter(|(call, leg)| !self.calls[call].legs[leg].accepted);
        self.changes(unanswered.map(|(call, leg)| Key::leg(call, leg)))
    }

    /// Sends the Connect again for one of [`Self::unanswered_sessions`], unless it has been answered or replaced since.
    pub fn connect_again(&mut self, (key, listed): &Change) -> Result<(), Problem> {
        let (Key::Call(call, Part::Leg(name)), Some(Record::Leg(listed))) = (key, listed) else { return Ok(()) };
        let Some(Record::Leg(leg)) = self.record(key) else { return Ok(()) };
        if leg.accepted || leg.id != listed.id {
            return Ok(());
        }
        self.remove_leg((call, name), CallRelease::Silent);
        let refused = self.apply(&[(key.clone(), Some(Record::Leg(leg)))], Source::Restart).pop();
        refused.map_or(Ok(()), |(_, problem)| Err(problem))
    }

    /// For a node of a pair that must load the store anew. Stops marking what changes, and returns the deletions that
    /// empty the state. [`Self::reset_numbers`] must follow those.
    pub fn begin_clearing(&mut self) -> Vec<Change> {
        self.dirty = None;
        let calls = self.calls.keys().map(|name| Key::Call(name.clone(), Part::Itself));
        let sessions = self.sessions.keys().cloned().map(Key::Session);
        calls.chain(sessions).chain(self.bearers.keys().cloned().map(Key::Bearer)).map(|key| (key, None)).collect()
    }

    pub fn reset_numbers(&mut self) {
        self.srtcp = SrtcpIndices::of_pair(self.machine.random());
        self.last_revision = 0;
        self.restarts = 0;
    }

    /// Tells the workers of a pair's node to serve, with the present offset of sequence numbers.
    pub(crate) fn serve(&mut self) {
        self.serving_since = self.now.instant;
        for worker in 0..self.config.workers {
            self.effects.send(worker, Command::Serve { sequence_offset: self.sequence_offset() });
        }
    }

    /// Gives a standby's call what it needs to resume by itself, when its first packet comes after a failover.
    pub(crate) fn resume_call_on_demand(&mut self, name: &str) {
        let call = &self.calls[name];
        self.effects.send(call.home, Command::ResumeCallOnDemand(call.id, self.resume_state(name, 0)));
    }

    /// Resumes a call that has been restored while the node serves. Its members may have seen numbers up to the next step.
    pub(crate) fn resume_restored_call(&mut self, name: &Arc<str>) {
        let Some(call) = self.calls.get_mut(name) else { return };
        call.sequence = call.sequence.wrapping_add(SEQUENCE_STEP);
        self.mark_observed(Key::Call(name.clone(), Part::Itself));
        self.restore_subchannels(name);
        self.resume_call(name);
    }

    /// The stored sequence number of a new call. Stored numbers exclude the restart offset, so this is 0 minus that offset.
    pub(crate) fn first_sequence(&self) -> u16 {
        self.sequence_offset().wrapping_neg()
    }

    pub(crate) fn sequence_offset(&self) -> u16 {
        (self.restarts as u16).wrapping_mul(SEQUENCE_SKIP)
    }

    /// Notes how far the store had got when this node took it over.
    pub(crate) fn note_failover(&mut self, stored_revision: u64) {
        self.failover_revisions.insert(0, stored_revision);
        self.failover_revisions.truncate(MAX_FAILOVER_REVISIONS);
    }

    /// Goes past the sequence numbers and revisions that this many processes in a row may have used without saving them.
    fn skip_ahead(&mut self, restarts: u32) {
        self.restarts = self.restarts.saturating_add(restarts);
        self.last_revision = self.last_revision.saturating_add(u64::from(restarts) * REVISION_SKIP);
    }

    /// Every call must have its subchannel back before the first call resumes and takes a free one.
    fn restore_all_subchannels(&mut self) {
        let mapped = self.calls.iter().filter(|(_, call)| !call.mappings.is_empty());
        for name in Vec::from_iter(mapped.map(|(name, _)| name.clone())) {
            self.restore_subchannels(&name);
        }
    }

    fn restore_subchannels(&mut self, name: &str) {
        let call = &self.calls[name];
        for (bearer, mapping) in &call.mappings {
            if let Some(index) = mapping.in_use {
                self.effects
                    .send(call.home, Command::RestoreSubchannel(call.id, self.bearers[bearer].bearer.id, index));
            }
        }
    }

    fn resume_state(&self, name: &str, sequence_offset: u16) -> ResumeState {
        let call = &self.calls[name];
        let age = Duration::from_millis(self.now.unix_ms.saturating_sub(call.created_ms));
        ResumeState { sequence: call.sequence.wrapping_add(sequence_offset), age }
    }
}
