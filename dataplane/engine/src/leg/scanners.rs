//! Recognises hosts that send to many port blocks on which they have no leg.
//!
//! A client knows its port, and a stranger has to search for it. No address is learned from a host that is searching,
//! unless call control has named that host.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::time::Duration;

use hashbrown::DefaultHashBuilder;

use crate::{Instant, pool_of};

const SLOTS: usize = 2048;
/// A host is a scanner once it has sent to this many wrong blocks within one `WINDOW`.
const MAX_BLOCKS: u32 = 5;
const WINDOW: Duration = Duration::from_secs(10);
const BAN: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, Default)]
struct Slot {
    window_ends: Instant,
    banned_until: Instant,
    /// One bit for each block, modulo 64.
    blocks: u64,
}

/// Hosts with the same hash share a slot. So a flood from many addresses cannot make the worker forget a scanner.
#[derive(Debug)]
pub(crate) struct Scanners {
    slots: Box<[Slot]>,
    hasher: DefaultHashBuilder,
}

impl Default for Scanners {
    fn default() -> Self {
        Self { slots: vec![Slot::default(); SLOTS].into(), hasher: DefaultHashBuilder::default() }
    }
}

impl Scanners {
    pub(crate) fn contains(&self, now: Instant, ip: IpAddr) -> bool {
        now < self.slots[self.index(ip)].banned_until
    }

    /// Notes a packet that is of no leg on the block. `is_expected` says whether a client may have sent it all the
    /// same. That takes a search, so it is asked only if the answer matters.
    pub(crate) fn note(&mut self, now: Instant, ip: IpAddr, block: u32, is_expected: impl FnOnce() -> bool) {
        let slot = &mut self.slots[self.index(ip)];
        if now >= slot.window_ends {
            slot.window_ends = now + WINDOW;
            slot.blocks = 0;
        }
        let bit = 1 << (block % u64::BITS);
        if slot.blocks & bit == 0 && !is_expected() {
            slot.blocks |= bit;
        }
        if slot.blocks.count_ones() >= MAX_BLOCKS {
            slot.banned_until = now + BAN;
        }
    }

    fn index(&self, ip: IpAddr) -> usize {
        // One IPv6 host can use all the addresses of its network.
        self.hasher.hash_one(if ip.is_ipv4() { ip } else { pool_of(ip) }) as usize % SLOTS
    }
}
