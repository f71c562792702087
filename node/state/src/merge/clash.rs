//! Finds the changes that a node made without the store and that conflict with the stored changes that it now applies.
//!
//! Each change was checked against resources that the other node may have changed meanwhile. So a change is treated as
//! if it had taken exclusive or shared locks on those resources, and two changes clash if their locks would conflict.
//! They also clash if they put two clients on one port whose packets could be mistaken for each other.

use std::collections::{BTreeSet, HashSet};
use std::net::{IpAddr, SocketAddr};

use floorplane_model::{Key, Kind, LegSpec, Part, Record, Role, Spec};

use super::versions::Versions;
use crate::state::State;

#[derive(Debug, Default)]
struct Locks {
    exclusive: BTreeSet<Key>,
    shared: BTreeSet<Key>,
}

/// The client addresses in the stored records that are applied, each paired with the local port that it sends to.
#[derive(Debug, Default)]
struct Sources {
    addresses: HashSet<(SocketAddr, SocketAddr)>,
    hosts: HashSet<(SocketAddr, IpAddr)>,
    /// The NAT addresses, from which a client's packets may come with any port.
    nats: HashSet<(SocketAddr, IpAddr)>,
}

/// Marks the stored version to be applied wherever this node's own change clashes with a stored change.
pub(super) fn drop_clashing(state: &State, differences: &mut [Versions]) {
    let mut taken = Locks::default();
    let mut sources = Sources::default();
    let mut kept = Vec::new();
    for difference in differences.iter_mut().filter(|one| one.is_changed_here || one.is_taken_in) {
        let locks = locks_of(state, difference);
        if difference.is_taken_in {
            taken.add(locks);
            sources.add(&difference.stored);
        } else {
            kept.push((difference, locks));
        }
    }
    // Other changes may depend on one that is dropped, so this repeats until nothing more is dropped.
    loop {
        let clashes = |(one, locks): &mut (&mut Versions, Locks)| taken.excludes(locks) || sources.has(&one.local);
        let dropped: Vec<_> = kept.extract_if(.., clashes).collect();
        if dropped.is_empty() {
            return;
        }
        for (difference, mut locks) in dropped {
            difference.is_taken_in = true;
            if difference.stored.is_none() {
                // A resource that is only deleted needs no shared lock on its call or its bearer.
                locks.shared.clear();
            }
            taken.add(locks);
            sources.add(&difference.stored);
        }
    }
}

fn locks_of(state: &State, Versions { key, local, stored, is_changed_here, .. }: &Versions) -> Locks {
    if differs_only_in_urgency(local, stored) {
        return Locks::default();
    }
    let mut locks = Locks { exclusive: [key.clone()].into(), shared: BTreeSet::new() };
    for record in local.iter().chain(stored) {
        match (key, record) {
            (Key::Call(call, _), Record::Leg(leg)) => {
                let spec = leg.spec.unpack();
                let of_call = if is_one_of_many(state, call, &spec) { &mut locks.shared } else { &mut locks.exclusive };
                of_call.insert(Key::call(call));
                locks.exclusive.extend(spec.session.map(Key::Session));
            }
            // A mapping that the other node has deleted cannot conflict with anything.
            (Key::Call(call, Part::Mapping(bearer)), Record::Mapping(mapping))
                if *is_changed_here || stored.is_some() =>
            {
                locks.shared.insert(Key::call(call));
                locks.shared.extend(mapping.spec.announce_on.clone().map(Key::Bearer));
                let of_bearer =
                    if mapping.spec.subchannel.is_some() { &mut locks.exclusive } else { &mut locks.shared };
                of_bearer.insert(Key::Bearer(bearer.clone()));
            }
            (Key::Link(call), Record::Link(link)) => {
                locks.exclusive.insert(Key::call(call));
                locks.shared.insert(Key::call(&link.upstream));
            }
            _ => {}
        }
    }
    locks
}

/// Whether the leg can join or leave regardless of the call's other legs.
fn is_one_of_many(state: &State, call: &str, leg: &LegSpec) -> bool {
    state.calls.get(call).is_some_and(|call| {
        let is_open_group = matches!(call.spec.kind, Kind::Group | Kind::Broadcast) && !call.spec.end_to_end;
        is_open_group && leg.role == Role::Client && !(call.ends_with_last_leg && call.legs.len() == 1)
    })
}

impl Locks {
    fn add(&mut self, other: Self) {
        self.exclusive.extend(other.exclusive);
        self.shared.extend(other.shared);
    }

    fn excludes(&self, other: &Self) -> bool {
        other.exclusive.iter().any(|key| self.exclusive.contains(key) || self.shared.contains(key))
            || other.shared.iter().any(|key| self.exclusive.contains(key))
    }
}

impl Sources {
    fn add(&mut self, record: &Option<Record>) {
        let Some((port, client)) = client_of(record) else { return };
        for address in client.media.into_iter().chain(client.floor) {
            self.addresses.insert((port, address));
            self.hosts.insert((port, address.ip()));
        }
        self.hosts.extend(client.nat_ip.map(|ip| (port, ip)));
        self.nats.extend(client.nat_ip.map(|ip| (port, ip)));
    }

    /// Whether the packets of one of these clients could be mistaken for those of the record's client.
    fn has(&self, record: &Option<Record>) -> bool {
        let Some((port, client)) = client_of(record) else { return false };
        let is_taken = |address: SocketAddr| {
            self.addresses.contains(&(port, address)) || self.nats.contains(&(port, address.ip()))
        };
        client.media.into_iter().chain(client.floor).any(is_taken)
            || client.nat_ip.is_some_and(|ip| self.hosts.contains(&(port, ip)))
    }
}

/// No leg depends on a call's urgency. Such a change takes no locks, so that a missed join cannot cancel an emergency.
fn differs_only_in_urgency(local: &Option<Record>, stored: &Option<Record>) -> bool {
    let (Some(Record::Call(local)), Some(Record::Call(stored))) = (local, stored) else { return false };
    let [one, other] = [local, stored].map(|call| {
        let mut fields = call.spec.to_json();
        fields["urgency"].take();
        (call.ssrc, &call.dialog, fields)
    });
    one == other
}

fn client_of(record: &Option<Record>) -> Option<(SocketAddr, LegSpec)> {
    match record.as_ref()? {
        Record::Session(session) => Some((session.local, session.spec.as_leg())),
        Record::Leg(leg) => Some((leg.local?, leg.spec.unpack())),
        _ => None,
    }
}
