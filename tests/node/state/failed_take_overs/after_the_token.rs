//! Take-overs in which the new process fails at the last step, after it has taken the token that lets it serve.

use std::io::Write;
use std::net::Shutdown;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, prlimit};

use super::{Proxy, pass_until};
use crate::protection::Srtp;
use crate::state::{State, await_saved};
use crate::support::*;

/// Runs a take-over until the new process serves, but does not forward its report of that to the old one.
fn withhold_the_report(state: &State, node: &Node, passes_pidfd: bool) -> Proxy {
    let proxy = Proxy::connect(state, node);
    let mut old = &proxy.old;
    let mut new = &proxy.new;
    new.set_read_timeout(Some(TIMEOUT)).unwrap();
    // Forwarding by a plain write drops the message's descriptors, so the old process does not get the pidfd.
    if !passes_pidfd {
        new.write_all(&pass_until(old, new, "offer")).unwrap();
        old.write_all(&pass_until(new, old, "accept")).unwrap();
    }
    std::thread::scope(|scope| {
        scope.spawn(move || new.write_all(&pass_until(old, new, "paused")).unwrap());
        pass_until(new, old, "serving");
    });
    proxy
}

/// Runs `meanwhile` while the new process serves. Then freezes that process, and waits until the old one has killed it.
pub(crate) fn fail_after_the_token(state: &State, node: &Node, meanwhile: impl FnOnce()) {
    let began = Instant::now();
    let mut proxy = withhold_the_report(state, node, true);
    meanwhile();

    proxy.process.signal(Signal::STOP);

    node.await_log("its start after taking the token");
    assert!(began.elapsed() < Duration::from_secs(10));
    assert_eq!(proxy.process.finish().code, None, "a signal has ended it");
    await_saved(node);
}

#[test]
fn a_new_process_that_freezes_with_the_token_is_killed_and_its_indices_are_not_used_again() {
    let state = State::new();
    let srtp = Srtp::new(1);
    let mut node = Node::start_with(&[state.option()]);
    let call = node.call("fire", json!({}));
    let alice = srtp.join(&call, "alice", json!({}));
    let _bob = call.join("bob", json!({}));

    fail_after_the_token(&state, &node, || {
        srtp.send(&alice, REQUEST);
        srtp.expect(&alice, GRANTED);
    });

    // The request is repeated, because the dead process's io_uring may still receive one. The grant must then have a
    // new index, or libsrtp2 rejects it.
    wait_until("a grant", || {
        srtp.send(&alice, REQUEST);
        node.api.read("/v1/calls/fire/floor")["talkers"] == json!(["alice"])
    });
    srtp.expect(&alice, GRANTED);
    node.take_over(&[]);
    node.assert_holds(1, 2);
}

#[test]
fn the_old_process_exits_if_it_cannot_kill_a_frozen_one_that_has_the_token() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
    let proxy = withhold_the_report(&state, &node, false);

    proxy.process.signal(Signal::STOP);

    node.process.succeed();
    assert_mentions(&node.process.stderr(), &["hangs and cannot be killed"]);
    proxy.new.shutdown(Shutdown::Both).unwrap();
    proxy.process.signal(Signal::CONT);
    node.replace(proxy.process);
    alice.take_floor(&[&bob]);
    node.assert_holds(1, 2);
}

#[test]
fn a_new_process_needs_no_further_descriptor_once_it_has_the_token() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option(), ("--ng", "127.0.0.1:0")]);
    let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
    let mut proxy = Proxy::start(&state, &node);
    let last_round = proxy.pass_until("paused");
    let pid = Pid::from_raw(proxy.process.id().cast_signed());

    let none = Rlimit { current: Some(0), ..getrlimit(Resource::Nofile) };
    let usual = prlimit(pid, Resource::Nofile, none).unwrap();
    proxy.new.write_all(&last_round).unwrap();

    node.replace(proxy.process).succeed();
    alice.take_floor(&[&bob]);
    prlimit(pid, Resource::Nofile, usual).unwrap();
    node.assert_holds(1, 2);
}
