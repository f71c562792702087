//! The status page, in headless Chromium. The scripts in `tests/browser` have the steps in the browser and their checks.

use std::io::Write;

use floorplane_test_kit::wait::poll;

use crate::support::http::Api;
use crate::support::*;

const TOKEN: &str = "open-sesame";

#[test]
fn an_operator_finds_a_call_and_follows_it_through_a_restart() {
    let directory = tempfile::tempdir().unwrap();
    let [token, state] = ["token", "state"].map(|name| format!("{}/{name}", directory.path().display()));
    std::fs::write(&token, TOKEN).unwrap();
    // The port is fixed, so that the page finds the node again after the restart.
    let http = format!("{}:18380", own_loopback());
    let mut node = Node::start_with(&[("--token-file", &token), ("--state", &state), ("--http", &http)]);
    let url = format!("http://{http}");
    node.api.put("/", json!({})).assert_problem(405, "method_not_allowed", None);
    node.api.get("/status/../v1/node").assert_problem(401, "unauthorized", None);
    node.api = Api::with(&url, Some(TOKEN), TIMEOUT);

    let call = node.call("fire", json!({"group": "sip:brigade@example"}));
    let [alice, bob] = call.members(["alice", "bob"]);
    let _carol = call.join("carol", json!({"hold": true}));
    let dave = node.session("dave", json!({"nat_ip": "127.0.0.77"}));
    call.ring(&dave, json!({}));
    dave.acknowledge(session::ACCEPTED);
    node.await_session(&dave, "connected");
    alice.take_floor(&[&bob]);
    bob.media.send(&[0xff; 3]);
    bob.speak();
    for number in 0..31 {
        node.call(&format!("spare-{number:02}"), json!({}));
    }
    node.api.patch("/v1/node", json!({"draining": true})).expect(200);

    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/browser/status-page.js");
    let (input, mut to_browser) = std::io::pipe().unwrap();
    let arguments = [script, &url, TOKEN, &bob.media.address().to_string()];
    let mut browser = Process::spawn_reading(tool("node").args(arguments), input);
    await_line(&mut browser, "stop the node");
    node.kill();
    await_line(&mut browser, "start the node");
    node.restart(&[]);
    writeln!(to_browser, "started").unwrap();
    browser.succeed();
}

#[test]
fn the_page_stays_usable_on_a_busy_node_and_on_a_phone() {
    let ip = own_loopback().to_string();
    let http = format!("{ip}:18381");
    let mut node = Node::start_with(&[("--http", &http)]);

    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/browser/busy-node.js");
    let mut browser = Process::spawn(tool("node").args([script, &format!("http://{http}"), &ip]));
    await_line(&mut browser, "restart the node");
    node.kill_and_restart();
    browser.succeed();
}

/// Waits for a line of the script's output. The script has its own time-out for each step and then reports what it saw,
/// so this waits longer than that.
#[track_caller]
fn await_line(browser: &mut Process, line: &str) {
    poll(6 * TIMEOUT, || (browser.stdout().contains(line) || browser.status().is_some()).then_some(()));
    assert!(browser.stdout().contains(line), "the browser did not get to `{line}`");
}
