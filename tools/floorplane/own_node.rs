//! A node that runs inside this process on loopback, for `demo` and for `load` without a target.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;

use floorplane_control_api::{MediaIp, Node, Settings};
use floorplane_runtime::host;

use crate::options::DEFAULT_TALKER_PPS;

/// The load generator's node uses ports from here, which avoids the default pool, the demo's ports and the ephemeral
/// range.
const FIRST_LOAD_PORT: u16 = 28_000;
const LOAD_LEGS: usize = 4_000_000;

pub(crate) fn settings(
    media_ip: MediaIp,
    ports: RangeInclusive<u16>,
    cpus: Vec<Vec<usize>>,
    max_legs: usize,
) -> Settings {
    Settings {
        record_dir: None,
        http: SocketAddr::from((Ipv4Addr::LOCALHOST, 0)),
        token_file: None,
        tls: None,
        ng: None,
        ng_allow: Vec::new(),
        webhook: None,
        media_ips: vec![media_ip],
        ports,
        further_ports: None,
        cpus,
        io: None,
        egress: None,
        dscp_media: 46,
        dscp_floor: 40,
        max_legs,
        max_talker_pps: DEFAULT_TALKER_PPS,
        state: None,
    }
}

/// Starts the load generator's own node, and returns it with its URL.
pub(crate) fn start_for_load(cpus: Vec<Vec<usize>>) -> anyhow::Result<(Node, String)> {
    // Process ids have 22 bits, so each generator on the host has an address of its own in 127.0.0.0/10.
    let ip = Ipv4Addr::from_bits(127 << 24 | std::process::id());
    // Use as many ports as `serve` does, unless that would leave the handsets too few file descriptors.
    let ports = (host::raise_descriptor_limit() / 3).min(1000).max(4 * cpus.len() as u64) as u16;
    let media_ip = ip.to_string().parse().expect("that is an address");
    let node = Node::start(settings(media_ip, FIRST_LOAD_PORT..=FIRST_LOAD_PORT + ports - 1, cpus, LOAD_LEGS))?;
    for warning in node.runtime().warnings() {
        _ = writeln!(std::io::stderr(), "warning: its own node: {warning}");
    }
    let url = node.url();
    Ok((node, url))
}
