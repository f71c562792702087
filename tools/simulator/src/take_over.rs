//! Simulates a take-over by a new process. The oracle is not told of it, so any state that is lost breaks one of its
//! rules.

use floorplane_engine::{Command, Port, Reply};
use floorplane_state::Source;

use crate::node::Node;
use crate::worker::exports;
use crate::world::World;
use crate::{Verdict, require};

impl World<'_> {
    pub(crate) fn take_over(&mut self) -> Verdict {
        self.send_waiting()?;
        require!(self.node.is_at_rest(), "the workers do not drain");
        let exports = exports(self.node.command_all(self.now, || Command::Export));
        let before = self.control.readings(&self.node.workers);
        for worker in &mut self.node.workers {
            self.control.observe(worker);
        }

        self.node = Node::new(&mut self.rng);
        let workers = self.node.workers.len();
        self.move_ports(exports.len());
        self.control = self.control.successor(self.now, workers, Source::TakeOver);
        let commands = self.control.take_commands();
        self.model.update(&self.control.placements);
        let homes = self.model.homes.clone();
        self.trace(format_args!("a process of {workers} workers takes over, with the calls on {homes:?}"));
        self.node.apply(self.now, commands);
        self.require_silence("restoring")?;
        for reply in self.node.command_all(self.now, || Command::Import(exports.clone())) {
            require!(matches!(reply, Reply::Imported(Ok(()))), "the live state is refused: {reply:?}");
        }
        self.node.command_all(self.now, || Command::Resume);
        self.oracle.totals.take_overs += 1;
        let after = self.control.readings(&self.node.workers);
        require!(before == after, "a take-over turns {before:#?} into {after:#?}");
        self.require_silence("importing")
    }

    /// Clients go on sending to the same ports, even those who have left. This finds the new worker of each port.
    fn move_ports(&mut self, old_workers: usize) {
        let workers = self.node.workers.len();
        let members =
            self.model.members.iter_mut().map(|member| (&mut member.worker, &mut member.config.transport.block));
        let packets = self.network.in_flight().map(|packet| (&mut packet.worker, &mut packet.port.block));
        for (worker, block) in members.chain(packets).filter(|(_, block)| **block != Port::BEARER_BLOCK) {
            let number = *block as usize * old_workers + *worker;
            *worker = number % workers;
            *block = (number / workers) as u32;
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
