//! Applying the record of a leg.

use std::sync::Arc;

use floorplane_engine::{CallRelease, Command, LegId, Modes, OneStream, SessionCall, WorkerId};
use floorplane_model::{CallSpec, Codec, Key, LegRecord, LegSpec, PackedLeg, Part, Problem, Role};

use super::endpoint::{Former, Learned};
use crate::entries::Endpoint;
use crate::plan::check_session_for;
use crate::ports::{BlockId, Party};
use crate::source::Source;
use crate::state::State;

/// How a new leg takes its session into the call.
#[derive(Debug)]
pub(crate) enum SessionJoin {
    /// The client is sent a Connect.
    Connect(SessionCall),
    /// The client has had its Connect from another process.
    Reconnect(SessionCall),
    /// The client has just joined by SIP, and needs no Connect.
    OwnDialog(SessionCall),
}

impl State {
    pub(crate) fn put_leg(
        &mut self,
        (call_name, name): (&Arc<str>, &Arc<str>),
        record: &LegRecord,
        source: Source,
    ) -> Result<(), Problem> {
        let (call_name, call) = self.call(call_name)?;
        let call_name = call_name.clone();
        let former = call.legs.get(name).map(|leg| Former::of(leg));
        let mut spec = record.spec.unpack();
        // A stored leg whose bearer is missing still hears by unicast.
        spec.bearer.take_if(|bearer| !self.bearers.contains_key(bearer));
        let mut join = None;
        let block = match (&spec.session, &former) {
            (None, _) => self.resolve_block(|| Key::leg(&call_name, name), &mut spec, record.local, source)?,
            (Some(_), Some(former)) => former.block,
            (Some(_), None) => {
                join = session_join(&spec, &call.spec, record.accepted, source)?;
                check_session_for(self, &call_name, &mut spec, true)?
            }
        };
        let id = LegId(record.id);
        if former.is_none() {
            self.leg_ids.claim(id.0)?;
        }

        // Nothing can be refused from here on.
        if let Some(former) = &former {
            self.count_listener(&call_name, &former.spec, -1);
        } else {
            self.count_new_leg(&call_name, block, &spec);
        }
        self.count_listener(&call_name, &spec, 1);
        let mut learned = Learned::default();
        let mut codec = spec.codec;
        let mut modes = spec.modes();
        match spec.session.as_ref().and_then(|session| self.sessions.get_mut(session)) {
            Some(session) => {
                session.legs.insert((call_name.clone(), name.clone()));
                if !spec.has_own_dialog() {
                    codec = codec.or(session.endpoint.codec);
                    modes = session.endpoint.modes;
                }
            }
            None => learned = self.claim_ports(former.as_ref(), (id, &spec, block), &record.learned, source),
        }
        let leg = Endpoint {
            id,
            spec: if source.is_request() { record.spec.clone() } else { PackedLeg::new(&spec) },
            revision: record.revision,
            block,
            has_own_ports: spec.session.is_none(),
            accepted: match (&former, &join) {
                _ if spec.has_own_dialog() => true,
                (Some(former), _) if source.is_live() => former.accepted,
                (_, Some(SessionJoin::Connect(_))) => false,
                _ => record.accepted,
            },
            codec,
            modes,
            written: self.now.instant,
        };
        // Most legs are named after their user, and then share that string.
        let name = if spec.user == *name { &spec.user } else { name };
        let call = self.calls.get_mut(&call_name).expect("the call has just been found");
        let replaced = call.legs.insert(name.clone(), Box::new(leg));
        call.codecs = call.codecs.changed(replaced.and_then(|leg| leg.codec), codec);
        call.has_had_mode_set |= modes.is_some_and(|modes| modes != Modes::ALL);
        call.written = self.now.instant;

        let partners = self.ports.change_hairpin(
            (&call_name, name),
            former.as_ref().map(|former| (&former.spec, former.block)),
            Some((&spec, block)),
            self.now.unix_ms,
        );
        let request_floor = matches!(source, Source::Request { request_floor: true, .. });
        self.send_leg((&call_name, name), &spec, request_floor, join);
        self.restore_ports(id, (&spec, block), &learned);
        for partner in partners.iter().flatten() {
            self.send_partner(partner);
        }
        Ok(())
    }

    pub(crate) fn remove_leg(&mut self, (call_name, name): (&Arc<str>, &Arc<str>), release: CallRelease) {
        let Some((id, worker)) = self.take_leg((call_name, name), release) else { return };
        let call = self.calls.get_mut(call_name).expect("a call outlasts its legs");
        call.written = self.now.instant;
        let Some(index) = call.remote_legs.iter().position(|&(other, _)| other == worker) else { return };
        self.effects.send(call.home, Command::RemoveMember(call.id, id));
        call.remote_legs[index].1 -= 1;
        if call.remote_legs[index].1 == 0 {
            call.remote_legs.swap_remove(index);
            self.effects.send(worker, Command::RemoveCall(call.id));
        }
    }

    /// Removes a leg from its call and from its own worker, but tells the call's home nothing. Returns the leg's id
    /// and worker.
    pub(crate) fn take_leg(
        &mut self,
        (call_name, name): (&Arc<str>, &Arc<str>),
        release: CallRelease,
    ) -> Option<(LegId, usize)> {
        self.calls.get(call_name)?.legs.get(name)?;
        self.note_inverse(&Key::Call(call_name.clone(), Part::Leg(name.clone())));
        let call = self.calls.get_mut(call_name)?;
        let leg = call.legs.remove(name)?;
        self.former_users.insert((leg.id, name.clone()), leg.spec.user().clone());
        call.codecs = call.codecs.changed(leg.codec, None);
        let (spec, worker) = (leg.spec.unpack(), self.ports.worker_of(leg.block));
        self.count_listener(call_name, &spec, -1);
        self.free_endpoint(&leg, &spec);
        if let [Some(partner), _] =
            self.ports.change_hairpin((call_name, name), Some((&spec, leg.block)), None, self.now.unix_ms)
        {
            self.send_partner(&partner);
        }
        let release = if spec.has_own_dialog() { CallRelease::Silent } else { release };
        match spec.session.and_then(|session| self.sessions.get_mut(&session)) {
            Some(session) => {
                session.legs.remove(call_name);
                self.effects.send(worker, Command::Disconnect { leg: leg.id, session: session.endpoint.id, release });
            }
            None => self.effects.send(worker, Command::RemoveLeg(leg.id)),
        }
        Some((leg.id, worker))
    }

    /// Sends a leg to its worker, and then to its call's home if that is another. `spec` is the leg's own.
    pub(crate) fn send_leg(
        &mut self,
        (call_name, name): (&str, &Arc<str>),
        spec: &LegSpec,
        request_floor: bool,
        join: Option<SessionJoin>,
    ) {
        let entry = &self.calls[call_name];
        let (call, home) = (entry.id, entry.home);
        let Endpoint { id: leg, block, .. } = *entry.legs[name];
        let session = self.session_of(spec);
        let ssrc = session.map_or(entry.ssrc, |session| session.ssrc);
        let client = session.map(|session| session.endpoint.spec.unpack());
        let session = session.map(|session| session.endpoint.id);
        let bearer = spec.bearer.as_ref().and_then(|name| self.bearers.get(name)).map(|entry| entry.bearer.id);

        let key = client.as_ref().unwrap_or(spec).floor_key.as_deref();
        let protection = self.protection(key, ssrc, spec.role == Role::Upstream && session.is_none());
        let (worker, index) = (self.ports.worker_of(block), self.ports.block(block).index);
        let mut config = Box::new(spec.config(name.clone(), index, client.as_ref(), bearer, protection));
        if config.participant.one_stream != OneStream::Never
            && let Some(codec) = config.participant.format.codec
        {
            config.participant.has_decoder = self.machine.check_codec(codec.encoding()).is_ok();
        }
        // On a node that cannot transcode, a mode that the client has not agreed to is better than silence.
        if config.modes != Modes::ALL && Codec::AmrWb.check_decoder(&*self.machine).is_err() {
            config.modes = Modes::ALL;
        }
        if !self.ports.join_hairpin(block, spec, &mut config.transport) {
            self.ports.confine(block, &mut config.transport);
        }
        if let Some(multiplexed) = &mut config.multiplexed {
            multiplexed.is_restored = matches!(join, Some(SessionJoin::Reconnect(_)));
        }
        let hosting = match session.zip(join) {
            Some((session, SessionJoin::Connect(info))) => {
                Command::Connect { session, call, leg, config: config.clone(), call_info: Arc::new(info) }
            }
            Some((session, SessionJoin::Reconnect(info) | SessionJoin::OwnDialog(info))) => {
                Command::Reconnect { session, call, leg, config: config.clone(), call_info: Arc::new(info) }
            }
            None if worker != home => Command::HostLeg { call, leg, config: config.clone() },
            None => return self.effects.send(home, Command::PutLeg { call, leg, config, request_floor }),
        };
        self.effects.send(worker, hosting);
        let worker = WorkerId(worker as u16);
        self.effects.send_after_previous(home, Command::PutMember { call, leg, worker, config, request_floor });
    }

    /// Sends a leg again, because the leg that it names has begun or ceased to name it too.
    fn send_partner(&mut self, (call, name): &Party) {
        if let Ok(spec) = self.leg_spec((call, name)) {
            self.send_leg((call, name), &spec, false, None);
        }
    }

    /// Counts a new leg on its block and its worker. A worker that has no leg of the call yet is first given its part of
    /// the call.
    fn count_new_leg(&mut self, call_name: &Arc<str>, block: BlockId, spec: &LegSpec) {
        let worker = self.ports.worker_of(block);
        self.load[worker] += 1;
        let call = self.calls.get_mut(call_name).expect("a leg is put only into a call that exists");
        if spec.session.is_none() {
            self.ports.extend_runs(&mut call.runs, block, spec);
        }
        if call.home == worker {
            return;
        }
        match call.remote_legs.iter_mut().find(|(other, _)| *other == worker) {
            Some((_, legs)) => *legs += 1,
            None => {
                call.remote_legs.push((worker, 1));
                self.effects.send(worker, self.remote_call_command(call_name));
            }
        }
    }

    /// Counts a leg that starts (1) or stops (-1) reporting that it listens on a bearer.
    fn count_listener(&mut self, call: &Arc<str>, leg: &LegSpec, change: isize) {
        let Some(bearer) = leg.bearer.as_ref().and_then(|name| self.bearers.get_mut(name)) else { return };
        let count = bearer.listeners.remove(call).unwrap_or(0).saturating_add_signed(change);
        if count > 0 {
            bearer.listeners.insert(call.clone(), count);
        }
    }
}

fn session_join(
    leg: &LegSpec,
    call: &CallSpec,
    accepted: bool,
    source: Source,
) -> Result<Option<SessionJoin>, Problem> {
    // Since its Connect was sent, a stored call may have changed in a way that no Connect can express.
    let info = leg.session_call(call).or_else(|_| leg.session_call(&CallSpec::default()))?;
    if leg.has_own_dialog() && source.is_request() {
        return Ok(info.map(SessionJoin::OwnDialog));
    }
    let is_connected = leg.has_own_dialog()
        || matches!(source, Source::TakeOver | Source::Standby)
        || (source == Source::Restart && accepted);
    Ok(info.map(if is_connected { SessionJoin::Reconnect } else { SessionJoin::Connect }))
}
