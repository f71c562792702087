//! With no option, the node takes the fastest way that bypasses nothing in use, and follows changes of the host.

use std::io::Read;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::lab::{AUTO, Lab, packet_socket, run_in, with_network};
use crate::support::*;

impl Lab<'_> {
    /// Waits until the node reports this way, with these words in its reason, and checks that speech then takes it.
    #[track_caller]
    pub(super) fn await_egress(&self, way: &str, words: &[&str]) {
        await_report(self.node, way, words);
        let before = ["xdp", "packet"].map(|way| self.count(way));
        let all = self.count("all");
        wait_until("ten further copies", || self.count("all") >= all + 10);
        let after = ["xdp", "packet"].map(|way| self.count(way));
        assert_eq!([after[0] > before[0], after[1] > before[1]], [way == "xdp", way == "packet"], "by {way}");
    }

    /// Runs `changes` while Alice sends a packet every millisecond. Both listeners must get every one, in order.
    pub(super) fn while_talking<T>(&self, changes: impl FnOnce() -> T) -> T {
        let stop = AtomicBool::new(false);
        let Self { alice, four, six, .. } = self;
        let [talker, four, six] = [alice, four, six].map(|client| &client.media.socket);
        let (first, to) = (alice.rtp(33), alice.media.node);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let (mut sent, mut heard) = (Vec::new(), [Vec::new(), Vec::new()]);
                let mut have_heard_all = |sent: &[Vec<u8>]| {
                    for (heard, socket) in heard.iter_mut().zip([four, six]) {
                        heard.extend(arrival::drain(socket));
                    }
                    heard.iter().all(|heard| heard.len() >= sent.len())
                };
                while !stop.load(Relaxed) {
                    sent.push([&first[..], &sent.len().to_be_bytes()].concat());
                    talker.send_to(&sent[sent.len() - 1], to).unwrap();
                    have_heard_all(&sent);
                    std::thread::sleep(Duration::from_millis(1));
                }
                wait_until("every packet to arrive", || have_heard_all(&sent));
                assert!(heard.iter().all(|heard| *heard == sent), "packets were reordered or repeated");
            });
            let _stop = StopOnDrop(&stop);
            changes()
        })
    }
}

#[track_caller]
fn await_report(node: &Node, way: &str, words: &[&str]) {
    wait_until(&format!("{way}, because of {words:?}"), || {
        let view = node.api.read("/v1/node");
        let reason = view["egress_reason"].as_str();
        let is_explained = reason.is_some_and(|reason| words.iter().all(|word| reason.contains(word)));
        view["egress"] == way && if words.is_empty() { reason.is_none() } else { is_explained }
    });
}

#[test]
fn a_firewall_on_the_way_out_means_sockets() {
    Lab::run(&[AUTO], |lab| {
        lab.while_talking(|| {
            for (family, chain) in [
                ("inet", "type filter hook output priority 0"),
                ("ip6", "type filter hook postrouting priority 0"),
                ("netdev", "type filter hook egress device near priority 0"),
            ] {
                run_in(
                    &lab.veth.near,
                    &format!("nft add table {family} wall ; add chain {family} wall out {{ {chain} ; }}"),
                );
                lab.await_egress("socket", &["netfilter", "\"out\"", "\"wall\""]);
                run_in(&lab.veth.near, "nft flush ruleset");
                lab.await_egress("xdp", &[]);
            }
            for tracking in [
                "add rule inet wall in ct state invalid drop",
                "add set inet wall many { type ipv4_addr ; ct count over 1000 ; elements = { 10.9.0.1 } ; }",
            ] {
                let chain = "add table inet wall ; add chain inet wall in { type filter hook input priority 0 ; }";
                run_in(&lab.veth.near, &format!("nft {chain} ; {tracking}"));
                lab.await_egress("socket", &["netfilter"]);
                run_in(&lab.veth.near, "nft flush ruleset");
                lab.await_egress("xdp", &[]);
            }
            run_in(&lab.veth.near, "iptables-legacy -A INPUT -m conntrack --ctstate INVALID -j DROP");
            lab.await_egress("socket", &["netfilter"]);
        });
        lab.node.await_log("the way out has changed");

        run_in(&lab.veth.near, "iptables-legacy -A OUTPUT -d 10.78.0.1 -j DROP");
        lab.alice.talk_to(&[&lab.six]);
        lab.four.media.assert_empty();
    });
}

#[test]
fn shaping_and_filters_mean_the_packet_socket() {
    Lab::run(&[AUTO], |lab| {
        let tc = |arguments: &str| run_in(&lab.veth.near, &format!("tc {arguments}"));
        lab.while_talking(|| {
            tc("qdisc add dev near root tbf rate 1gbit burst 1m limit 1m");
            lab.await_egress("packet", &["near has the qdisc tbf"]);
            let statistics = tc("-json -statistics qdisc show dev near");
            assert!(statistics.parse::<Value>().unwrap()[0]["packets"].as_u64().unwrap() >= 10, "{statistics}");
        });
        // The kernel drops what is sent while it removes a qdisc, by whichever way.
        tc("qdisc del dev near root");
        lab.while_talking(|| {
            lab.await_egress("xdp", &[]);

            tc("qdisc add dev near clsact");
            tc("filter add dev near egress u32 match u32 0 0");
            lab.await_egress("packet", &["near has a tc filter"]);
            tc("filter del dev near egress");
            lab.await_egress("xdp", &[]);
        });
    });
}

#[test]
fn routing_that_keeps_all_packets_off_the_faster_way_is_reported() {
    with_network(|veth| {
        let node = Node::start_with(&[("--media-ip", "10.77.0.1")]);

        veth.near.ip("rule add fwmark 1 table 7");
        await_report(&node, "socket", &["a routing rule", "every packet from 10.77.0.1"]);
        veth.near.ip("rule del fwmark 1 table 7");
        await_report(&node, "xdp", &[]);

        veth.near
            .ip("address flush dev near\nlink add upper link near up type macvlan\naddress add 10.77.0.1/24 dev upper");
        await_report(&node, "packet", &["10.77.0.1 has moved to another interface"]);
    });
}

#[test]
fn a_capture_sees_the_media() {
    Lab::run(&[AUTO], |lab| {
        lab.while_talking(|| {
            let mut capture = packet_socket(libc::ETH_P_ALL);
            lab.await_egress("packet", &["capturing packets on near"]);
            let mut frame = [0; 2048];
            while capture.read(&mut frame).unwrap() < 34 || frame[30..34] != [10, 78, 0, 1] {}
            drop(capture);
            lab.await_egress("xdp", &[]);

            let tcpdump = Process::spawn(tool("tcpdump").args(["-n", "-i", "near", "port", "9"]));
            lab.await_egress("packet", &["capturing packets on near"]);
            drop(tcpdump);
            lab.await_egress("xdp", &[]);
        });
    });
}

#[test]
fn what_sees_no_outgoing_media_changes_nothing() {
    with_network(|veth| {
        veth.near.ip("link add other up type veth peer name beyond");
        for command in [
            "nft add table inet wall ; add chain inet wall in { type filter hook input priority 0 ; }",
            "nft add rule inet wall in tcp dport 23 drop",
            "nft add chain inet wall through { type filter hook forward priority 0 ; }",
            "tc qdisc add dev other root tbf rate 1mbit burst 10k limit 10k",
            "tc qdisc add dev near root pfifo",
            "tc qdisc add dev near clsact",
            "tc filter add dev near ingress u32 match u32 0 0",
        ] {
            run_in(&veth.near, command);
        }
        let _arp = packet_socket(libc::ETH_P_ARP);
        let tcpdump = Process::spawn(tool("tcpdump").args(["-n", "-i", "other"]));
        wait_until("tcpdump to listen", || tcpdump.stderr().contains("listening on"));

        let node = Node::start_with(&[("--media-ip", "10.77.0.1")]);

        assert_has(&node.ready, json!({"egress": "xdp"}));
        assert_has(&node.api.read("/v1/node"), json!({"egress": "xdp", "egress_reason": null}));
    });
}

#[test]
fn a_second_node_on_a_link_gets_its_queues_when_the_first_stops() {
    with_network(|_| {
        let first = Node::start_with(&[("--media-ip", "10.77.0.1")]);
        let second = Node::start_with(&[("--media-ip", "10.77.0.1"), ("--ports", "21000-21063")]);
        await_report(&second, "packet", &["another AF_XDP socket holds queue 0 of near"]);

        drop(first);

        await_report(&second, "xdp", &[]);
    });
}

#[test]
fn queues_that_are_added_are_used() {
    with_network(|veth| {
        run_in(&veth.near, "ethtool -L near tx 1");
        let node = Node::start_with(&[("--media-ip", "10.77.0.1")]);
        await_report(&node, "packet", &["near has 1", "ethtool -L near"]);

        run_in(&veth.near, "ethtool -L near tx 2");

        await_report(&node, "xdp", &[]);
    });
}

#[test]
fn a_bridge_and_a_macvlan_are_served_by_the_packet_socket() {
    for upper in
        ["link add upper up type bridge\nlink set near master upper", "link add upper link near up type macvlan"]
    {
        with_network(|veth| {
            veth.near.ip(&format!("address flush dev near\n{upper}"));
            veth.near.ip("address add 10.77.0.1/24 dev upper\naddress add fd77::1/64 dev upper nodad");
            veth.near.ip(super::lab::ROUTES);

            Lab::run_on(veth, &[AUTO], "packet", |lab| {
                lab.while_talking(|| lab.await_egress("packet", &["10.77.0.1 is not on an Ethernet card or a veth"]));
            });
        });
    }
}

#[test]
fn a_take_over_loses_nothing_and_ends_on_af_xdp() {
    with_network(|veth| {
        let state = tempfile::tempdir().unwrap();
        let state = state.path().join("state");
        Lab::run_on(veth, &[AUTO, ("--state", state.to_str().unwrap())], "xdp", |lab| {
            let _successor = lab.while_talking(|| {
                let successor = lab.node.start_again(&[], &["--take-over"]);
                wait_until("AF_XDP to be taken up", || successor.stderr().contains(r#""egress":"xdp""#));
                successor
            });
        });
    });
}

#[test]
fn an_address_on_loopback_and_a_named_way_are_explained() {
    await_report(&Node::start(), "socket", &["is not on an Ethernet interface", "--media-ip"]);
    with_network(|_| {
        for way in ["socket", "packet"] {
            let node = Node::start_with(&[("--media-ip", "10.77.0.1"), ("--egress", way)]);
            await_report(&node, way, &[&format!("--egress {way} was given")]);
        }
    });
}
