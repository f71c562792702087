//! The part of applying a record that a leg and a session share: the client's ports.

use std::net::SocketAddr;

use floorplane_engine::{Channel, Command, LegId};
use floorplane_model::{Key, LearnedPorts, LegSpec, Problem};

use crate::entries::Endpoint;
use crate::ports::BlockId;
use crate::source::Source;
use crate::state::State;

/// What an endpoint had before its record was applied.
#[derive(Debug)]
pub(crate) struct Former {
    pub(crate) spec: LegSpec,
    pub(crate) block: BlockId,
    pub(crate) accepted: bool,
}

/// An endpoint's learned ports after a change, and those among them that its worker still has.
#[derive(Debug, Default)]
pub(crate) struct Learned {
    ports: LearnedPorts,
    kept_by_worker: LearnedPorts,
}

impl Former {
    pub(crate) fn of(endpoint: &Endpoint) -> Self {
        let Endpoint { block, accepted, .. } = *endpoint;
        Self { spec: endpoint.spec.unpack(), block, accepted }
    }
}

impl State {
    /// Finds the block of a client that sends to `local`. A stored client was checked against another process's
    /// addresses, so its spec is adapted to this one's: its network may have been renamed, for example.
    pub(crate) fn resolve_block(
        &mut self,
        key: impl FnOnce() -> Key,
        client: &mut LegSpec,
        local: Option<SocketAddr>,
        source: Source,
    ) -> Result<BlockId, Problem> {
        let block = local.and_then(|local| self.ports.find_announced(local, client.network.as_deref()));
        let block = block.ok_or_else(|| Problem::invalid("local", "is not a port of the pool"))?;
        if !source.is_request() {
            let interface = self.ports.interface_of(block);
            client.nat_ip.take_if(|&mut ip| !self.ports.may_be_nat(ip, interface));
            client.network = Some(self.ports.network(interface));
            if let Err(problem) = self.ports.check_destinations(client, interface) {
                self.effects.confined.push((key(), problem));
            }
        }
        Ok(block)
    }

    /// Claims the client's addresses on `block` in place of its former ones. `recorded` holds the record's learned ports.
    pub(crate) fn claim_ports(
        &mut self,
        former: Option<&Former>,
        (id, client, block): (LegId, &LegSpec, BlockId),
        recorded: &LearnedPorts,
        source: Source,
    ) -> Learned {
        let mut kept = LearnedPorts::default();
        if let Some(former) = former {
            self.ports.release(former.block, &former.spec);
            if (former.block, former.spec.nat_ip) != (block, client.nat_ip) {
                self.ports.note_departure(former.block, &former.spec);
            }
            if former.block == block {
                kept = self.ports.learned(id).kept(&former.spec, client);
            }
        }
        let ports = match source {
            Source::Request { .. } => kept.clone(),
            Source::Undo => kept.or(recorded),
            Source::Merge => recorded.or(&kept),
            Source::Restart | Source::TakeOver | Source::Standby => recorded.clone(),
        };
        self.ports.claim(block, client);
        self.ports.set_learned((id, block), client, &ports);
        Learned { ports, kept_by_worker: kept }
    }

    /// Gives the worker the learned ports that it lacks. This must follow the command that puts the endpoint.
    pub(crate) fn restore_ports(&mut self, id: LegId, (client, block): (&LegSpec, BlockId), learned: &Learned) {
        for channel in [Channel::Media, Channel::Floor] {
            let Some(address) = learned.ports.address(client, channel) else { continue };
            if self.ports.may_send(block, address) && learned.kept_by_worker.address(client, channel) != Some(address) {
                self.effects.send(self.ports.worker_of(block), Command::RestorePort(id, channel, address));
            }
        }
    }

    /// Gives up the id, the ports and the load of an endpoint that has been taken out of its table.
    pub(crate) fn free_endpoint(&mut self, endpoint: &Endpoint, client: &LegSpec) {
        self.leg_ids.give_back(endpoint.id.0);
        self.load[self.ports.worker_of(endpoint.block)] -= 1;
        if endpoint.has_own_ports {
            self.ports.forget_learned(endpoint.id);
            self.ports.release(endpoint.block, client);
            self.ports.note_departure(endpoint.block, client);
        }
    }
}
