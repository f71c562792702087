//! How keys are set, changed and removed, and that they are never shown.

use std::fs::File;

use super::Srtp;
use crate::state::State;
use crate::support::*;

#[test]
fn a_change_of_key_loses_no_message_even_across_a_take_over() {
    let state = State::new();
    let [old, new, newest] = [1, 2, 3].map(Srtp::new);
    let mut node = Node::start_with(&[state.option()]);
    let call = node.call("fire", json!({}));
    let alice = old.join(&call, "alice", json!({}));
    let _bob = call.join("bob", json!({}));

    call.change_leg(&alice, new.field());
    node.take_over(&[state.option()]);
    old.send(&alice, REQUEST);
    new.expect(&alice, GRANTED);
    new.send(&alice, RELEASE);
    new.expect(&alice, IDLE);

    node.existing_call("fire").change_leg(&alice, newest.field());
    old.send(&alice, REQUEST);
    node.await_drops("not_authentic", 1);
    new.send(&alice, REQUEST);
    newest.expect(&alice, GRANTED);
}

#[test]
fn only_null_removes_a_key() {
    let node = Node::start();
    let srtp = Srtp::new(1);
    let call = node.call("fire", json!({}));
    let alice = srtp.join(&call, "alice", json!({}));
    let bob = call.join("bob", json!({}));
    let path = call.leg_path("alice");
    let read = call.leg(&alice);
    assert_eq!(read["floor_key"], srtp.view());

    let plain = merged(alice.addresses(), json!({"user": alice.user}));
    for body in [plain.clone(), read.clone(), merged(plain, srtp.field())] {
        assert_has(
            &node.api.put(&path, body).expect(200),
            json!({"floor_key": srtp.view(), "revision": read["revision"]}),
        );
    }
    node.api.patch(&path, json!({"floor_key": {"mki": "00000000"}})).assert_problem(400, "invalid", Some("floor_key"));
    node.api.put(&call.leg_path("copy"), read).assert_problem(400, "invalid", Some("floor_key"));

    assert_eq!(call.change_leg(&alice, json!({"floor_key": null}))["floor_key"], Value::Null);
    alice.burst(&[&bob]);
}

#[test]
fn over_ng_a_key_stays_with_its_party() {
    let node = Setup::Epoll.start_with_ng();
    let srtp = Srtp::new(1);
    let sdp = format!(
        "v=0\r\no=- 1 1 IN IP4 {0}\r\ns=-\r\nc=IN IP4 {0}\r\nt=0 0\r\nm=audio 4000 RTP/AVP 97\r\na=rtpmap:97 AMR-WB/16000\r\n",
        own_loopback()
    );
    let [key, salt, mki] = &srtp.parts;
    let flags =
        [format!("mc-floor-key.key={key}"), format!("mc-floor-key.salt={salt}"), format!("mc-floor-key.mki={mki}")];

    let send = |command, to: Value, flags: &[String]| {
        let keys = merged(json!({"call-id": "c", "from-tag": "a", "sdp": sdp, "flags": flags}), to);
        node.ng().sdp(
            command,
            merged(keys, if command == "answer" { json!({"sdp": sdp.replace("4000", "4010")}) } else { json!({}) }),
        )
    };
    let key_of = |leg: &str| node.api.read(&format!("/v1/calls/c/legs/{leg}"))["floor_key"].take();

    send("offer", json!({}), &flags);
    send("offer", json!({}), &["mc-floor-key=".into()]);
    assert_eq!(key_of("a"), srtp.view());

    send("answer", json!({"to-tag": "early"}), &flags);
    assert_eq!(key_of("early"), srtp.view());
    send("answer", json!({"to-tag": "winner"}), &[]);
    assert_eq!(key_of("winner"), Value::Null);
}

#[test]
fn a_key_is_never_shown_and_is_gone_from_the_heap_with_its_holders() {
    let node = Node::start_with(&[("--log", "debug")]);
    let srtp = Srtp::new(0xa5);
    let call = node.call("fire", json!({}));
    let bearer = node.bearer("north", 1, 1);
    let [key, salt, _] = &srtp.parts;
    let mut events = call.events();
    let alice = srtp.join(&call, "alice", json!({}));
    let _bob = call.join("bob", json!({}));
    let carol = node.session("carol", srtp.field());
    let mut shown = vec![node.api.patch(&bearer.path, srtp.field()).expect(200)];
    srtp.send(&alice, REQUEST);
    shown.push(events.find("floor.granted"));
    for wrong in [json!(key), json!([key]), json!({"key": format!("{key}0")}), json!({"salt": key}), json!({key: salt})]
    {
        shown.push(node.api.patch(&call.leg_path("alice"), json!({"floor_key": wrong})).expect(400));
    }
    shown.extend(["/v1/calls/fire/legs", "/v1/sessions", "/v1/bearers"].map(|list| node.api.read(list)));
    let raw: Vec<u8> = (0..16).map(|at| (at * 7) ^ 0xa5).collect();
    assert!(has_on_the_heap(&node, &raw));

    for path in [&call.path, &bearer.path, &carol.session_path()] {
        node.api.delete(path).expect(204);
    }

    let all = format!("{shown:?} {} {}", node.api.get("/metrics").text, node.process.stderr());
    assert!(!all.contains(&key[..16]) && !all.contains(&salt[..16]), "{all}");
    // The node keeps a connection's buffer until the connection is closed, so the test closes all of its connections.
    let mut node = node;
    drop(events);
    node.api = http::Api::new("http://127.0.0.1:1");
    wait_until("the key to be wiped", || !has_on_the_heap(&node, key.as_bytes()) && !has_on_the_heap(&node, &raw));
}

/// Searches the node's large writable mappings for these bytes. The allocator's arenas are larger than any stack, so
/// the size selects the heap.
fn has_on_the_heap(node: &Node, bytes: &[u8]) -> bool {
    use std::os::unix::fs::FileExt;

    let [memory, pages] =
        ["mem", "pagemap"].map(|name| File::open(format!("/proc/{}/{name}", node.process.id())).unwrap());
    let pages_of = |line: &str| {
        let (start, end) = line.split(' ').next().unwrap().split_once('-').unwrap();
        [start, end].map(|address| u64::from_str_radix(address, 16).unwrap() / 4096)
    };
    let maps = node.process.proc_file("maps");
    let writable = maps.lines().filter(|line| line.contains(" rw-p ")).map(pages_of);
    writable.filter(|[start, end]| end - start > 8192).any(|[start, end]| {
        let mut entries = vec![0; 8 * (end - start) as usize];
        let mut page = [0; 4096];
        _ = pages.read_exact_at(&mut entries, 8 * start);
        let is_present = |(_, entry): &(u64, &[u8; 8])| u64::from_ne_bytes(**entry) >> 63 == 1;
        (start..end).zip(entries.as_chunks().0).filter(is_present).any(|(number, _)| {
            memory.read_exact_at(&mut page, number * 4096).is_ok()
                && page.windows(bytes.len()).any(|some| some == bytes)
        })
    })
}
