//! Tests of the reservations of a single node that has a state directory.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use floorplane_engine::{FIRST_SRTCP_INDEX, SrtcpKeyState};
use floorplane_model::{IndexBase, Key, SrtcpKeyRecord};
use proptest::prelude::*;

use super::indices::SrtcpIndices;
use super::positions::BLOCK;
use crate::source::Source;

const SECONDS_OF_A_DAY: u32 = 86_400;

/// What a commit has written.
#[derive(Default)]
struct Stored {
    base: IndexBase,
    restarts: u32,
    /// The count of the last restart that could not be committed.
    noted: u32,
    records: BTreeMap<u128, SrtcpKeyRecord>,
}

struct Process {
    indices: SrtcpIndices,
    restarts: u32,
    held: Vec<Arc<SrtcpKeyState>>,
}

impl Process {
    fn start(stored: &Stored) -> Self {
        let mut indices = SrtcpIndices::new(true, random());
        let mut restarts = stored.restarts.max(stored.noted) + 1;
        indices.put_base(stored.base, stored.restarts, Source::Restart);
        for (&key, record) in &stored.records {
            indices.put(key, record, Source::Restart);
        }
        indices.restart(stored.restarts, restarts);
        indices.take_spare(&mut restarts);
        Self { indices, restarts, held: Vec::new() }
    }

    fn hold(&mut self, key: u128, holders: usize) -> Arc<SrtcpKeyState> {
        let key_state = self.indices.entry(key).key_state.clone();
        self.held.extend(vec![key_state.clone(); holders - 1]);
        key_state
    }

    /// Renews the reservations, and commits the records that need it.
    fn commit(&mut self, stored: &mut Stored) {
        let is_new_segment = self.indices.update_segment();
        let bounds = self.indices.bounds(self.restarts);
        let mut due = Vec::new();
        for (&key, entry) in &mut self.indices.entries {
            entry.count_use();
            if entry.extend_reservation(bounds) || is_new_segment {
                stored.records.insert(key, entry.record(0));
                due.push(Key::SrtcpKey(key));
            }
        }
        stored.base = self.indices.base;
        stored.restarts = self.restarts;
        self.indices.begin_commit(self.restarts, due.iter());
        self.indices.has_committed(due.iter());
    }
}

/// Returns a different number for each process.
fn random() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_add(0x9e37_79b9, Relaxed)
}

fn room(key_state: &SrtcpKeyState) -> u32 {
    key_state.send_limit().saturating_sub(key_state.next_index())
}

#[test]
fn any_key_has_a_day_of_messages_reserved_and_a_busier_one_more() {
    let mut stored = Stored::default();
    let mut process = Process::start(&stored);
    let [quiet, shared, busy] = [(1, 1), (2, 100), (3, 1)].map(|(key, holders)| process.hold(key, holders));
    for _ in 0..3000 {
        process.commit(&mut stored);
        busy.skip_to(busy.next_index() + 50);
        assert!(room(&quiet) >= 5 * SECONDS_OF_A_DAY && room(&busy) >= 5 * SECONDS_OF_A_DAY);
    }

    assert!(room(&busy) >= 50 * SECONDS_OF_A_DAY);
    assert!(room(&shared) >= 100 * 3 * SECONDS_OF_A_DAY / 5);
    assert!(room(&process.hold(4, 1)) >= 5 * SECONDS_OF_A_DAY, "a key that comes during the outage");
    assert!(!stored.records.contains_key(&1));
}

#[test]
fn a_store_outlasts_any_number_of_restarts_and_a_key_nine_hundred() {
    let mut stored = Stored::default();
    // The key in use, the restart at which it was first used, and its last send limit.
    let (mut key, mut first_restart, mut used) = (0, 0, 0);
    for restart in 0..10_000 {
        let mut process = Process::start(&stored);
        let mut key_state = process.hold(key, 1);
        process.indices.base.short_runs = 0;
        process.commit(&mut stored);
        if room(&key_state) == 0 {
            assert!(restart - first_restart > 900, "a key has lasted {} restarts", restart - first_restart);
            key += 1;
            first_restart = restart;
            used = FIRST_SRTCP_INDEX;
            key_state = process.hold(key, 1);
        }
        assert!(key_state.next_index() >= used && room(&key_state) > 0);
        used = key_state.send_limit();
    }
    assert!(key >= 4);
}

#[test]
fn a_loop_of_crashes_soon_costs_a_key_little() {
    let mut stored = Stored::default();
    let positions = [(); 1000].map(|()| {
        let mut process = Process::start(&stored);
        let key_state = process.hold(1, 1);
        process.commit(&mut stored);
        assert!(room(&key_state) > 4000);
        key_state.next_index()
    });

    assert!(positions[999] - positions[10] < 1000 * BLOCK as u32);
}

#[test]
fn a_loop_of_crashes_on_a_full_disk_soon_costs_a_key_little() {
    let mut stored = Stored::default();
    let counts = [(); 1000].map(|()| {
        stored.noted = Process::start(&stored).restarts;
        stored.noted
    });

    assert!(counts[999] - counts[10] < 1000);
}

#[test]
fn a_store_of_the_first_release_moves_its_keys_to_a_random_position_once_that_is_saved() {
    let released = || Stored {
        base: serde_json::from_str(r#"{"floor": 5, "limit": 24581}"#).unwrap(),
        restarts: 2,
        noted: 0,
        records: [(1, serde_json::from_str(r#"{"mark": 900, "windows": [], "next": 0, "limit": 0}"#).unwrap())].into(),
    };
    let starts = [(); 3].map(|()| {
        let mut stored = released();
        let mut process = Process::start(&stored);
        let key_state = process.hold(1, 1);
        process.indices.use_saved_reservations(process.restarts);
        assert_eq!((key_state.next_index(), room(&key_state)), (3 * 8192 + 900, 65 * 8192));
        process.commit(&mut stored);
        key_state.next_index()
    });

    assert!(starts.iter().all(|&start| start >= FIRST_SRTCP_INDEX) && starts != [starts[0]; 3]);
}

#[test]
fn an_evicted_key_continues_beyond_what_it_had_used() {
    let mut indices = SrtcpIndices::new(false, random());
    let start = indices.start;
    for key in 1..=5 {
        indices.entry(key).skip_to(start + 10 * key as u64);
    }
    let _held = indices.entry(1).key_state.clone();

    assert!(indices.evict_idle(indices.bounds(0), 4).is_empty());
    assert_eq!(indices.evict_idle(indices.bounds(0), 2), [2, 3]);
    assert_eq!(indices.entry(2).next(), start + 30);
}

proptest! {
    #![proptest_config(crate::seeded::seeded(300))]

    /// The key uses every index that it may, between commits, crashes, uncommitted restarts and evictions.
    #[test]
    fn nothing_is_allowed_that_a_restart_would_not_skip(steps in prop::collection::vec(0..6_u8, 0..60)) {
        // The test stays far from the end of the segment, since an evicted key starts afresh in the next segment.
        let mut stored = Stored { base: IndexBase { spare: Some(0), ..IndexBase::default() }, ..Stored::default() };
        let mut process = Process::start(&stored);
        let mut used = 0;
        for step in steps {
            let key_state = process.hold(1, 1);
            match step {
                0 => process.commit(&mut stored),
                1 => process = Process::start(&stored),
                2 => {
                    process = Process::start(&stored);
                    stored.noted = process.restarts;
                    process.indices.use_saved_reservations(process.restarts);
                }
                3 => {
                    drop(key_state);
                    process.indices.evict_idle(process.indices.bounds(process.restarts), 0);
                    stored.records.clear();
                    process.commit(&mut stored);
                }
                _ if room(&key_state) > 0 => {
                    prop_assert!(key_state.next_index() >= used);
                    used = key_state.send_limit();
                    key_state.skip_to(used);
                }
                _ => {}
            }
        }
    }
}
