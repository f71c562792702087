//! Reduces the kernel's tables to one sorted list for each source address, so that a copy needs only one binary search.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::Fallback;
use super::tables::{Exit, Link, Neighbours, Prefix, Routing, number};

/// What is needed to build a frame for one destination.
#[derive(Clone, Debug)]
pub(super) struct Hop {
    /// An index into the links that have rings.
    pub(super) link: usize,
    /// The MAC addresses of the destination and of the source, in that order.
    pub(super) macs: [[u8; 6]; 2],
    pub(super) hop_limit: u8,
    pub(super) mtu: usize,
    /// This is true while the neighbour is stale and no copy has been sent to it by socket yet.
    unchecked: Option<Arc<AtomicBool>>,
}

type Way = Result<Hop, Fallback>;

/// The next hop to every address, from one source address.
#[derive(Debug)]
pub(super) struct NextHops {
    /// The first address of each range, sorted and starting with zero. A range ends where the next one starts.
    starts: Vec<u128>,
    ways: Vec<Way>,
}

impl NextHops {
    pub(super) fn none(reason: Fallback) -> Self {
        Self { starts: vec![0], ways: vec![Err(reason)] }
    }

    pub(super) fn new(source: IpAddr, mut routing: Routing, links: &[Link], neighbours: &Neighbours) -> Self {
        // If the source address has moved to another host, the kernel would not send from it, so we must not either.
        if !routing.local.iter().any(|prefix| prefix.contains(source)) {
            return Self::none(Fallback::Route);
        }
        let stale = neighbours.iter().filter(|(_, neighbour)| neighbour.is_stale);
        let unchecked: HashMap<_, _> = stale.map(|(key, _)| (key, Arc::new(AtomicBool::new(true)))).collect();
        let family = usize::from(source.is_ipv6());
        let way = |exit: Exit, next_hop: Option<IpAddr>| {
            let position = links.iter().position(|link| link.index == exit.link && link.is_plain && link.is_up);
            let position = position.ok_or(Fallback::Link)?;
            let link = &links[position];
            let key = (exit.link, next_hop.ok_or(Fallback::Neighbour)?);
            Ok(Hop {
                link: position,
                macs: [neighbours.get(&key).ok_or(Fallback::Neighbour)?.mac, link.mac],
                hop_limit: exit.hop_limit.unwrap_or(link.hop_limit[family]),
                mtu: exit.mtu.unwrap_or(u32::MAX).min(link.mtu[family]) as usize,
                unchecked: unchecked.get(&key).cloned(),
            })
        };

        // Narrower prefixes are written over wider ones. Among the routes for one prefix, the lowest metric wins.
        let mut exits = Ranges::new(None);
        routing.routes.sort_by_key(|route| (Reverse(route.to.last - route.to.first), route.to.first, route.metric));
        for same_prefix in routing.routes.chunk_by(|one, other| one.to == other.to) {
            let is_tie = same_prefix.get(1).is_some_and(|second| second.metric == same_prefix[0].metric);
            exits.set(same_prefix[0].to, same_prefix[0].exit.filter(|_| !is_tie));
        }
        let by_gateway = |exit: Option<Exit>| exit.map_or(Err(Fallback::Route), |exit| way(exit, exit.gateway));
        let mut ways = Ranges(exits.0.iter().map(|(&start, &exit)| (start, by_gateway(exit))).collect());
        for &(link, ip) in neighbours.keys().filter(|(_, ip)| ip.is_ipv6() == source.is_ipv6()) {
            if let Some(exit) = exits.get(number(ip)).filter(|exit| exit.link == link && exit.gateway.is_none()) {
                ways.set(Prefix::new(ip, if ip.is_ipv4() { 32 } else { 128 }), way(exit, Some(ip)));
            }
        }
        for prefix in routing.policies {
            ways.set(prefix, Err(Fallback::Policy));
        }
        for prefix in [routing.local, routing.special, not_routed(source)].concat() {
            ways.set(prefix, Err(Fallback::Route));
        }
        let (starts, ways) = ways.0.into_iter().unzip();
        Self { starts, ways }
    }

    pub(super) fn find(&self, to: IpAddr) -> Result<&Hop, Fallback> {
        let to = number(to);
        let hop =
            self.ways[self.starts.partition_point(|&start| start <= to) - 1].as_ref().map_err(|&reason| reason)?;
        // The kernel does not see our frames, so it would never probe a stale neighbour. Sending one copy by socket
        // makes it probe, and so notice a new MAC address.
        match &hop.unchecked {
            Some(unchecked) if unchecked.load(Relaxed) && unchecked.swap(false, Relaxed) => Err(Fallback::Neighbour),
            _ => Ok(hop),
        }
    }
}

/// The unspecified, mapped, link-local, multicast and broadcast addresses, which the kernel does not send to by the
/// routing table alone.
fn not_routed(source: IpAddr) -> Vec<Prefix> {
    let v4 = |first, length| Prefix::new(Ipv4Addr::new(first, 0, 0, 0).into(), length);
    let v6 = |first, length| Prefix::new(Ipv6Addr::new(first, 0, 0, 0, 0, 0, 0, 0).into(), length);
    if source.is_ipv4() { vec![v4(0, 8), v4(224, 3)] } else { vec![v6(0, 80), v6(0xfe80, 10), v6(0xff00, 8)] }
}

/// A map with a value for every address. It stores only the first address of each range.
struct Ranges<T>(BTreeMap<u128, T>);

impl<T: Clone> Ranges<T> {
    fn new(everywhere: T) -> Self {
        Self([(0, everywhere)].into())
    }

    fn get(&self, address: u128) -> &T {
        self.0.range(..=address).next_back().expect("a range starts at zero").1
    }

    fn set(&mut self, prefix: Prefix, value: T) {
        if let Some(after) = prefix.last.checked_add(1) {
            self.0.insert(after, self.get(after).clone());
        }
        while let Some((&start, _)) = self.0.range(prefix.first..=prefix.last).next() {
            self.0.remove(&start);
        }
        self.0.insert(prefix.first, value);
    }
}
