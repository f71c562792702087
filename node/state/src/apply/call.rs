//! Applying the record of a call.

use std::collections::BTreeMap;
use std::sync::Arc;

use floorplane_engine::{CallConfig, CallId, CallRelease, Command, SmallMap, Ssrc, WorkerId};
use floorplane_model::{CallRecord, Change, Codecs, Dialog, Key, Part, Problem, Record};
use thin_vec::ThinVec;

use crate::entries::CallEntry;
use crate::ports::Runs;
use crate::source::Source;
use crate::state::State;

/// The home of a stored call is chosen by at most this many of its legs.
pub const LEGS_FOR_A_HOME: usize = 64;

impl State {
    /// `later` holds the changes that follow this one, which begin with the call's legs.
    pub(crate) fn put_call(
        &mut self,
        name: &Arc<str>,
        record: &CallRecord,
        later: &[Change],
        source: Source,
    ) -> Result<(), Problem> {
        let mut is_changed = false;
        self.forget_due_dialog(name);
        if let Some(call) = self.calls.get_mut(name) {
            is_changed = call.spec != record.spec;
            call.spec.clone_from(&record.spec);
            call.revision = record.revision;
            call.ends_with_last_leg = record.ends_with_last_leg;
            call.dialog.clone_from(&record.dialog);
            if !source.is_live() {
                call.sequence = record.sequence;
            }
        } else {
            self.insert_call(name, record, later, source)?;
        }
        if let Some(due_ms) = record.dialog.as_deref().and_then(Dialog::due_ms) {
            self.due_dialogs.insert((due_ms, name.clone()));
        }
        // A request that changes nothing is sent too, because a write postpones the call's expiry on its worker.
        if is_changed || source.is_request() {
            self.send_call(name);
        }
        if source == Source::Standby {
            self.resume_call_on_demand(name);
        }
        Ok(())
    }

    pub(crate) fn remove_call(&mut self, name: &Arc<str>, release: CallRelease) {
        let Some(call) = self.calls.get(name) else { return };
        let (id, home) = (call.id, call.home);
        let legs: Vec<_> = call.legs.keys().cloned().collect();
        let bearers: Vec<_> = call.mappings.keys().cloned().collect();
        let mut workers = vec![home];
        workers.extend(call.remote_legs.iter().map(|&(worker, _)| worker));
        self.note_inverse(&Key::Call(name.clone(), Part::Itself));

        // The calls below this one go on by themselves.
        for lower in Vec::from_iter(self.links.below(name).chain([name]).cloned()) {
            self.remove_link(&lower);
        }
        // The workers end the call before its legs leave, so that no member is told of each departure.
        for worker in workers {
            self.effects.send(worker, Command::RemoveCall(id));
        }
        for bearer in bearers {
            self.take_mapping(name, &bearer);
        }
        for leg in legs {
            self.take_leg((name, &leg), release);
        }
        self.forget_due_dialog(name);
        self.calls.remove(name);
        self.call_ids.give_back(id.0);
        self.load[home] -= 1;
    }

    fn forget_due_dialog(&mut self, name: &Arc<str>) {
        if let Some(due_ms) = self.dialog(name).and_then(Dialog::due_ms) {
            self.due_dialogs.remove(&(due_ms, name.clone()));
        }
    }

    /// The command that gives a worker other than the home its part of a call.
    pub(crate) fn remote_call_command(&self, name: &Arc<str>) -> Command {
        let call = &self.calls[name];
        Command::PutRemoteCall { call: call.id, home: WorkerId(call.home as u16), config: self.call_config(name) }
    }

    /// A call that does not come from a request is *restoring*: it sends its members nothing until it is resumed.
    fn insert_call(
        &mut self,
        name: &Arc<str>,
        record: &CallRecord,
        later: &[Change],
        source: Source,
    ) -> Result<(), Problem> {
        self.call_ids.claim(record.id)?;
        let (id, home) = (CallId(record.id), record.home.unwrap_or_else(|| self.home_for(name, later)));
        let call = CallEntry {
            id,
            ssrc: Ssrc(record.ssrc),
            spec: record.spec.clone(),
            revision: record.revision,
            ends_with_last_leg: record.ends_with_last_leg,
            dialog: record.dialog.clone(),
            created_ms: record.created_ms,
            sequence: record.sequence,
            home,
            remote_legs: ThinVec::new(),
            runs: Runs::default(),
            codecs: Codecs::default(),
            has_had_mode_set: false,
            links: 0,
            written: self.now.instant,
            legs: SmallMap::default(),
            mappings: BTreeMap::new(),
        };
        self.calls.insert(name.clone(), Box::new(call));
        self.load[home] += 1;
        if !source.is_request() {
            self.effects.send(home, Command::RestoreCall(id, self.call_config(name)));
        }
        Ok(())
    }

    /// The worker that has most of a stored call's legs. Their ports decide which worker each leg is on.
    fn home_for(&self, name: &Arc<str>, later: &[Change]) -> usize {
        let mut legs = vec![0; self.load.len()];
        for (key, record) in later.iter().take(LEGS_FOR_A_HOME) {
            let (Key::Call(call, _), Some(Record::Leg(leg))) = (key, record) else { break };
            if call != name {
                break;
            }
            let block = match leg.local {
                Some(local) => self.ports.find(local),
                None => self.session_of(&leg.spec.unpack()).map(|session| session.endpoint.block),
            };
            if let Some(block) = block {
                legs[self.ports.worker_of(block)] += 1;
            }
        }
        self.workers_by_load().into_iter().rev().max_by_key(|&worker| legs[worker]).expect("there is a worker")
    }

    /// Sends the call to every worker that has it. Its mappings are sent too, because they hold its group and timers.
    fn send_call(&mut self, name: &Arc<str>) {
        self.calls.get_mut(name).expect("only a call that exists is sent").written = self.now.instant;
        let call = &self.calls[name];
        for &(worker, _) in &call.remote_legs {
            self.effects.send(worker, self.remote_call_command(name));
        }
        self.effects.send(call.home, Command::PutCall(call.id, self.call_config(name)));
        for bearer in Vec::from_iter(call.mappings.keys().cloned()) {
            self.send_mapping(name, &bearer);
        }
    }

    fn call_config(&self, name: &Arc<str>) -> Box<CallConfig> {
        let call = &self.calls[name];
        Box::new(call.spec.config(name.clone(), call.ssrc, &*self.machine))
    }
}
