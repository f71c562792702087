//! Checks for netfilter hooks that an outgoing datagram would pass.
//!
//! A kernel with `nfnetlink_hook` lists its hooks. Debian 12's has no such list, so there the check looks for each user
//! of hooks instead: nftables, the legacy iptables and IPVS.

use std::fs;
use std::io;
use std::net::IpAddr;

use libc::{
    NF_INET_LOCAL_OUT, NF_INET_POST_ROUTING, NFPROTO_BRIDGE, NFPROTO_INET, NFPROTO_IPV4, NFPROTO_IPV6, NFPROTO_NETDEV,
};
use rustix::net::netlink::NETFILTER;

use crate::egress::Obstacle;
use crate::egress::netlink::{Fields, ask};

/// The size of `nfgenmsg`, after which the attributes begin.
const HEADER_BYTES: usize = 4;
const OUTPUT_HOOKS: [i32; 2] = [NF_INET_LOCAL_OUT, NF_INET_POST_ROUTING];

// Constants from linux/netfilter.h, netfilter/nfnetlink_hook.h and netfilter/nf_tables.h.
const NF_NETDEV_EGRESS: i32 = 1;
const GET_HOOKS: u16 = 12 << 8;
const NFNLA_HOOK_HOOKNUM: u16 = 1;
const NFNLA_HOOK_FUNCTION_NAME: u16 = 4;
const GET_CHAINS: u16 = 10 << 8 | 4;
const NFTA_CHAIN_TABLE: u16 = 1;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_CHAIN_TYPE: u16 = 7;
const NFTA_HOOK_HOOKNUM: u16 = 1;
const GET_RULES: u16 = 10 << 8 | 7;
const NFTA_RULE_TABLE: u16 = 1;
const NFTA_RULE_EXPRESSIONS: u16 = 4;
const GET_SETS: u16 = 10 << 8 | 10;
const NFTA_SET_TABLE: u16 = 1;
const NFTA_SET_EXPR: u16 = 17;
const NFTA_SET_EXPRESSIONS: u16 = 18;
const NFTA_EXPR_NAME: u16 = 1;

/// The nftables expressions that are known not to turn on connection tracking. Tracking hooks outgoing packets too,
/// whichever chain has asked for it.
const STATELESS_EXPRESSIONS: [&str; 18] = [
    "bitwise",
    "byteorder",
    "cmp",
    "counter",
    "exthdr",
    "fib",
    "hash",
    "immediate",
    "last",
    "limit",
    "log",
    "lookup",
    "meta",
    "numgen",
    "payload",
    "quota",
    "range",
    "reject",
];
/// The beginnings of the names of the security modules' hooks. A module registers them whenever it is loaded, but they
/// act only on labels that a netfilter rule, an IPsec policy or NetLabel has set. The first two have their own checks.
const SECURITY_MODULES: [&str; 2] = ["apparmor_", "selinux_"];

#[derive(Debug)]
pub(super) struct Netfilter {
    /// The `NFPROTO_` numbers of the media addresses' families.
    families: Vec<i32>,
    /// This is found out only once, because asking for a list that the kernel lacks makes it run `modprobe`.
    lists_hooks: bool,
    /// The kernel had no nftables when it was last asked. It is asked again once the module has been loaded.
    lacks_nftables: bool,
}

impl Netfilter {
    pub(super) fn new(sources: &[IpAddr]) -> Self {
        let mut families: Vec<_> =
            sources.iter().map(|ip| if ip.is_ipv4() { NFPROTO_IPV4 } else { NFPROTO_IPV6 }).collect();
        families.sort_unstable();
        families.dedup();
        Self { families, lists_hooks: find_hook(NFPROTO_IPV4, NF_INET_LOCAL_OUT).is_ok(), lacks_nftables: false }
    }

    pub(super) fn check(&mut self) -> Result<(), Obstacle> {
        if !self.lacks_nftables || module_users("nf_tables").is_some() {
            let found = self.find_in_nftables();
            let errno = found.as_ref().err().and_then(io::Error::raw_os_error);
            self.lacks_nftables = matches!(errno, Some(libc::EINVAL | libc::EPROTONOSUPPORT));
            if !self.lacks_nftables {
                report(found)?;
            }
        }
        for &family in &self.families {
            if self.lists_hooks {
                OUTPUT_HOOKS.into_iter().try_for_each(|hook| report(find_hook(family, hook)))?;
            } else {
                check_legacy_tables(if family == NFPROTO_IPV4 { "ip_tables" } else { "ip6_tables" })?;
            }
        }
        if self.lists_hooks { Ok(()) } else { check_ipvs() }
    }

    fn find_in_nftables(&self) -> io::Result<Option<String>> {
        const ALL: &[u8] = &[0; HEADER_BYTES];
        let mut found = find(GET_CHAINS, ALL, |chain| self.describe_if_on_the_way_out(chain))?;
        if found.is_none() && !self.lists_hooks {
            found = find(GET_RULES, ALL, |rule| {
                self.describe_if_tracking(rule, NFTA_RULE_TABLE, list_of(rule, NFTA_RULE_EXPRESSIONS))
            })?;
        }
        if found.is_none() && !self.lists_hooks {
            found = find(GET_SETS, ALL, |set| {
                let expressions = list_of(set, NFTA_SET_EXPRESSIONS).chain(set.attribute(HEADER_BYTES, NFTA_SET_EXPR));
                self.describe_if_tracking(set, NFTA_SET_TABLE, expressions)
            })?;
        }
        Ok(found)
    }

    fn applies_to_media(&self, message: Fields<'_>) -> bool {
        let family = message.u8(0).into();
        family == NFPROTO_INET || self.families.contains(&family)
    }

    /// A NAT chain is always on the way out, because it also translates replies.
    fn describe_if_on_the_way_out(&self, chain: Fields<'_>) -> Option<String> {
        let text = |kind| chain.attribute(HEADER_BYTES, kind).unwrap_or_default().text();
        let hook = chain.attribute(HEADER_BYTES, NFTA_CHAIN_HOOK)?.attribute(0, NFTA_HOOK_HOOKNUM)?;
        let hook = i32::from_be_bytes(hook.bytes(0));
        let is_on_the_way_out = match chain.u8(0).into() {
            NFPROTO_NETDEV => hook == NF_NETDEV_EGRESS,
            _ => self.applies_to_media(chain) && (OUTPUT_HOOKS.contains(&hook) || text(NFTA_CHAIN_TYPE) == "nat"),
        };
        is_on_the_way_out.then(|| {
            format!(
                "the chain {:?} of the table {:?}, even if it is empty",
                text(NFTA_CHAIN_NAME),
                text(NFTA_CHAIN_TABLE)
            )
        })
    }

    /// Describes a rule or a set if one of its expressions may have turned on connection tracking. Tracking for a
    /// bridge turns on that for IP too.
    fn describe_if_tracking<'a>(
        &self,
        object: Fields<'_>,
        table_attribute: u16,
        expressions: impl Iterator<Item = Fields<'a>>,
    ) -> Option<String> {
        if !self.applies_to_media(object) && i32::from(object.u8(0)) != NFPROTO_BRIDGE {
            return None;
        }
        let names = expressions.filter_map(|expression| expression.attribute(0, NFTA_EXPR_NAME));
        let name = names.map(Fields::text).find(|name| !STATELESS_EXPRESSIONS.contains(&&**name))?;
        let table = object.attribute(HEADER_BYTES, table_attribute).unwrap_or_default().text();
        Some(format!("{name:?} in the table {table:?} may turn on connection tracking"))
    }
}

/// The items of an attribute that is a list.
fn list_of(object: Fields<'_>, attribute: u16) -> impl Iterator<Item = Fields<'_>> {
    object.attribute(HEADER_BYTES, attribute).unwrap_or_default().attributes(0).map(|(_, item)| item)
}

fn report(found: io::Result<Option<String>>) -> Result<(), Obstacle> {
    match found.map_err(Obstacle::of_netlink("the netfilter rules"))? {
        Some(what) => Err(Obstacle::Netfilter(what)),
        None => Ok(()),
    }
}

/// Returns the first description that `describe` gives for an object of a list. The rest of the list is not read.
fn find(list: u16, request: &[u8], describe: impl Fn(Fields<'_>) -> Option<String>) -> io::Result<Option<String>> {
    let mut found = None;
    let outcome = ask(Some(NETFILTER), (list, true), request, |object| {
        found = describe(object);
        if found.is_some() { Err(io::ErrorKind::Other.into()) } else { Ok(()) }
    });
    if found.is_some() { Ok(found) } else { outcome.map(|()| None) }
}

fn find_hook(family: i32, hook: i32) -> io::Result<Option<String>> {
    let attribute_header = [8, NFNLA_HOOK_HOOKNUM].map(u16::to_ne_bytes);
    let request = [&[family as u8, 0, 0, 0], attribute_header.as_flattened(), &hook.to_be_bytes()].concat();
    find(GET_HOOKS, &request, |hook| {
        let function = hook.attribute(HEADER_BYTES, NFNLA_HOOK_FUNCTION_NAME).unwrap_or_default().text();
        let is_inert = SECURITY_MODULES.iter().any(|module| function.starts_with(module));
        (!is_inert).then(|| format!("the hook {function:?}; nft list hooks shows all"))
    })
}

/// Every table of the legacy iptables has a chain on the way out. `module` is the kernel's module for one IP family.
fn check_legacy_tables(module: &str) -> Result<(), Obstacle> {
    match fs::read_to_string(format!("/proc/thread-self/net/{module}_names")) {
        Ok(names) => match names.lines().next() {
            Some(name) => Err(Obstacle::Netfilter(format!(
                "the table {name:?} of the legacy iptables, which stays until its module is unloaded"
            ))),
            None => Ok(()),
        },
        // Only root may read the list. systemd loads the module at every boot, but each table is a further module.
        Err(error) if error.kind() == io::ErrorKind::NotFound || module_users(module) == Some(0) => Ok(()),
        Err(source) => Err(Obstacle::Unreadable {
            what: "the list of the legacy iptables' tables",
            source,
            remedy: "only the group root may read it. Add the node to that group, unload the tables' modules, or give --egress xdp or packet if media may bypass netfilter",
        }),
    }
}

/// How many users a kernel module has, if it is loaded.
fn module_users(name: &str) -> Option<u32> {
    let modules = fs::read_to_string("/proc/modules").ok()?;
    let row = modules.lines().find(|row| row.split(' ').next() == Some(name))?;
    row.split(' ').nth(2)?.parse().ok()
}

/// IPVS registers its hooks with its first service. Services are listed after three lines of headings.
fn check_ipvs() -> Result<(), Obstacle> {
    let services = fs::read_to_string("/proc/thread-self/net/ip_vs").unwrap_or_default();
    if services.lines().count() > 3 { Err(Obstacle::Netfilter("a service of IPVS".into())) } else { Ok(()) }
}
