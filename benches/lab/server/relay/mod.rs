//! The baselines of the race: relays that copy packets without parsing, checking or counting them.
//!
//! Each is this executable, started again with `--relay`, so that its CPU time is measured in the same way as any other
//! server's.

#[expect(unsafe_code, reason = "the kernel is given pointers")]
mod ring;

use std::net::{SocketAddrV4, UdpSocket};
use std::process::Command;

use anyhow::Context;
use clap::Args;

use super::{Running, fixed_ingress, start_on_fixed_ports};
use crate::frames::{Headers, Transmitter};
use crate::lab::Lab;
use crate::plan::Calls;

/// Starts a relay that receives by io_uring, and sends by io_uring or by AF_XDP.
pub(super) fn start(lab: &Lab, calls: &Calls, sends_by_xdp: bool) -> anyhow::Result<Running> {
    // The executable's own path is not used, because a build may have replaced that file meanwhile.
    let mut command = Command::new("/proc/self/exe");
    command.args(calls.streams.iter().map(|stream| format!("--relay={}", stream.destinations())));
    if sends_by_xdp {
        command.arg("--relay-by-xdp");
    }
    start_on_fixed_ports(lab, &mut command, calls)
}

#[derive(Debug, Args)]
pub(crate) struct Role {
    /// Makes this process a bare relay. It is given once for each stream, with the addresses of the listeners.
    #[arg(long, hide = true)]
    relay: Vec<String>,
    #[arg(long, hide = true, requires = "relay")]
    relay_by_xdp: bool,
}

impl Role {
    /// If this process was started with `--relay`, relays packets until it is killed. Otherwise returns at once.
    pub(crate) fn run_if_relay(&self) -> anyhow::Result<()> {
        if self.relay.is_empty() {
            return Ok(());
        }
        let mut calls = Vec::new();
        for (stream, destinations) in self.relay.iter().enumerate() {
            let ingress = fixed_ingress(stream);
            let listeners = destinations.split(',').map(str::parse).collect::<Result<Vec<SocketAddrV4>, _>>()?;
            calls.push(ring::Call {
                socket: UdpSocket::bind(ingress).context("the relay runs only inside the lab")?,
                headers: listeners.iter().map(|&listener| Headers::new(ingress, listener)).collect(),
                listeners: listeners.into_iter().map(Into::into).collect(),
            });
        }
        let transmitter = self.relay_by_xdp.then(Transmitter::new).transpose()?;
        match ring::relay(calls.leak(), transmitter).context("the relay needs io_uring, on Linux 6.1 or later")? {}
    }
}
