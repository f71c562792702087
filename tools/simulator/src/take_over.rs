//! A new process takes over from the old one. The oracle is not told, so whatever is lost on the way breaks a rule.

use std::sync::Arc;

use floorplane_engine::{Bearer, CallId, WorkerId};

use crate::model::Member;
use crate::node::{Node, told};
use crate::sessions::session_config;
use crate::world::World;
use crate::{Verdict, Violation, require};

impl World<'_> {
    pub(crate) fn take_over(&mut self) -> Verdict {
        self.send_waiting()?;
        require!(self.node.is_at_rest(), "the workers do not drain");
        let exports: Vec<_> = self.node.engines.iter().map(|engine| engine.export()).collect();
        let before = self.readings();

        self.node = Node::new(&mut self.dice);
        self.move_to_new_workers(exports.len());
        self.renew_bearers();
        let (workers, homes) = (self.node.engines.len(), self.model.homes.clone());
        self.trace(format_args!("a process of {workers} workers takes over, with the calls on {homes:?}"));
        self.restore();
        self.require_silence("restoring")?;
        for engine in &mut self.node.engines {
            engine.import(&exports).map_err(|error| Violation(format!("the live state is refused: {error}")))?;
        }
        self.oracle.totals.take_overs += 1;
        for (before, after) in before.iter().zip(self.readings()) {
            require!(*before == after, "a take-over turns {before} into {after}");
        }
        self.require_silence("importing")
    }

    /// All that the controller can read. Clients recover from some losses, such as a queue's, within the rules.
    fn readings(&self) -> Vec<String> {
        let (model, engines) = (&self.model, &self.node.engines);
        let floors = (0..model.calls.len()).map(|call| format!("c{call}'s {:?}", self.node.floor(call, model)));
        let members = model.members.iter().filter(|member| !member.left).map(|member| (member.worker, member.id));
        let legs = members.chain(model.sessions.iter().map(|session| (session.worker, session.id)));
        let mappings = model.mappings.iter().map(|&(call, ref mapping)| {
            let status = engines[model.homes[call]].mapping(CallId(call as u32), mapping.bearer.id);
            format!("c{call}'s {status:?} on {}", mapping.bearer.name)
        });
        floors
            .chain(legs.map(|(worker, id)| format!("{id:?}'s {:?}", engines[worker].leg(id))))
            .chain(mappings)
            .collect()
    }

    /// The ports of one old worker stay together, and a call may have any home.
    fn move_to_new_workers(&mut self, old_workers: usize) {
        let heirs: Vec<_> = (0..old_workers).map(|_| self.random_worker()).collect();
        let members = self.model.members.iter_mut().map(|member| &mut member.worker);
        let sessions = self.model.sessions.iter_mut().map(|session| &mut session.worker);
        let packets = self.network.in_flight().map(|packet| &mut packet.worker);
        members.chain(sessions).chain(packets).for_each(|worker| *worker = heirs[*worker]);
        self.model.homes = (0..self.model.calls.len()).map(|_| self.random_worker()).collect();
    }

    /// The processes share no memory, so every subchannel starts free.
    fn renew_bearers(&mut self) {
        for bearer in &mut self.model.bearers {
            let (name, subchannels) = (bearer.name.clone(), bearer.subchannels.clone());
            *bearer = Arc::new(Bearer {
                control_key: None,
                floor_key: None,
                name,
                subchannels,
                occupancy: Arc::default(),
                ..**bearer
            });
        }
        for (_, mapping) in &mut self.model.mappings {
            for bearer in [&mut mapping.bearer, &mut mapping.announce_on] {
                *bearer = self.model.bearers[bearer.id.0 as usize].clone();
            }
        }
    }

    /// Puts in all that the controller has asked for.
    fn restore(&mut self) {
        let (now, model, node) = (self.now, &self.model, &mut self.node);
        for (index, session) in model.sessions.iter().enumerate() {
            node.engines[session.worker].put_session(now, session.id, &session_config(index));
        }
        for (call, config) in model.calls.iter().enumerate() {
            node.engines[model.homes[call]].restore_call(now, CallId(call as u32), config.clone());
            node.put_call(now, call, model);
        }
        for (index, member) in model.members.iter().enumerate().filter(|(_, member)| !member.left) {
            let &Member { id, call, worker, ref config, .. } = member;
            let Some(session) = member.session else {
                node.put_leg(now, index, model, false, true);
                continue;
            };
            let (home, call) = (model.homes[call], CallId(call as u32));
            node.engines[worker].reconnect(now, model.sessions[session].id, (call, id), config, told(config));
            node.engines[home].put_member(now, call, (id, WorkerId(worker as u16)), config.clone(), false);
        }
        for (call, mapping) in &model.mappings {
            node.engines[model.homes[*call]].put_mapping(now, CallId(*call as u32), mapping.clone());
        }
    }

    /// Crossings pass, since legs get their seats by them.
    fn require_silence(&mut self, step: &str) -> Verdict {
        self.node.take_crossings(self.now, &mut self.dice, None);
        while let Some(carried) = self.node.arrive(None) {
            self.node.engines[carried.worker].handle_worker_message(self.now, carried.crossing);
        }
        require!(self.node.is_at_rest(), "{step} sends {:?}", self.node.take_packets(self.now));
        let events = self.node.take_events();
        require!(events.is_empty(), "{step} raises {events:?}");
        Ok(())
    }
}
