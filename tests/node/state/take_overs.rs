//! Upgrades by `--take-over`, which clients and controllers must not notice.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::speech::Speech;
use super::world::World;
use super::{State, assert_same, await_saved, boot_id, everything};
use crate::credentials::certificate;
use crate::support::http::Api;
use crate::support::ng::NG;
use crate::support::node::command;
use crate::support::*;

on_each_setup!(ten_upgrades_in_mid_burst_lose_nothing);

fn ten_upgrades_in_mid_burst_lose_nothing(setup: Setup) {
    let state = State::new();
    let ip = own_loopback().to_string();
    let mut node = setup.start_with(&[state.option(), Speech::RATE, ("--media-ip", &ip), ("--ng", &format!("{ip}:0"))]);
    let [alice, bob, carol] = node.call("fire", json!({})).members(["alice", "bob", "carol"]);
    alice.take_floor(&[&bob]);
    let taken = carol.expect_taken_by(&alice);
    let booted = boot_id(&node);
    bob.request();
    bob.expect_position(1);
    let speech = Speech::start(&alice, &[&bob, &carol]);
    let stop = &AtomicBool::new(false);
    let mut worlds = [21, 22].map(World::new);

    std::thread::scope(|scope| {
        let _stop = StopOnDrop(stop);
        for (keeps_alive, world) in [true, false].into_iter().zip(&mut worlds) {
            let mut api = Api::new(&node.api.url);
            scope.spawn(move || {
                while !stop.load(Relaxed) {
                    world.step(&api).unwrap();
                    api = if keeps_alive { api } else { Api::new(&api.url) };
                }
            });
        }
        let ng = node.ng();
        let offer = Client::bind("phone", own_loopback()).sdp("");
        scope.spawn(move || {
            while !stop.load(Relaxed) {
                ng.sdp("offer", json!({"call-id": "by-ng", "from-tag": "a", "sdp": offer}));
                assert!(ng.delete(json!({"call-id": "by-ng", "from-tag": "a"})));
            }
        });
        for round in 0..10 {
            speech.await_more();
            // The number of workers alternates, so legs move away from their call's home worker and back.
            node.take_over(&[("--workers", ["1", "2", "2"][round % 3])]);
        }
    });

    if setup == Setup::Xdp {
        wait_until("AF_XDP to be taken up", || node.metric("xdp_packets_sent_total", "") > 0);
    }
    speech.finish();
    node.existing_call("fire").assert_floor(&["alice"], &["bob"]);
    alice.release();
    bob.expect_grant(&[&alice]);
    let number = |message: Message| message.number(field::SEQUENCE);
    assert_eq!(number(carol.expect_taken_by(&bob)), number(taken) + 1);
    bob.talk_to(&[&alice, &carol]);
    assert!(worlds.iter().all(|world| world.refused == 0 && world.acknowledged > 0));
    for _ in ["as it was handed over", "as it was stored"] {
        worlds.iter_mut().for_each(|world| world.check(&node.api));
        assert_eq!(boot_id(&node), booted);
        node.kill_and_restart();
    }
}

#[test]
fn timers_run_on_and_counters_are_kept_from_one_driver_to_the_other() {
    let state = State::new();
    let mut node = Setup::Uring.start_with(&[state.option()]);
    let [alice, bob] = node.call("fire", json!({"timers_ms": {"t2": 3000}})).members(["alice", "bob"]);
    alice.take_floor(&[&bob]);
    alice.talk_to(&[&bob]);

    for io in ["epoll", "uring"] {
        node.take_over(&[("--io", io)]);
        assert_eq!(node.api.read("/v1/node")["io"], io);
    }

    // T2 starts with the talker's first packet, and neither new process has received one. So this shows that the timer
    // was passed on.
    alice.expect_cause(REVOKE, 2);
    alice.free_floor(&[&bob]);
    node.existing_call("fire").assert_nothing_more(&[&alice, &bob]);
}

#[test]
fn sessions_bearers_and_learned_ports_go_on_without_any_message() {
    let state = State::new();
    let nat_ip = own_loopback();
    let mut node = Node::start_with(&[state.option()]);
    let call = node.call("fire", json!({}));
    let bmsc = node.bearer("cell", 1, 2);
    let [alice, ringing] = ["alice", "ringing"].map(|name| node.session(name, json!({})));
    call.connect(&alice);
    call.ring(&ringing, json!({}));
    ringing.expect_connect("fire");
    ringing.expect(IDLE);
    let bob = call.join("bob", json!({"nat_ip": nat_ip})).double(nat_ip);
    bob.media.send(&[]);
    bob.floor.send(&[]);
    wait_until("both ports to be learned", || call.leg(&bob)["remote"] == bob.addresses());
    bob.expect(IDLE);
    node.call("police", json!({})).map(&bmsc, json!({}));
    call.map(&bmsc, json!({}));
    bmsc.expect_map("police", 0);
    bmsc.expect_map("fire", 1);
    let before = everything(&node.api);

    node.take_over(&[("--workers", "3")]);

    assert_same(&everything(&node.api), &before);
    alice.broadcast(&[&ringing, &bob], &[(&bmsc, 1)]);
    bmsc.assert_nothing_more();
    ringing.acknowledge(session::ACCEPTED);
    node.await_session(&ringing, "connected");
    let third = node.call("ambulance", json!({})).map(&bmsc, json!({}));
    assert_eq!(third["state"], "waiting");
}

#[test]
fn a_reader_of_events_resumes_where_it_was() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
    let mut reader = node.api.events("", None);
    let newcomer = node.api.events("?call=police", None);
    alice.take_floor(&[&bob]);
    assert_eq!(reader.next()["type"], "floor.granted");
    let granted = reader.last_id;

    node.take_over(&[]);
    alice.free_floor(&[&bob]);

    assert_eq!([reader.end(), newcomer.end()], [granted; 2]);
    let mut resumed = node.api.events("", Some(granted - 1));
    assert_eq!([(); 3].map(|()| resumed.next()["type"].take()), ["floor.granted", "floor.released", "floor.idle"]);
}

/// Reads a whole HTTP reply, and returns its status line and headers.
fn read_reply(reader: &mut impl BufRead) -> String {
    let lines: Vec<_> = reader.lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let length = lines.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok()).expect("a reply");
    reader.read_exact(&mut vec![0; length]).unwrap();
    lines.join("\n")
}

#[test]
fn connections_that_are_idle_or_in_mid_request_go_on() {
    const REQUEST: &[u8] = b"GET /v1/node HTTP/1.1\r\nHost: node\r\n\r\n";
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    let [mut fresh, mut idle, mut halfway] = [(); 3].map(|()| {
        let stream = TcpStream::connect(node.api.url.trim_start_matches("http://")).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        BufReader::new(stream)
    });
    halfway.get_mut().write_all(&REQUEST[..10]).unwrap();
    idle.get_mut().write_all(REQUEST).unwrap();
    read_reply(&mut idle);

    let mut old = node.replace(node.start_again(&[], &["--take-over"]));
    halfway.get_mut().write_all(&REQUEST[10..]).unwrap();
    assert_mentions(&read_reply(&mut halfway), &["200 OK", "connection: close"]);
    drop(halfway);
    old.succeed();
    node.take_over(&[]);

    for connection in [&mut fresh, &mut idle] {
        connection.get_mut().write_all(REQUEST).unwrap();
        assert_mentions(&read_reply(connection), &["200 OK"]);
    }
}

#[test]
fn a_connection_with_tls_gets_its_next_reply_and_is_told_to_close() {
    let state = State::new();
    let directory = tempfile::tempdir().unwrap();
    let [certificate, key] = certificate(directory.path(), "node");
    let mut node = Node::start_with(&[state.option(), ("--tls-cert", &certificate), ("--tls-key", &key)]);
    let (input, mut typed) = std::io::pipe().unwrap();
    let mut openssl = tool("openssl");
    openssl.args(["s_client", "-quiet", "-connect", node.api.url.trim_start_matches("https://")]);
    let mut client = Process::spawn_reading(&mut openssl, Stdio::from(input));
    typed.write_all(b"PUT /v1/calls/before HTTP/1.1\r\nHost: node\r\n\r\n").unwrap();
    wait_until("the first reply", || client.stdout().contains("revision"));

    let mut old = node.replace(node.start_again(&[], &["--take-over"]));
    typed.write_all(b"GET /v1/calls/before HTTP/1.1\r\nHost: node\r\n\r\n").unwrap();

    assert_mentions(&client.succeed(), &["201 Created", "200 OK", "connection: close"]);
    old.succeed();
}

#[test]
fn a_relayed_request_may_end_after_idle_relays_are_closed() {
    let state = State::new();
    let directory = tempfile::tempdir().unwrap();
    let [certificate, key] = certificate(directory.path(), "node");
    let mut node = Node::start_with(&[state.option(), ("--tls-cert", &certificate), ("--tls-key", &key)]);
    let [(mut idle, _silent), (mut slow, mut typed)] = [(); 2].map(|()| {
        let (input, mut typed) = std::io::pipe().unwrap();
        let mut openssl = tool("openssl");
        openssl.args(["s_client", "-quiet", "-connect", node.api.url.trim_start_matches("https://")]);
        let client = Process::spawn_reading(&mut openssl, Stdio::from(input));
        typed.write_all(b"GET /v1/node HTTP/1.1\r\nHost: node\r\n\r\n").unwrap();
        wait_until("the first reply", || client.stdout().contains("boot_id"));
        (client, typed)
    });

    let mut old = node.replace(node.start_again(&[], &["--take-over"]));
    typed.write_all(b"PUT /v1/calls/fire HTTP/1.1\r\nHost: node\r\nContent-Length: 2\r\n\r\n{").unwrap();
    idle.finish();
    typed.write_all(b"}").unwrap();

    assert_mentions(&slow.succeed(), &["201 Created"]);
    old.succeed();
}

#[test]
fn flags_are_inherited_with_the_same_file_and_still_override_it() {
    let state = State::new();
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("token"), "secret").unwrap();
    fs::write(directory.path().join("node.toml"), format!("state = '{}'\nio = 'uring'\n", state.path)).unwrap();
    let mut serve = command("serve", &[("--config", "node.toml"), ("--token-file", "token"), ("--io", "epoll")]);
    serve.current_dir(&directory);
    let mut node = Node::spawn(serve);

    for file in ["./node.toml", "node.toml"] {
        let mut again = floorplane();
        again.args(["serve", "--take-over", "--config", file]).current_dir(&directory);
        node.replace(Process::spawn(&mut again)).succeed();

        assert_eq!(node.ready["io"], "epoll");
        node.api.get("/v1/node").assert_problem(401, "unauthorized", None);
    }
}

#[test]
fn workers_and_their_cpus_are_inherited_together_or_not_at_all() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option(), ("--workers", "3")]);
    let cpu = format!("--cpus={}", floorplane_runtime::host::allowed_cpus()[0]);

    for (flag, workers) in [("--io=epoll", 3), (&cpu, 1), ("--io=epoll", 1)] {
        node.replace(Process::spawn(floorplane().args(["serve", "--take-over", "--state", &state.path, flag])))
            .succeed();

        assert_eq!(node.ready["workers"], workers);
    }
}

#[test]
fn options_that_are_left_out_are_inherited_unless_there_is_another_file() {
    let state = State::new();
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("token"), "secret").unwrap();
    let mut serve = command("serve", &[state.option(), NG, ("--token-file", "token")]);
    serve.current_dir(&directory).env("FLOORPLANE_IO", "epoll");
    let mut node = Node::spawn(serve);
    let first = node.ready.clone();

    for more in [&["--workers=1"][..], &[]] {
        let mut bare = floorplane();
        node.replace(Process::spawn(bare.args(["serve", "--take-over", "--state", &state.path]).args(more))).succeed();
    }

    assert_has(
        &node.ready,
        json!({"url": first["url"], "ng": first["ng"], "media": first["media"], "io": "epoll", "workers": 1}),
    );
    node.api.get("/v1/node").assert_problem(401, "unauthorized", None);

    let file = directory.path().join("node.toml");
    let keys = format!("state = '{}'\ntake_over = true\nhttp = '127.0.0.1:0'\nlog_format = 'json'\n", state.path);
    fs::write(&file, format!("{keys}media_ip = {}\nports = '20000-20127'\n", first["media"])).unwrap();
    node.replace(Process::spawn(floorplane().args(["serve", "--config"]).arg(&file))).succeed();

    assert_has(&node.ready, json!({"url": first["url"], "io": "uring"}));
    assert_eq!(node.ready.get("ng"), None);
    assert_eq!(node.metric("port_blocks", ""), 32);
}

#[test]
fn inherited_sockets_take_the_new_dscp_and_still_send_long_packets() {
    isolated(|| {
        host::ip("link set lo mtu 1280");
        let state = State::new();
        let mut node = Node::start_with(&[state.option()]);
        let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
        alice.take_floor(&[&bob]);
        alice.talk_to(&[&bob]);
        arrival::watch(&bob.media.socket);

        node.take_over(&[("--dscp-media", "34")]);
        let long = alice.rtp(1380);
        alice.media.send(&long);

        let arrival = arrival::receive(&bob.media.socket);
        assert_eq!((arrival.bytes, arrival.dscp), (long, Some(34)));
        await_saved(&node);
    });
}
