//! When the node cannot start with the way that was named, its error says what to change, and `check` says the same.

use std::process::Command;

use super::lab::{OPTIONS, run_in, with_network};
use crate::support::node::command;
use crate::support::process::without_options;
use crate::support::*;

fn assert_both_refuse(make: impl Fn(&str) -> Command, words: &[&str]) {
    Process::run(&mut make("serve")).assert_refused(words);
    let checked = Process::run(&mut make("check"));
    assert_eq!(checked.code, Some(1));
    assert_mentions(checked.stdout.lines().find(|line| line.starts_with("FAIL")).unwrap(), words);
}

/// A command that runs the node with only these capabilities, and with this limit on locked memory.
fn confined(subcommand: &str, way: &str, capabilities: &str, locked_bytes: u32) -> Command {
    // The node uses epoll, because io_uring's rings would count against the limit too.
    let node = command(subcommand, &[&OPTIONS[1..], &[("--io", "epoll"), ("--egress", way)]].concat());
    let mut command = without_options(tool("prlimit"));
    command.arg(format!("--memlock={locked_bytes}")).arg(tool("setpriv").get_program());
    command.args(["--inh-caps=-all", &format!("--bounding-set=-all{capabilities}")]);
    command.arg(node.get_program()).args(node.get_args());
    command
}

#[test]
fn without_the_rights_it_does_not_start() {
    with_network(|_| {
        for capabilities in ["", ",+net_raw", ",+net_admin"] {
            for way in ["xdp", "packet"] {
                let words = [&*format!("--egress {way}"), "CAP_NET_RAW and CAP_NET_ADMIN"];
                assert_both_refuse(|subcommand| confined(subcommand, way, capabilities, 8 << 20), &words);
            }
        }
        let words = ["2048 KiB of locked memory", "LimitMEMLOCK", "CAP_IPC_LOCK"];
        assert_both_refuse(|subcommand| confined(subcommand, "xdp", ",+net_raw,+net_admin", 64 << 10), &words);

        let report = Process::output(&mut confined("check", "xdp", ",+net_raw,+net_admin,+ipc_lock", 64 << 10));
        assert_mentions(&report, &["ok    egress   AF_XDP on near"]);
    });
}

#[test]
fn with_no_option_check_says_what_would_be_faster() {
    with_network(|_| {
        for (capabilities, locked_bytes, words) in [
            ("", 8 << 20, "UDP sockets, and nothing faster because the node lacks rights: grant CAP_NET_RAW and"),
            (",+net_raw", 8 << 20, "UDP sockets, and nothing faster because the node lacks rights"),
            (",+net_raw,+net_admin", 64 << 10, "the packet socket, and nothing faster because AF_XDP needs 2048 KiB"),
            (",+net_raw,+net_admin,+ipc_lock", 64 << 10, "AF_XDP on near"),
        ] {
            let report = Process::output(&mut confined("check", "auto", capabilities, locked_bytes));
            assert_mentions(&report, &[&format!("ok    egress   {words}")]);
        }
    });
}

#[test]
fn only_active_queues_count() {
    with_network(|veth| {
        run_in(&veth.near, "ethtool -L near tx 1");

        assert_both_refuse(|subcommand| command(subcommand, &OPTIONS), &["near has 1", "ethtool -L", "--workers 1"]);
    });
}

#[test]
fn each_worker_needs_a_queue_of_its_own() {
    with_network(|_| {
        let three = [&OPTIONS[..], &[("--workers", "3")]].concat();
        assert_both_refuse(|subcommand| command(subcommand, &three), &["near has 2", "ethtool -L", "--workers 2"]);

        let _first = Node::start_with(&OPTIONS);
        let second = [&OPTIONS[..], &[("--ports", "21000-21063")]].concat();
        Process::run(&mut command("serve", &second)).assert_refused(&["queue 0 of near", "another AF_XDP socket"]);
    });
}

#[test]
fn it_needs_an_address_on_a_plain_ethernet_link() {
    with_network(|veth| {
        veth.near.ip("link add upper link near up type macvlan\naddress add 10.79.0.1/24 dev upper");
        for ip in ["127.0.0.1", "10.79.0.1"] {
            let options = [("--egress", "xdp"), ("--media-ip", ip)];
            assert_both_refuse(|subcommand| command(subcommand, &options), &[ip, "Ethernet", "--egress socket"]);
        }

        for ip in ["127.0.0.1", "0.0.0.0=10.77.0.1"] {
            let options = [("--egress", "packet"), ("--media-ip", ip)];
            assert_both_refuse(|subcommand| command(subcommand, &options), &["--egress packet", "Ethernet"]);
        }

        let node = Node::start_with(&[&OPTIONS[..], &[("--media-ip", "core/10.79.0.1")]].concat());

        assert_mentions(&node.process.stderr(), &["WARN", "10.79.0.1 is not on an Ethernet card"]);
    });
}
