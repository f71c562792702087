//! The load generator against a node that it did not start: authentication, addresses, and removing its own calls
//! afterwards.

use rustix::process::Signal;

use super::*;
use crate::support::host::ip;
use crate::support::process::{BINARY, without_options};

const BRIEFLY: &str = "--calls 2 --listeners 3 --duration 200ms";

#[test]
fn a_signal_ends_the_run_and_removes_its_own_calls_only() {
    let node = Node::start();
    let theirs = node.api.put("/v1/calls/load-0", json!({})).expect(201);
    for (signal, code, more) in [(Signal::INT, 130, ""), (Signal::TERM, 143, "--find-max")] {
        let load = Load::talking_through(&node, &format!("--calls 3 --listeners 2 --duration 15s {more}"));
        assert_has(&node.api.read("/v1/node"), json!({"calls": 4, "legs": 9}));
        load.process.signal(signal);
        load.process.signal(signal);
        let run = load.finish().expect(code);

        run.assert_nothing_lost();
        assert_eq!(run.json["interrupted"], true);
        assert!(run.number("copies_expected") < 3 * 2 * 50 * 15);
        assert_eq!(node.api.read("/v1/calls")["items"], json!([theirs]));
    }
}

#[test]
fn a_hang_up_ends_the_run_too_unless_it_is_under_nohup() {
    let node = Node::start();
    for (disposition, duration, code) in [("--default-signal=HUP", "15s", 129), ("--ignore-signal=HUP", "500ms", 0)] {
        let speech = || node.metric("packets_received_total", "channel=\"media\"");
        let before = speech();
        let mut env = without_options(tool("env"));
        env.args([disposition, BINARY, "load", "--target", &node.api.url, "--calls", "1", "--duration", duration]);
        let mut load = Process::spawn(&mut env);
        wait_until("speech", || speech() > before);
        load.signal(Signal::HUP);

        let ended = load.finish();
        assert_eq!(ended.code, Some(code), "{}", ended.stderr);
        assert_eq!(ended.stdout.contains("(interrupted)"), code != 0, "{}", ended.stdout);
        assert_eq!(node.api.read("/v1/node")["calls"], 0);
    }
}

#[test]
fn a_signal_during_the_set_up_leaves_nothing_behind() {
    let node = Node::start();
    let load = Load::start(&format!("--target {} --calls 20000 --listeners 1", node.api.url));
    wait_until("the first calls", || node.api.read("/v1/node")["calls"].as_u64() > Some(10));
    load.process.signal(Signal::INT);
    assert_mentions(&load.finish().expect(130).stderr, &["while the calls were being set up"]);
    assert_has(&node.api.read("/v1/node"), json!({"calls": 0, "legs": 0}));
}

#[test]
fn a_set_up_that_is_refused_half_way_leaves_nothing_behind() {
    let node = Node::start_with(&[("--max-legs", "30")]);
    let scenario = "[[group]]\ncalls = 5\nmembers = 10\nmbms_share = 0.5";
    let run = Load::start_with(&format!("--target {} --scenario s.toml", node.api.url), &[("s.toml", scenario)]);
    assert_mentions(&run.finish().expect(2).stderr, &["a call cannot be set up", "503"]);
    assert_has(&node.api.read("/v1/node"), json!({"calls": 0, "legs": 0, "bearers": 0}));
}

#[test]
fn a_node_that_dies_costs_the_copies_and_not_the_report() {
    let node = Node::start();
    let load = Load::talking_through(&node, "--calls 1 --listeners 1 --duration 2s --max-loss 1%");
    node.process.signal(Signal::KILL);
    let run = load.finish().expect(1);
    assert!(run.number("copies_expected") == 100 && run.number("copies_lost") > 1, "{}", run.table);
    assert_mentions(&run.stderr, &["warning: no answer from", "may be left on the node"]);
}

#[test]
fn a_talker_who_loses_the_floor_presses_again() {
    let node = Node::start();
    let load = Load::talking_through(&node, "--calls 1 --listeners 1 --duration 15s");
    let call = node.api.read("/v1/calls")["items"][0]["id"].as_str().unwrap().to_owned();
    let floor = format!("/v1/calls/{call}/floor");
    node.api.post(&floor, json!({"action": "revoke", "leg": "0"})).expect(200);
    for talkers in [0, 1] {
        wait_until("the floor to change", || node.api.read(&floor)["talkers"].as_array().unwrap().len() == talkers);
    }
    load.process.signal(Signal::INT);
    let run = load.finish().expect(130);

    assert_has(&run.json, json!({"floor_revokes": 1, "floor_requests": 2, "floor_requests_granted": 2}));
}

#[test]
fn a_target_with_a_token_and_tls_is_checked_and_lets_it_in() {
    let directory = tempfile::tempdir().unwrap();
    let [[certificate, key], [stranger, _]] =
        ["node", "stranger"].map(|name| crate::credentials::certificate(directory.path(), name));
    let token = format!("{}/token", directory.path().display());
    fs::write(&token, "open-sesame\n").unwrap();
    let node = Node::start_with(&[("--token-file", &token), ("--tls-cert", &certificate), ("--tls-key", &key)]);
    let files = [("saved-on-windows", "\u{feff}open-sesame\r\n"), ("wrong", "open-barley")];
    let run = |url: &str, more: String| Load::start_with(&format!("--target {url} {BRIEFLY} {more}"), &files).finish();
    let url = &node.api.url;

    let good = run(url, format!("--token-file saved-on-windows --ca {certificate}")).expect(0);
    good.assert_nothing_lost();
    assert!(!format!("{}{}{}", good.table, good.stderr, good.json).contains("open-sesame"));
    for (url, more, words) in [
        (url, format!("--ca {certificate}"), ["401", "--token-file"]),
        (url, format!("--ca {certificate} --token-file wrong"), ["401", "is wrong"]),
        (url, format!("--ca {stranger} --token-file {token}"), ["certificate", "--ca"]),
        (url, format!("--token-file {token}"), ["certificate", "--ca"]),
        (&url.replace("127.0.0.1", "localhost"), format!("--ca {certificate}"), ["not valid for name", "--ca"]),
    ] {
        assert_mentions(&run(url, more).expect(2).stderr, &words);
    }
}

#[test]
fn handsets_use_one_address_or_a_routed_network_of_either_family() {
    isolated(|| {
        ip("route add local 10.78.0.0/16 dev lo");
        ip("route add local fd78::/64 dev lo");
        let node = Node::start_with(&[("--media-ip", "127.0.0.1"), ("--media-ip", "::1")]);
        let scenario = "[[group]]\ncalls = 3\nmembers = 9\nmbms_share = 0.3";
        let start = |source| {
            let arguments =
                format!("--target {} --scenario s.toml --duration 200ms --source-ip {source}", node.api.url);
            Load::start_with(&arguments, &[("s.toml", scenario)])
        };
        // The second source has fewer addresses than there are handsets.
        for load in ["127.0.0.9", "10.78.0.0/29", "::1", "fd78::/64"].map(start) {
            let run = load.finish().expect(0);
            run.assert_nothing_lost();
            assert_eq!(run.number("copies_expected"), 3 * 8 * 10);
        }
        for source in ["10.79.0.1", "fd79::/64"] {
            assert_mentions(&start(source).finish().expect(2).stderr, &["is not an address of this host"]);
        }
        assert_eq!(node.api.read("/v1/node")["calls"], 0);
    });
}

#[test]
fn the_limit_on_file_descriptors_is_raised_or_the_error_says_how() {
    let run = |limit: &str, more: &str| {
        let arguments = format!("--nofile={limit} {BINARY} load --calls 4 --listeners 99 --duration 40ms {more}");
        Process::run(tool("prlimit").args(arguments.split_whitespace()))
    };
    for (limit, more) in [("256:256", ""), ("256:4096", "--source-ip 127.0.0.9")] {
        let ended = run(limit, more);
        assert_eq!(ended.code, Some(0), "{}", ended.stderr);
    }
    run("256:256", "--source-ip 127.0.0.9").assert_refused(&["the limit is 256", "ulimit -n", "--source-ip a network"]);
}
