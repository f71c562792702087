//! The frames that AF_XDP and the packet socket put on the link, and their order.

use rustix::process::Signal;

use super::lab::{Lab, join, run_in};
use crate::support::veth::{FAR_MAC, NEAR_MAC};
use crate::support::*;

#[test]
fn tshark_and_the_kernel_accept_every_frame_of_af_xdp() {
    tshark_and_the_kernel_accept_every_frame("xdp");
}

#[test]
fn tshark_and_the_kernel_accept_every_frame_of_the_packet_socket() {
    tshark_and_the_kernel_accept_every_frame("packet");
}

fn tshark_and_the_kernel_accept_every_frame(way: &str) {
    Lab::run(&[("--egress", way), ("--dscp-media", "34"), ("--dscp-floor", "26")], |lab| {
        let Lab { alice, four, six, .. } = lab;
        assert_has(&lab.node.api.read("/v1/node"), json!({"egress": way}));
        let capture = lab.capture();
        let by_socket = datagrams_sent_by_sockets(lab.node);
        let mut packets = [1, 2, 3, 4, 33, 1387, 1388].map(|payload_bytes| alice.rtp(payload_bytes)).to_vec();
        packets.push([alice.rtp(0), vec![0xff; 1388]].concat());
        let mut expected = Vec::new();
        for packet in &packets {
            alice.media.send(packet);
            for (listener, flags) in [(four, ",1,1"), (six, "")] {
                listener.hear(packet);
                let from = listener.media.node;
                let to = listener.media.address();
                let length = 8 + packet.len();
                let ips = format!("{},{}", from.ip(), to.ip());
                let ports = format!("{},{}", from.port(), to.port());
                expected.push(format!("{NEAR_MAC},{FAR_MAC},{ips},34,64{flags},{ports},{length},1"));
            }
        }

        let fields = "eth.src eth.dst ip.src ip.dst ip.dsfield.dscp ip.ttl ip.flags.df ip.checksum.status \
                      ipv6.src ipv6.dst ipv6.tclass.dscp ipv6.hlim udp.srcport udp.dstport udp.length \
                      udp.checksum.status _ws.malformed";
        assert_eq!(capture.read(&fields.split(' ').collect::<Vec<_>>()), expected);

        alice.free_floor(&[four, six]);
        let mut messages = capture.read(&["ip.dsfield.dscp", "ipv6.tclass.dscp", "udp.srcport", "udp.checksum.status"]);
        let mut expected = [alice, four, six].map(|member| format!("26,{},1", member.floor.node.port()));
        messages.sort();
        expected.sort();
        assert_eq!(messages, expected);
        assert_eq!(datagrams_sent_by_sockets(lab.node), by_socket);
    });
}

/// Qdiscs and VLANs classify by a packet's priority, which the kernel derives from the DSCP of an IPv4 socket.
#[test]
fn the_packet_socket_gives_each_packet_the_priority_that_a_udp_socket_would() {
    let counts = ["socket", "packet"].map(|way| {
        let mut counts = Vec::new();
        Lab::run(&[("--egress", way), ("--dscp-floor", "4")], |lab| {
            let nft = |arguments: &str| run_in(&lab.veth.near, &format!("nft {arguments}"));
            nft("add table netdev t ; add chain netdev t c { type filter hook egress device near priority 0 ; }");
            for priority in [0, 4, 6] {
                nft(&format!("add rule netdev t c meta l4proto udp meta priority 0:{priority} counter"));
            }
            lab.alice.talk_to(&[&lab.four, &lab.six]);
            lab.alice.free_floor(&[&lab.four, &lab.six]);
            let listing = nft("list ruleset");
            counts.extend(listing.split("packets ").skip(1).map(|rest| rest.split(' ').next().unwrap().to_owned()));
        });
        counts
    });

    assert_eq!(counts, [["4", "3", "2"]; 2]);
}

/// How many UDP datagrams the node's sockets have sent by IPv4 and by IPv6, according to the kernel.
fn datagrams_sent_by_sockets(node: &Node) -> [u64; 2] {
    let count = |file, label, column| {
        let table = node.process.proc_file(file);
        let row = table.lines().rfind(|line| line.starts_with(label)).unwrap();
        row.split_whitespace().nth(column).unwrap().parse().unwrap()
    };
    [count("net/snmp", "Udp:", 4), count("net/snmp6", "Udp6OutDatagrams", 1)]
}

/// Zero in that field would mean "no checksum", and IPv6 drops such a packet.
#[test]
fn a_checksum_of_zero_is_sent_as_ones() {
    Lab::run(&[], |lab| {
        let capture = lab.capture();
        let mut packet = [lab.alice.rtp(0), vec![0; 2]].concat();
        let checksum_of = |packet: &[u8]| {
            lab.alice.media.send(packet);
            lab.six.hear(packet);
            capture.frames().iter().rfind(|frame| frame[12] == 0x86).unwrap()[60..62].to_vec()
        };

        // With the previous checksum as its payload, the packet's words sum to all ones, so its checksum computes to
        // zero.
        let complement = checksum_of(&packet);
        packet[12..].copy_from_slice(&complement);

        assert_eq!(checksum_of(&packet), [0xff; 2]);
    });
}

#[test]
fn media_stays_between_taken_and_idle_on_io_uring() {
    media_stays_between_taken_and_idle("uring");
}

#[test]
fn media_stays_between_taken_and_idle_on_epoll() {
    media_stays_between_taken_and_idle("epoll");
}

/// The node is frozen while the burst is sent. It then handles floor messages, copies by AF_XDP and copies by socket in
/// the same turn.
fn media_stays_between_taken_and_idle(io: &str) {
    Lab::run(&[("--io", io), ("--workers", "1")], |lab| {
        let Lab { alice, four, six, .. } = lab;
        alice.free_floor(&[four, six]);
        lab.veth.near.ip("rule add to 10.78.1.8/30 lookup 7");
        let members: Vec<_> =
            (0..40).map(|host| join(lab.veth, &lab.call, &host.to_string(), [10, 78, 1, host].into())).collect();
        let listeners: Vec<_> = members.iter().chain([four, six]).collect();
        wait_until("the rule to be known", || {
            let before = lab.count("policy");
            alice.burst(&listeners);
            lab.count("policy") == before + 5 * 4
        });
        let capture = lab.capture();
        let before = lab.count("xdp");

        let while_stopped = |act: &mut dyn FnMut()| {
            lab.node.process.freeze();
            act();
            lab.node.process.signal(Signal::CONT);
        };
        while_stopped(&mut || {
            alice.request();
            alice.speak();
        });
        listeners.iter().for_each(|listener| _ = listener.media.receive());
        while_stopped(&mut || {
            (0..2).for_each(|_| _ = alice.speak());
            alice.release();
        });
        listeners.iter().for_each(|listener| _ = (listener.expect(TAKEN), listener.expect(IDLE)));

        let frames = capture.frames();
        for listener in &members {
            let media = listener.media.address();
            let floor = listener.floor.address();
            let std::net::IpAddr::V4(ip) = media.ip() else { unreachable!() };
            let theirs = frames.iter().filter(|frame| frame[12] == 0x08 && frame[30..34] == ip.octets());
            let ports: Vec<_> = theirs.map(|frame| u16::from_be_bytes([frame[36], frame[37]])).collect();
            assert_eq!(ports, [floor, media, media, media, floor].map(|to| to.port()), "for {ip}");
        }
        assert_eq!(lab.count("xdp"), before + 5 * 38 + 2);
    });
}
