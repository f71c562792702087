//! The programs that the race and the capacity race compare. To add one, add a variant to [`Server`].

mod floorplane;
mod peers;
pub(crate) mod relay;

use std::collections::{BTreeSet, HashSet};
use std::net::{SocketAddr, SocketAddrV4};
use std::path::Path;
use std::process::Command;

use clap::ValueEnum;
use floorplane_test_kit::process::Process;

use crate::lab::Lab;
use crate::plan::{Calls, SERVER_IP};
use crate::{node, rtpengine};

/// The ports from here on are below the kernel's ephemeral ones, which a server's sending sockets may take.
const FIRST_PORT: u16 = 10000;
/// The number of ports from [`FIRST_PORT`] up to the ephemeral ones, rounded down.
const MAX_STREAMS: u64 = 22000;
/// The descriptors that a server needs for other things than its calls.
const SPARE_DESCRIPTORS: u64 = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Server {
    /// floorplane with no option, so that it chooses its way out
    Auto,
    /// floorplane with --egress packet
    Packet,
    /// floorplane with --egress socket
    Socket,
    /// floorplane with --egress socket and --io epoll
    Epoll,
    /// rtpengine in user space
    Rtpengine,
    /// GStreamer's udpsrc ! multiudpsink
    Gstreamer,
    /// A bare relay on io_uring, which shows the minimum cost of sending by UDP sockets
    Relay,
    /// A bare relay that sends by AF_XDP, which shows the minimum cost of that way
    XdpRelay,
}

#[derive(Debug)]
pub(crate) struct Running {
    pub(crate) process: Process,
    /// Where each stream's talker sends its media.
    pub(crate) ingress: Vec<SocketAddr>,
}

impl Server {
    /// The targets compare floorplane with whichever of these is better.
    pub(crate) const PEERS: [Self; 2] = [Self::Rtpengine, Self::Gstreamer];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Auto => "floorplane, no option",
            Self::Packet => "floorplane, packet socket",
            Self::Socket => "floorplane, UDP sockets",
            Self::Epoll => "floorplane, UDP sockets and epoll",
            Self::Rtpengine => "rtpengine",
            Self::Gstreamer => "GStreamer",
            Self::Relay => "bare relay, UDP sockets",
            Self::XdpRelay => "bare relay, AF_XDP",
        }
    }

    pub(crate) fn is_floorplane(self) -> bool {
        matches!(self, Self::Auto | Self::Packet | Self::Socket | Self::Epoll)
    }

    pub(crate) fn check_installed(self) -> anyhow::Result<()> {
        match self {
            Self::Rtpengine => rtpengine::program().map(drop),
            Self::Gstreamer => peers::check_gstreamer(),
            _ => Ok(()),
        }
    }

    /// Starts the server in the lab and sets up the calls, so that each talker can send at once. `node` is the
    /// floorplane binary.
    pub(crate) fn start(self, lab: &Lab, node: &Path, calls: &Calls) -> anyhow::Result<Running> {
        match self {
            Self::Auto => floorplane::start(lab, node, &[], calls),
            Self::Packet => floorplane::start(lab, node, &["--egress", "packet"], calls),
            Self::Socket => floorplane::start(lab, node, &["--egress", "socket"], calls),
            Self::Epoll => floorplane::start(lab, node, &["--egress", "socket", "--io", "epoll"], calls),
            Self::Rtpengine => peers::start_rtpengine(lab, calls),
            Self::Gstreamer => peers::start_gstreamer(lab, calls),
            Self::Relay | Self::XdpRelay => relay::start(lab, calls, self == Self::XdpRelay),
        }
    }

    /// The way out that the running server has chosen, if it is one that chooses.
    pub(crate) fn chosen_egress(self, lab: &Lab) -> anyhow::Result<Option<String>> {
        (self == Self::Auto).then(|| node::egress(lab)).transpose()
    }

    /// The most streams that fit in the limit on file descriptors and in the ports, where each stream adds this many
    /// members to its call.
    pub(crate) fn max_streams(self, members: u32) -> u32 {
        let descriptors = match self {
            Self::Auto | Self::Packet | Self::Socket | Self::Epoll => 0,
            // rtpengine opens a socket for RTP and one for RTCP for each member.
            Self::Rtpengine => 2 * u64::from(members),
            // The source has a socket, the sink has one for each IP version, and both elements have an eventfd.
            Self::Gstreamer => 5,
            Self::Relay | Self::XdpRelay => 1,
        };
        let limit = floorplane_runtime::host::raise_descriptor_limit().saturating_sub(SPARE_DESCRIPTORS);
        let streams = limit.min(rtpengine::PORTS).checked_div(descriptors).unwrap_or(MAX_STREAMS);
        streams.min(MAX_STREAMS) as u32
    }
}

/// Adds to a server's name the ways out that it was seen to choose.
pub(crate) fn with_egress(name: &str, chosen: &BTreeSet<String>) -> String {
    match Vec::from_iter(chosen.iter().map(String::as_str)).join(" or ") {
        ways if ways.is_empty() => name.into(),
        ways => format!("{name} ({ways})"),
    }
}

/// Starts a server that has no control interface. Its command line must make it receive each stream at that stream's
/// [`fixed_ingress`].
fn start_on_fixed_ports(lab: &Lab, command: &mut Command, calls: &Calls) -> anyhow::Result<Running> {
    let ingress: Vec<SocketAddr> = (0..calls.streams.len()).map(|stream| fixed_ingress(stream).into()).collect();
    let mut process = lab.spawn(command)?;
    process.wait_until_ready(|process| {
        let sockets = process.proc_file("net/udp");
        let port_of = |row: &str| u16::from_str_radix(row.split(':').nth(2)?.get(..4)?, 16).ok();
        let bound: HashSet<_> = sockets.lines().filter_map(port_of).collect();
        ingress.iter().all(|address| bound.contains(&address.port()))
    })?;
    Ok(Running { process, ingress })
}

fn fixed_ingress(stream: usize) -> SocketAddrV4 {
    SocketAddrV4::new(SERVER_IP, FIRST_PORT + stream as u16)
}
