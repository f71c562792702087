//! The part of planning that a leg and a session share: which of the node's ports the client gets.

use std::net::SocketAddr;

use floorplane_model::{Code, LegSpec, Problem};

use crate::machine::Block;
use crate::ports::{BlockId, Interface, Runs};
use crate::state::State;

/// The address of the node that faces a client, and the client's block so far or the one that it asks for.
#[derive(Debug)]
pub(super) struct Site<'a> {
    interface: Interface,
    current: Option<(&'a LegSpec, BlockId)>,
    preferred: Option<Block>,
}

impl<'a> Site<'a> {
    /// Checks the client's addresses, and fills in its network and the version of its SDP.
    ///
    /// `preferred` is the media address that a new client asks for. `ipv4` chooses the IP family for a new client whose
    /// address is not known yet.
    pub(super) fn find(
        state: &State,
        client: &mut LegSpec,
        current: Option<(&'a LegSpec, BlockId)>,
        preferred: Option<SocketAddr>,
        ipv4: Option<bool>,
    ) -> Result<Self, Problem> {
        let ports = &state.ports;
        let preferred = preferred.filter(|_| current.is_none()).and_then(|media| ports.find_or_bind(media));
        let present = match current {
            Some((_, block)) => Some(ports.interface_of(block)),
            None => preferred.map(|block| ports.interface_with(block.media.ip())),
        };
        let interface = ports.interface_for(client, present.or_else(|| ports.interface_of_family(client, ipv4?)))?;
        ports.check_destinations(client, interface)?;
        match current {
            Some((old, _)) => client.follow(old, present != Some(interface)),
            None => ports.check_new_hairpin(client)?,
        }
        client.network = Some(ports.network(interface));
        Ok(Self { interface, current, preferred })
    }

    /// Chooses the client's block. A new client gets one of the first of `workers` that has a suitable one. Returns the
    /// media address that the client is told, and the block's worker.
    pub(super) fn place(
        &self,
        state: &State,
        client: &LegSpec,
        workers: &[usize],
        runs: &Runs,
    ) -> Result<(SocketAddr, usize), Problem> {
        let block = match self.current {
            Some((old, block)) => state.ports.place_again(block, old, client, self.interface)?,
            None => state.ports.place(client, self.interface, self.preferred, workers, runs)?,
        };
        Ok((state.ports.announced_address(self.interface, block), block.worker))
    }
}

pub(super) fn check_room(state: &State) -> Result<(), Problem> {
    let limit = state.config.max_legs;
    if state.leg_ids.in_use() >= limit {
        return Err(Problem::new(
            Code::Full,
            format!("the node holds {limit} legs and sessions, which is its --max-legs"),
        ));
    }
    Ok(())
}

/// Refuses a key that the store would hold in clear. Keeping a key that the resource has already does no further harm.
pub(super) fn check_key<K: PartialEq>(
    state: &State,
    field: &str,
    old: Option<&K>,
    new: Option<&K>,
) -> Result<(), Problem> {
    if state.config.refuses_floor_keys && new.is_some() && new != old {
        let detail = "has a key that would be written to etcd in clear: give both nodes of the pair the same --state-key-file, or \
                      --state-sealing off if that is meant";
        return Err(Problem::of_field(Code::Unsupported, field, detail));
    }
    Ok(())
}
