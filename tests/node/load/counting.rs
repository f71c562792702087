//! Faults of a known size. The load generator must measure them exactly, and must say whether the node or the generator
//! itself was at fault.

use std::io::Read;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use rustix::process::Signal;
use socket2::{Domain, Protocol, Socket, Type};

use super::*;

const STALL: Duration = Duration::from_millis(300);
/// The least delay that a stall must cause. It is shorter than the stall, which can begin up to one packet interval
/// before the first packet that it delays.
const STALL_SEEN_MICROS: u64 = 275_000;

fn stall(process: &Process, meanwhile: impl FnOnce()) {
    process.freeze();
    meanwhile();
    std::thread::sleep(STALL);
    process.signal(Signal::CONT);
}

#[test]
fn a_node_that_stops_for_300_ms_shows_in_the_tail_and_on_the_timeline() {
    let node = Node::start();
    let load = Load::talking_through(&node, "--calls 2 --listeners 5 --duration 2s --max-p99 100ms --report page.html");
    stall(&node.process, || {});
    let run = load.finish().expect(1);

    run.assert_nothing_lost();
    assert_eq!(run.number("copies_expected"), 2 * 5 * 100, "the talkers went on meanwhile");
    assert!(run.number("media_us.max") >= STALL_SEEN_MICROS, "{}", run.table);
    // A generator that waited for each packet would see only one slow packet for each talker. This one keeps sending,
    // so 15 of its 100 packets are slow.
    assert!(run.number("media_us.p95") >= 150_000, "{}", run.table);
    let timeline = run.json["timeline"].as_array().unwrap();
    assert!(timeline.iter().any(|moment| moment["media_us"]["max"] == run.json["media_us"]["max"]));
    if run.number("generator.lateness_us.max") < 100_000 {
        assert_eq!(run.json["generator"]["limited"], false, "{}", run.table);
    }
    let missed = run.json["thresholds"]["missed"].as_array().unwrap().last().unwrap().as_str().unwrap();
    assert_mentions(missed, &["the p99 of speech", "--max-p99 100 ms"]);
    assert_mentions(&run.table, &[missed]);
    assert_mentions(&fs::read_to_string(run.path("page.html")).unwrap(), &[missed]);
}

#[test]
fn a_generator_that_stops_and_overflows_says_that_it_was_the_limit() {
    const JUNK: u64 = 20_000;
    let node = Node::start();
    let load = Load::talking_through(&node, "--calls 1 --listeners 2 --duration 2s");
    let call = node.api.read("/v1/calls")["items"][0]["id"].as_str().unwrap().to_owned();
    let listener = node.api.read(&format!("/v1/calls/{call}/legs/1"))["media"].as_str().unwrap().to_owned();
    let socket = UdpSocket::bind((own_loopback(), 0)).unwrap();
    socket.connect(listener).unwrap();
    stall(&load.process, || (0..JUNK).for_each(|_| assert_eq!(socket.send(&[0; 200]).unwrap(), 200)));
    let run = load.finish().expect(0);

    assert!(run.number("generator.socket_drops") > 0, "{}", run.table);
    assert_eq!(run.number("generator.socket_drops") + run.number("strays"), JUNK + run.number("copies_lost"));
    assert!(run.number("generator.lateness_us.max") >= STALL_SEEN_MICROS, "{}", run.table);
    assert_eq!(run.json["generator"]["limited"], true);
    assert_mentions(&run.table, &["The generator itself was the limit: its sockets overflowed", "limit: it sent"]);
}

#[test]
fn known_packets_are_dropped_and_exactly_those_are_lost() {
    let scenario = "[[group]]\ncalls = 2\nmembers = 6\n[[group]]\ncalls = 1\nmembers = 4\nemergency_share = 1";
    isolated(|| {
        let node = Node::start();
        let drop = |way: &str, sequence: &str| {
            let speech = format!("-p udp -m length --length {SPEECH_BYTES} -m u32 --u32 28&0xffff={sequence}");
            iptables(&format!("-A INPUT {way} {} {speech} -j DROP", node.ip()));
        };
        drop("-s", "10:12");
        // Packet 50 is the last, so no gap in the sequence numbers reveals its loss.
        drop("-d", "50");
        let arguments = format!("--target {} --scenario s.toml --duration 1s --max-loss 7.9%", node.api.url);
        let run = Load::start_with(&arguments, &[("s.toml", scenario)]).finish().expect(1);

        assert_eq!(matched(), [3 * 13, 3]);
        let emergency = json!({"copies_expected": 150, "copies_received": 138, "copies_lost": 12});
        assert_has(&run.json, json!({"copies_expected": 650, "copies_received": 598, "copies_lost": 52, "loss": 0.08}));
        assert_has(&run.json, json!({"copies_reordered": 0, "copies_duplicated": 0, "emergency": emergency}));
        assert_mentions(&run.table, &["52 of 650 copies were lost: 8%, over --max-loss 7.9%"]);
        let timeline = run.json["timeline"].as_array().unwrap();
        let sum = |name| timeline.iter().map(|moment| moment[name].as_u64().unwrap()).sum::<u64>();
        assert_eq!([sum("copies_expected"), sum("copies_received")], [650, 598]);
    });
}

#[test]
fn a_p99_that_holds_only_for_the_copies_that_came_has_a_warning_beside_it() {
    isolated(|| {
        let node = Node::start();
        iptables(&format!("-A INPUT -d 127.200.0.2 -p udp -m length --length {SPEECH_BYTES} -j DROP"));
        let call = "--source-ip 127.200.0.0/24 --calls 1 --listeners 2 --duration 100ms --max-p99 1m";
        let run = Load::start(&format!("--target {} {call}", node.api.url)).finish().expect(0);

        assert_mentions(&run.table, &["The thresholds held", "50% of the copies never came"]);
    });
}

#[test]
fn a_copy_that_comes_late_and_twice_is_reordered_and_duplicated_but_not_lost() {
    const FIRST: [u8; 4] = [127, 200, 0, 2];
    const SECOND: [u8; 4] = [127, 200, 0, 3];
    isolated(|| {
        let node = Node::start();
        let raw = || Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::UDP)).unwrap();
        let mut tap = raw();
        let sender = raw();
        tap.set_read_timeout(Some(TIMEOUT)).unwrap();
        sender.bind(&SocketAddr::new(node.ip(), 0).into()).unwrap();
        // The rule matches the node's DSCP, so the test's own unmarked copies get through.
        let tenth = format!("-p udp -m length --length {SPEECH_BYTES} -m u32 --u32 28&0xffff=10&&0&0xff0000=0xb80000");
        iptables(&format!("-A INPUT -d 127.200.0.2 {tenth} -j DROP"));
        let call = "--source-ip 127.200.0.0/24 --calls 1 --listeners 2 --duration 1s --max-loss 0";
        let load = Load::start(&format!("--target {} {call}", node.api.url));

        let mut next = |to: [u8; 4], sequence: u8| loop {
            let mut packet = [0; SPEECH_BYTES as usize];
            if tap.read(&mut packet).unwrap() == packet.len() && packet[16..20] == to && packet[30..32] == [0, sequence]
            {
                break packet;
            }
        };
        let speech = next(SECOND, 10);
        let headers = next(FIRST, 12);
        let without_checksum = [&headers[20..26], &[0, 0], &speech[28..]].concat();
        for _ in 0..2 {
            sender.send_to(&without_checksum, &SocketAddr::from((FIRST, 0)).into()).unwrap();
        }
        let run = load.finish().expect(0);

        assert_eq!(matched(), [1]);
        assert_has(&run.json, json!({"copies_received": 100, "copies_reordered": 1, "copies_duplicated": 1}));
    });
}

#[test]
fn requests_that_never_reach_the_node_are_unanswered_and_fail_any_threshold() {
    isolated(|| {
        let node = Node::start();
        iptables(&format!("-A INPUT -d {} -p udp -j DROP", node.ip()));
        let arguments = format!("--target {} --calls 3 --listeners 1 --duration 100ms --max-p99 1s", node.api.url);
        let run = Load::start(&arguments).finish().expect(1);

        assert_has(&run.json, json!({"floor_requests": 3, "floor_requests_unanswered": 3, "access_us": {"count": 0}}));
        assert_mentions(&run.table, &["never answered", "Can UDP pass"]);
    });
}
