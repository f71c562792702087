//! Checks a party that names one of the node's own ports, so that its call passes through the node again.

use std::net::SocketAddr;

use floorplane_model::{LegSpec, Problem};

use crate::state::State;

/// The most calls that one packet may pass through.
const MAX_CHAIN: usize = 8;

/// A call, and the number of a further media line of it or `None` for its audio. Packets never pass between two lines.
type CallLine<'a> = (&'a str, Option<u8>);

impl State {
    /// `local` is the media address that the leg is to have.
    pub(super) fn check_hairpin(
        &self,
        (call, name): (&str, &str),
        leg: &LegSpec,
        local: Option<SocketAddr>,
    ) -> Result<(), Problem> {
        let Some(named) = self.ports.named_block(leg) else { return Ok(()) };
        let own = local.and_then(|local| self.ports.find_announced(local, leg.network.as_deref()));
        let present = own.and_then(|own| self.ports.party_between(own, named));
        if present.is_some_and(|(other_call, other)| (&**other_call, &**other) == (call, name)) {
            return Ok(());
        }
        let refuse = |why: &str| Err(Problem::invalid("media", format_args!("is one of this node's own ports, {why}")));
        let legs = self.calls.get(call).into_iter().flat_map(|entry| entry.legs.iter());
        let own_parties = legs.filter(|(_, leg)| leg.block == named && leg.spec.unpack().party().is_some()).count();
        if self.ports.parties_on(named) <= own_parties {
            return refuse("and no party of another private call has it");
        }
        if present.is_some() {
            return refuse("which another party on the same port names already");
        }
        // A block that has only just been bound is named by nobody.
        let Some(own) = own else { return Ok(()) };
        if own == named {
            return refuse("the very one that the party is to send to");
        }
        let Some((partner_call, partner)) = self.ports.party_between(named, own) else { return Ok(()) };
        // If the partner may mean another leg, the two must be from one server, as they are from a PBX that joins them.
        let is_meant = self.calls.get(call).is_some_and(|call| self.ports.can_only_mean((named, own), call.created_ms));
        if !is_meant && self.leg_spec((partner_call, partner))?.nat_ip != leg.nat_ip {
            return refuse("whose party has another `received-from`, and may mean another leg than this one");
        }
        // A change of the leg ends its present pairing, so that one is not followed.
        let ends = [(call, leg.line), (&**partner_call, self.line_of((partner_call, partner)))];
        let mut chain = Vec::from(ends);
        let mut has_loop = call == &**partner_call;
        let mut pending = Vec::from(ends.map(|end| (end, None)));
        while let Some((current, previous)) = pending.pop().filter(|_| !has_loop && chain.len() <= MAX_CHAIN) {
            for next in self.lines_paired_with(current, (call, name)).filter(|&next| Some(next) != previous) {
                has_loop |= chain.contains(&next);
                chain.push(next);
                pending.push((next, Some(current)));
            }
        }
        if has_loop {
            refuse("and its packets would go round in a loop")
        } else if chain.len() > MAX_CHAIN {
            refuse(&format!("and its packets would pass through more than {MAX_CHAIN} calls"))
        } else {
            Ok(())
        }
    }

    fn line_of(&self, names: (&str, &str)) -> Option<u8> {
        self.leg_spec(names).ok()?.line
    }

    /// The media lines of other calls that this one exchanges packets with, other than by the leg `ignored`.
    fn lines_paired_with<'a>(
        &'a self,
        (call, line): CallLine<'a>,
        ignored: (&'a str, &'a str),
    ) -> impl Iterator<Item = CallLine<'a>> {
        let legs = self.calls.get(call).into_iter().flat_map(|entry| entry.legs.iter());
        let legs = legs.filter(move |(_, leg)| leg.spec.unpack().line == line);
        let pairs = legs.flat_map(move |(name, leg)| {
            self.ports.pairs_on(leg.block, call).filter(move |((_, party), _)| party == name)
        });
        let others =
            pairs.filter(move |&(one, other)| [one, other].iter().all(|(call, name)| (&**call, &**name) != ignored));
        others.map(|(_, (call, name))| (&**call, self.line_of((call, name))))
    }
}
