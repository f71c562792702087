//! A worker's panic aborts the process, and a core dump would contain every key, so dumps must be turned off.

use rustix::process::{Resource, getrlimit};

use super::Srtp;
use crate::support::*;

#[test]
fn a_process_that_has_been_given_a_key_dumps_no_memory() {
    let node = Node::start();
    node.process.set_limit(Resource::Core, getrlimit(Resource::Core).maximum);

    Srtp::new(1).join(&node.call("fire", json!({})), "alice", json!({}));

    let limits = node.process.proc_file("limits");
    let core = limits.lines().find_map(|line| line.strip_prefix("Max core file size")).unwrap();
    assert_eq!(
        (core.split_whitespace().next(), node.process.proc_file("coredump_filter").trim()),
        (Some("0"), "00000000")
    );
}
