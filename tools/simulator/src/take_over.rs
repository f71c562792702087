//! Simulates a take-over by a new process. The oracle is not told of it, so any state that is lost breaks one of its
//! rules.

use std::sync::Arc;

use floorplane_engine::{Bearer, CallId, Command, Reply};

use crate::node::{Node, call_info};
use crate::placement;
use crate::sessions::session_config;
use crate::worker::exports;
use crate::world::World;
use crate::{Verdict, require};

impl World<'_> {
    pub(crate) fn take_over(&mut self) -> Verdict {
        self.send_waiting()?;
        require!(self.node.is_at_rest(), "the workers do not drain");
        let exports = exports(self.node.command_all(self.now, || Command::Export));
        let before = self.readings();

        self.node = Node::new(&mut self.rng);
        self.move_to_new_workers(exports.len());
        self.renew_bearers();
        let workers = self.node.workers.len();
        let homes = self.model.homes.clone();
        self.trace(format_args!("a process of {workers} workers takes over, with the calls on {homes:?}"));
        self.restore();
        self.require_silence("restoring")?;
        for reply in self.node.command_all(self.now, || Command::Import(exports.clone())) {
            require!(matches!(reply, Reply::Imported(Ok(()))), "the live state is refused: {reply:?}");
        }
        self.node.command_all(self.now, || Command::Resume);
        self.oracle.totals.take_overs += 1;
        for (before, after) in before.iter().zip(self.readings()) {
            require!(*before == after, "a take-over turns {before} into {after}");
        }
        self.require_silence("importing")
    }

    /// Everything that the controller can read. It is compared before and after, because clients recover from some
    /// losses, such as that of a queue, without breaking a rule.
    fn readings(&self) -> Vec<String> {
        let model = &self.model;
        let engines: Vec<_> = self.node.engines().collect();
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

    /// Assigns everything to the new workers. The ports of one old worker stay together, and a call may get any home.
    fn move_to_new_workers(&mut self, old_workers: usize) {
        let successors: Vec<_> = (0..old_workers).map(|_| self.random_worker()).collect();
        let members = self.model.members.iter_mut().map(|member| &mut member.worker);
        let sessions = self.model.sessions.iter_mut().map(|session| &mut session.worker);
        let packets = self.network.in_flight().map(|packet| &mut packet.worker);
        members.chain(sessions).chain(packets).for_each(|worker| *worker = successors[*worker]);
        self.model.homes = (0..self.model.calls.len()).map(|_| self.random_worker()).collect();
    }

    /// Makes new bearers, because two processes share no memory and every subchannel starts free.
    fn renew_bearers(&mut self) {
        for bearer in &mut self.model.bearers {
            let name = bearer.name.clone();
            let subchannels = bearer.subchannels.clone();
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

    /// Gives the new workers everything that the controller has asked for.
    fn restore(&mut self) {
        let Self { now, ref model, ref mut node, .. } = *self;
        for (index, session) in model.sessions.iter().enumerate() {
            node.command(now, session.worker, Command::PutSession(session.id, Box::new(session_config(index))));
        }
        for (call, config) in model.calls.iter().enumerate() {
            node.apply(
                now,
                placement::restore_call(CallId(call as u32), model.homes[call], node.workers.len(), config),
            );
        }
        for (index, member) in model.members.iter().enumerate().filter(|(_, member)| !member.left) {
            node.apply(now, model.placement(index).restore(&member.config, call_info(&member.config)));
        }
        for (call, mapping) in &model.mappings {
            node.command(now, model.homes[*call], Command::PutMapping(CallId(*call as u32), Box::new(mapping.clone())));
        }
    }

    /// Checks that nothing has been sent or reported. Messages between workers are allowed, because they are how a leg
    /// on another worker gets its slot in the roster.
    fn require_silence(&mut self, step: &str) -> Verdict {
        self.node.launch_messages(self.now, &mut self.rng, None);
        while let Some(arrived) = self.node.arrive(None) {
            self.node.deliver(self.now, arrived);
        }
        let packets = self.node.take_packets();
        require!(packets.is_empty() && self.node.is_at_rest(), "{step} sends {packets:?}");
        let events = self.node.take_events();
        require!(events.is_empty(), "{step} raises {events:?}");
        Ok(())
    }
}
