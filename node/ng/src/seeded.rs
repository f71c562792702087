//! The configuration of this crate's property tests.

use proptest::test_runner::{Config, RngSeed};

/// Every run tries the same cases. `PROPTEST_CASES` overrides their number.
pub(crate) fn seeded(cases: u32) -> Config {
    let default = Config::default();
    let cases = if std::env::var_os("PROPTEST_CASES").is_some() { default.cases } else { cases };
    Config { cases, rng_seed: RngSeed::Fixed(24_380), failure_persistence: None, ..default }
}
