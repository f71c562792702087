//! Reads the kernel's links, routes, rules, neighbours and IPsec policies, as far as they decide where a datagram goes.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use rustix::net::netlink::XFRM;

use super::netlink::{Fields, ask, unless_absent};

/// The most links, the most routes, and the most neighbours that are read. With more, the tables count as unreadable.
const MAX_ENTRIES: usize = 65_536;

// The sizes of ifinfomsg, rtmsg (and fib_rule_hdr) and ndmsg, after which the attributes begin.
const LINK_BYTES: usize = 16;
const ROUTE_BYTES: usize = 12;
const NEIGHBOUR_BYTES: usize = 12;
/// The size of rtnexthop, which begins each path of a route that has several.
const PATH_BYTES: usize = 8;

// Constants from linux/rtnetlink.h, if_link.h, ipv6.h, fib_rules.h and xfrm.h that the libc crate lacks.
const RTA_VIA: u16 = 18;
const RTA_PREF: u16 = 20;
const RTA_PAD: u16 = 24;
const RTA_NH_ID: u16 = 30;
const RTAX_LOCK: u16 = 1;
const RTAX_MTU: u16 = 2;
const RTAX_HOPLIMIT: u16 = 10;
const RTNH_F_DEAD: u32 = 1;
const RTNH_F_LINKDOWN: u32 = 16;
const RTEXT_FILTER_SKIP_STATS: u32 = 8;
const IFLA_INET6_CONF: u16 = 2;
const DEVCONF_HOPLIMIT: usize = 1;
const DEVCONF_MTU6: usize = 2;
const FRA_DST: u16 = 1;
const FRA_SRC: u16 = 2;
const FRA_PRIORITY: u16 = 6;
const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
const FRA_TABLE: u16 = 15;
const FRA_PROTOCOL: u16 = 21;
const FR_ACT_TO_TBL: u8 = 1;
const FIB_RULE_INVERT: u32 = 2;
const XFRM_MSG_GETPOLICY: u16 = 0x15;
const XFRM_MSG_GETDEFAULT: u16 = 0x28;
const XFRM_POLICY_OUT: u8 = 1;
const XFRM_USERPOLICY_BLOCK: u8 = 1;

/// A range of addresses, each converted to a [`number`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Prefix {
    pub(super) first: u128,
    pub(super) last: u128,
}

/// Converts an address to a number. An IPv4 address goes in the high bits, so that prefixes of both families are
/// computed in the same way.
pub(super) fn number(ip: IpAddr) -> u128 {
    match ip {
        IpAddr::V4(ip) => u128::from(ip.to_bits()) << 96,
        IpAddr::V6(ip) => ip.to_bits(),
    }
}

impl Prefix {
    pub(super) const ALL: Self = Self { first: 0, last: u128::MAX };

    pub(super) fn new(ip: IpAddr, length: u8) -> Self {
        let rest = u128::MAX.checked_shr(length.into()).unwrap_or(0);
        Self { first: number(ip) & !rest, last: number(ip) | rest }
    }

    pub(super) fn contains(self, ip: IpAddr) -> bool {
        (self.first..=self.last).contains(&number(ip))
    }

    /// Reads a prefix. The kernel omits the address if the length is zero.
    fn read(address: Option<Fields<'_>>, length: u8) -> Self {
        address.and_then(ip).map_or(Self::ALL, |ip| Self::new(ip, length))
    }
}

fn ip(Fields(bytes): Fields<'_>) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes).map(IpAddr::from).or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

#[derive(Clone, Debug, Default)]
pub(super) struct Link {
    pub(super) index: u32,
    pub(super) name: String,
    pub(super) is_loopback: bool,
    /// The link takes Ethernet frames, and is not part of a bridge, a bond or a VRF.
    pub(super) is_ethernet: bool,
    /// The link is also a card or a veth, and not a device that passes its frames to another, as a VLAN does.
    pub(super) is_plain: bool,
    pub(super) is_up: bool,
    pub(super) mac: [u8; 6],
    /// How many transmit queues are allocated.
    pub(super) queues: u32,
    /// The MTU for IPv4 and for IPv6. The hop limits are in the same order.
    pub(super) mtu: [u32; 2],
    pub(super) hop_limit: [u8; 2],
}

impl Link {
    pub(super) fn read(index: u32) -> io::Result<Self> {
        let links = Self::request(Some(index))?;
        links.into_iter().next().ok_or(io::ErrorKind::NotFound.into())
    }

    pub(super) fn read_all() -> io::Result<Links> {
        Ok(Self::request(None)?.into_iter().map(|link| (link.index, link)).collect())
    }

    fn request(index: Option<u32>) -> io::Result<Vec<Self>> {
        let mut links = Vec::new();
        let ttl = ipv4_setting("ip_default_ttl").unwrap_or(64);
        // Some drivers have to ask their hardware for statistics, so the request leaves them out.
        let filter = [8, libc::IFLA_EXT_MASK].map(u16::to_ne_bytes);
        let header = [0, index.unwrap_or(0), 0, 0].map(u32::to_ne_bytes);
        let request = [header.as_flattened(), filter.as_flattened(), &RTEXT_FILTER_SKIP_STATS.to_ne_bytes()].concat();
        ask(None, (libc::RTM_GETLINK, index.is_none()), &request, |message| {
            links.push(Self::parse(message, ttl));
            within_limit(links.len())
        })?;
        Ok(links)
    }

    fn parse(message: Fields<'_>, ipv4_ttl: u8) -> Self {
        let attribute = |kind| message.attribute(LINK_BYTES, kind);
        let value = |kind| attribute(kind).unwrap_or_default();
        let kind = value(libc::IFLA_LINKINFO).attribute(0, libc::IFLA_INFO_KIND).map(Fields::text);
        let ipv6 = value(libc::IFLA_AF_SPEC).attribute(0, libc::AF_INET6 as u16).unwrap_or_default();
        let ipv6 = ipv6.attribute(0, IFLA_INET6_CONF).unwrap_or_default();
        let up = (libc::IFF_UP | libc::IFF_LOWER_UP) as u32;
        let is_ethernet = message.u16(2) == libc::ARPHRD_ETHER && attribute(libc::IFLA_MASTER).is_none();
        Self {
            index: message.u32(4),
            name: value(libc::IFLA_IFNAME).text(),
            is_loopback: message.u16(2) == libc::ARPHRD_LOOPBACK,
            // A VRF device looks like Ethernet, but routes whatever it is given by a table of its own.
            is_ethernet: is_ethernet && kind.as_deref() != Some("vrf"),
            is_plain: is_ethernet && kind.is_none_or(|kind| kind == "veth"),
            is_up: message.u32(8) & up == up,
            mac: value(libc::IFLA_ADDRESS).bytes(0),
            queues: value(libc::IFLA_NUM_TX_QUEUES).u32(0),
            mtu: [value(libc::IFLA_MTU).u32(0), ipv6.u32(4 * DEVCONF_MTU6)],
            hop_limit: [ipv4_ttl, ipv6.u32(4 * DEVCONF_HOPLIMIT) as u8],
        }
    }
}

/// The links by their indices.
pub(super) type Links = HashMap<u32, Link>;

fn ipv4_setting(name: &str) -> Option<u8> {
    std::fs::read_to_string(format!("/proc/sys/net/ipv4/{name}")).ok()?.trim().parse().ok()
}

/// A route of the main table.
#[derive(Clone, Debug)]
pub(super) struct Route {
    pub(super) to: Prefix,
    pub(super) metric: u32,
    /// The live paths. There are none unless it is a plain unicast route.
    pub(super) exits: Arc<[Exit]>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Exit {
    pub(super) link: u32,
    pub(super) gateway: Option<IpAddr>,
    /// This path's share of the route's destinations, relative to the other paths' weights.
    pub(super) weight: u32,
    /// If they are set, the route's MTU and hop limit replace those of the link.
    pub(super) mtu: Option<u32>,
    pub(super) hop_limit: Option<u8>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Neighbour {
    pub(super) mac: [u8; 6],
    /// The kernel will verify the address again, but only when it has a packet of its own to send there.
    pub(super) is_stale: bool,
}

/// The neighbours by link and IP address. Only those whose MAC address the kernel itself would use are included.
pub(super) type Neighbours = HashMap<(u32, IpAddr), Neighbour>;

pub(super) fn neighbours() -> io::Result<Neighbours> {
    use libc::{NUD_DELAY, NUD_NOARP, NUD_PERMANENT, NUD_PROBE, NUD_REACHABLE, NUD_STALE};

    let mut neighbours = Neighbours::new();
    ask(None, (libc::RTM_GETNEIGH, true), &[0; NEIGHBOUR_BYTES], |message| {
        let (link, state) = (message.u32(4), message.u16(8));
        if state & (NUD_REACHABLE | NUD_STALE | NUD_DELAY | NUD_PROBE | NUD_NOARP | NUD_PERMANENT) != 0
            && let Some(ip) = message.attribute(NEIGHBOUR_BYTES, libc::NDA_DST).and_then(ip)
            && let Some(Ok(mac)) = message.attribute(NEIGHBOUR_BYTES, libc::NDA_LLADDR).map(|mac| mac.0.try_into())
        {
            neighbours.insert((link, ip), Neighbour { mac, is_stale: state == NUD_STALE });
        }
        within_limit(neighbours.len())
    })?;
    Ok(neighbours)
}

/// Returns the sorted addresses of the neighbours, on any link, for which the kernel is waiting for an answer to ARP or
/// to a neighbour solicitation.
pub(crate) fn unresolved_neighbours() -> io::Result<Vec<IpAddr>> {
    let mut unresolved = Vec::new();
    ask(None, (libc::RTM_GETNEIGH, true), &[0; NEIGHBOUR_BYTES], |message| {
        if message.u16(8) & libc::NUD_INCOMPLETE != 0
            && let Some(ip) = message.attribute(NEIGHBOUR_BYTES, libc::NDA_DST).and_then(ip)
        {
            unresolved.push(ip);
        }
        within_limit(unresolved.len())
    })?;
    unresolved.sort_unstable();
    Ok(unresolved)
}

fn within_limit(entries: usize) -> io::Result<()> {
    if entries > MAX_ENTRIES {
        return Err(io::Error::other(format!("there are more than {MAX_ENTRIES} links, routes or neighbours")));
    }
    Ok(())
}

/// The routing of datagrams from one address.
#[derive(Debug, Default)]
pub(super) struct Routing {
    pub(super) routes: Vec<Route>,
    /// This host's own addresses.
    pub(super) local: Vec<Prefix>,
    /// The link that has the source address.
    pub(super) source_link: Option<u32>,
    /// Destinations for which something may override `routes`: a broadcast address, a route by DSCP or by source, or a
    /// path MTU or gateway that the kernel has learned from ICMP.
    pub(super) special: Vec<Prefix>,
    /// Destinations to which a routing rule or an IPsec policy may apply.
    pub(super) policies: Vec<Prefix>,
}

impl Routing {
    pub(super) fn read(source: IpAddr) -> io::Result<Self> {
        let mut routing = Self::default();
        let mut request = [0; ROUTE_BYTES];
        request[0] = family(source);
        ask(None, (libc::RTM_GETROUTE, true), &request, |message| {
            routing.add_route(message, source);
            within_limit(routing.routes.len() + routing.local.len() + routing.special.len())
        })?;
        routing.read_rules(source)?;
        routing.read_ipsec(source)?;
        // Our frames always have "don't fragment" set. A socket's do too, unless this sysctl is on, in which case we
        // must use the socket.
        if source.is_ipv4() && ipv4_setting("ip_no_pmtu_disc").is_some_and(|mode| mode != 0) {
            routing.policies.push(Prefix::ALL);
        }
        Ok(routing)
    }

    fn add_route(&mut self, message: Fields<'_>, source: IpAddr) {
        let [_, length, source_length, tos, table, _, _, kind] = message.bytes(0);
        let attribute = |kind| message.attribute(ROUTE_BYTES, kind);
        let to = Prefix::read(attribute(libc::RTA_DST), length);
        let flags = message.u32(8);
        match table {
            libc::RT_TABLE_LOCAL if kind == libc::RTN_LOCAL => {
                if to.contains(source) {
                    self.source_link = attribute(libc::RTA_OIF).map(|link| link.u32(0));
                }
                self.local.push(to);
            }
            libc::RT_TABLE_LOCAL => self.special.push(to),
            libc::RT_TABLE_MAIN if flags & libc::RTM_F_CLONED != 0 || source_length != 0 || tos != 0 => {
                self.special.push(to);
            }
            libc::RT_TABLE_MAIN => {
                let is_live = kind == libc::RTN_UNICAST && flags & (RTNH_F_DEAD | RTNH_F_LINKDOWN) == 0;
                let metric = attribute(libc::RTA_PRIORITY).unwrap_or_default().u32(0);
                let exits = Exit::read(message).filter(|_| is_live).unwrap_or_default();
                self.routes.push(Route { to, metric, exits: exits.into() });
            }
            _ => {}
        }
    }

    /// Reads the routing rules. Any rule before the one for the main table may send a datagram elsewhere. Only a rule's
    /// addresses are checked, and its other selectors are assumed to match.
    fn read_rules(&mut self, source: IpAddr) -> io::Result<()> {
        let (mut has_rules, mut at_main) = (false, false);
        let outcome = ask(None, (libc::RTM_GETRULE, true), &[0; ROUTE_BYTES], |message| {
            let [rule_family, length, source_length, tos, table, _, _, action] = message.bytes(0);
            if rule_family != family(source) || at_main {
                return Ok(());
            }
            has_rules = true;
            let selects = |(kind, value): (u16, Fields<'_>)| match kind {
                FRA_SUPPRESS_PREFIXLEN => value.u32(0) != u32::MAX,
                _ => ![FRA_PRIORITY, FRA_TABLE, FRA_PROTOCOL].contains(&kind),
            };
            let is_plain =
                (action, tos, message.u32(8)) == (FR_ACT_TO_TBL, 0, 0) && !message.attributes(ROUTE_BYTES).any(selects);
            let prefix = |kind, length| Prefix::read(message.attribute(ROUTE_BYTES, kind), length);
            match table {
                libc::RT_TABLE_LOCAL if is_plain => {}
                libc::RT_TABLE_MAIN if is_plain => at_main = true,
                _ if message.u32(8) & FIB_RULE_INVERT != 0 => self.policies.push(Prefix::ALL),
                _ if prefix(FRA_SRC, source_length).contains(source) => self.policies.push(prefix(FRA_DST, length)),
                _ => {}
            }
            Ok(())
        });
        if has_rules && !at_main {
            self.policies.push(Prefix::ALL);
        }
        unless_absent(outcome, libc::EOPNOTSUPP)
    }

    fn read_ipsec(&mut self, source: IpAddr) -> io::Result<()> {
        let policies = ask(Some(XFRM), (XFRM_MSG_GETPOLICY, true), &[], |policy| {
            // The message is an xfrm_userpolicy_info, which starts with the selector's destination and source.
            let prefix = |at, length_at| {
                let ip = if source.is_ipv4() { policy.bytes::<4>(at).into() } else { policy.bytes::<16>(at).into() };
                Prefix::new(ip, policy.u8(length_at))
            };
            if policy.u8(160) == XFRM_POLICY_OUT
                && policy.u16(40) == u16::from(family(source))
                && prefix(16, 43).contains(source)
            {
                self.policies.push(prefix(0, 42));
            }
            Ok(())
        });
        let default = ask(Some(XFRM), (XFRM_MSG_GETDEFAULT, false), &[0; 4], |verdicts| {
            if verdicts.u8(2) == XFRM_USERPOLICY_BLOCK {
                self.policies.push(Prefix::ALL);
            }
            Ok(())
        });
        unless_absent(policies.and(unless_absent(default, libc::EINVAL)), libc::EPROTONOSUPPORT)
    }
}

impl Exit {
    /// Reads the live paths of a route. Returns `None` if the route has anything that is not known to be harmless, such
    /// as a tunnel.
    fn read(route: Fields<'_>) -> Option<Vec<Self>> {
        let common = Self { weight: 1, ..Self::default() }.with(route.attributes(ROUTE_BYTES))?;
        let Some(Fields(mut rest)) = route.attribute(ROUTE_BYTES, libc::RTA_MULTIPATH) else {
            return Some(vec![common]);
        };
        let mut exits = Vec::new();
        while !rest.is_empty() {
            let length = usize::from(Fields(rest).u16(0)).max(PATH_BYTES);
            let path = Fields(rest.get(..length)?);
            if u32::from(path.u8(2)) & (RTNH_F_DEAD | RTNH_F_LINKDOWN) == 0 {
                let exit = Self { link: path.u32(4), weight: u32::from(path.u8(3)) + 1, ..common };
                exits.push(exit.with(path.attributes(PATH_BYTES))?);
            }
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
        Some(exits)
    }

    fn with<'a>(self, attributes: impl Iterator<Item = (u16, Fields<'a>)>) -> Option<Self> {
        let mut exit = self;
        for (kind, value) in attributes {
            match kind {
                libc::RTA_OIF => exit.link = value.u32(0),
                libc::RTA_GATEWAY => exit.gateway = Some(ip(value)?),
                RTA_VIA => exit.gateway = Some(ip(Fields(value.0.get(2..)?))?),
                libc::RTA_METRICS if value.attribute(0, RTAX_LOCK).is_some() => return None,
                libc::RTA_METRICS => {
                    exit.mtu = value.attribute(0, RTAX_MTU).map(|mtu| mtu.u32(0));
                    exit.hop_limit = value.attribute(0, RTAX_HOPLIMIT).map(|limit| limit.u32(0) as u8);
                }
                // The route has expired, but the kernel has not removed it yet.
                libc::RTA_CACHEINFO if (value.u32(8) as i32) < 0 => return None,
                libc::RTA_DST | libc::RTA_PRIORITY | libc::RTA_PREFSRC | libc::RTA_CACHEINFO => {}
                libc::RTA_TABLE | libc::RTA_MULTIPATH | RTA_PREF | RTA_PAD | RTA_NH_ID => {}
                _ => return None,
            }
        }
        Some(exit)
    }
}

fn family(ip: IpAddr) -> u8 {
    (if ip.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 }) as u8
}
