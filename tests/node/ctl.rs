//! `floorplane ctl` against a real node.

use std::fs;
use std::process::Command;

use crate::credentials::certificate;
use crate::state::State;
use crate::support::client::Port;
use crate::support::*;

fn ctl(node: &Node, words: &[&str]) -> Command {
    let mut command = floorplane();
    command.args(["ctl", "--target", node.ready["url"].as_str().unwrap()]).args(words);
    command
}

/// Runs `floorplane ctl`, and returns its output with the padding of tables reduced to single spaces.
#[track_caller]
fn shown(node: &Node, words: &[&str]) -> String {
    let text = Process::output(&mut ctl(node, words));
    text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n").collect()
}

/// Runs `floorplane ctl`, and repeats `send` until it has ended.
#[track_caller]
fn shown_while(node: &Node, words: &[&str], send: impl Fn()) -> String {
    let mut process = Process::spawn(&mut ctl(node, words));
    wait_until("ctl to end", || {
        send();
        // This is the pace of speech, which stays below a talker's limit.
        std::thread::sleep(std::time::Duration::from_millis(20));
        process.status().is_some()
    });
    process.succeed()
}

#[track_caller]
fn json_of(node: &Node, words: &[&str]) -> Value {
    serde_json::from_str(&Process::output(ctl(node, words).arg("--json"))).unwrap()
}

#[track_caller]
fn assert_fails(command: &mut Command, code: i32, words: &[&str]) {
    let ended = Process::run(command);
    assert_eq!(ended.code, Some(code), "{}", ended.stderr);
    assert_mentions(&ended.stderr, words);
}

#[test]
fn calls_a_call_and_bearers_are_shown_as_tables_and_as_json() {
    let node = Node::start();
    assert_eq!(json_of(&node, &["calls"]), json!({"items": [], "next": null}));
    let call = node.call("fire", json!({"urgency": "emergency", "timers_ms": {"t1": 6000}}));
    let bmsc = node.bearer("cell", 1, 2);
    let [alice, bob] = call.members(["alice", "bob"]);
    call.map(&bmsc, json!({}));
    alice.take_floor(&[&bob]);
    alice.talk_to(&[&bob]);
    call.act("request", &bob);

    assert_eq!(
        shown_while(&node, &["calls"], || _ = alice.speak()),
        "CALL  KIND   URGENCY    MODE    QUEUED  TALKING\n\
         fire  group  emergency  single  1       sip:alice@example.org (alice)\n"
    );
    let sent = &call.leg(&bob)["stats"]["media_packets_sent"];
    let row = format!("bob {} queued 1 unicast {} {sent} 0 0 never\n", bob.user, bob.media.address());
    assert_mentions(
        &shown(&node, &["call", "fire"]),
        &["Talking: sip:alice@example.org (alice)", "Bearers: cell (mapped)\n", &row],
    );
    assert_mentions(&shown(&node, &["bearers"]), &["\ncell ", " 2\n"]);

    assert_eq!(json_of(&node, &["calls"]), node.api.read("/v1/calls"));
    assert_eq!(json_of(&node, &["bearers"]), node.api.read("/v1/bearers"));
    assert_eq!(json_of(&node, &["leg", "fire", "bob"]), call.leg(&bob));
    let whole = json_of(&node, &["call", "fire", "--after", "alice"]);
    assert_has(
        &whole,
        json!({"call": {"id": "fire"}, "floor": {"queue": ["bob"]}, "legs": {"items": [call.leg(&bob)]}}),
    );
    assert_eq!(whole["bearers"][0]["state"], "mapped");
}

#[test]
fn a_look_at_a_leg_says_why_its_member_cannot_hear() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let bmsc = node.bearer("cell", 1, 1);
    let [alice, bob] = call.members(["alice", "bob"]);
    let says = |words: &[&str]| assert_mentions(&shown(&node, &["leg", "fire", "bob"]), words);
    let goes = format!("goes to {} by unicast", bob.media.address());

    says(&[&goes, "Nothing has come from it", "Nobody holds the floor"]);
    call.change_leg(&bob, json!({"nat_ip": "127.0.0.77"}));
    says(&["behind the NAT 127.0.0.77", "keep-alive"]);
    call.change_leg(&bob, json!({"nat_ip": null, "hold": true}));
    bob.speak();
    node.await_drops("hold", 1);
    says(&["Path: none", "No speech is sent to it: it is on hold", "\n1 hold speech that it sent while on hold\n"]);

    call.change_leg(&bob, json!({"hold": false, "bearer": "cell"}));
    call.act("request", &alice);
    says(&[&goes, "no subchannel on its bearer cell", "(alice) holds the floor, but no speech has come from it"]);
    call.map(&bmsc, json!({}));
    says(&["goes on the bearer cell"]);
    call.act("request", &alice);
    let own = shown_while(&node, &["leg", "fire", "alice"], || _ = alice.speak());
    assert_mentions(&own, &["It holds the floor itself, and is sending"]);

    node.api.put(&call.leg_path("carol"), json!({"user": "carol", "invite": true})).expect(201);
    assert_mentions(&shown(&node, &["leg", "fire", "carol"]), &["it has no address yet"]);

    for (ptt, words) in [("api", "It has no floor control"), ("dtmf", "with the key *")] {
        call.change_leg(&bob, json!({"floor": null, "ptt": ptt}));
        says(&[words]);
    }
}

#[test]
fn a_port_behind_nat_is_unknown_until_a_packet_has_come_to_that_very_port() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let nat_ip = own_loopback();
    let is_unknown = |name| shown(&node, &["leg", "fire", name]).contains("its real port may be unknown");

    let alice = call.join("alice", json!({"nat_ip": nat_ip}));
    let mut rtcp = Port::bind("alice's RTCP port".into(), nat_ip);
    rtcp.node = (alice.media.node.ip(), alice.media.node.port() + 1).into();
    rtcp.send(&[0x80, 201, 0, 1, 0, 0, 0, 7]);
    node.await_drops("rtcp_report", 1);
    assert!(is_unknown("alice"));
    alice.double(nat_ip).media.send(&[]);
    wait_until("her port to be learned", || !is_unknown("alice"));

    call.connect(&node.session("bob", json!({"nat_ip": own_loopback()})));
    assert!(is_unknown("bob"), "a session's NAT is that of its leg");
}

#[test]
fn a_look_at_a_leg_tells_of_copies_that_were_not_sent_and_of_a_link() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let alice = call.join("alice", json!({"codec": "amr-wb"}));
    let bob = call.join("bob", json!({"codec": "amr-wb-octet"}));
    alice.take_floor(&[&bob]);
    assert!(!shown(&node, &["leg", "fire", "bob"]).contains("has dropped"));
    alice.media.send(&[&alice.rtp(1)[..12], &[0xf4, 0x40, 1]].concat());
    node.await_drops("wrong_packing", 1);
    assert_mentions(&shown(&node, &["leg", "fire", "bob"]), &["other members: 1 wrong_packing."]);

    node.api.put("/v1/calls/police/legs/up?create=true", json!({"user": "hq", "invite": true})).expect(201);
    node.api.put("/v1/calls/police/legs/patch", json!({"link": "fire"})).expect(201);
    assert_mentions(&shown(&node, &["call", "police"]), &[" link - 0 0 0 never\n"]);
    assert_mentions(&shown(&node, &["leg", "police", "patch"]), &["Path: link\n", "a link to the call fire"]);
}

#[test]
fn floor_actions_are_carried_out_and_a_denied_request_fails() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let [alice, ..] = call.members(["alice", "bob", "carol"]);
    call.add("scanner", json!({"receive_only": true}));
    call.change_leg(&alice, json!({"priority": 9}));
    let floor = |words: &[&str]| shown(&node, &[&["floor", "fire"], words].concat());
    let [a, b, c] = ["alice", "bob", "carol"].map(|name| format!("sip:{name}@example.org ({name})"));
    let mut events = call.events();

    assert_eq!(floor(&["request", "alice", "--priority", "3"]), format!("Talking: {a}\nQueue: -\n"));
    assert_eq!(events.find("floor.granted")["priority"], 3);
    floor(&["request", "bob"]);
    assert_eq!(floor(&["request", "carol"]), format!("Talking: {a}\nQueue: {b}, {c}\n"));
    assert_eq!(floor(&["cancel", "bob"]), format!("Talking: {a}\nQueue: {c}\n"));
    assert_eq!(floor(&["clear-queue"]), format!("Talking: {a}\nQueue: -\n"));
    floor(&["revoke", "alice"]);
    assert_eq!(events.find("floor.revoked")["leg"], "alice");
    floor(&["release", "alice"]);
    assert_eq!(json_of(&node, &["floor", "fire"]), json!({"talkers": [], "queue": []}));

    assert_fails(&mut ctl(&node, &["floor", "fire", "request", "scanner"]), 1, &["denied"]);
    assert_fails(&mut ctl(&node, &["floor", "fire", "request", "nobody"]), 1, &["`nobody`", "ctl call CALL"]);
    assert_fails(&mut ctl(&node, &["floor", "fire", "request"]), 2, &["LEG"]);
}

#[test]
fn a_talker_who_sends_only_reports_is_said_to_send_nothing() {
    let node = Node::start();
    let call = node.call("fire", json!({"kind": "ambient", "talker": "alice"}));
    let [alice, bob] = [call.add("alice", json!({"rtcp_mux": true})), call.add("bob", json!({}))];
    call.assert_floor(&["alice"], &[]);
    bob.hear(&alice.speak());
    let silent = |words: &[&str]| shown_while(&node, words, || alice.media.send(&[0x80, 201, 0, 1, 0, 0, 0, 7]));

    for words in [&["calls"][..], &["call", "fire"], &["floor", "fire"]] {
        assert_mentions(&silent(words), &["sip:alice@example.org (alice) but sends nothing\n"]);
        assert!(!shown_while(&node, words, || _ = alice.speak()).contains("sends nothing"));
    }
    assert_mentions(&silent(&["leg", "fire", "bob"]), &["(alice) holds the floor, but sends nothing now."]);
}

#[test]
fn a_user_is_found_in_any_call_and_those_who_cannot_hear_are_marked() {
    let node = Node::start();
    // These calls fill the first page of the search, which is then empty.
    let puts = (0..5_000).map(|number| json!({"method": "PUT", "path": format!("/v1/calls/{number}"), "body": {}}));
    for requests in puts.collect::<Vec<_>>().chunks(1_000) {
        node.api.post("/v1/batch", json!({"requests": requests})).expect(200);
    }
    let fire = node.call("fire", json!({}));
    let _bob = fire.add("bob", json!({}));
    let silent = fire.add("a", json!({"user": "sip:Engine-7@example"}));
    let police = node.call("police", json!({}));
    let held = police.add("b", json!({"user": "sip:engine-7@example", "hold": true}));
    police.connect(&node.session("dave", json!({"nat_ip": "127.0.0.77"})));

    let expected = format!(
        "CALL LEG USER PATH ADDRESS PROBLEM\n\
         fire a sip:Engine-7@example unicast {}\n\
         police b sip:engine-7@example none {} cannot hear: it is on hold\n",
        silent.media.address(),
        held.media.address()
    );
    assert_eq!(shown(&node, &["find", "ENGINE-7"]), expected);
    assert_eq!(shown(&node, &["find", "nobody"]), "CALL LEG USER PATH ADDRESS PROBLEM\n");
    let first = json_of(&node, &["find", "engine-7", "--limit", "1"]);
    assert_has(&first, json!({"next": "fire/a"}));
    assert_has(&first["items"][0], json!({"call": "fire", "id": "a"}));
    assert_mentions(&shown(&node, &["call", "police"]), &["cannot hear: it is on hold\n", "may not hear: its port"]);
}

#[test]
fn ordinary_names_are_printed_as_they_are_and_deceptive_ones_with_escapes() {
    let node = Node::start();
    let names: Vec<[String; 2]> = serde_json::from_str(include_str!("../fixtures/shown-names.json")).unwrap();
    for (number, [user, _]) in names.iter().enumerate() {
        let leg = json!({"user": user, "invite": true});
        node.api.put(&format!("/v1/calls/fire/legs/{number}?create=true"), leg).expect(201);
    }

    let table = Process::output(&mut ctl(&node, &["call", "fire"]));
    for [_, printed] in names {
        assert_mentions(&table, &[&format!("  {printed}  ")]);
    }
}

#[test]
fn a_long_list_is_read_page_by_page_and_a_closed_pipe_is_no_error() {
    let node = Node::start();
    let ids: Vec<_> = (0..1_002).map(|number| format!("{number:04}")).collect();
    let puts: Vec<_> =
        ids.iter().map(|id| json!({"method": "PUT", "path": format!("/v1/calls/{id}"), "body": {}})).collect();
    node.api.post("/v1/batch", json!({"requests": puts})).expect(200);

    let table = shown(&node, &["calls"]);
    assert_eq!(Vec::from_iter(table.lines().skip(1).map(|line| &line[..4])), ids);
    let list = json_of(&node, &["calls", "--limit", "1001"]);
    assert_eq!((list["items"].as_array().unwrap().len(), &list["next"]), (1_001, &json!("1000")));
    let part = Process::run(&mut ctl(&node, &["calls", "--after", "0997", "--limit", "2"]));
    assert_eq!((part.code, part.stdout.lines().count()), (Some(0), 3));
    assert_mentions(&part.stderr, &["--after '0999'"]);

    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let ended = ctl(&node, &["calls", "--json"]).stdout(writer).output().unwrap();
    assert_eq!((ended.status.code(), &*ended.stderr), (Some(0), &[][..]));
}

#[test]
fn odd_ids_reach_the_node_and_cannot_drive_the_terminal() {
    let node = Node::start();
    let id = "sip:a/b?c#d %+ü\u{202e}";
    let path = "/v1/calls/sip%3Aa%2Fb%3Fc%23d%20%25%2B%C3%BC%E2%80%AE";
    let leg = json!({"user": "नमस्ते\u{200b}", "invite": true});
    node.api.put(&format!("{path}/legs/%2E%2E?create=true"), leg.clone()).expect(201);

    assert_mentions(&shown(&node, &["calls"]), &[r"sip:a/b?c#d %+ü\u{202e} group"]);
    assert_mentions(&shown(&node, &["leg", id, ".."]), &["User: नमस्ते\\u{200b}\n"]);
    let json = Process::output(&mut ctl(&node, &["--json", "call", id]));
    assert!(!json.contains(['\u{202e}', '\u{200b}']), "{json}");
    let whole: Value = serde_json::from_str(&json).unwrap();
    assert_eq!((&whole["call"]["id"], &whole["legs"]["items"][0]["user"]), (&json!(id), &leg["user"]));
    assert_eq!(json_of(&node, &["calls", "--after", id])["items"], json!([]));

    for missing in ["\u{1b}[2J", "\u{9b}2J", "a\u{202e}"] {
        let ended = Process::run(&mut ctl(&node, &["call", missing]));
        assert!(
            ended.code == Some(1) && ended.stderr.is_ascii() && !ended.stderr.contains('\u{1b}'),
            "{}",
            ended.stderr
        );
    }
}

#[test]
fn the_feed_goes_on_through_a_take_over_and_tells_of_a_restart() {
    isolated(|| {
        let state = State::new();
        let mut node = Node::start_with(&[state.option(), ("--http", "127.0.0.1:8380")]);
        let members = node.call("fire", json!({})).members(["alice", "bob"]);
        let act = |node: &Node, action| _ = node.existing_call("fire").act(action, &members[0]);
        let mut feed = Process::spawn(&mut ctl(&node, &["events", "--call", "fire", "--json", "--count", "4"]));
        wait_until("the feed to open", || feed.stderr().contains("Following"));

        let other = node.call("other", json!({}));
        other.act("request", &other.members(["carol", "dave"])[0]);
        act(&node, "request");
        node.take_over(&[]);
        act(&node, "release");
        wait_until("the burst's events", || feed.stdout().lines().count() == 3);
        node.kill_and_restart();

        let events: Vec<Value> = feed.succeed().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        let types: Vec<_> = events.iter().map(|event| event["type"].as_str().unwrap()).collect();
        assert_eq!(types, ["floor.granted", "floor.released", "floor.idle", "events.lost"]);
        assert!(events.is_sorted_by(|a, b| a["id"].as_u64() < b["id"].as_u64()), "{events:?}");

        act(&node, "request");
        let kept = shown(&node, &["events", "--call", "fire", "--after", "0", "--count", "2"]);
        assert_mentions(&kept, &["Z events.lost - -\n", "Z floor.granted fire alice ", "priority=0"]);

        let slip = Process::run(&mut ctl(&node, &["events", "--call", "fir", "--after", "0", "--count", "1"]));
        assert_mentions(&slip.stderr, &["There is no call `fir` now"]);

        node.kill();
        assert_fails(&mut ctl(&node, &["events"]), 3, &["no answer from http://127.0.0.1:8380", "--target"]);
        assert_fails(floorplane().args(["ctl", "events", "--target", "http://127.0.0.1:83800"]), 2, &["port"]);
    });
}

#[test]
fn drain_is_set_and_undone() {
    let node = Node::start();

    assert_mentions(&shown(&node, &["drain"]), &["refuses new calls"]);
    node.api.put("/v1/calls/fire", json!({})).assert_problem(503, "draining", None);
    assert_eq!(json_of(&node, &["drain", "--undo"])["draining"], false);
    node.api.put("/v1/calls/fire", json!({})).expect(201);
}

#[test]
fn the_token_and_the_certificate_are_used_and_their_lack_is_named() {
    let directory = tempfile::tempdir().unwrap();
    let [trusted, key] = certificate(directory.path(), "node");
    let [foreign, _] = certificate(directory.path(), "other");
    let token = format!("{}/token", directory.path().display());
    fs::write(&token, "open-sesame\n").unwrap();
    let node = Node::start_with(&[("--token-file", &token), ("--tls-cert", &trusted), ("--tls-key", &key)]);

    assert_mentions(&shown(&node, &["--ca", &trusted, "calls", "--token-file", &token]), &["CALL KIND"]);
    let feed = ["events", "--after", "1", "--count", "1", "--ca", &trusted, "--token-file", &token];
    assert_eq!(json_of(&node, &feed)["type"], "events.lost");

    assert_fails(&mut ctl(&node, &["calls", "--ca", &trusted]), 1, &["401", "--token-file"]);
    assert_fails(&mut ctl(&node, &["calls", "--ca", &foreign, "--token-file", &token]), 3, &["--ca"]);
    assert_fails(&mut ctl(&node, &["calls", "--token-file", &format!("{token}.absent")]), 2, &["cannot be read"]);
    let plain = node.ready["url"].as_str().unwrap().replace("https:", "http:");
    assert_fails(floorplane().args(["ctl", "calls", "--target", &plain]), 3, &["takes https://"]);
    assert_fails(floorplane().args(["ctl", "calls", "--target", "node"]), 2, &["must be the URL"]);
}
