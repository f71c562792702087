//! A worker's panic aborts the process, and a core dump would hold every key.

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

use super::Srtp;
use crate::support::*;

#[test]
fn a_process_that_has_been_given_a_key_dumps_no_memory() {
    let node = Node::start();
    let most = getrlimit(Resource::Core).maximum;
    prlimit(Pid::from_raw(node.process.id() as i32), Resource::Core, Rlimit { current: most, maximum: most }).unwrap();

    Srtp::new(1).join(&node.call("fire", json!({})), "alice", json!({}));

    let limits = node.process.proc_file("limits");
    let core = limits.lines().find_map(|line| line.strip_prefix("Max core file size")).unwrap();
    assert_eq!(
        (core.split_whitespace().next(), node.process.proc_file("coredump_filter").trim()),
        (Some("0"), "00000000")
    );
}
