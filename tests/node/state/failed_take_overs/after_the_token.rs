//! New processes that get into trouble at the last moment, when they have taken the token.

use std::io::Write;
use std::net::Shutdown;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, prlimit};

use super::{Interloper, pass_until};
use crate::protection::Srtp;
use crate::state::{State, await_saved};
use crate::support::*;

/// Runs a take-over until the new process serves, and keeps that report from the old one.
fn withhold_the_report(state: &State, node: &Node, passes_pidfd: bool) -> Interloper {
    let interloper = Interloper::connect(state, node);
    let (mut old, mut new) = (&interloper.old, &interloper.new);
    new.set_read_timeout(Some(TIMEOUT)).unwrap();
    // A plain write leaves a message's descriptors behind.
    if !passes_pidfd {
        new.write_all(&pass_until(old, new, "offer")).unwrap();
        old.write_all(&pass_until(new, old, "accept")).unwrap();
    }
    std::thread::scope(|scope| {
        scope.spawn(move || new.write_all(&pass_until(old, new, "paused")).unwrap());
        pass_until(new, old, "serving");
    });
    interloper
}

#[test]
fn a_new_process_that_freezes_with_the_token_is_killed_and_its_indices_are_not_used_again() {
    let (state, srtp) = (State::new(), Srtp::new(1));
    let mut node = Node::start_with(&[state.option()]);
    let call = node.call("fire", json!({}));
    let (alice, _bob) = (srtp.join(&call, "alice", json!({})), call.join("bob", json!({})));
    let began = Instant::now();
    let mut interloper = withhold_the_report(&state, &node, true);
    srtp.send(&alice, REQUEST);
    srtp.expect(&alice, GRANTED);

    interloper.process.signal(Signal::STOP);

    node.await_log("its start after taking the token");
    assert!(began.elapsed() < Duration::from_secs(10));
    assert_eq!(interloper.process.finish().code, None, "a signal has ended it");
    await_saved(&node);
    // libsrtp2 refuses an index that it has had. A dead process's ring may still take a request.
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
    let interloper = withhold_the_report(&state, &node, false);

    interloper.process.signal(Signal::STOP);

    node.process.succeed();
    assert_mentions(&node.process.stderr(), &["hangs and cannot be killed"]);
    interloper.new.shutdown(Shutdown::Both).unwrap();
    interloper.process.signal(Signal::CONT);
    node.replace(interloper.process);
    alice.take_floor(&[&bob]);
    node.assert_holds(1, 2);
}

#[test]
fn a_new_process_needs_no_further_descriptor_once_it_has_the_token() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option(), ("--ng", "127.0.0.1:0")]);
    let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
    let mut interloper = Interloper::start(&state, &node);
    let last_round = interloper.pass_until("paused");
    let pid = Pid::from_raw(interloper.process.id().cast_signed());

    let none = Rlimit { current: Some(0), ..getrlimit(Resource::Nofile) };
    let usual = prlimit(pid, Resource::Nofile, none).unwrap();
    interloper.new.write_all(&last_round).unwrap();

    node.replace(interloper.process).succeed();
    alice.take_floor(&[&bob]);
    prlimit(pid, Resource::Nofile, usual).unwrap();
    node.assert_holds(1, 2);
}
