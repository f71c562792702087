//! A node on a host that grants only Linux's traditional socket buffers of 208 KiB.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use rustix::process::Signal;

use crate::state::State;
use crate::support::host::ip;
use crate::support::ng::{NG, Ng, datagram};
use crate::support::node::command;
use crate::support::*;

static SMALL_BUFFERS: LazyLock<PathBuf> = LazyLock::new(|| {
    let library = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("small-buffers.so");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/node/support/small_buffers.c");
    Process::output(tool("cc").args([source, "-Wall", "-Werror", "-shared", "-fPIC", "-o"]).arg(&library));
    library
});

fn capped(subcommand: &str, options: &[(&str, &str)]) -> Command {
    let mut command = command(subcommand, options);
    command.env("LD_PRELOAD", &*SMALL_BUFFERS);
    command
}

/// Freezes the node while `send` runs, so that all of those packets have to wait in the node's sockets.
fn while_stalled(node: &Node, send: impl FnOnce()) {
    node.process.freeze();
    send();
    node.process.signal(Signal::CONT);
}

fn join(number: usize) -> String {
    let ip = format!("IN IP4 127.200.{}.{}", number / 250, 1 + number % 250);
    let sdp = format!("v=0\r\no=- 1 1 {ip}\r\ns=-\r\nc={ip}\r\nt=0 0\r\nm=audio 4000 RTP/AVP 0\r\n");
    datagram("offer", json!({"call-id": "fire", "from-tag": format!("{number:04}"), "flags": ["mc-join"], "sdp": sdp}))
}

#[test]
fn a_thousand_simultaneous_offers_are_answered_in_their_order_also_after_a_take_over() {
    isolated(|| {
        let state = State::new();
        let mut node = Node::spawn(capped("serve", &[("--ng", "127.0.0.1:2223"), state.option()]));
        node.take_over(&[]);
        let proxy: Ng = node.ng();

        while_stalled(&node, || (0..1000).for_each(|number| _ = proxy.socket.send(join(number).as_bytes()).unwrap()));

        wait_until("all answers", || node.metric("ng_requests_total", "command=\"offer\",result=\"ok\"") == 1000);
        let legs = node.api.read("/v1/calls/fire/legs?limit=1000");
        assert!(legs["items"].as_array().unwrap().is_sorted_by_key(|leg| leg["revision"].as_u64()));
        assert_eq!(node.metric("ng_drops_total", ""), 0);
        // The node's ng sockets share their port with each other, but another process must not be able to join them.
        Process::run(&mut capped("serve", &[("--ng", "127.0.0.1:2223")])).assert_refused(&["--ng", "cannot be bound"]);
    });
}

#[test]
fn ng_requests_that_the_kernel_drops_are_counted() {
    for node in [Node::spawn(capped("serve", &[NG])), Node::start_with(&[NG])] {
        let proxy = node.ng();
        let ping = datagram("ping", json!({"padding": "x".repeat(30_000)}));

        while_stalled(&node, || (0..600).for_each(|_| _ = proxy.socket.send(ping.as_bytes()).unwrap()));

        let dropped = || node.metric("ng_drops_total", "receive_buffer_full");
        wait_until("each request to be counted", || node.metric("ng_requests_total", "pong") + dropped() == 600);
        assert!(dropped() > 0);
    }
}

#[test]
fn check_warns_of_small_buffers_and_says_what_to_change() {
    let report = Process::output(&mut capped("check", &[NG]));

    let line = report.lines().find(|line| line.contains(" buffers  ")).unwrap();
    assert!(line.starts_with("warn"), "{line}");
    assert_mentions(line, &["208 KiB", "net.core.wmem_max=", "net.core.rmem_max="]);
    assert_mentions(&Process::output(&mut command("check", &[])), &["ok    buffers"]);
}

#[test]
fn a_take_over_gets_the_buffers_that_the_host_allows_by_then() {
    let state = State::new();
    let ip = own_loopback().to_string();
    let options = [state.option(), ("--media-ip", &ip)];
    let mut node = Node::spawn(capped("serve", &options));
    let listing = || Process::output(tool("ss").args(["-Huamn", "src", &ip]));
    assert_mentions(&listing(), &["rb425984", "tb425984"]);

    node.replace(Process::spawn(command("serve", &options).args(["--take-over", "--log-format", "json"]))).succeed();

    assert!(!listing().contains("b425984"), "{}", listing());
}

#[test]
fn eight_seconds_of_a_talker_outlast_a_stall() {
    let node = Node::spawn(capped("serve", &[]));
    let call = node.call("fire", json!({}));
    let [alice, bob] = call.members(["alice", "bob"]);
    alice.take_floor(&[&bob]);

    while_stalled(&node, || (0..400).for_each(|_| _ = alice.speak()));

    wait_until("all of the speech", || call.leg(&bob)["stats"]["media_packets_sent"] == 400);
}

fn listeners_who_left_the_link_cost_their_port_nothing(io: &str) {
    isolated(|| {
        let veth = veth::Veth::to_new_namespace();
        veth.near.ip("address add 10.77.0.1/24 dev near");
        veth.far.ip("address add 10.77.0.2/24 dev far\naddress add 10.77.0.3/24 dev far");
        let [alice, present, returning] = [("alice", 2), ("present", 2), ("returning", 3)]
            .map(|(name, host)| veth.far.enter(|| Client::bind(name, [10, 77, 0, host].into())));

        let one_port = [("--io", io), ("--media-ip", "10.77.0.1"), ("--workers", "1"), ("--ports", "20000-20003")];
        let node = Node::spawn(capped("serve", &one_port));
        let call = node.call("fire", json!({}));
        let alice = call.admit(alice, json!({}));
        alice.expect(IDLE);
        for host in 100..140 {
            let body = json!({"user": format!("sip:{host}@example.org"), "media": format!("10.77.0.{host}:4000")});
            node.api.put(&call.leg_path(&format!("gone-{host}")), body).expect(201);
        }
        // These two join last, so that their copies are sent after those for the missing listeners.
        let [present, returning] = [present, returning].map(|client| call.admit(client, json!({})));
        present.expect(IDLE);
        alice.take_floor(&[&present]);

        // The packets are sent at the pace of speech. The copies of 13 packets would fill the send buffer.
        for number in 0..50 {
            // The kernel has to resolve this listener's address again, while the send buffer is nearly full.
            if number == 25 {
                ip("neighbour delete 10.77.0.3 dev near");
            }
            let packet = alice.speak();
            present.hear(&packet);
            returning.hear(&packet);
            std::thread::sleep(Duration::from_millis(20));
        }

        assert_eq!(node.drops("send_buffer_full"), 0);
        assert!(node.drops("send_failed") > 0, "the copies for those who have left are counted");
    });
}

#[test]
fn listeners_who_left_the_link_cost_their_port_nothing_by_uring() {
    listeners_who_left_the_link_cost_their_port_nothing("uring");
}

#[test]
fn listeners_who_left_the_link_cost_their_port_nothing_by_epoll() {
    listeners_who_left_the_link_cost_their_port_nothing("epoll");
}
