//! The site of `tools/deploy`, built so that the test's own thread is in the handsets' network namespace.

use std::time::Duration;

pub(super) use floorplane_test_kit::site::*;

use crate::support::http::Api;
use crate::support::process::BINARY;
use crate::support::*;

/// The pair's API. The timeout is short, because a request to a machine that is cut off hangs.
pub(super) fn api() -> Api {
    pair_api(Duration::from_secs(3))
}

#[track_caller]
pub(super) fn await_status(node: &str, expected: Value) -> Value {
    wait_for(&format!("{node} to have {expected}"), || {
        Some(status(&local_api(node))).filter(|found| merged(found.clone(), expected.clone()) == *found)
    })
}

/// Runs `test` in a new network namespace, on a site whose node `a` is active. `options` are for both nodes.
pub(super) fn with_site(options: &[&str], test: impl FnOnce(&mut Site) + Send) {
    isolated(|| {
        let mut command = Site::command(BINARY);
        command.args(["--here", "--workers", "1", "--ports", node::PORTS]).args(options);
        let mut site = Site::start(&mut command, TIMEOUT);
        assert_eq!(site.await_healthy(), "a");
        test(&mut site);
    });
}
