//! Applying the record of a pre-established session.

use std::sync::Arc;

use floorplane_engine::{CallRelease, Command, LegId, Modes, Ssrc};
use floorplane_model::{Key, LegSpec, PackedLeg, Problem, SessionRecord};

use super::endpoint::Former;
use crate::entries::{Endpoint, SessionEntry, SessionLegs};
use crate::ports::BlockId;
use crate::source::Source;
use crate::state::State;

impl State {
    pub(crate) fn put_session(
        &mut self,
        name: &Arc<str>,
        record: &SessionRecord,
        source: Source,
    ) -> Result<(), Problem> {
        let mut client = record.spec.as_leg();
        let block = self.resolve_block(|| Key::Session(name.clone()), &mut client, Some(record.local), source)?;
        let worker = self.ports.worker_of(block);
        let old = self.sessions.remove(name);
        if old.is_none() {
            self.leg_ids.claim(record.id)?;
            self.load[worker] += 1;
        }

        let former = old.as_ref().map(|old| Former::of(&old.endpoint));
        let id = LegId(record.id);
        let learned = self.claim_ports(former.as_ref(), (id, &client, block), &record.learned, source);
        let ssrc = Ssrc(record.ssrc);
        let endpoint = Endpoint {
            id,
            spec: PackedLeg::new(&client),
            revision: record.revision,
            block,
            has_own_ports: true,
            accepted: false,
            codec: client.codec,
            modes: client.modes(),
            written: self.now.instant,
        };
        let is_multiplexed = client.multiplex.is_some();
        let legs = old.map(|old| old.legs).filter(|legs| legs.is_multiplexed() == is_multiplexed);
        let legs = legs.unwrap_or_else(|| SessionLegs::none(is_multiplexed));
        let in_calls = legs.all().to_vec();
        self.sessions.insert(name.clone(), Box::new(SessionEntry { endpoint, ssrc, legs }));

        if let [leg] = &in_calls[..]
            && !is_multiplexed
        {
            // During a call, the worker knows such a session only as that call's leg.
            let id = self.follow_session(leg, (&client, block));
            self.restore_ports(id, (&client, block), &learned);
            return Ok(());
        }
        let protection = self.protection(client.floor_key.as_deref(), ssrc, false);
        let mut config = client.session_config(name.clone(), self.ports.block(block).index, ssrc, protection);
        self.ports.confine(block, &mut config.transport);
        self.effects.send(worker, Command::PutSession(id, Box::new(config)));
        for leg in &in_calls {
            self.follow_session(leg, (&client, block));
        }
        self.restore_ports(id, (&client, block), &learned);
        Ok(())
    }

    /// Sends a leg again, because its session has changed. Returns the leg's id.
    fn follow_session(
        &mut self,
        (call_name, name): &(Arc<str>, Arc<str>),
        (client, block): (&LegSpec, BlockId),
    ) -> LegId {
        let call = self.calls.get_mut(call_name).expect("a session's call exists");
        let leg = call.legs.get_mut(name).expect("a session's leg exists");
        call.written = self.now.instant;
        leg.written = self.now.instant;
        leg.block = block;
        let (id, spec) = (leg.id, leg.spec.unpack());
        if !spec.has_own_dialog() {
            leg.modes = client.modes();
        }
        call.has_had_mode_set |= leg.modes.is_some_and(|modes| modes != Modes::ALL);
        self.send_leg((call_name, name), &spec, false, None);
        id
    }

    pub(crate) fn remove_session(&mut self, name: &Arc<str>, release: CallRelease) {
        let Some(session) = self.sessions.get(name) else { return };
        for (call, leg) in session.legs.all().to_vec() {
            self.remove_leg((&call, &leg), release);
        }
        self.note_inverse(&Key::Session(name.clone()));
        let endpoint = self.sessions.remove(name).expect("the session has just been found").endpoint;
        self.free_endpoint(&endpoint, &endpoint.spec.unpack());
        self.effects.send(self.ports.worker_of(endpoint.block), Command::RemoveLeg(endpoint.id));
    }
}
