//! Scenario files for the load generator, including the ones that are shipped.

use super::*;

/// Runs a shipped scenario, and checks the generator's counts against the node's. On a very busy machine the node may
/// shed speech or the generator's sockets may overflow, but no other copies may be missing.
fn play(name: &str) -> Run {
    let node = Node::start_with(&[("--ports", "20000-20399")]);
    let file = format!("{}/tools/load/scenarios/{name}.toml", env!("CARGO_MANIFEST_DIR"));
    let arguments = format!("--target {} --scenario s.toml --duration 3s", node.api.url);
    let run = Load::start_with(&arguments, &[("s.toml", &fs::read_to_string(file).unwrap())]).finish().expect(0);

    let drops = run.json["node"]["drops"].as_object().unwrap();
    let overflow = run.number("generator.socket_drops");
    if overflow == 0 && !["stale", "overload"].iter().any(|reason| drops.contains_key(*reason)) {
        run.assert_nothing_lost();
    }
    let media = |name| node.metric(name, "channel=\"media\"");
    assert_eq!(run.number("packets_sent"), media("packets_received_total"), "{}", run.table);
    let unicast = media("packets_sent_total") - media("bearer_packets_sent_total");
    let owed = run.number("copies_received") - run.number("copies_by_bearer");
    let most = owed + run.number("copies_in_passing") + overflow;
    assert!((owed..=most).contains(&unicast), "{unicast} were sent:\n{}", run.table);
    let answers = ["granted", "queued", "denied", "unanswered"].map(|how| run.number(&format!("floor_requests_{how}")));
    assert_eq!(answers.iter().sum::<u64>(), run.number("floor_requests"));
    assert_eq!(run.number("joins"), run.number("leaves"));
    assert_has(&node.api.read("/v1/node"), json!({"calls": 0, "legs": 0, "bearers": 0}));
    run
}

#[track_caller]
fn assert_some(run: &Run, names: &[&str]) {
    for name in names {
        assert!(run.number(name) > 0, "there is no {name}:\n{}", run.table);
    }
}

#[test]
fn a_busy_city() {
    assert_some(&play("busy-city"), &["access_us.count", "joins", "join_us.count", "copies_by_bearer"]);
}

#[test]
fn a_stadium_incident() {
    let run = play("stadium-incident");
    assert_some(&run, &["late_entry_us.count", "copies_by_bearer", "emergency.access_us.count"]);
    assert_some(&run, &["emergency.copies_received", "emergency.media_us.count"]);
}

#[test]
fn a_request_storm() {
    let run = play("request-storm");
    assert_some(&run, &["floor_requests_granted", "floor_requests_queued", "floor_requests_denied", "floor_revokes"]);
    assert!(run.number("floor_requests") + run.number("presses_skipped") > 3000, "{}", run.table);
}

#[test]
fn the_count_is_exact_with_pre_emption_churn_and_a_bearer_in_one_call() {
    let scenario = "[[group]]\ncalls = 4\nmembers = 12\npresses_per_minute = 600\nburst = ['100ms', '400ms']\n\
                    preempt_share = 0.3\nmbms_share = 0.5\nchurn_per_minute = 1200";
    let run = Load::start_with("--scenario s.toml --duration 2s --threads 2", &[("s.toml", scenario)]).finish();
    let run = run.expect(0);
    run.assert_nothing_lost();
    assert_some(&run, &["floor_revokes", "late_entry_us.count", "leaves", "copies_by_bearer"]);
    assert_eq!(run.number("media_us.count"), run.number("copies_received"));
}

#[test]
fn the_count_is_exact_with_handsets_that_are_in_several_calls() {
    let node = Node::start();
    let scenario = "[[group]]\ncalls = 7\nmembers = [4, 9]\nmultiplex = 3\npresses_per_minute = 600\n\
                    burst = ['100ms', '400ms']\npreempt_share = 0.3\nmbms_share = 0.3\nchurn_per_minute = 600";
    let arguments = format!("--target {} --scenario s.toml --duration 2s --threads 2", node.api.url);
    let run = Load::start_with(&arguments, &[("s.toml", scenario)]).finish().expect(0);
    run.assert_nothing_lost();
    assert_some(&run, &["floor_revokes", "leaves", "copies_by_bearer"]);
    assert_eq!(node.drops("unknown_call"), 0);

    let load = Load::talking_through(&node, "--calls 4 --listeners 2 --multiplex 4 --duration 2s");
    let sessions = node.api.read("/v1/sessions")["items"].take();
    let legs = sessions.as_array().unwrap().iter().map(|session| session["legs"].as_array().unwrap().len());
    assert_eq!(legs.collect::<Vec<_>>(), [4; 3]);
    load.finish().expect(0).assert_nothing_lost();
    assert_has(&node.api.read("/v1/node"), json!({"calls": 0, "legs": 0, "sessions": 0}));
}

#[test]
fn the_seed_alone_decides_the_load_however_the_file_is_saved() {
    let plain = "seed = 7\nduration = '300ms'\n[[group]]\ncalls = 9\nmembers = [2, 60]\npresses_per_minute = 900\n\
                 burst = '20ms'\nqueue_depth = 0\n";
    let windows = format!("\u{feff}{}", plain.replace('\n', "\r\n\r\n"));
    let loads = [("--threads 1", plain), ("--threads 2", &windows), ("--seed 8", plain)]
        .map(|(more, text)| Load::start_with(&format!("--scenario s.toml {more}"), &[("s.toml", text)]));
    let [first, again, other] = loads.map(|load| {
        let run = load.finish().expect(0);
        (run.number("legs"), run.number("floor_requests") + run.number("presses_skipped"))
    });
    assert_eq!(first, again);
    assert_ne!(first, other);
}
