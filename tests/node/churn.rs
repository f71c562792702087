//! Members that join and leave, including some that vanish without being removed.

use std::thread::sleep;
use std::time::Duration;

use crate::support::host::ip;
use crate::support::*;

on_each_setup!(a_thousand_joins_and_leaves_leak_nothing);
on_each_setup!(own_network: listeners_who_left_the_link_cost_their_port_nothing);

fn a_thousand_joins_and_leaves_leak_nothing(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice, bob] = call.members(["alice", "bob"]);
    alice.take_floor(&[&bob]);
    let gauges = || ["calls", "legs", "port_blocks", "port_blocks_in_use"].map(|name| node.metric(name, ""));
    let gauges_before = gauges();
    let descriptors_before = node.process.descriptors();

    for round in 0..1000 {
        // Half of the visitors share one NAT address. If a leg left anything behind on its port, they would soon use up
        // the pool.
        let settings = if round % 2 == 0 { json!({"nat_ip": "127.0.0.2"}) } else { json!({}) };
        let visitor = call.add(&format!("visitor-{round}"), settings);
        visitor.expect_taken_by(&alice);
        if round % 10 == 0 {
            visitor.request();
            visitor.expect_position(1);
            let packet = alice.speak();
            visitor.hear(&packet);
            bob.hear(&packet);

            let passing = node.call("passing", json!({}));
            passing.members(["one", "other"]);
            node.api.delete(&passing.path).expect(204);
        }
        call.remove(&visitor);
    }

    assert_eq!(gauges(), gauges_before);
    wait_until("the descriptors to be as few as before", || node.process.descriptors() <= descriptors_before);
    assert_has(&node.api.read("/v1/node"), json!({"calls": 1, "legs": 2}));
    call.assert_floor(&["alice"], &[]);
    let copies = node.metric("packets_sent_total", "channel=\"media\"");
    alice.talk_to(&[&bob]);
    assert_eq!(node.metric("packets_sent_total", "channel=\"media\""), copies + 3);
    node.api.delete(&call.path).expect(204);
    assert_eq!(gauges(), [0, 0, gauges_before[2], 0]);
}

/// Copies for a neighbour that does not answer ARP wait in the kernel, and count against the send buffer of the socket
/// that sent them.
fn listeners_who_left_the_link_cost_their_port_nothing(setup: Setup) {
    isolated(|| {
        let veth = veth::Veth::to_new_namespace();
        veth.near.ip("address add 10.77.0.1/24 dev near");
        veth.far.ip("address add 10.77.0.2/24 dev far");
        let [alice, present] =
            veth.far.enter(|| ["alice", "present"].map(|name| Client::bind(name, [10, 77, 0, 2].into())));

        let node = setup.start_with(&[("--media-ip", "10.77.0.1")]);
        let call = node.call("fire", json!({}));
        let alice = call.admit(alice, json!({}));
        alice.expect(IDLE);
        let mut port = Value::Null;
        for host in 100..120 {
            let [media, floor] = [4000, 4002].map(|port| format!("10.77.0.{host}:{port}"));
            let body =
                json!({"user": format!("sip:{host}@example.org"), "media": media, "floor": floor, "local": port});
            let leg = node.api.put(&call.leg_path(&format!("gone-{host}")), body).expect(201);
            assert!(port.is_null() || port == leg["local"], "all are on one port");
            port = leg["local"].clone();
        }
        // This member joins last, so that its copy is sent after those for the missing listeners.
        let present = call.admit(present, json!({"local": port}));
        assert_eq!(call.leg(&present)["local"], port);
        present.expect(IDLE);
        alice.take_floor(&[&present]);

        // Without privileges the node cannot exceed the host's limit on buffers. The tests in `buffers` cover a limit
        // that is too low.
        let cap = std::fs::read_to_string("/proc/sys/net/core/wmem_max").unwrap_or_default();
        let capped = cap.trim().parse().map_or(node.process.stderr().contains("wmem_max"), |cap: u32| cap < 4 << 20);
        if setup == Setup::UnprivilegedDefaults && capped {
            return assert_mentions(&node.process.stderr(), &["sysctl -w net.core.wmem_max="]);
        }
        // This sends twice as much as each neighbour's queue holds, at a rate that a talker is allowed.
        let mut backlog_bytes = 0;
        for number in 0..200 {
            let packet = alice.rtp(1200);
            alice.media.send(&packet);
            present.hear(&packet);
            if number % 20 == 0 {
                backlog_bytes = backlog_bytes.max(largest_send_backlog_bytes(&node));
            }
            sleep(Duration::from_millis(3));
        }
        alice.free_floor(&[&present]);

        let neighbours = ip("-4 neighbour show dev near");
        let unanswered = neighbours.lines().filter(|line| line.contains("INCOMPLETE") || line.contains("FAILED"));
        assert_eq!(unanswered.count(), 20, "{neighbours}");
        assert!(backlog_bytes > 1 << 20, "a backlog of {backlog_bytes} bytes puts the port to no test");
        assert_eq!(node.drops("send_buffer_full"), 0);
    });
}

fn largest_send_backlog_bytes(node: &Node) -> u64 {
    let backlog = |line: &str| u64::from_str_radix(line.split_whitespace().nth(4)?.split(':').next()?, 16).ok();
    node.process.proc_file("net/udp").lines().filter_map(backlog).max().unwrap()
}
