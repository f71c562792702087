//! Creating, changing and deleting legs.

use std::iter;
use std::sync::Arc;

use floorplane_engine::{CallRelease, Command, LegId, SessionCall, Signalling, WorkerId};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, OptionFuture, join, ready};

use super::calls::check_parties;
use super::{CallEntry, IfMatch, Key, Learned, LegEntry, Paging, Registry, Write, written};
use crate::ports::{BlockId, Interface};
use crate::workers::Pending;
use floorplane_model::sdp::Draft;
use floorplane_model::{
    Body, CallSpec, Codec, LegChange, LegSpec, LegView, Negotiation, PackedLeg, Page, Remote, Role, Source,
};
use floorplane_model::{Code, Problem};

/// A leg, once its worker has told its part.
pub(crate) type PendingLeg = BoxFuture<'static, LegView>;

/// For a new leg that has a session: what its client is told of the call, or has been by another process.
#[derive(Debug)]
pub(super) enum Greeting {
    Connect(SessionCall),
    Reconnect(SessionCall),
}

/// Whose ports a leg has.
#[derive(Clone, Copy, Debug)]
enum Attachment {
    /// Its own, on this address of the node, and if possible in this block.
    Own(Interface, Option<BlockId>),
    Session(BlockId),
}

impl Registry {
    pub(crate) fn read_leg(&mut self, call: &str, name: &str) -> Result<PendingLeg, Problem> {
        if let Some(link) = self.links.named((call, name)) {
            return Ok(ready(super::links::view_of(link)).boxed());
        }
        let (_, leg) = self.call(call)?.1.leg(name)?;
        let spec = leg.spec.unpack();
        let status = self.workers.send(self.ports.block(leg.block).worker, Command::ReadLeg(leg.id));
        self.leg_view((call, name), spec, status)
    }

    pub(crate) fn list_legs(&mut self, call: &str, paging: &Paging) -> Result<Page<PendingLeg>, Problem> {
        let mut page = paging.names(&self.call(call)?.1.legs);
        self.links.up.get(call).into_iter().for_each(|link| paging.add(&mut page, &link.name, link));
        page.try_map(|name| self.read_leg(call, &name))
    }

    /// Also tells whether the leg is new. With `create_call`, a call that is missing is made for it.
    pub(crate) fn write_leg(
        &mut self,
        (call_name, name): (&str, &str),
        write: Write,
        body: Body,
        if_match: IfMatch<'_>,
        create_call: bool,
    ) -> Result<(bool, PendingLeg), Problem> {
        if body.sets("link") || self.links.named((call_name, name)).is_some() {
            return self.write_link((call_name, name), write, body, if_match);
        }
        let call = written(self.call(call_name), if create_call { write } else { Write::Patch })?.map(|(_, call)| call);
        let current = call.map(|call| written(call.leg(name), write)).transpose()?.flatten().map(|(_, leg)| leg);
        if_match.check(current.map(|leg| leg.revision))?;
        let old = current.map(|leg| leg.spec.unpack());
        let patched = old.as_ref().filter(|_| write == Write::Patch);
        let mut change = LegChange::parse(body, patched)?;
        let remote = change.spec.remote_after(change.sdp.take(), patched)?;
        let is_replay = change.local_sdp.is_some();
        let protected = remote.as_ref().is_some_and(|remote| remote.description.is_protected());
        let new_call =
            call.is_none().then(|| CallSpec::group_call(protected).checked(&call_name.into())).transpose()?;
        let call_spec = call.map(|call| &call.spec).or(new_call.as_ref()).expect("the call exists or is to be made");
        let created = old.is_none();
        // A repeated PUT must change nothing, so its request is not made again.
        let offered =
            || created && !is_replay && !change.spec.invite && remote.as_ref().is_some_and(Remote::asks_for_floor);
        let requested = change.request_floor.unwrap_or_else(|| offered() && change.spec.may_request(call_spec));
        change.request_floor = Some(requested && (created || write == Write::Patch));
        self.negotiate((call_name, call_spec), &mut change, remote, old.as_ref(), None)?;
        Ok((created, self.put_leg((call_name, name), change, old, new_call)?))
    }

    pub(super) fn leg_spec(&self, (call, name): (&str, &str)) -> Option<LegSpec> {
        Some(self.calls.get(call)?.legs.get(name)?.spec.unpack())
    }

    /// Applies the client's SDP to a change, for a call that is or will be as `call` says.
    pub(super) fn negotiate(
        &self,
        (call_name, call): (&str, &CallSpec),
        change: &mut LegChange,
        remote: Option<Remote>,
        old: Option<&LegSpec>,
        source: Option<Source>,
    ) -> Result<(), Problem> {
        let codecs = self.calls.get(call_name).map(|call| call.codecs).unwrap_or_default();
        let codecs = codecs.changed(old.and_then(|old| self.codec_of(old)), None);
        let requests_floor = change.request_floor == Some(true);
        let told = change.local_sdp.as_deref().filter(|_| old.is_none()).and_then(Draft::restored);
        let setting = Negotiation {
            host: &crate::host::SystemHost,
            call: Some(call),
            codecs,
            old,
            restored: told.as_ref(),
            source,
            requests_floor,
        };
        change.spec.negotiate(remote, setting)
    }

    /// Creates a leg, or changes the one that is `old`. In the same step its call is made as `call_spec` says, or
    /// changed to that.
    pub(super) fn put_leg(
        &mut self,
        (call_name, name): (&str, &str),
        mut change: LegChange,
        old: Option<LegSpec>,
        call_spec: Option<CallSpec>,
    ) -> Result<PendingLeg, Problem> {
        let old_key = old.as_ref().and_then(|old| old.floor_key.as_deref());
        change.spec.floor_key =
            std::mem::take(&mut change.floor_key).apply("floor_key", old_key, crate::clock::unix_millis())?;
        self.check_key("floor_key", old_key, change.spec.floor_key.as_deref())?;
        change.spec = change.spec.checked()?;
        if old.is_none() {
            self.reopen_wished(change.local.as_ref().and_then(|local| local.media));
        }
        let call = self.calls.get(call_name);
        let block = old.as_ref().and_then(|_| Some(call?.legs.get(name)?.block));
        let attachment = self.attachment(&mut change, old.as_ref().zip(block))?;
        self.bearer_id(&change.spec)?;
        let mut new_call = call_spec.filter(|spec| call.is_none_or(|call| call.spec != *spec));
        call.zip(new_call.as_ref()).into_iter().try_for_each(|(call, spec)| call.check_change(spec))?;
        let records = self.workers.record();
        new_call
            .iter()
            .try_for_each(|spec| spec.check_media(call.map(|call| &call.spec), records, &crate::host::SystemHost))?;
        let call_spec = new_call.as_ref().or(call.map(|call| &call.spec)).expect("the call exists or is to be made");
        self.check_role((call_name, name), &change.spec, call_spec)?;
        self.check_srtp_of_leg((call_name, name), &change.spec, call_spec, old.is_none())?;
        let others = call.iter().flat_map(|call| &call.legs).filter(|(other, _)| ***other != *name);
        let parties = others.map(|(_, leg)| leg.spec.unpack()).chain(iter::once_with(|| change.spec.clone()));
        check_parties(call_spec, parties, "user")?;
        let before = call.map(|call| call.codecs).unwrap_or_default();
        let codecs = before.changed(old.as_ref().and_then(|old| self.codec_of(old)), self.codec_of(&change.spec));
        codecs.check(before, call_spec.end_to_end, "codec", &crate::host::SystemHost)?;
        let (created, unnamed_call) = (old.is_none(), CallSpec::default());
        // Connect goes only to a new leg, so what has become of the call since is no reason to refuse a change.
        let told = change.spec.session_call(if created { call_spec } else { &unnamed_call })?.filter(|_| created);

        let changed_call = new_call.take_if(|_| call.is_some());
        if created {
            self.create_leg((call_name, name), &change.spec, attachment, new_call)?;
        } else {
            self.change_leg((call_name, name), &change.spec, attachment)?;
        }
        self.calls.get_mut(call_name).into_iter().for_each(|call| call.codecs = codecs);
        // Ahead of the leg, whose request has the call's new urgency.
        let call_applied = changed_call.map(|spec| {
            self.change_call(call_name, spec);
            self.send_call(&self.call(call_name).expect("the call has just been changed").0.clone())
        });
        let (request_floor, greeting) = (change.request_floor == Some(true), told.map(Greeting::Connect));
        let status = self.send_leg((call_name, name), &change.spec, request_floor, greeting)?;
        self.leg_view((call_name, name), change.spec, call_applied.into_iter().fold(status, Pending::and))
    }

    /// [`Self::put_leg`] for a client that has been told its port, and sends to it even if its SDP is refused.
    pub(super) fn put_signalled_leg(
        &mut self,
        names: (&str, &str),
        change: LegChange,
        old: Option<LegSpec>,
        call_spec: CallSpec,
    ) -> Result<PendingLeg, Problem> {
        let ip = change.spec.nat_ip.or(change.spec.media.map(|media| media.ip())).map(|ip| ip.to_canonical());
        let outcome = self.put_leg(names, change, old, Some(call_spec));
        if let Some(ip) = ip.filter(|_| outcome.as_ref().is_err_and(|problem| problem.code == Code::Conflict)) {
            self.note_signalling(names, Signalling::Refused(ip));
        }
        outcome
    }

    /// While another client may be sending to the leg's block, its worker is slower to learn a NAT's port there.
    pub(super) fn note_signalling(&mut self, (call, name): (&str, &str), signalling: Signalling) {
        if let Some(leg) = self.calls.get(call).and_then(|call| call.legs.get(name)) {
            self.workers.send(self.ports.block(leg.block).worker, Command::NoteSignalling(leg.id, signalling));
        }
    }

    /// `None` if there was no such leg.
    pub(crate) fn delete_leg(
        &mut self,
        call: &str,
        name: &str,
        if_match: IfMatch<'_>,
        farewell: CallRelease,
    ) -> Result<Option<Pending>, Problem> {
        if let Some(link) = self.links.named((call, name)) {
            return if_match.check(Some(link.revision)).map(|()| self.remove_link(call));
        }
        let leg = self.calls.get(call).and_then(|call| call.legs.get(name));
        leg.iter().try_for_each(|leg| if_match.check(Some(leg.revision)))?;
        Ok(self.remove_leg(call, name, farewell))
    }

    pub(super) fn remove_leg(&mut self, call_name: &str, name: &str, farewell: CallRelease) -> Option<Pending> {
        let applied = self.take_leg(call_name, name, farewell)?;
        let ends = self.calls.get(call_name).is_some_and(|call| call.ends_with_last_leg && call.legs.is_empty());
        Some(ends.then(|| self.remove_call(call_name, farewell)).flatten().into_iter().fold(applied, Pending::and))
    }

    /// Its call stays, even one that ends with its last leg.
    pub(super) fn take_leg(&mut self, call_name: &str, name: &str, farewell: CallRelease) -> Option<Pending> {
        self.calls.get(call_name)?.legs.get(name)?;
        self.will_change(|| Key::leg(call_name, name));
        let leg = self.calls.get_mut(call_name)?.legs.remove(name)?;
        let spec = leg.spec.unpack();
        let codec = self.codec_of(&spec);
        let call = self.calls.get_mut(call_name)?;
        (call.written, call.codecs) = (floorplane_runtime::now(), call.codecs.changed(codec, None));
        let (id, home) = (call.id, call.worker);
        let worker = self.ports.block(leg.block).worker;
        let applied = self.free_leg(call_name, &leg, &spec, farewell);
        let rest = [
            (worker != home).then(|| self.workers.send(home, Command::RemoveMember(id, leg.id))),
            self.shrink_branch(call_name, worker),
        ];
        Some(rest.into_iter().flatten().fold(applied, Pending::and))
    }

    /// The part on the leg's own worker, for a leg that has been taken out of its call.
    pub(super) fn free_leg(&mut self, call: &str, leg: &LegEntry, spec: &LegSpec, farewell: CallRelease) -> Pending {
        self.count_report(call, spec, -1);
        let worker = self.ports.block(leg.block).worker;
        self.leg_ids.give_back(leg.id.0);
        self.load[worker] -= 1;
        let Some(session) = spec.session.as_ref().and_then(|name| self.sessions.get_mut(name)) else {
            self.ports.vacate(leg.block, spec);
            return self.workers.send(worker, Command::RemoveLeg(leg.id));
        };
        session.leg = None;
        self.workers.send(worker, Command::Disconnect { leg: leg.id, session: session.id, release: farewell })
    }

    pub(super) fn check_room_for_leg(&self) -> Result<(), Problem> {
        if self.leg_ids.in_use() < self.max_legs {
            return Ok(());
        }
        Err(Problem::new(
            Code::Full,
            format!("the node holds {} legs and sessions, which is its --max-legs", self.max_legs),
        ))
    }

    /// Also when nothing has changed, since a write puts off the leg's expiry. `spec` is the leg's own.
    pub(super) fn send_leg(
        &mut self,
        (call_name, name): (&str, &str),
        spec: &LegSpec,
        request_floor: bool,
        greeting: Option<Greeting>,
    ) -> Result<Pending, Problem> {
        if let Some(call) = self.calls.get_mut(call_name)
            && let Some(leg) = call.legs.get_mut(name)
        {
            call.written = floorplane_runtime::now();
            leg.written = call.written;
        }
        self.send_new_blocks();
        let (_, entry) = self.call(call_name)?;
        let (name, leg) = entry.leg(name)?;
        let session = spec.session.as_ref().and_then(|name| self.sessions.get(name));
        let (client, block) = (session.map(|session| session.spec.as_leg()), *self.ports.block(leg.block));
        let (ssrc, session) = (session.map_or(entry.ssrc, |session| session.ssrc), session.map(|session| session.id));
        let block_id = leg.block;
        let (call, home, leg, name) = (entry.id, entry.worker, leg.id, name.clone());
        let key = client.as_ref().unwrap_or(spec).floor_key.as_deref();
        let protection = self.protection(key, ssrc, spec.role == Role::Upstream && session.is_none());
        let mut config = Box::new(spec.config(name, block.index, client.as_ref(), self.bearer_id(spec)?, protection));
        self.ports.confine(block_id, &mut config.transport);
        let hosted = match session.zip(greeting) {
            Some((session, Greeting::Connect(told))) => {
                Command::Connect { session, call, leg, config: config.clone(), call_info: Arc::new(told) }
            }
            Some((session, Greeting::Reconnect(told))) => {
                Command::Reconnect { session, call, leg, config: config.clone(), call_info: Arc::new(told) }
            }
            None if block.worker != home => Command::HostLeg { call, leg, config: config.clone() },
            None => return Ok(self.workers.send(home, Command::PutLeg { call, leg, config, request_floor })),
        };
        let hosted = self.workers.send(block.worker, hosted);
        let worker = WorkerId(block.worker as u16);
        Ok(self.workers.send_after(hosted, home, Command::PutMember { call, leg, worker, config, request_floor }))
    }

    /// A session's codec does not change while it is in a call.
    pub(super) fn codec_of(&self, leg: &LegSpec) -> Option<Codec> {
        leg.codec.or_else(|| self.sessions.get(leg.session.as_ref()?)?.spec.codec)
    }

    /// Checks the leg's transport, and fills in what follows from it.
    fn attachment(&self, change: &mut LegChange, current: Option<(&LegSpec, BlockId)>) -> Result<Attachment, Problem> {
        if current.is_some_and(|(old, _)| old.session != change.spec.session) {
            return Err(Problem::of_field(
                Code::Conflict,
                "session",
                "cannot be changed: delete the leg and create it anew",
            ));
        }
        if change.spec.session.is_some() {
            return self.check_session_for(&mut change.spec, current.is_none()).map(Attachment::Session);
        }
        let wish = change.local.as_ref().and_then(|local| self.ports.find(local.media?));
        let present = current.map(|(_, block)| block).or(wish).map(|block| self.ports.interface_of(block));
        let wanted = || self.ports.interface_of_family(&change.spec, change.ipv4?);
        let interface = self.ports.interface_for(&change.spec, present.or_else(wanted))?;
        self.ports.check_destinations(&change.spec, interface)?;
        if let Some((old, _)) = current {
            change.spec.follow(old, present != Some(interface));
        }
        change.spec.network = Some(self.ports.network(interface));
        Ok(Attachment::Own(interface, wish))
    }

    /// `new_call` is the call to make for it, if there is none.
    fn create_leg(
        &mut self,
        (call_name, name): (&str, &str),
        spec: &LegSpec,
        attachment: Attachment,
        new_call: Option<CallSpec>,
    ) -> Result<(), Problem> {
        self.check_room_for_leg()?;
        let (call_name, workers) = match self.call(call_name) {
            Ok((name, call)) => (name.clone(), self.workers_for_leg(call)),
            Err(_) => self.check_room_for_call().map(|()| (call_name.into(), self.workers_by_load()))?,
        };
        let mut runs = self.calls.get(&call_name).map(|call| call.runs.clone()).unwrap_or_default();
        let (block, own) = match attachment {
            Attachment::Own(interface, wish) => (self.ports.place(spec, interface, wish, &workers, &mut runs)?, true),
            Attachment::Session(block) => (block, false),
        };
        let worker = self.ports.block(block).worker;
        // A call's home follows its first leg's own ports, so that a call which is replayed stays on one worker.
        if let Some(call) = new_call {
            self.insert_call(call_name.clone(), call, if own { worker } else { workers[0] }, true);
            self.send_call(&call_name);
        } else if own {
            self.move_call(&call_name, worker);
        }
        self.will_change(|| Key::leg(&call_name, name));
        let (id, revision) = (LegId(self.leg_ids.take()), self.next_revision());
        self.insert_leg((&call_name, name), id, block, spec, revision).runs = runs;
        Ok(())
    }

    /// Returns its call. The worker learns of it by [`Self::send_leg`].
    pub(super) fn insert_leg(
        &mut self,
        (call_name, name): (&Arc<str>, &str),
        id: LegId,
        block: BlockId,
        spec: &LegSpec,
        revision: u64,
    ) -> &mut CallEntry {
        let name = if *spec.user == *name { spec.user.clone() } else { name.into() };
        match spec.session.as_ref().and_then(|session| self.sessions.get_mut(session)) {
            Some(session) => session.leg = Some((call_name.clone(), name.clone())),
            None => self.ports.claim(block, spec),
        }
        let worker = self.ports.block(block).worker;
        self.grow_branch(call_name, worker);
        self.load[worker] += 1;
        self.count_report(call_name, spec, 1);
        let leg = LegEntry {
            id,
            block,
            spec: PackedLeg::new(spec),
            revision,
            written: floorplane_runtime::now(),
            learned: Learned::default(),
            has_own_ports: spec.session.is_none(),
            accepted: false,
        };
        let call = self.calls.get_mut(call_name).expect("a leg is put in a call that exists");
        call.legs.insert(name, Box::new(leg));
        call
    }

    fn change_leg(
        &mut self,
        (call, name): (&str, &str),
        spec: &LegSpec,
        attachment: Attachment,
    ) -> Result<(), Problem> {
        let Some(old) = self.leg_spec((call, name)).filter(|old| old != spec) else { return Ok(()) };
        self.will_change(|| Key::leg(call, name));
        let leg =
            self.calls.get_mut(call).and_then(|call| call.legs.get_mut(name)).expect("the leg has just been found");
        if let Attachment::Own(interface, _) = attachment {
            let block = self.ports.reclaim(leg.block, &old, spec, interface)?;
            (leg.learned, leg.block) =
                (if block == leg.block { leg.learned.kept(&old, spec) } else { Learned::default() }, block);
            self.ports.note_learned(block, spec, leg.learned.port(floorplane_engine::Channel::Media));
        }
        self.last_revision += 1;
        (leg.spec, leg.revision) = (PackedLeg::new(spec), self.last_revision);
        self.count_report(call, &old, -1);
        self.count_report(call, spec, 1);
        Ok(())
    }

    fn leg_view(
        &mut self,
        (call_name, name): (&str, &str),
        spec: LegSpec,
        status: Pending,
    ) -> Result<PendingLeg, Problem> {
        let (_, call) = self.call(call_name)?;
        let (name, leg) = call.leg(name)?;
        let session = spec.session.as_ref().and_then(|name| self.sessions.get(name));
        let ssrc = session.map_or(call.ssrc, |session| session.ssrc);
        let (uses_sdp, may_grant) =
            (spec.sdp.is_some(), spec.sdp.as_ref().is_some_and(|exchange| exchange.may_grant()));
        let bearer = spec.bearer.clone();
        let view = LegView::new(name.clone(), spec, self.ports.announced(leg.block), ssrc, leg.revision);
        let made_up = leg.id.generated_ssrc(call.ssrc);
        let (home, read_floor) = (call.worker, Command::Floor(call.id, None));
        let on_bearer = self.carries(call_name, bearer.as_deref());
        let view = join(status.leg(), on_bearer)
            .map(|(status, on_bearer)| view.with_status(&status, on_bearer, floorplane_runtime::now()));
        if !uses_sdp {
            return Ok(view.boxed());
        }
        let floor = OptionFuture::from(may_grant.then(|| self.workers.send(home, read_floor).floor()));
        Ok(join(view, floor)
            .map(move |(view, floor)| view.with_sdp(made_up, &floor.unwrap_or_default().talkers))
            .boxed())
    }
}
