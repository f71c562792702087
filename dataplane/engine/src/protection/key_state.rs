//! The SRTCP indices that have been used under one master key, in both directions.
//!
//! The state belongs to the key and not to a leg: legs on any worker share it, and it outlives those legs. It is
//! therefore made of atomics, and a worker never waits for another.

use std::cmp::Ordering;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Mutex, OnceLock, PoisonError};

use serde::{Deserialize, Serialize};

use crate::Ssrc;

/// How many messages can be sent under one key. An index has 31 bits, and each end of a hop uses half of the range.
pub const SRTCP_INDICES: u32 = 1 << 30;
/// Call control starts a new key at this index or above. Lower indices are left to an upstream server that counts from
/// zero and sends with our SSRC.
pub const FIRST_SRTCP_INDEX: u32 = 1 << 24;
/// A message whose index is this far behind the newest one is refused as too old.
const WINDOW: u32 = 64;
/// Indices are tracked in aligned runs of 32, and any 64 consecutive indices lie within three such runs.
const WORDS: usize = 3;
const FIRST_SLOTS: usize = 4;

/// The owner of a slot that has never been used.
const FREE: u64 = 0;
/// The owner of a slot that is being cleared for another SSRC.
const CLEARING: u64 = 1;
/// Set in the owner of a slot that is in use. The low 32 bits are then the SSRC, which may be zero.
const TAKEN: u64 = 1 << 32;

/// The send counter and the replay windows of one master key.
#[derive(Debug)]
pub struct SrtcpKeyState {
    /// The next index to send with. All of our SSRCs share this counter.
    next: AtomicU32,
    step: u32,
    /// Only indices below this may be sent.
    limit: AtomicU32,
    /// How many messages have been accepted. The count wraps.
    accepted: AtomicU32,
    /// How many SSRCs have been given a free slot.
    claims: AtomicU32,
    /// How many SSRCs have taken the slot of an older one, because none was free.
    evictions: AtomicU32,
    /// Held while a slot changes its owner and while slots are added. Workers only ever try this lock.
    reorganising: Mutex<()>,
    slots: Slots,
}

/// The recent indices that have been accepted from one SSRC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplayWindow {
    ssrc: u32,
    words: [u64; WORDS],
}

/// A chain of arrays, so that call control can add slots while workers are reading the existing ones.
#[derive(Debug)]
struct Slots {
    these: Box<[Slot]>,
    more: OnceLock<Box<Slots>>,
}

#[derive(Debug, Default)]
struct Slot {
    /// [`FREE`], [`CLEARING`], or an SSRC with the [`TAKEN`] bit.
    owner: AtomicU64,
    /// Each word holds the number of a run of 32 indices in its high half, and one bit for each of those indices in its
    /// low half. A single atomic update therefore decides whether an index is new.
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

/// The methods that call control uses.
impl SrtcpKeyState {
    /// Nothing can be sent until [`Self::raise_send_limit`] has been called.
    pub fn new(next: u32) -> Self {
        Self {
            next: next.into(),
            step: 1,
            limit: 0.into(),
            accepted: 0.into(),
            claims: 0.into(),
            evictions: 0.into(),
            reorganising: Mutex::new(()),
            slots: Slots::new(FIRST_SLOTS),
        }
    }

    /// Makes a state that sends with every second index, which leaves the others to the other node of a pair.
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

    /// A count that changes whenever one of the [replay windows](Self::windows) does.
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

    /// Adds slots until there is room for `further` SSRCs besides the known ones, or for `max` SSRCs in all.
    pub fn reserve_windows(&self, further: usize, max: usize) {
        let seen = self.claims.load(Relaxed) as usize + self.evictions.load(Relaxed) as usize;
        while self.slots.len() < (seen + further).min(max) {
            let _guard = self.reorganising.lock().unwrap_or_else(PoisonError::into_inner);
            let last = self.slots.chain().last().unwrap_or(&self.slots);
            last.more.get_or_init(|| Box::new(Slots::new(self.slots.len())));
        }
    }

    pub fn windows(&self) -> impl Iterator<Item = ReplayWindow> {
        self.slots.iter().filter_map(|slot| {
            let owner = slot.owner.load(SeqCst);
            (owner & TAKEN != 0).then(|| ReplayWindow { ssrc: owner as u32, words: slot.words() })
        })
    }

    /// Merges in a replay window that another process has kept.
    pub fn restore_window(&self, window: ReplayWindow) {
        let slot = loop {
            self.reserve_windows(1, usize::MAX);
            if let Some(slot) = self.slot(Ssrc(window.ssrc)) {
                break slot;
            }
        };
        for (ours, theirs) in slot.words.iter().zip(window.words) {
            ours.fetch_max(theirs, Relaxed);
        }
    }
}

/// The methods that workers use.
impl SrtcpKeyState {
    pub(super) fn take_index(&self) -> Option<u32> {
        let limit = self.send_limit();
        self.next.fetch_update(Relaxed, Relaxed, |next| (next < limit).then(|| next + self.step)).ok()
    }

    /// Checks the index of an authentic message against the replay window of its SSRC (RFC 3711 §3.3.2).
    ///
    /// Returns `None` if the message must be refused, and otherwise whether it is the newest from that SSRC.
    pub(super) fn accept(&self, ssrc: Ssrc, index: u32) -> Option<bool> {
        let slot = self.slot(ssrc)?;
        let run = u64::from(index / 32);
        let bit = 1 << (index % 32);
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

    /// Finds the slot of an SSRC, or gives it one. All threads that ask for the same SSRC get the same slot.
    ///
    /// Returns `None` only if an older SSRC must be evicted while another thread is reorganising the slots. A worker
    /// must not wait for that thread, so it refuses the message, and the sender repeats it.
    fn slot(&self, ssrc: Ssrc) -> Option<&Slot> {
        let owner = TAKEN | u64::from(ssrc.0);
        loop {
            let evictions = self.evictions.load(SeqCst);
            let Some(slot) = self.find_or_claim(owner) else { return self.evict_for(owner) };
            // An eviction during the search may have given this SSRC a slot that the search had already passed.
            if self.evictions.load(SeqCst) == evictions {
                return Some(slot);
            }
        }
    }

    /// Every thread tries the free slots in the same order, so two that bring the same new SSRC meet at the same one.
    fn find_or_claim(&self, owner: u64) -> Option<&Slot> {
        self.slots.iter().find(|slot| match slot.owner.load(SeqCst) {
            FREE => match slot.owner.compare_exchange(FREE, owner, SeqCst, SeqCst) {
                Ok(_) => {
                    self.claims.fetch_add(1, Relaxed);
                    true
                }
                Err(winner) => winner == owner,
            },
            current => current == owner,
        })
    }

    /// Gives `owner` the slot of the oldest SSRC, whose replay window is forgotten.
    fn evict_for(&self, owner: u64) -> Option<&Slot> {
        let _guard = self.reorganising.try_lock().ok()?;
        // Another thread may have added this SSRC, or more slots, since the caller's search.
        if let Some(slot) = self.find_or_claim(owner) {
            return Some(slot);
        }
        let slot = self.slots.iter().nth(self.evictions.load(SeqCst) as usize % self.slots.len())?;
        slot.owner.store(CLEARING, SeqCst);
        for word in &slot.words {
            word.store(0, Relaxed);
        }
        slot.owner.store(owner, SeqCst);
        self.evictions.fetch_add(1, SeqCst);
        Some(slot)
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

    /// Two threads offer the same first message from a new SSRC to each of `states`, at the same moment. Returns how
    /// many of the two had it accepted, for each state.
    fn race_on_a_new_ssrc(states: &[SrtcpKeyState]) -> Vec<u8> {
        let arrivals = AtomicU32::new(0);
        let work = || {
            let offer = |(round, state): (u32, &SrtcpKeyState)| {
                // A barrier that sleeps would let the threads go microseconds apart, which is too far for a race.
                arrivals.fetch_add(1, SeqCst);
                let mut spins = 0;
                while arrivals.load(SeqCst) < 2 * round {
                    spins += 1;
                    if spins > 10_000 {
                        std::thread::yield_now();
                    }
                }
                u8::from(state.accept(Ssrc(99), 5).is_some())
            };
            (1..).zip(states).map(offer).collect::<Vec<_>>()
        };
        let [one, other] =
            std::thread::scope(|scope| [scope.spawn(work), scope.spawn(work)].map(|thread| thread.join().unwrap()));
        one.iter().zip(other).map(|(one, other)| one + other).collect()
    }

    #[test]
    fn of_two_threads_that_meet_a_new_ssrc_at_once_exactly_one_accepts_its_index() {
        for known_ssrcs in [0, FIRST_SLOTS as u32] {
            let states: Vec<_> = (0..5_000).map(|_| SrtcpKeyState::new(0)).collect();
            for state in &states {
                (0..known_ssrcs).for_each(|ssrc| _ = state.accept(Ssrc(ssrc), 0));
            }

            let wrong = race_on_a_new_ssrc(&states).into_iter().filter(|&accepted| accepted != 1).count();

            assert_eq!(wrong, 0, "with {known_ssrcs} of {FIRST_SLOTS} slots in use");
        }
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
