//! New processes that die, hang or give up. The old one keeps the call.

use std::fs;
use std::io::{IoSlice, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::net::{Shutdown, TcpStream, UdpSocket};
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::{Duration, Instant};

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags};
use rustix::process::Signal;

use super::State;
use super::speech::Speech;
use crate::protection::Srtp;
use crate::support::*;

mod after_the_token;

on_each_setup!(without_xdp: the_old_process_keeps_the_call_wherever_the_new_one_is_killed);

/// Stands between the two processes, and can hold back what the old one says.
struct Interloper {
    old: UnixStream,
    new: UnixStream,
    process: Process,
}

impl Interloper {
    /// Passes on the bytes that the new process says.
    fn start(state: &State, node: &Node) -> Self {
        let this = Self::connect(state, node);
        let (mut from, mut to) = (this.new.try_clone().unwrap(), this.old.try_clone().unwrap());
        std::thread::spawn(move || {
            _ = std::io::copy(&mut from, &mut to);
            to.shutdown(Shutdown::Write)
        });
        this
    }

    /// Passes nothing on by itself.
    fn connect(state: &State, node: &Node) -> Self {
        let (door, aside) = (format!("{}/take-over.sock", state.path), format!("{}/aside", state.path));
        fs::rename(&door, &aside).unwrap();
        let listener = UnixListener::bind(&door).unwrap();
        Process::output(tool("chmod").args(["666", &door]));
        let process = node.start_again(&[], &["--take-over"]);
        listener.set_nonblocking(true).unwrap();
        let (new, _) = wait_for("the new process", || listener.accept().ok());
        fs::rename(&aside, &door).unwrap();
        let old = UnixStream::connect(&door).unwrap();
        old.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self { old, new, process }
    }

    fn pass_until(&self, words: &str) -> Vec<u8> {
        pass_until(&self.old, &self.new, words)
    }
}

/// Passes everything on up to the bytes that have these words, and returns those.
fn pass_until(from: &UnixStream, to: &UnixStream, words: &str) -> Vec<u8> {
    loop {
        let (mut bytes, mut space) = (vec![0; 1 << 20], [MaybeUninit::uninit(); 2048]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let into = &mut [IoSliceMut::new(&mut bytes)];
        let length = rustix::net::recvmsg(from, into, &mut control, RecvFlags::CMSG_CLOEXEC).unwrap().bytes;
        assert!(length > 0, "the process has not said {words}");
        bytes.truncate(length);
        if String::from_utf8_lossy(&bytes).contains(words) {
            return bytes;
        }
        let rights = control.drain().filter_map(|message| match message {
            RecvAncillaryMessage::ScmRights(rights) => Some(rights),
            _ => None,
        });
        let (rights, mut space): (Vec<_>, _) = (rights.flatten().collect(), [MaybeUninit::uninit(); 2048]);
        let (rights, mut control): (Vec<_>, _) =
            (rights.iter().map(AsFd::as_fd).collect(), SendAncillaryBuffer::new(&mut space));
        assert!(rights.is_empty() || control.push(SendAncillaryMessage::ScmRights(&rights)));
        assert_eq!(rustix::net::sendmsg(to, &[IoSlice::new(&bytes)], &mut control, SendFlags::empty()), Ok(length));
    }
}

/// A call in mid-burst, with a request queued.
struct Scene {
    state: State,
    node: Node,
    members: [Client; 2],
    speech: Speech,
    failures: usize,
}

impl Scene {
    fn new(setup: Setup) -> Self {
        let state = State::new();
        let node = setup.start_with(&[state.option(), Speech::RATE]);
        let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
        alice.take_floor(&[&bob]);
        bob.request();
        bob.expect_position(1);
        Self { speech: Speech::start(&alice, &[&bob]), state, node, members: [alice, bob], failures: 0 }
    }

    /// The old process says why, speech goes on, and changes are saved.
    #[track_caller]
    fn assert_carries_on(&mut self, cause: &str) {
        self.failures += 1;
        let report = wait_for("the old process to carry on", || {
            self.node
                .process
                .stderr()
                .lines()
                .filter(|line| line.contains("carries on"))
                .nth(self.failures - 1)
                .map(String::from)
        });
        assert_mentions(&report, &[cause]);
        self.speech.await_more();
        assert_eq!(
            self.node.api.put(&format!("/v1/calls/{}", self.failures), json!({})).expect(201).get("durable"),
            None
        );
    }

    /// Nothing has been lost, and a take-over is still possible.
    #[track_caller]
    fn finish(self) {
        let Self { mut node, members: [alice, bob], speech, failures, state: _state } = self;
        node.take_over(&[]);
        speech.finish();
        alice.release();
        bob.expect_grant(&[&alice]);
        node.kill_and_restart();
        node.assert_holds(1 + failures, 2);
    }
}

fn the_old_process_keeps_the_call_wherever_the_new_one_is_killed(setup: Setup) {
    let mut scene = Scene::new(setup);

    for step in ["offer", "pool", "\"stage\":\"serving\"", "\"stage\":\"held\"", "\"stage\":\"paused\""] {
        let interloper = Interloper::start(&scene.state, &scene.node);
        interloper.pass_until(step);
        drop(interloper);

        scene.assert_carries_on("ended");
    }

    scene.finish();
}

#[test]
fn a_new_process_that_hangs_while_packets_wait_never_serves() {
    let mut scene = Scene::new(Setup::Uring);
    let mut interloper = Interloper::start(&scene.state, &scene.node);
    let last = interloper.pass_until("\"stage\":\"paused\"");

    interloper.process.signal(Signal::STOP);
    interloper.new.write_all(&last).unwrap();

    scene.assert_carries_on("has taken over 1.0s");
    interloper.process.signal(Signal::CONT);
    interloper.process.finish().assert_refused(&["too slow"]);
    scene.finish();
}

#[test]
fn a_take_over_that_a_backlog_holds_up_is_given_up_without_waiting_for_that() {
    const MEMBERS: u32 = 2000;
    const BURSTS: usize = 2000;
    let mut scene = Scene::new(Setup::Uring);
    // The controller is not held to the limits of a client, and these announcements cannot replace each other.
    let call = scene.node.call("stadium", json!({"floor": {"mode": "multi_talker"}}));
    crate::floods::add_crowd(&scene.node, &call, MEMBERS);
    let act = |action| json!({"method": "POST", "path": format!("{}/floor", call.path), "body": {"action": action, "leg": "0"}});
    let requests = Vec::from_iter((0..BURSTS).flat_map(|_| ["request", "release"].map(act)));
    scene.node.api.post("/v1/batch", json!({"requests": requests})).expect(200);

    let _new = scene.node.start_again(&[], &["--take-over"]);

    scene.assert_carries_on("its start on the live state");
    assert!(scene.node.metric("packets_sent_total", "floor") < u64::from(MEMBERS) * BURSTS as u64);
    scene.node.api.delete("/v1/calls/stadium").expect(204);
    scene.finish();
}

#[test]
fn a_new_process_that_cannot_serve_says_why() {
    let mut scene = Scene::new(Setup::Uring);
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();

    for (option, words) in [
        (("--ports", "21000-21063"), "not a media port"),
        (("--http", &*taken.local_addr().unwrap().to_string()), "cannot be bound"),
        (("--token-file", "/nowhere"), "--token-file"),
        (("--egress", "xdp"), "--egress xdp"),
    ] {
        scene.node.start_again(&[option], &["--take-over"]).finish().assert_refused(&[words]);

        scene.assert_carries_on(words);
    }

    scene.finish();
}

#[test]
fn a_hand_over_in_a_newer_format_is_refused() {
    let mut scene = Scene::new(Setup::Epoll);

    for field in ["\"format\":", "\"store_format\":"] {
        let mut interloper = Interloper::start(&scene.state, &scene.node);
        let mut offer = interloper.pass_until("offer");
        let at = offer.windows(field.len()).position(|bytes| bytes == field.as_bytes()).unwrap();
        offer[at + field.len()] = b'9';
        interloper.new.write_all(&offer).unwrap();

        interloper.process.finish().assert_refused(&["format 9", "stop that process"]);
        scene.assert_carries_on("format 9");
    }

    scene.finish();
}

#[test]
fn a_request_that_does_not_end_fails_the_take_over_and_not_itself() {
    let mut scene = Scene::new(Setup::Uring);
    let mut slow = TcpStream::connect(scene.node.api.url.trim_start_matches("http://")).unwrap();
    slow.write_all(b"PATCH /v1/calls/fire HTTP/1.1\r\nHost: node\r\nContent-Length: 20\r\n\r\n{\"group\": ").unwrap();
    scene.node.api.read("/v1/node");

    scene.node.start_again(&[], &["--take-over"]).finish().assert_refused(&["a request that is under way"]);

    scene.assert_carries_on("a request that is under way");
    slow.write_all(b"\"station\"}").unwrap();
    wait_until("the change", || scene.node.api.read("/v1/calls/fire")["group"] == "station");
    scene.finish();
}

#[test]
fn requests_that_wait_for_a_slow_one_are_served_between_two_tries() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    let mut slow = TcpStream::connect(node.api.url.trim_start_matches("http://")).unwrap();
    slow.write_all(b"PUT /v1/calls/fire HTTP/1.1\r\nHost: node\r\nContent-Length: 2\r\n\r\n{").unwrap();
    node.api.read("/v1/node");

    let new = node.start_again(&[], &["--take-over"]);
    wait_until("a request to be held", || {
        let asked = Instant::now();
        node.api.read("/v1/node");
        asked.elapsed() > Duration::from_millis(500)
    });
    slow.write_all(b"}").unwrap();

    node.replace(new).succeed();
    node.assert_holds(1, 0);
}

#[test]
fn a_new_process_whose_predecessor_is_killed_says_how_to_start() {
    let state = State::new();
    let node = Node::start_with(&[state.option()]);
    let mut interloper = Interloper::start(&state, &node);
    interloper.pass_until("\"stage\":\"held\"");

    node.process.signal(Signal::KILL);
    interloper.new.shutdown(Shutdown::Both).unwrap();

    interloper.process.finish().assert_refused(&["start again without --take-over"]);
}

#[test]
fn a_leg_that_changes_its_network_between_two_rounds_gets_that_ones_ports() {
    let (state, access, core) = (State::new(), own_loopback(), own_loopback());
    let networks = [format!("access/{access}"), format!("core/{core}={access}")];
    let mut node = Node::start_with(&[
        state.option(),
        ("--media-ip", &networks[0]),
        ("--media-ip", &networks[1]),
        ("--workers", "1"),
        ("--ports", "20000-20003"),
    ]);
    let [alice] = node.call("fire", json!({})).members(["alice"]);
    let (bob, path) = (UdpSocket::bind((own_loopback(), 0)).unwrap(), "/v1/calls/fire/legs/bob");
    let leg = |network| json!({"user": "sip:bob@example.org", "media": bob.local_addr().unwrap(), "network": network});
    let local = node.api.put(path, leg("access")).expect(201)["local"].take();
    let mut interloper = Interloper::start(&state, &node);
    let mut round = interloper.pass_until("\"stage\":\"serving\"");

    assert_eq!(node.api.put(path, leg("core")).expect(200)["local"], local);
    interloper.new.write_all(&round).unwrap();
    round = interloper.pass_until("\"stage\":\"paused\"");
    interloper.new.write_all(&round).unwrap();
    node.replace(interloper.process).succeed();

    alice.take_floor(&[]);
    alice.talk_to(&[]);
    bob.set_read_timeout(Some(TIMEOUT)).unwrap();
    assert_eq!(bob.peek_from(&mut [0; 1500]).unwrap().1.ip(), core);
}

#[test]
fn indices_that_a_new_process_used_before_it_died_are_not_used_again() {
    let (state, srtp) = (State::new(), Srtp::new(1));
    let node = Node::start_with(&[state.option()]);
    let call = node.call("fire", json!({}));
    let (alice, _bob) = (srtp.join(&call, "alice", json!({})), call.join("bob", json!({})));
    let mut interloper = Interloper::start(&state, &node);
    let last_round = interloper.pass_until("paused");

    // The old process never hears that the new one has begun to serve.
    node.process.freeze();
    interloper.new.shutdown(Shutdown::Read).unwrap();
    interloper.new.write_all(&last_round).unwrap();
    srtp.send(&alice, REQUEST);
    srtp.expect(&alice, GRANTED);
    interloper.process.kill();
    node.process.signal(Signal::CONT);
    node.await_log("carries on");
    super::await_saved(&node);

    // libsrtp2 refuses an index that it has had. A dead process's ring may still take a request.
    wait_until("a grant", || {
        srtp.send(&alice, REQUEST);
        node.api.read("/v1/calls/fire/floor")["talkers"] == json!(["alice"])
    });
    srtp.expect(&alice, GRANTED);
}
