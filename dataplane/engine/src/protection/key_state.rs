//! The SRTCP indices that have been used under one master key, in both directions.
//!
//! They belong to the key and not to a leg: legs on any worker share them, and they outlive those legs. Each atomic
//! here guards no other memory, so no ordering is needed.

use std::cmp::Ordering;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

use crate::Ssrc;

/// How many messages can be sent under one key: half of the 31 bits.
pub const SRTCP_INDICES: u32 = 1 << 30;
/// Call control begins a key at this index or above. Lower ones are left to an upstream server that counts from zero
/// and sends with our SSRC.
pub const FIRST_SRTCP_INDEX: u32 = 1 << 24;
/// How far behind the newest a message may be.
const WINDOW: u32 = 64;
/// Any 64 indices in a row lie in so many runs of 32.
const WORDS: usize = 3;
const FIRST_SLOTS: usize = 4;
/// Marks a slot that has an SSRC, since zero is one.
const TAKEN: u64 = 1 << 32;

#[derive(Debug)]
pub struct SrtcpKeyState {
    /// One counter for all of our SSRCs.
    next: AtomicU32,
    step: u32,
    limit: AtomicU32,
    /// How many messages have been accepted. It wraps.
    accepted: AtomicU32,
    /// How many SSRCs have been given a slot. Once all are taken, the oldest is reused.
    claims: AtomicU32,
    slots: Slots,
}

/// What has been accepted from one SSRC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplayWindow {
    ssrc: u32,
    words: [u64; WORDS],
}

/// A list that call control makes longer while workers read it.
#[derive(Debug)]
struct Slots {
    these: Box<[Slot]>,
    more: OnceLock<Box<Slots>>,
}

#[derive(Debug, Default)]
struct Slot {
    ssrc: AtomicU64,
    /// Each has the number of a run of 32 indices, and below that a bit for each of them. So one atomic decides on each.
    words: [AtomicU64; WORDS],
}

impl Slot {
    fn words(&self) -> [u64; WORDS] {
        self.words.each_ref().map(|word| word.load(Relaxed))
    }
}

impl Slots {
    fn new(count: usize) -> Self {
        Self { these: (0..count).map(|_| Slot::default()).collect(), more: OnceLock::new() }
    }

    fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |slots| slots.more.get().map(|more| &**more))
    }

    fn iter(&self) -> impl Iterator<Item = &Slot> {
        self.chain().flat_map(|slots| &slots.these)
    }

    fn len(&self) -> usize {
        self.chain().map(|slots| slots.these.len()).sum()
    }
}

/// For call control.
impl SrtcpKeyState {
    /// Nothing is sent until it is [allowed](Self::raise_send_limit).
    pub fn new(next: u32) -> Self {
        let (limit, accepted, claims) = Default::default();
        Self { next: next.into(), step: 1, limit, accepted, claims, slots: Slots::new(FIRST_SLOTS) }
    }

    /// It uses every second index, which leaves the others to another node.
    pub fn alternating(next: u32) -> Self {
        Self { step: 2, ..Self::new(next) }
    }

    pub fn next_index(&self) -> u32 {
        self.next.load(Relaxed)
    }

    pub fn step(&self) -> u32 {
        self.step
    }

    pub fn send_limit(&self) -> u32 {
        self.limit.load(Relaxed)
    }

    /// It changes whenever a [window](Self::windows) does.
    pub fn accepted_count(&self) -> u32 {
        self.accepted.load(Relaxed)
    }

    pub fn skip_to(&self, next: u32) {
        self.next.fetch_max(next, Relaxed);
    }

    /// Skips one index if the next is odd.
    pub fn make_even(&self) {
        _ = self.next.fetch_update(Relaxed, Relaxed, |next| Some(next.saturating_add(1) & !1));
    }

    /// Lets the indices below `limit` be used.
    pub fn raise_send_limit(&self, limit: u32) {
        self.limit.fetch_max(limit.min(SRTCP_INDICES), Relaxed);
    }

    /// Has room for `further` SSRCs besides those that it knows, but grows no more once it has room for `most`.
    pub fn reserve_windows(&self, further: usize, most: usize) {
        while self.slots.len() < (self.claims.load(Relaxed) as usize + further).min(most) {
            let (last, count) = (self.slots.chain().last().unwrap_or(&self.slots), self.slots.len());
            last.more.get_or_init(|| Box::new(Slots::new(count)));
        }
    }

    pub fn windows(&self) -> impl Iterator<Item = ReplayWindow> {
        let slots = self.slots.iter().map(|slot| (slot.ssrc.load(Relaxed), slot.words()));
        slots.filter(|&(ssrc, _)| ssrc != 0).map(|(ssrc, words)| ReplayWindow { ssrc: ssrc as u32, words })
    }

    /// For a window that another process had.
    pub fn restore_window(&self, window: ReplayWindow) {
        self.reserve_windows(1, usize::MAX);
        let words = self.slot(Ssrc(window.ssrc)).words.iter().zip(window.words);
        words.for_each(|(ours, theirs)| _ = ours.fetch_max(theirs, Relaxed));
    }
}

/// For workers.
impl SrtcpKeyState {
    pub(super) fn take_index(&self) -> Option<u32> {
        let limit = self.send_limit();
        self.next.fetch_update(Relaxed, Relaxed, |next| (next < limit).then(|| next + self.step)).ok()
    }

    /// For an authentic message (RFC 3711 §3.3.2). `None` for a replay, or else whether it is the newest.
    pub(super) fn accept(&self, ssrc: Ssrc, index: u32) -> Option<bool> {
        let (slot, run, bit) = (self.slot(ssrc), u64::from(index / 32), 1 << (index % 32));
        let latest = slot.words().into_iter().max().unwrap_or(0);
        let newest = 32 * (latest >> 32) + u64::from((latest as u32).checked_ilog2().unwrap_or(0));
        if u64::from(index) + u64::from(WINDOW) <= newest {
            return None;
        }
        let mark = |word: u64| match (word >> 32).cmp(&run) {
            Ordering::Less => Some(run << 32 | bit),
            Ordering::Equal => (word & bit == 0).then_some(word | bit),
            Ordering::Greater => None,
        };
        slot.words[run as usize % WORDS].fetch_update(Relaxed, Relaxed, mark).ok()?;
        self.accepted.fetch_add(1, Relaxed);
        Some(u64::from(index) >= newest)
    }

    fn slot(&self, ssrc: Ssrc) -> &Slot {
        let name = TAKEN | u64::from(ssrc.0);
        self.slots.iter().find(|slot| slot.ssrc.load(Relaxed) == name).unwrap_or_else(|| {
            let place = self.claims.fetch_add(1, Relaxed) as usize % self.slots.len();
            let slot = self.slots.iter().nth(place).expect("the slots only become more");
            slot.words.iter().for_each(|word| word.store(0, Relaxed));
            slot.ssrc.store(name, Relaxed);
            slot
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn each_index_within_the_window_is_accepted_once() {
        let key_state = SrtcpKeyState::new(0);
        let verdicts = [0, 0, 140, 77, 77, 76, 141, 140, 78, 77].map(|index| key_state.accept(Ssrc(0), index));

        let (newest, late) = (Some(true), Some(false));
        assert_eq!(verdicts, [newest, None, newest, late, None, None, newest, None, late, None]);
        assert_eq!(key_state.accept(Ssrc(1), 0), newest);
    }

    #[test]
    fn beyond_its_room_the_oldest_ssrc_is_forgotten() {
        let key_state = SrtcpKeyState::new(0);
        for ssrc in 0..=8 {
            assert_eq!(key_state.windows().count(), ssrc as usize);
            key_state.reserve_windows(1, 8);
            key_state.accept(Ssrc(ssrc), 5);
        }

        assert_eq!(key_state.windows().map(|window| window.ssrc).collect::<Vec<_>>(), [8, 1, 2, 3, 4, 5, 6, 7]);
    }

    #[test]
    fn threads_neither_send_nor_accept_an_index_twice() {
        const COUNT: u32 = 100_000;
        let key_state = SrtcpKeyState::new(0);
        key_state.raise_send_limit(COUNT);
        key_state.accept(Ssrc(7), 0);
        let work = || {
            let sent: Vec<_> = std::iter::from_fn(|| key_state.take_index()).collect();
            (sent, (1..COUNT).filter(|&index| key_state.accept(Ssrc(7), index).is_some()).collect::<Vec<_>>())
        };

        let [one, other] =
            std::thread::scope(|scope| [scope.spawn(work), scope.spawn(work)].map(|t| t.join().unwrap()));

        for (all, count) in [([one.0, other.0].concat(), COUNT), ([one.1, other.1].concat(), COUNT - 1)] {
            assert_eq!((all.len(), BTreeSet::from_iter(all).len()), (count as usize, count as usize));
        }
    }
}
