//! A node with a state directory, without its workers.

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
    ledgers: SrtcpIndices,
    restarts: u32,
    held: Vec<Arc<SrtcpKeyState>>,
}

impl Process {
    fn start(stored: &Stored) -> Self {
        let (mut ledgers, mut restarts) = (SrtcpIndices::new(true, random()), stored.restarts.max(stored.noted) + 1);
        ledgers.put_base(stored.base, stored.restarts, Source::Restart);
        stored.records.iter().for_each(|(&key, record)| ledgers.put(key, record, Source::Restart));
        ledgers.restart(stored.restarts, restarts);
        ledgers.take_spare(&mut restarts);
        Self { ledgers, restarts, held: Vec::new() }
    }

    fn hold(&mut self, key: u128, holders: usize) -> Arc<SrtcpKeyState> {
        let ledger = self.ledgers.entry(key).ledger.clone();
        self.held.extend(vec![ledger.clone(); holders - 1]);
        ledger
    }

    /// A sweep, and the commit of what that finds due.
    fn commit(&mut self, stored: &mut Stored) {
        let (is_new_lap, bounds) = (self.ledgers.update_lap(), self.ledgers.bounds(self.restarts));
        let mut due = Vec::new();
        for (&key, entry) in &mut self.ledgers.entries {
            entry.sweep();
            if entry.provide(bounds) || is_new_lap {
                stored.records.insert(key, entry.record(0));
                due.push(Key::SrtcpKey(key));
            }
        }
        stored.base = self.ledgers.base;
        stored.restarts = self.restarts;
        self.ledgers.begin_commit(self.restarts, due.iter());
        self.ledgers.has_committed(due.iter());
    }
}

/// Each process draws another number.
fn random() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_add(0x9e37_79b9, Relaxed)
}

fn room(ledger: &SrtcpKeyState) -> u32 {
    ledger.send_limit().saturating_sub(ledger.next_index())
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
    // The key that is in use, the restart at which it came, and the limit that it has had.
    let (mut key, mut born, mut used) = (0, 0, 0);
    for restart in 0..10_000 {
        let mut process = Process::start(&stored);
        let mut ledger = process.hold(key, 1);
        process.ledgers.base.short_runs = 0;
        process.commit(&mut stored);
        if room(&ledger) == 0 {
            assert!(restart - born > 900, "a key has lasted {} restarts", restart - born);
            (key, born, used) = (key + 1, restart, FIRST_SRTCP_INDEX);
            ledger = process.hold(key, 1);
        }
        assert!(ledger.next_index() >= used && room(&ledger) > 0);
        used = ledger.send_limit();
    }
    assert!(key >= 4);
}

#[test]
fn a_loop_of_crashes_soon_costs_a_key_little() {
    let mut stored = Stored::default();
    let positions = [(); 1000].map(|()| {
        let mut process = Process::start(&stored);
        let ledger = process.hold(1, 1);
        process.commit(&mut stored);
        assert!(room(&ledger) > 4000);
        ledger.next_index()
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
        let ledger = process.hold(1, 1);
        process.ledgers.allow_by_saved_marks(process.restarts);
        assert_eq!((ledger.next_index(), room(&ledger)), (3 * 8192 + 900, 65 * 8192));
        process.commit(&mut stored);
        ledger.next_index()
    });

    assert!(starts.iter().all(|&start| start >= FIRST_SRTCP_INDEX) && starts != [starts[0]; 3]);
}

#[test]
fn a_key_that_was_forgotten_goes_on_from_beyond_what_it_had_used() {
    let mut ledgers = SrtcpIndices::new(false, random());
    let start = ledgers.start;
    (1..=5).for_each(|key| ledgers.entry(key).skip_to(start + 10 * key as u64));
    let _held = ledgers.entry(1).ledger.clone();

    assert!(ledgers.forget_idle(ledgers.bounds(0), 4).is_empty());
    assert_eq!(ledgers.forget_idle(ledgers.bounds(0), 2), [2, 3]);
    assert_eq!(ledgers.entry(2).next(), start + 30);
}

proptest! {
    #![proptest_config(crate::seeded::seeded(300))]

    /// The key uses all that it is allowed, between commits, crashes, restarts that are only noted, and evictions.
    #[test]
    fn nothing_is_allowed_that_a_restart_would_not_skip(steps in prop::collection::vec(0..6_u8, 0..60)) {
        // Far from the end of the lap, since a key that has been forgotten begins the next one anew.
        let mut stored = Stored { base: IndexBase { spare: Some(0), ..IndexBase::default() }, ..Stored::default() };
        let (mut process, mut used) = (Process::start(&stored), 0);
        for step in steps {
            let ledger = process.hold(1, 1);
            match step {
                0 => process.commit(&mut stored),
                1 => process = Process::start(&stored),
                2 => {
                    process = Process::start(&stored);
                    stored.noted = process.restarts;
                    process.ledgers.allow_by_saved_marks(process.restarts);
                }
                3 => {
                    drop(ledger);
                    process.ledgers.forget_idle(process.ledgers.bounds(process.restarts), 0);
                    stored.records.clear();
                    process.commit(&mut stored);
                }
                _ if room(&ledger) > 0 => {
                    prop_assert!(ledger.next_index() >= used);
                    used = ledger.send_limit();
                    ledger.skip_to(used);
                }
                _ => {}
            }
        }
    }
}
