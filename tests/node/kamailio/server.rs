//! Starts Kamailio and a node. The caller must be in a network namespace of its own.

use std::fs;
use std::net::UdpSocket;
use std::path::Path;
use std::time::Duration;

use tempfile::TempDir;

use super::ROOT;
use crate::support::node::DEFAULT_PORTS;
use crate::support::*;

/// Where the scripts listen by default.
pub(super) const LOOPBACK: &str = "127.0.0.1";
/// The server's address on the [`Internet`](super::internet::Internet).
pub(super) const PUBLIC: &str = "192.0.2.10";

#[derive(Clone, Copy)]
pub(super) enum Release {
    /// The host's own, which is 5.6 on Debian 12.
    Installed,
    /// That of Debian 13, which `tests/judges` unpacks.
    Version6,
}

pub(super) struct Kamailio {
    _process: Process,
    _directory: TempDir,
}

impl Release {
    /// Debian's `kamailio.cfg`, with the two switches that make it use rtpengine for clients behind NAT.
    pub(super) fn stock_configuration(self) -> String {
        let root = match self {
            Self::Installed => String::new(),
            Self::Version6 => unpacked(),
        };
        let text = fs::read_to_string(format!("{root}/etc/kamailio/kamailio.cfg")).unwrap();
        text.replacen("#!KAMAILIO\n", "#!KAMAILIO\n#!define WITH_NAT\n#!define WITH_RTPENGINE\n", 1)
    }

    /// Starts one of the project's scripts as it is.
    pub(super) fn start_on_loopback(self, script: &str) -> (Node, Kamailio) {
        let node = Node::start_with(&[("--http", "127.0.0.1:8380"), ("--ng", "127.0.0.1:2223")]);
        (node, self.start(&format!("{ROOT}/tools/kamailio/{script}"), &[], LOOPBACK))
    }

    /// Starts one of the project's scripts on the public address. Each user's password is `NAME-password`.
    pub(super) fn start_in_public(self, script: &str) -> (Node, Kamailio) {
        let users = ["alice", "bob", "carol"].map(|name| format!("$sht(passwords=>{name}) = \"{name}-password\";\n"));
        let local =
            format!("#!define LISTEN udp:{PUBLIC}:5060\nevent_route[htable:mod-init] {{\n{}}}\n", users.concat());
        (public_node(), self.start(&format!("{ROOT}/tools/kamailio/{script}"), &[("local.cfg", &local)], PUBLIC))
    }

    /// Starts Kamailio with a configuration that listens on `ip`.
    pub(super) fn start_with_text(self, configuration: &str, ip: &str) -> Kamailio {
        self.start("kamailio.cfg", &[("kamailio.cfg", configuration)], ip)
    }

    fn start(self, script: &str, files: &[(&str, &str)], ip: &str) -> Kamailio {
        let directory = tempfile::tempdir().unwrap();
        for (name, text) in files {
            fs::write(directory.path().join(name), text).unwrap();
        }
        // Kamailio forks many processes. In a PID namespace, they all end when the first one does.
        let mut command = tool("unshare");
        command.args(["--pid", "--kill-child"]);
        match self {
            Self::Installed => command.arg(tool("kamailio").get_program()),
            Self::Version6 => command.arg(format!("{}/kamailio", unpacked())),
        };
        command.args(["-DD", "-E", "-f", script, "-Y"]).arg(directory.path()).current_dir(&directory);
        let mut process = Process::spawn(&mut command);
        await_kamailio(&mut process, ip);
        Kamailio { _process: process, _directory: directory }
    }
}

fn unpacked() -> String {
    let root = format!("{ROOT}/target/kamailio-6");
    assert!(Path::new(&root).exists(), "Kamailio 6 is missing: tests/judges unpacks it");
    root
}

pub(super) fn public_node() -> Node {
    Node::start_with(&[("--http", "127.0.0.1:8380"), ("--ng", "127.0.0.1:2223"), ("--media-ip", PUBLIC), DEFAULT_PORTS])
}

pub(super) fn await_kamailio(process: &mut Process, ip: &str) {
    let probe = UdpSocket::bind((ip, 0)).unwrap();
    probe.set_read_timeout(Some(Duration::from_millis(50))).unwrap();
    let options = format!(
        "OPTIONS sip:{ip} SIP/2.0\r\nVia: SIP/2.0/UDP {};branch=z9hG4bK1\r\nMax-Forwards: 0\r\n\
         From: <sip:probe@{ip}>;tag=1\r\nTo: <sip:{ip}>\r\nCall-ID: probe\r\nCSeq: 1 OPTIONS\r\n\r\n",
        probe.local_addr().unwrap()
    );
    wait_until("Kamailio to answer", || {
        assert_eq!(process.status(), None, "Kamailio has ended");
        probe.send_to(options.as_bytes(), (ip, 5060)).unwrap();
        probe.recv(&mut [0; 2048]).is_ok()
    });
}
