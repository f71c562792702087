//! Runs a fixed set of seeds quickly. `examples/simulate.rs` runs more, and replays a single one.

use floorplane_simulator::{Totals, run, tree};

/// `tests/run` runs both builds. The debug build has overflow checks and is far slower, so it gets fewer seeds.
const SEEDS: u64 = if cfg!(debug_assertions) { 2000 } else { 5000 };
const TREE_SEEDS: u64 = 200;

#[test]
fn the_fixed_seeds_run_clean_and_cover_the_hard_cases() {
    let mut totals = Totals::default();
    for seed in 0..SEEDS {
        totals += run(seed, None).unwrap_or_else(|violation| {
            panic!("seed {seed}: {violation}\nreplay: cargo run -p floorplane-simulator --example simulate -- {seed}")
        });
    }
    let Totals { grants, queued, preemptions, overlaps, copies_by_bearer, remote_copies, connects, take_overs, .. } =
        totals;
    let counts = [grants, queued, preemptions, overlaps, copies_by_bearer, remote_copies, connects, take_overs];
    assert!(counts.iter().all(|&count| count > SEEDS / 2), "{totals:?}");
}

#[test]
fn trees_run_clean_and_cover_the_hard_cases() {
    let mut totals = tree::Totals::default();
    for seed in 0..TREE_SEEDS {
        totals += tree::run(seed, None).unwrap_or_else(|violation| {
            panic!(
                "seed {seed}: {violation}\nreplay: cargo run -p floorplane-simulator --example simulate -- tree {seed}"
            )
        });
    }
    let tree::Totals { grants, preemptions, silences, partings_in_mid_burst, take_overs, copies_across } = totals;
    let counts = [grants, preemptions, silences, partings_in_mid_burst, take_overs, copies_across];
    assert!(counts.iter().all(|&count| count > TREE_SEEDS / 2), "{totals:?}");
}

#[test]
fn a_seed_gives_the_same_trace_every_time() {
    let trace = |seed| {
        let mut lines = Vec::new();
        run(seed, Some(&mut |line| lines.push(line.to_string()))).unwrap();
        tree::run(seed, Some(&mut |line| lines.push(line.to_string()))).unwrap();
        lines
    };
    assert_eq!(trace(7), trace(7));
    assert_ne!(trace(7), trace(8));
}
