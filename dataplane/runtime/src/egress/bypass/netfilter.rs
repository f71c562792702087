//! Checks for netfilter hooks that an outgoing datagram would pass.
//!
//! A kernel with `nfnetlink_hook` lists its hooks. Debian 12's has no such list, so there the check looks for each user
//! of hooks instead: nftables, the legacy iptables and IPVS.

use std::fs;
use std::io;
use std::net::IpAddr;

use libc::{NF_INET_LOCAL_OUT, NF_INET_POST_ROUTING, NFPROTO_INET, NFPROTO_IPV4, NFPROTO_IPV6, NFPROTO_NETDEV};
use rustix::net::netlink::NETFILTER;

use crate::egress::Obstacle;
use crate::egress::netlink::{Fields, ask, unless_absent};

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
/// act only on labels that a netfilter rule or an IPsec policy has set, and those are found by their own checks.
const SECURITY_MODULES: [&str; 2] = ["apparmor_", "selinux_"];

#[derive(Debug)]
pub(super) struct Netfilter {
    /// The `NFPROTO_` numbers of the media addresses' families.
    families: Vec<i32>,
    /// This is found out only once, because asking for a list that the kernel lacks makes it run `modprobe`.
    lists_hooks: bool,
}

impl Netfilter {
    pub(super) fn new(sources: &[IpAddr]) -> Self {
        let mut families: Vec<_> =
            sources.iter().map(|ip| if ip.is_ipv4() { NFPROTO_IPV4 } else { NFPROTO_IPV6 }).collect();
        families.sort_unstable();
        families.dedup();
        Self { families, lists_hooks: find_hook(NFPROTO_IPV4, NF_INET_LOCAL_OUT).is_ok() }
    }

    pub(super) fn check(&self) -> Result<(), Obstacle> {
        report(self.find_chain())?;
        for &family in &self.families {
            if self.lists_hooks {
                OUTPUT_HOOKS.into_iter().try_for_each(|hook| report(find_hook(family, hook)))?;
            } else {
                check_legacy_tables(if family == NFPROTO_IPV4 { "ip_tables" } else { "ip6_tables" })?;
            }
        }
        if !self.lists_hooks {
            report(self.find_tracking_rule())?;
            check_ipvs()?;
        }
        Ok(())
    }

    fn applies_to_media(&self, message: Fields<'_>) -> bool {
        let family = message.u8(0).into();
        family == NFPROTO_INET || self.families.contains(&family)
    }

    /// Finds a chain of nftables that is on the way out. A NAT chain always is, because it also translates replies.
    fn find_chain(&self) -> io::Result<Option<String>> {
        find_in_nftables(GET_CHAINS, |chain| {
            let text = |kind| chain.attribute(HEADER_BYTES, kind).unwrap_or_default().text();
            let hook = chain.attribute(HEADER_BYTES, NFTA_CHAIN_HOOK)?.attribute(0, NFTA_HOOK_HOOKNUM)?;
            let hook = i32::from_be_bytes(hook.bytes(0));
            let is_on_the_way_out = match chain.u8(0).into() {
                NFPROTO_NETDEV => hook == NF_NETDEV_EGRESS,
                _ => self.applies_to_media(chain) && (OUTPUT_HOOKS.contains(&hook) || text(NFTA_CHAIN_TYPE) == "nat"),
            };
            is_on_the_way_out
                .then(|| format!("the chain {:?} of the table {:?}", text(NFTA_CHAIN_NAME), text(NFTA_CHAIN_TABLE)))
        })
    }

    /// Finds a rule of nftables, in any chain, that may have turned on connection tracking.
    fn find_tracking_rule(&self) -> io::Result<Option<String>> {
        find_in_nftables(GET_RULES, |rule| {
            let expressions =
                rule.attribute(HEADER_BYTES, NFTA_RULE_EXPRESSIONS).filter(|_| self.applies_to_media(rule))?;
            let names = expressions.attributes(0).filter_map(|(_, expression)| expression.attribute(0, NFTA_EXPR_NAME));
            let name = names.map(Fields::text).find(|name| !STATELESS_EXPRESSIONS.contains(&&**name))?;
            let table = rule.attribute(HEADER_BYTES, NFTA_RULE_TABLE).unwrap_or_default().text();
            Some(format!("a rule with {name:?} in the table {table:?} may turn on connection tracking"))
        })
    }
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

fn find_in_nftables(list: u16, describe: impl Fn(Fields<'_>) -> Option<String>) -> io::Result<Option<String>> {
    let found = find(list, &[0; HEADER_BYTES], describe);
    unless_absent(unless_absent(found, libc::EINVAL), libc::EPROTONOSUPPORT)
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
            Some(name) => Err(Obstacle::Netfilter(format!("the table {name:?} of the legacy iptables"))),
            None => Ok(()),
        },
        // Only root may read the list. systemd loads the module at every boot, but each table is a further module.
        Err(error) if error.kind() == io::ErrorKind::NotFound || is_unused_module(module) => Ok(()),
        Err(source) => Err(Obstacle::Unreadable {
            what: "the list of the legacy iptables' tables",
            source,
            remedy: "unload the modules of those tables, or give --egress xdp or packet if media may bypass them",
        }),
    }
}

fn is_unused_module(name: &str) -> bool {
    let modules = fs::read_to_string("/proc/modules").unwrap_or_default();
    modules.lines().any(|row| {
        let mut columns = row.split(' ');
        columns.next() == Some(name) && columns.nth(1) == Some("0")
    })
}

/// IPVS registers its hooks with its first service. Services are listed after three lines of headings.
fn check_ipvs() -> Result<(), Obstacle> {
    let services = fs::read_to_string("/proc/thread-self/net/ip_vs").unwrap_or_default();
    if services.lines().count() > 3 { Err(Obstacle::Netfilter("a service of IPVS".into())) } else { Ok(()) }
}
