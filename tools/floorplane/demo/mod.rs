//! `floorplane demo`: a real node and five handsets on loopback, in one process.

mod cell;
mod narrator;
mod radio;
mod report;
mod runner;
mod story;

use std::fs::File;
use std::io::{Read, Write};
use std::net::Ipv4Addr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use floorplane_control_api::{Node, StartError};
use floorplane_handset::amr;
use floorplane_load::{Capture, refuse_overwriting};
use floorplane_runtime::host;

use runner::Runner;

use crate::options::loopback;
use crate::own_node;

/// About twenty minutes of speech at the highest bit rate, which the demo would play in real time.
const MAX_FILE_BYTES: usize = 4 << 20;
const FILLER_FRAMES: u32 = 60;
const NODE_PORTS: u16 = 32;
/// These avoid the default pool, the ephemeral range, and ports that Wireshark would decode as another protocol.
const PORTS: RangeInclusive<u16> = 31_000..=31_999;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// Speech for the first talk burst; without it, frames of filler
    #[arg(long, value_name = "FILE.awb")]
    play: Option<PathBuf>,
    /// Saves what one listener heard of the first talk burst
    #[arg(long, value_name = "FILE.awb")]
    save: Option<PathBuf>,
    /// Saves every packet that the handsets sent and received
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
}

pub(crate) fn run(options: &Options) -> anyhow::Result<()> {
    let named = |option, path: &Path| format!("{option} {}", path.display());
    let file = match &options.play {
        Some(path) => read_speech(path).with_context(|| named("--play", path))?,
        None => [amr::MAGIC.to_vec(), (0..FILLER_FRAMES).flat_map(amr::filler_frame).collect()].concat(),
    };
    let speech = amr::frames(&file)?;
    refuse_overwriting(&[("--play", &options.play), ("--save", &options.save), ("--pcap", &options.pcap)])?;
    // Create the files now, so that a bad path is reported before the call and not after it.
    let create = |option, path: &Path| File::create(path).with_context(|| named(option, path));
    let save = options.save.as_deref().map(|path| create("--save", path)).transpose()?;
    let capture = options.pcap.as_deref().map(|path| create("--pcap", path).map(Capture::new)).transpose()?;

    let (node, spare_ports) = start_node()?;
    let mut runner = Runner::new(&node, spare_ports, capture)?;
    story::play(&mut runner, &speech)?;
    let heard = [amr::MAGIC, &runner.radio(story::LISTENER).first_burst].concat();
    if let Some(mut save) = save {
        save.write_all(&heard).context("--save")?;
    }
    report::print(&runner)?;
    runner.finish()?;
    ensure!(heard == file, "the listener did not hear the first burst as it was sent");
    Ok(())
}

fn read_speech(path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut file = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut file)?;
    ensure!(file.len() <= MAX_FILE_BYTES, "it is larger than {MAX_FILE_BYTES} bytes");
    amr::frames(&file)?;
    Ok(file)
}

/// Starts a node on the first free range of ports, since other demos may be running. Also returns ports for the
/// handsets.
fn start_node() -> anyhow::Result<(Node, RangeInclusive<u16>)> {
    for first in PORTS.step_by(2 * usize::from(NODE_PORTS)).filter(|first| PORTS.contains(&(first + 2 * NODE_PORTS))) {
        if std::net::UdpSocket::bind((Ipv4Addr::LOCALHOST, first)).is_err() {
            continue;
        }
        let cpus = host::share_cpus(&host::allowed_cpus(), host::usable_cpu_count().min(2));
        let settings = own_node::settings(loopback(), first..=first + NODE_PORTS - 1, cpus, 100);
        match Node::start(settings) {
            Err(StartError::Runtime(floorplane_runtime::StartError::PortsInUse { .. })) => {}
            started => return Ok((started?, first + NODE_PORTS..=*PORTS.end())),
        }
    }
    bail!("the demo needs some free UDP ports from {} to {} on loopback", PORTS.start(), PORTS.end())
}
