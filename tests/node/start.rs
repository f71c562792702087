//! Starting and stopping the node, the errors of a failed start, and `floorplane check`.

use std::net::{TcpListener, UdpSocket};

use rustix::process::Signal;

use crate::support::host::without_io_uring;
use crate::support::node::command;
use crate::support::process::{BINARY, without_options};
use crate::support::*;

on_each_setup!(a_restart_right_after_sigkill_gets_its_ports, sigterm_and_sigint_end_it_with_0);

fn a_restart_right_after_sigkill_gets_its_ports(setup: Setup) {
    let mut node = setup.start();
    let call = node.call("fire", json!({}));
    let mut clients = call.members(["alice", "bob"]);
    let blocks = node.metric("port_blocks", "");
    let legs = clients.each_ref().map(|client| call.leg(client));

    for _ in 0..3 {
        let boot_id = node.api.read("/v1/node")["boot_id"].clone();
        clients[0].take_floor(&[&clients[1]]);
        clients[0].talk_to(&[&clients[1]]);

        node.kill_and_restart();

        assert_eq!(node.metric("port_blocks", ""), blocks);
        assert_ne!(node.api.read("/v1/node")["boot_id"], boot_id);
        // The controller recreates the call, and the clients keep using the ports that they know.
        let call = node.call("fire", json!({}));
        for (client, leg) in clients.iter_mut().zip(&legs) {
            let replayed = node.api.put(&call.leg_path(&client.name), leg.clone()).expect(201);
            assert_eq!(replayed["local"]["media"], leg["local"]["media"]);
            client.expect(IDLE);
        }
    }
    clients[1].burst(&[&clients[0]]);
}

fn sigterm_and_sigint_end_it_with_0(setup: Setup) {
    for signal in [Signal::TERM, Signal::INT] {
        let mut node = setup.start();
        let call = node.call("fire", json!({}));
        let [alice, bob] = call.members(["alice", "bob"]);
        alice.take_floor(&[&bob]);
        // A reader of events that never disconnects must not keep the node from stopping.
        let _events = call.events();

        node.process.signal(signal);

        assert_eq!(node.process.finish().code, Some(0), "after {signal:?}");
    }
}

#[test]
fn the_defaults_work_without_privileges() {
    isolated(|| {
        let node = Setup::UnprivilegedDefaults.start();

        assert_has(&node.ready, json!({"url": "http://127.0.0.1:8380", "media": "127.0.0.1", "ports": "30000-30999"}));
        let workers = std::thread::available_parallelism().unwrap().get();
        assert_has(&node.api.read("/v1/node"), json!({"io": "uring", "egress": "socket", "workers": workers}));
        let status = node.process.proc_file("status");
        assert!(status.contains("CapEff:\t0000000000000000") && !status.contains("Uid:\t0\t"), "{status}");
        let limit = |name: &str| {
            let limits = node.process.proc_file("limits");
            let values = limits.lines().find_map(|line| line.strip_prefix(name)).unwrap();
            values.split_whitespace().take(2).map(|value| value.parse().unwrap()).collect::<Vec<u64>>()
        };
        assert_eq!(limit("Max locked memory"), [8 << 20; 2]);
        let descriptors = limit("Max open files");
        assert_eq!(descriptors[0], descriptors[1], "the node raises its soft limit");
    });
}

#[test]
fn workers_are_pinned_to_the_cpus_given() {
    let allowed = rustix::thread::sched_getaffinity(None).unwrap();
    let cpu = (0..rustix::thread::CpuSet::MAX_CPU).rfind(|&cpu| allowed.is_set(cpu)).unwrap();
    let node = Node::start_with(&[("--cpus", &cpu.to_string()), ("--workers", "1")]);

    let workers = node.process.thread_statuses("worker-");

    assert_eq!(workers.len(), 1);
    assert_mentions(&workers[0], &[&format!("Cpus_allowed_list:\t{cpu}\n")]);
}

#[test]
fn fewer_workers_than_cpus_are_not_held_to_the_first_ones() {
    let cpus_of = |status: &str| status.lines().find(|line| line.starts_with("Cpus_allowed_list:")).unwrap().to_owned();
    // A CPU quota of one also results in a single worker.
    let node = Node::start_with(&[("--workers", "1")]);

    let worker = node.process.thread_statuses("worker-").remove(0);

    assert_eq!(cpus_of(&worker), cpus_of(&node.process.proc_file("status")));
}

#[test]
fn it_falls_back_to_epoll_and_says_why() {
    without_io_uring(|| {
        let node = Node::start();

        assert_eq!(node.api.read("/v1/node")["io"], "epoll");
        assert_mentions(&node.process.stderr(), &["WARN", "io_uring", "Operation not permitted", "seccomp"]);
        let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
        alice.burst(&[&bob]);
    });
}

#[test]
fn it_does_not_fall_back_when_io_uring_was_asked_for() {
    without_io_uring(|| {
        Process::run(&mut command("serve", &[("--io", "uring")])).assert_refused(&["seccomp", "--io epoll"]);

        let checked = Process::run(&mut command("check", &[("--io", "uring")]));
        assert_eq!(checked.code, Some(1));
        assert_mentions(&checked.stdout, &["FAIL", "seccomp", "--io epoll"]);
    });
}

#[test]
fn ports_that_others_hold_are_skipped() {
    let ip = own_loopback();
    let _held = [20_000, 20_006].map(|port| UdpSocket::bind((ip, port)).unwrap());

    let node = Node::start_with(&[("--media-ip", &ip.to_string()), ("--ports", "20000-20015")]);

    assert_eq!(node.metric("port_blocks", ""), 2);
    node.await_log("skipped");
    let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
    assert!(alice.media.node.port() >= 20_008 && bob.media.node.port() >= 20_008);
    alice.burst(&[&bob]);
}

#[test]
fn a_failed_start_and_check_both_say_what_to_change() {
    isolated(|| {
        let _http = TcpListener::bind("127.0.0.1:9000").unwrap();
        let _port = UdpSocket::bind("127.0.0.1:20000").unwrap();
        let cases: [(&[_], &[_]); 9] = [
            (&[("--http", "127.0.0.1:9000")], &["--http 127.0.0.1:9000", "choose another"]),
            (&[("--http", "0.0.0.0:9001")], &["--token-file"]),
            (&[("--ports", "20000-20006")], &["--ports", "four ports for each"]),
            (&[("--media-ip", "127.0.0.1"), ("--ports", "20000-20007")], &["in use", "--ports"]),
            (&[("--media-ip", "10.77.0.1")], &["--media-ip 10.77.0.1", "IP=PUBLIC"]),
            (&[("--media-ip", "127.0.0.1"), ("--media-ip", "127.0.0.2")], &["NETWORK/IP"]),
            (&[("--media-ip", "0.0.0.0")], &["=PUBLIC"]),
            (&[("--cpus", "1000")], &["--cpus", "may use only"]),
            (&[("--token-file", "/nonexistent/token")], &["--token-file /nonexistent/token"]),
        ];
        for (options, advice) in cases {
            Process::run(&mut command("serve", options)).assert_refused(advice);

            let checked = Process::run(&mut command("check", options));
            checked.assert_refused(&[]);
            assert_mentions(&(checked.stdout + &checked.stderr), advice);
        }
    });
}

#[test]
fn a_pool_beyond_the_hard_limit_on_descriptors_says_what_to_change() {
    let mut limited = without_options(tool("prlimit"));
    limited.args(["--nofile=200:200", BINARY]).args(command("serve", &[("--ports", "20000-20999")]).get_args());

    Process::run(&mut limited).assert_refused(&["200", "LimitNOFILE", "--ports"]);
}

#[test]
fn check_reports_on_a_host_that_will_do() {
    let report = Process::output(&mut command("check", &[]));

    assert_mentions(&report, &["kernel", "uring", "descriptors", "locked memory", "buffers", "16 blocks"]);
    assert!(!report.contains("FAIL"), "{report}");
}

#[test]
fn check_finds_several_faults_in_one_run() {
    let options = [("--token-file", "/nonexistent/token"), ("--ports", "20000-20003")];

    let checked = Process::run(&mut command("check", &options));

    assert_eq!(checked.code, Some(1));
    assert_eq!(checked.stdout.lines().filter(|line| line.starts_with("FAIL")).count(), 2, "{}", checked.stdout);
}
