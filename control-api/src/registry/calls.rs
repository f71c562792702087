//! Creating, changing and deleting calls.

use std::collections::BTreeSet;
use std::sync::Arc;

use floorplane_engine::{CallId, CallRelease, Command, WorkerId};

use super::{CallEntry, IfMatch, Key, Paging, Registry, Write, random_ssrc, written};
use crate::workers::Pending;
use floorplane_model::{Body, CallSpec, CallView, Kind, LegSpec, Page};
use floorplane_model::{Code, Problem};

/// A node holds as many calls as legs, and at least this many.
const FEWEST_CALLS_ALLOWED: usize = 10_000;
/// Two users' devices, invitations that are still open, and recorders.
const MOST_LEGS_OF_TWO_PARTIES: usize = 64;

impl Registry {
    pub(crate) fn read_call(&self, name: &str, counts: bool) -> Result<CallView, Problem> {
        self.call(name).map(|(name, call)| self.call_view(name, call, counts))
    }

    pub(crate) fn list_calls(&self, paging: &Paging, counts: bool) -> Page<CallView> {
        let Page { items: page, next } = paging.of(&self.calls);
        Page { items: page.into_iter().map(|(name, call)| self.call_view(name, call, counts)).collect(), next }
    }

    fn call_view(&self, name: &Arc<str>, call: &CallEntry, counts: bool) -> CallView {
        let CallEntry { ends_with_last_leg, revision, .. } = *call;
        let leg_count = counts.then(|| call.legs.len() + usize::from(self.links.up.contains_key(name)));
        CallView { id: name.clone(), spec: call.spec.clone(), ends_with_last_leg, leg_count, revision }
    }

    /// Also tells whether the call is new.
    pub(crate) fn write_call(
        &mut self,
        name: &str,
        write: Write,
        mut body: Body,
        if_match: IfMatch<'_>,
    ) -> Result<(bool, CallView, Pending), Problem> {
        let current = written(self.call(name), write)?;
        if_match.check(current.map(|(_, call)| call.revision))?;
        let name = current.map_or_else(|| name.into(), |(name, _)| name.clone());
        // A call that is replayed must not outlast its members.
        let given = body.has("ends_with_last_leg").then(|| body.take("ends_with_last_leg")).transpose()?;
        let kept = current.is_some_and(|(_, call)| call.ends_with_last_leg);
        let ends_with_last_leg = given.map_or(kept, Option::unwrap_or_default);
        let spec = body.apply(current.filter(|_| write == Write::Patch).map(|(_, call)| &call.spec))?.checked(&name)?;
        spec.check_media(current.map(|(_, call)| &call.spec), self.workers.record(), &crate::host::SystemHost)?;
        let created = current.is_none();
        match current {
            None => {
                self.check_room_for_call()?;
                self.insert_call(name.clone(), spec, self.workers_by_load()[0], ends_with_last_leg);
            }
            Some((_, call)) if call.spec == spec && kept == ends_with_last_leg => {}
            Some((_, call)) => {
                call.check_change(&spec)?;
                call.codecs.check(call.codecs, spec.end_to_end, "end_to_end", &crate::host::SystemHost)?;
                self.check_srtp_of_members(&name, &spec, None)?;
                self.change_call(&name, spec);
                self.calls.get_mut(&name).expect("the call has just been changed").ends_with_last_leg =
                    ends_with_last_leg;
            }
        }
        let applied = self.send_call(&name);
        Ok((created, self.read_call(&name, false)?, applied))
    }

    /// `None` if there was no such call.
    pub(crate) fn delete_call(
        &mut self,
        name: &str,
        if_match: IfMatch<'_>,
        farewell: CallRelease,
    ) -> Result<Option<Pending>, Problem> {
        self.calls.get(name).iter().try_for_each(|call| if_match.check(Some(call.revision)))?;
        Ok(self.remove_call(name, farewell))
    }

    /// `farewell` is for its legs that have sessions.
    pub(super) fn remove_call(&mut self, name: &str, farewell: CallRelease) -> Option<Pending> {
        let parted = self.remove_links_of(name);
        let call = self.calls.get(name)?;
        if self.journal.is_some() {
            let legs = call.legs.keys().map(|leg| Key::leg(name, leg));
            let mappings = call.mappings.keys().map(|bearer| Key::mapping(name, bearer));
            let keys: Vec<_> = legs.chain(mappings).chain([Key::call(name)]).collect();
            keys.into_iter().for_each(|key| self.will_change(|| key));
        }
        self.unlist_from_bearers(name);
        let call = self.calls.remove(name)?;
        let mut applied =
            parted.into_iter().fold(self.workers.send(call.worker, Command::RemoveCall(call.id)), Pending::and);
        for &(worker, _) in &call.branches {
            applied = applied.and(self.workers.send(worker, Command::RemoveCall(call.id)));
        }
        for leg in call.legs.into_values() {
            applied = applied.and(self.free_leg(name, &leg, &leg.spec.unpack(), farewell));
        }
        self.call_ids.give_back(call.id.0);
        self.load[call.worker] -= 1;
        Some(applied)
    }

    pub(super) fn check_room_for_call(&self) -> Result<(), Problem> {
        let limit = self.max_legs.max(FEWEST_CALLS_ALLOWED);
        self.check_not_draining()?;
        if self.calls.len() >= limit {
            return Err(Problem::new(Code::Full, format!("the node holds {limit} calls, which is its limit")));
        }
        Ok(())
    }

    pub(crate) fn check_not_draining(&self) -> Result<(), Problem> {
        if self.node.draining {
            return Err(Problem::new(Code::Draining, "the node is draining, and takes no new calls"));
        }
        Ok(())
    }

    /// The worker learns of it by [`Self::send_call`].
    pub(super) fn insert_call(&mut self, name: Arc<str>, spec: CallSpec, worker: usize, ends_with_last_leg: bool) {
        self.will_change(|| Key::call(&name));
        let call = CallEntry {
            revision: self.next_revision(),
            ends_with_last_leg,
            sequence: self.first_sequence(),
            ..CallEntry::new(CallId(self.call_ids.take()), worker, random_ssrc(), spec)
        };
        self.load[worker] += 1;
        self.calls.insert(name, Box::new(call));
    }

    /// The worker learns of it by [`Self::send_call`].
    pub(super) fn change_call(&mut self, name: &str, spec: CallSpec) {
        self.will_change(|| Key::call(name));
        let revision = self.next_revision();
        let call = self.calls.get_mut(name).expect("the call has just been found");
        (call.spec, call.revision) = (spec, revision);
    }

    /// To its home and its branches. Its mappings follow its group and its timers.
    pub(super) fn send_call(&mut self, name: &Arc<str>) -> Pending {
        let call = self.calls.get_mut(name).expect("only a call that exists is sent");
        call.written = floorplane_runtime::now();
        let config = Box::new(call.spec.config(name.clone(), call.ssrc, &crate::host::SystemHost));
        let branches: Vec<_> =
            call.branches.iter().map(|&(worker, _)| self.workers.send(worker, call.branch_command(name))).collect();
        let applied =
            branches.into_iter().fold(self.workers.send(call.worker, Command::PutCall(call.id, config)), Pending::and);
        let bearers: Vec<_> = call.mappings.keys().cloned().collect();
        bearers.iter().fold(applied, |applied, bearer| applied.and(self.send_mapping(name, bearer)))
    }
}

impl CallEntry {
    pub(super) fn check_change(&self, spec: &CallSpec) -> Result<(), Problem> {
        check_parties(spec, self.legs.values().map(|leg| leg.spec.unpack()), "kind")?;
        self.check_change_for_servers(spec)?;
        if spec.is_private() && !self.mappings.is_empty() {
            return Err(Problem::of_field(
                Code::Conflict,
                "kind",
                "cannot be that of a call on a bearer: unmap it first",
            ));
        }
        Ok(())
    }

    pub(super) fn branch_command(&self, name: &Arc<str>) -> Command {
        let config = Box::new(self.spec.config(name.clone(), self.ssrc, &crate::host::SystemHost));
        Command::PutRemoteCall { call: self.id, home: WorkerId(self.worker as u16), config }
    }
}

/// A relay has two legs. A private or ambient call has two users, who may each have several devices;
/// those who are only invited, and recorders, do not count.
pub(super) fn check_parties(call: &CallSpec, legs: impl Iterator<Item = LegSpec>, field: &str) -> Result<(), Problem> {
    let most_legs = match call.kind {
        Kind::Group | Kind::Broadcast => return Ok(()),
        Kind::Relay => 2,
        Kind::Private | Kind::Ambient => MOST_LEGS_OF_TWO_PARTIES,
    };
    let legs: Vec<_> = legs.take(most_legs + 1).collect();
    let takes_part =
        |leg: &LegSpec| leg.has_floor_port() || (leg.media.is_some() && !call.arbitrates() && !leg.receive_only);
    let users: BTreeSet<_> = legs.iter().filter(|leg| takes_part(leg)).map(|leg| &leg.user).collect();
    if legs.len() > most_legs {
        Err(Problem::new(Code::Conflict, format!("a call of this kind has at most {most_legs} legs")))
    } else if users.len() > 2 {
        Err(Problem::of_field(Code::Conflict, field, "would put a third user in a call that is between two"))
    } else {
        Ok(())
    }
}
