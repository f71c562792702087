//! Creating, changing and deleting pre-established sessions.

use std::sync::Arc;

use floorplane_engine::{CallRelease, Command, LegId};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join};

use super::{IfMatch, Key, Learned, Paging, Registry, SessionEntry, Write, random_ssrc, written};
use crate::ports::{BlockId, Interface, Runs};
use crate::workers::Pending;
use floorplane_model::{Body, LegSpec, Page, SessionChange, SessionSpec, SessionView};
use floorplane_model::{Code, Problem};

/// A session, once its worker has told its part.
pub(crate) type PendingSession = BoxFuture<'static, SessionView>;

impl Registry {
    pub(crate) fn read_session(&mut self, name: &str) -> Result<PendingSession, Problem> {
        let (worker, id) = (self.ports.block(self.session(name)?.1.block).worker, self.id_of_session(name)?);
        let status = self.workers.send(worker, Command::ReadLeg(id));
        self.session_view(name, status)
    }

    pub(crate) fn list_sessions(&mut self, paging: &Paging) -> Result<Page<PendingSession>, Problem> {
        paging.names(&self.sessions).try_map(|name| self.read_session(&name))
    }

    /// Also tells whether the session is new.
    pub(crate) fn write_session(
        &mut self,
        name: &str,
        write: Write,
        body: Body,
        if_match: IfMatch<'_>,
    ) -> Result<(bool, PendingSession), Problem> {
        let current = written(self.session(name), write)?.map(|(_, session)| session);
        if_match.check(current.map(|session| session.revision))?;
        let SessionChange { spec, local, .. } = SessionChange::parse(
            body,
            current.map(|session| &session.spec),
            write == Write::Patch,
            &crate::host::SystemHost,
            crate::clock::unix_millis(),
        )?;
        let old_key = current.and_then(|session| session.spec.floor_key.as_deref());
        self.check_key("floor_key", old_key, spec.floor_key.as_deref())?;
        let mut client = spec.as_leg();
        self.check_srtp_of_session(name, &client)?;
        let created = current.is_none();
        if created {
            self.reopen_wished(local.as_ref().and_then(|local| local.media));
        }
        let current = self.sessions.get(name);
        let wish = local.and_then(|local| self.ports.find(local.media?));
        let present = current.map(|session| session.block).or(wish).map(|block| self.ports.interface_of(block));
        let interface = self.ports.interface_for(&client, present)?;
        self.ports.check_destinations(&client, interface)?;
        client.network = Some(self.ports.network(interface));
        if let Some(session) = current {
            client.follow(&session.spec.as_leg(), present != Some(interface));
        }
        let spec = SessionSpec::from_leg(client);

        match current {
            None => self.create_session(name, spec, interface, wish)?,
            Some(session) if session.spec == spec => {}
            Some(_) => self.change_session(name, spec, interface)?,
        }
        let status = self.send_session(name)?;
        Ok((created, self.session_view(name, status)?))
    }

    pub(super) fn send_session(&mut self, name: &str) -> Result<Pending, Problem> {
        self.send_new_blocks();
        let (name, session) = self.session(name)?;
        let (block_id, block) = (session.block, *self.ports.block(session.block));
        match session.leg.clone() {
            Some((call, leg)) => {
                let spec = self.call(&call)?.1.leg(&leg)?.1.spec.unpack();
                self.send_leg((&call, &leg), &spec, false, None)
            }
            None => {
                let (name, id, ssrc, spec) = (name.clone(), session.id, session.ssrc, session.spec.clone());
                let mut config =
                    spec.config(name, block.index, ssrc, self.protection(spec.floor_key.as_deref(), ssrc, false));
                self.ports.confine(block_id, &mut config.transport);
                Ok(self.workers.send(block.worker, Command::PutSession(id, Box::new(config))))
            }
        }
    }

    /// As its worker knows it: during a call, by its leg's.
    pub(super) fn id_of_session(&self, name: &str) -> Result<LegId, Problem> {
        let (_, session) = self.session(name)?;
        let leg = session.leg.as_ref().and_then(|(call, leg)| self.calls.get(call)?.legs.get(leg));
        Ok(leg.map_or(session.id, |leg| leg.id))
    }

    /// Its leg goes with it. No Disconnect is sent, since the client has ended the session by SIP (§9.3.2).
    pub(crate) fn delete_session(&mut self, name: &str, if_match: IfMatch<'_>) -> Result<Option<Pending>, Problem> {
        let Some(session) = self.sessions.get(name) else { return Ok(None) };
        if_match.check(Some(session.revision))?;
        let left = session.leg.clone().and_then(|(call, leg)| self.remove_leg(&call, &leg, CallRelease::Silent));
        Ok(self.remove_session(name).into_iter().chain(left).reduce(Pending::and))
    }

    pub(super) fn remove_session(&mut self, name: &str) -> Option<Pending> {
        let leg = self.sessions.get(name)?.leg.clone();
        let left = leg.and_then(|(call, leg)| self.take_leg(&call, &leg, CallRelease::Silent));
        self.will_change(|| Key::Session(name.into()));
        let session = self.sessions.remove(name)?;
        let worker = self.ports.block(session.block).worker;
        self.ports.vacate(session.block, &session.spec.as_leg());
        self.leg_ids.give_back(session.id.0);
        self.load[worker] -= 1;
        Some(left.into_iter().fold(self.workers.send(worker, Command::RemoveLeg(session.id)), Pending::and))
    }

    /// Whether the leg can have the session that it names. Fills in its user, and returns its block.
    pub(super) fn check_session_for(&self, leg: &mut LegSpec, is_new: bool) -> Result<BlockId, Problem> {
        let name = leg.session.clone().unwrap_or_default();
        let refuse =
            |code, detail: &str| Err(Problem::of_field(code, "session", format_args!("is `{name}`, {detail}")));
        let Some(session) = self.sessions.get(&name) else { return refuse(Code::Invalid, "which does not exist") };
        if let Some((call, leg)) = session.leg.as_ref().filter(|_| is_new) {
            return refuse(Code::Conflict, &format!("which is in use by the leg `{leg}` of the call `{call}`"));
        }
        if session.spec.media.is_none() {
            return refuse(Code::Conflict, "which has no addresses yet");
        }
        if !leg.user.is_empty() && leg.user != session.spec.user {
            return Err(Problem::invalid(
                "user",
                format_args!("must be the session's, `{}`, or be left out", session.spec.user),
            ));
        }
        leg.user = session.spec.user.clone();
        Ok(session.block)
    }

    fn create_session(
        &mut self,
        name: &str,
        spec: SessionSpec,
        interface: Interface,
        wish: Option<BlockId>,
    ) -> Result<(), Problem> {
        self.check_room_for_leg()?;
        let (client, workers) = (spec.as_leg(), self.workers_by_load());
        let block = self.ports.place(&client, interface, wish, &workers, &mut Runs::default())?;
        self.will_change(|| Key::Session(name.into()));
        self.ports.claim(block, &client);
        self.load[self.ports.block(block).worker] += 1;
        let (id, revision) = (LegId(self.leg_ids.take()), self.next_revision());
        let (ssrc, learned) = (random_ssrc(), Learned::default());
        self.sessions
            .insert(name.into(), Box::new(SessionEntry { id, block, ssrc, spec, revision, learned, leg: None }));
        Ok(())
    }

    fn change_session(&mut self, name: &str, spec: SessionSpec, interface: Interface) -> Result<(), Problem> {
        self.will_change(|| Key::Session(name.into()));
        // A session that moves to other ports is adopted anew, and then its leg must be too.
        if let Some((call, leg)) = self.sessions.get(name).and_then(|session| session.leg.clone()) {
            self.will_change(|| Key::leg(&call, &leg));
        }
        let session = self.sessions.get_mut(name).expect("the session has just been found");
        let leg = session.leg.as_ref().and_then(|(call, leg)| self.calls.get_mut(call)?.legs.get_mut(leg));
        let needed = [
            ("user", spec.user == session.spec.user),
            ("media", spec.media.is_some()),
            ("codec", spec.codec == session.spec.codec),
        ];
        if let Some((field, _)) = needed.into_iter().find(|(_, kept)| leg.is_some() && !kept) {
            return Err(Problem::of_field(Code::Conflict, field, "is needed by the call that the session is in"));
        }
        let (old, new) = (session.spec.as_leg(), spec.as_leg());
        let block = self.ports.reclaim(session.block, &old, &new, interface)?;
        (session.learned, session.block) =
            (if block == session.block { session.learned.kept(&old, &new) } else { Learned::default() }, block);
        leg.into_iter().for_each(|leg| leg.block = session.block);
        self.last_revision += 1;
        (session.spec, session.revision) = (spec, self.last_revision);
        Ok(())
    }

    fn session(&self, name: &str) -> Result<(&Arc<str>, &SessionEntry), Problem> {
        let found = self.sessions.get_key_value(name).map(|(name, session)| (name, &**session));
        found.ok_or_else(|| Problem::new(Code::NotFound, format!("there is no session `{name}`")))
    }

    fn session_view(&mut self, name: &str, status: Pending) -> Result<PendingSession, Problem> {
        let (name, session) = self.session(name)?;
        let local = (self.ports.announced(session.block), session.ssrc);
        let view = SessionView::new(name.clone(), session.spec.clone(), local, session.leg.clone(), session.revision);
        let (call, leg) = session.leg.clone().unwrap_or_default();
        let bearer = self.calls.get(&*call).and_then(|call| call.legs.get(&*leg)?.spec.unpack().bearer);
        let on_bearer = self.carries(&call, bearer.as_deref());
        Ok(join(status.leg(), on_bearer)
            .map(|(status, on_bearer)| view.with_status(&status, on_bearer, floorplane_runtime::now()))
            .boxed())
    }
}
