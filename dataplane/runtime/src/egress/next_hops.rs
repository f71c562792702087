//! Reduces the kernel's tables to one sorted list for each source address, so that a copy needs only one binary search.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::Fallback;
use super::tables::{Exit, Links, Neighbours, Prefix, Routing, number};

/// What is needed to build a frame for one destination.
#[derive(Clone, Debug)]
pub(super) struct Hop {
    /// The index of the interface.
    pub(super) link: u32,
    /// An index into the worker's rings, if the frame is to be sent by AF_XDP.
    pub(super) ring: Option<usize>,
    /// The MAC addresses of the destination and of the source, in that order.
    pub(super) macs: [[u8; 6]; 2],
    pub(super) hop_limit: u8,
    pub(super) mtu: usize,
    /// This is true while the neighbour is stale and no copy has been sent to it by socket yet.
    unchecked: Option<Arc<AtomicBool>>,
}

/// What is done with the datagrams for a range of addresses.
#[derive(Clone, Debug)]
enum Way {
    Socket(Fallback),
    Hop(Hop),
    /// The paths of a route that has several. Each has the sum of its weight and those before it.
    Paths(Arc<[(u32, Way)]>),
}

/// The next hop to every address, from one source address.
#[derive(Debug)]
pub(super) struct NextHops {
    /// The first address of each range, sorted and starting with zero. A range ends where the next one starts.
    starts: Vec<u128>,
    ways: Vec<Way>,
}

impl NextHops {
    pub(super) fn none(reason: Fallback) -> Self {
        Self { starts: vec![0], ways: vec![Way::Socket(reason)] }
    }

    /// `rings` has the indices of the links on which AF_XDP is in use.
    pub(super) fn new(
        source: IpAddr,
        mut routing: Routing,
        (links, rings): (&Links, &[u32]),
        neighbours: &Neighbours,
    ) -> Self {
        // If the source address has moved to another host, the kernel would not send from it, so we must not either.
        if !routing.local.iter().any(|prefix| prefix.contains(source)) {
            return Self::none(Fallback::Route);
        }
        let stale = neighbours.iter().filter(|(_, neighbour)| neighbour.is_stale);
        let unchecked: HashMap<_, _> = stale.map(|(key, _)| (key, Arc::new(AtomicBool::new(true)))).collect();
        let family = usize::from(source.is_ipv6());
        let way = |exit: &Exit, next_hop: Option<IpAddr>| {
            let Some(link) = links.get(&exit.link).filter(|link| link.is_ethernet && link.is_up) else {
                return Way::Socket(Fallback::Link);
            };
            let Some((key, neighbour)) = next_hop.and_then(|ip| neighbours.get_key_value(&(exit.link, ip))) else {
                return Way::Socket(Fallback::Neighbour);
            };
            Way::Hop(Hop {
                link: link.index,
                ring: rings.iter().position(|&index| index == link.index),
                macs: [neighbour.mac, link.mac],
                hop_limit: exit.hop_limit.unwrap_or(link.hop_limit[family]),
                mtu: exit.mtu.unwrap_or(u32::MAX).min(link.mtu[family]) as usize,
                unchecked: unchecked.get(key).cloned(),
            })
        };
        let by_gateway = |exits: &[Exit]| match exits {
            [] => Way::Socket(Fallback::Route),
            [exit] => way(exit, exit.gateway),
            several => Way::paths(several, routing.source_link, |exit| way(exit, exit.gateway)),
        };

        // Narrower prefixes are written over wider ones. Among the routes for one prefix, the lowest metric wins.
        let mut exits = Ranges::new(Arc::default());
        routing.routes.sort_by_key(|route| (Reverse(route.to.last - route.to.first), route.to.first, route.metric));
        for same_prefix in routing.routes.chunk_by(|one, other| one.to == other.to) {
            let best = &same_prefix[0];
            let is_tie = same_prefix.get(1).is_some_and(|second| second.metric == best.metric);
            exits.set(best.to, if is_tie { Arc::default() } else { best.exits.clone() });
        }
        let mut ways = Ranges(exits.0.iter().map(|(&start, exits)| (start, by_gateway(exits))).collect());
        for &(link, ip) in neighbours.keys().filter(|(_, ip)| ip.is_ipv6() == source.is_ipv6()) {
            if let [exit] = &**exits.get(number(ip))
                && exit.link == link
                && exit.gateway.is_none()
            {
                ways.set(Prefix::new(ip, if ip.is_ipv4() { 32 } else { 128 }), way(exit, Some(ip)));
            }
        }
        for prefix in routing.policies {
            ways.set(prefix, Way::Socket(Fallback::Policy));
        }
        for prefix in [routing.local, routing.special, not_routed(source)].concat() {
            ways.set(prefix, Way::Socket(Fallback::Route));
        }
        let (starts, ways) = ways.0.into_iter().unzip();
        Self { starts, ways }
    }

    pub(super) fn find(&self, to: IpAddr) -> Result<&Hop, Fallback> {
        let to = number(to);
        let mut way = &self.ways[self.starts.partition_point(|&start| start <= to) - 1];
        let hop = loop {
            match way {
                Way::Socket(reason) => return Err(*reason),
                Way::Hop(hop) => break hop,
                Way::Paths(paths) => way = pick(paths, to),
            }
        };
        // The kernel does not see our frames, so it would never probe a stale neighbour. Sending one copy by socket
        // makes it probe, and so notice a new MAC address.
        match &hop.unchecked {
            Some(unchecked) if unchecked.load(Relaxed) && unchecked.swap(false, Relaxed) => Err(Fallback::Neighbour),
            _ => Ok(hop),
        }
    }
}

impl Way {
    /// Combines the paths of a route. Like current kernels, this keeps to those that leave by the link which has the
    /// source address, if there are any, because another provider may drop packets from that address.
    fn paths(exits: &[Exit], source_link: Option<u32>, way: impl Fn(&Exit) -> Self) -> Self {
        let is_on_source_link = |exit: &Exit| Some(exit.link) == source_link;
        let uses_all = !exits.iter().any(is_on_source_link);
        let mut total = 0;
        let mut paths = Vec::new();
        for exit in exits.iter().filter(|exit| uses_all || is_on_source_link(exit)) {
            total += exit.weight;
            // The kernel may route any one copy by another path, so copies keep going by socket until it has checked
            // this path's gateway.
            paths.push(match way(exit) {
                Self::Hop(Hop { unchecked: Some(_), .. }) => (total, Self::Socket(Fallback::Neighbour)),
                way => (total, way),
            });
        }
        Self::Paths(paths.into())
    }
}

/// Picks a path by a hash of the destination, so that all of a listener's packets take the same one.
fn pick(paths: &[(u32, Way)], to: u128) -> &Way {
    let folded = (0..4).fold(0, |folded, word| folded ^ (to >> (32 * word)) as u32);
    // This is Fibonacci hashing, which spreads consecutive addresses evenly.
    let hash = u64::from(folded.wrapping_mul(0x9e37_79b9));
    let point = ((hash * u64::from(paths[paths.len() - 1].0)) >> 32) as u32;
    &paths[paths.partition_point(|&(end, _)| end <= point)].1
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
