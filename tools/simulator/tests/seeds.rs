//! Runs a fixed set of seeds quickly. `examples/simulate.rs` runs more, and replays a single one.

use floorplane_simulator::{Totals, run, tree};

/// Each take-over frees and allocates the workers' packet memory. The system's allocator would return it to the kernel
/// every time, which is slow.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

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
    let floor = [totals.grants, totals.queued, totals.preemptions, totals.overlaps];
    let paths = [totals.copies_by_bearer, totals.remote_copies, totals.shared_blocks, totals.learned_ports];
    let counts = [floor.as_slice(), &paths, &[totals.connects, totals.take_overs, totals.refusals]].concat();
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
    for seed in 0..20 {
        assert_eq!(trace(seed), trace(seed));
    }
    assert_ne!(trace(7), trace(8));
}
