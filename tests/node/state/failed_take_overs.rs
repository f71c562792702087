//! Take-overs in which the new process dies, hangs or gives up. The old process must keep serving the call.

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

pub(crate) mod after_the_token;

on_each_setup!(own_network: the_old_process_keeps_the_call_wherever_the_new_one_is_killed);

/// A proxy on the take-over socket between the two processes. It can hold back the old process's messages.
struct Proxy {
    old: UnixStream,
    new: UnixStream,
    process: Process,
}

impl Proxy {
    /// Starts a new process behind the proxy, and forwards everything that it sends to the old one.
    fn start(state: &State, node: &Node) -> Self {
        let this = Self::connect(state, node);
        let mut from = this.new.try_clone().unwrap();
        let mut to = this.old.try_clone().unwrap();
        std::thread::spawn(move || {
            _ = std::io::copy(&mut from, &mut to);
            to.shutdown(Shutdown::Write)
        });
        this
    }

    /// Starts a new process behind the proxy. The caller must forward the messages in both directions.
    fn connect(state: &State, node: &Node) -> Self {
        let socket_path = format!("{}/take-over.sock", state.path);
        let aside = format!("{}/aside", state.path);
        fs::rename(&socket_path, &aside).unwrap();
        let listener = UnixListener::bind(&socket_path).unwrap();
        Process::output(tool("chmod").args(["666", &socket_path]));
        let process = node.start_again(&[], &["--take-over"]);
        listener.set_nonblocking(true).unwrap();
        let (new, _) = wait_for("the new process", || listener.accept().ok());
        fs::rename(&aside, &socket_path).unwrap();
        let old = UnixStream::connect(&socket_path).unwrap();
        old.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self { old, new, process }
    }

    fn pass_until(&self, words: &str) -> Vec<u8> {
        pass_until(&self.old, &self.new, words)
    }
}

/// Forwards messages until one contains `words`. Returns that message without forwarding it.
fn pass_until(from: &UnixStream, to: &UnixStream, words: &str) -> Vec<u8> {
    loop {
        let mut bytes = vec![0; 1 << 20];
        let mut space = [MaybeUninit::uninit(); 2048];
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
        let rights: Vec<_> = rights.flatten().collect();
        let rights: Vec<_> = rights.iter().map(AsFd::as_fd).collect();
        let mut space = [MaybeUninit::uninit(); 2048];
        let mut control = SendAncillaryBuffer::new(&mut space);
        assert!(rights.is_empty() || control.push(SendAncillaryMessage::ScmRights(&rights)));
        assert_eq!(rustix::net::sendmsg(to, &[IoSlice::new(&bytes)], &mut control, SendFlags::empty()), Ok(length));
    }
}

/// A node with a call in which one member is talking and another is queued.
struct Fixture {
    state: State,
    node: Node,
    members: [Client; 2],
    speech: Speech,
    failures: usize,
}

impl Fixture {
    fn new(setup: Setup) -> Self {
        let state = State::new();
        let node = setup.start_with(&[state.option(), Speech::RATE]);
        let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
        alice.take_floor(&[&bob]);
        bob.request();
        bob.expect_position(1);
        Self { speech: Speech::start(&alice, &[&bob]), state, node, members: [alice, bob], failures: 0 }
    }

    /// Checks that the old process has logged this cause, that speech goes on, and that changes are still saved.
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

    /// Checks that no speech has been lost, and that a take-over is still possible.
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
    let mut fixture = Fixture::new(setup);

    for step in ["offer", "pool", "\"stage\":\"serving\"", "\"stage\":\"held\"", "\"stage\":\"paused\""] {
        let proxy = Proxy::start(&fixture.state, &fixture.node);
        proxy.pass_until(step);
        drop(proxy);

        fixture.assert_carries_on("ended");
    }

    fixture.finish();
}

#[test]
fn a_new_process_that_hangs_while_packets_wait_never_serves() {
    let mut fixture = Fixture::new(Setup::Uring);
    let mut proxy = Proxy::start(&fixture.state, &fixture.node);
    let last = proxy.pass_until("\"stage\":\"paused\"");

    proxy.process.signal(Signal::STOP);
    proxy.new.write_all(&last).unwrap();

    fixture.assert_carries_on("has taken over 1.0s");
    proxy.process.signal(Signal::CONT);
    proxy.process.finish().assert_refused(&["too slow"]);
    fixture.finish();
}

#[test]
fn a_take_over_that_a_backlog_holds_up_is_given_up_without_waiting_for_that() {
    const MEMBERS: u32 = 2000;
    const BURSTS: usize = 2000;
    let mut fixture = Fixture::new(Setup::Uring);
    // This builds a backlog of announcements. The controller's floor actions have no rate limit, and in a multi-talker
    // call newer announcements do not replace older ones.
    let call = fixture.node.call("stadium", json!({"floor": {"mode": "multi_talker"}}));
    crate::floods::add_members_without_sockets(&fixture.node, &call, MEMBERS);
    let act = |action| json!({"method": "POST", "path": format!("{}/floor", call.path), "body": {"action": action, "leg": "0"}});
    let requests = Vec::from_iter((0..BURSTS).flat_map(|_| ["request", "release"].map(act)));
    fixture.node.api.post("/v1/batch", json!({"requests": requests})).expect(200);

    let _new = fixture.node.start_again(&[], &["--take-over"]);

    fixture.assert_carries_on("its start on the live state");
    assert!(fixture.node.metric("packets_sent_total", "floor") < u64::from(MEMBERS) * BURSTS as u64);
    fixture.node.api.delete("/v1/calls/stadium").expect(204);
    fixture.finish();
}

#[test]
fn a_new_process_that_cannot_serve_says_why() {
    let mut fixture = Fixture::new(Setup::Uring);
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();

    for (option, words) in [
        (("--ports", "21000-21063"), "not a media port"),
        (("--http", &*taken.local_addr().unwrap().to_string()), "cannot be bound"),
        (("--token-file", "/nowhere"), "--token-file"),
        (("--egress", "xdp"), "--egress xdp"),
    ] {
        fixture.node.start_again(&[option], &["--take-over"]).finish().assert_refused(&[words]);

        fixture.assert_carries_on(words);
    }

    fixture.finish();
}

#[test]
fn a_take_over_in_a_newer_format_is_refused() {
    let mut fixture = Fixture::new(Setup::Epoll);

    for field in ["\"format\":", "\"store_format\":"] {
        let mut proxy = Proxy::start(&fixture.state, &fixture.node);
        let mut offer = proxy.pass_until("offer");
        let at = offer.windows(field.len()).position(|bytes| bytes == field.as_bytes()).unwrap();
        offer[at + field.len()] = b'9';
        proxy.new.write_all(&offer).unwrap();

        proxy.process.finish().assert_refused(&["format 9", "stop that process"]);
        fixture.assert_carries_on("format 9");
    }

    fixture.finish();
}

#[test]
fn a_request_that_does_not_end_fails_the_take_over_and_not_itself() {
    let mut fixture = Fixture::new(Setup::Uring);
    let mut slow = TcpStream::connect(fixture.node.api.url.trim_start_matches("http://")).unwrap();
    slow.write_all(b"PATCH /v1/calls/fire HTTP/1.1\r\nHost: node\r\nContent-Length: 20\r\n\r\n{\"group\": ").unwrap();
    fixture.node.api.read("/v1/node");

    fixture.node.start_again(&[], &["--take-over"]).finish().assert_refused(&["a request that is under way"]);

    fixture.assert_carries_on("a request that is under way");
    slow.write_all(b"\"station\"}").unwrap();
    wait_until("the change", || fixture.node.api.read("/v1/calls/fire")["group"] == "station");
    fixture.finish();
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
    let mut proxy = Proxy::start(&state, &node);
    proxy.pass_until("\"stage\":\"held\"");

    node.process.signal(Signal::KILL);
    proxy.new.shutdown(Shutdown::Both).unwrap();

    proxy.process.finish().assert_refused(&["start again without --take-over"]);
}

#[test]
fn a_leg_that_changes_its_network_between_two_rounds_gets_that_ones_ports() {
    let state = State::new();
    let access = own_loopback();
    let core = own_loopback();
    let networks = [format!("access/{access}"), format!("core/{core}={access}")];
    let mut node = Node::start_with(&[
        state.option(),
        ("--media-ip", &networks[0]),
        ("--media-ip", &networks[1]),
        ("--workers", "1"),
        ("--ports", "20000-20003"),
    ]);
    let [alice] = node.call("fire", json!({})).members(["alice"]);
    let bob = UdpSocket::bind((own_loopback(), 0)).unwrap();
    let path = "/v1/calls/fire/legs/bob";
    let leg = |network| json!({"user": "sip:bob@example.org", "media": bob.local_addr().unwrap(), "network": network});
    let local = node.api.put(path, leg("access")).expect(201)["local"].take();
    let mut proxy = Proxy::start(&state, &node);
    let mut round = proxy.pass_until("\"stage\":\"serving\"");

    assert_eq!(node.api.put(path, leg("core")).expect(200)["local"], local);
    proxy.new.write_all(&round).unwrap();
    round = proxy.pass_until("\"stage\":\"paused\"");
    proxy.new.write_all(&round).unwrap();
    node.replace(proxy.process).succeed();

    alice.take_floor(&[]);
    alice.talk_to(&[]);
    bob.set_read_timeout(Some(TIMEOUT)).unwrap();
    assert_eq!(bob.peek_from(&mut [0; 1500]).unwrap().1.ip(), core);
}

#[test]
fn indices_that_a_new_process_used_before_it_died_are_not_used_again() {
    let state = State::new();
    let srtp = Srtp::new(1);
    let node = Node::start_with(&[state.option()]);
    let call = node.call("fire", json!({}));
    let alice = srtp.join(&call, "alice", json!({}));
    let _bob = call.join("bob", json!({}));
    let mut proxy = Proxy::start(&state, &node);
    let last_round = proxy.pass_until("paused");

    // The old process is frozen, so it never learns that the new one has begun to serve.
    node.process.freeze();
    proxy.new.shutdown(Shutdown::Read).unwrap();
    proxy.new.write_all(&last_round).unwrap();
    srtp.send(&alice, REQUEST);
    srtp.expect(&alice, GRANTED);
    proxy.process.kill();
    node.process.signal(Signal::CONT);
    node.await_log("carries on");
    super::await_saved(&node);

    // The request is repeated, because the dead process's io_uring may still receive one. The grant must then have a
    // new index, or libsrtp2 rejects it.
    wait_until("a grant", || {
        srtp.send(&alice, REQUEST);
        node.api.read("/v1/calls/fire/floor")["talkers"] == json!(["alice"])
    });
    srtp.expect(&alice, GRANTED);
}
