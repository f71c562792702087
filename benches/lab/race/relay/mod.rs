//! The baselines of the race: relays that copy packets without parsing, checking or counting them.
//!
//! Each is this executable, started again with `--relay`, so that its CPU time is measured in the same way as any other
//! server's.

#[expect(unsafe_code, reason = "the kernel is given pointers")]
mod ring;
mod xdp;
#[expect(unsafe_code, reason = "memory is shared with the kernel")]
mod xsk;

use std::net::UdpSocket;
use std::process::Command;

use anyhow::Context;
use clap::Args;

use super::server::{Running, Server, fixed_ingress};
use crate::clients::Clients;
use crate::lab::Lab;
use crate::plan::Shape;

/// A relay that receives by io_uring, and sends by io_uring or by AF_XDP.
#[derive(Debug)]
pub(super) struct BareRelay {
    pub(super) sends_by_xdp: bool,
}

impl Server for BareRelay {
    fn start(&self, lab: &Lab, clients: &Clients) -> anyhow::Result<Running> {
        // The executable's own path is not used, because a build may have replaced that file meanwhile.
        let mut command = Command::new("/proc/self/exe");
        command.arg("--relay").arg(clients.shape().to_string());
        if self.sends_by_xdp {
            command.arg("--relay-by-xdp");
        }
        Running::on_fixed_ports(lab, &mut command, clients.shape())
    }
}

#[derive(Debug, Args)]
pub(crate) struct Role {
    /// Makes this process a bare relay.
    #[arg(long, hide = true)]
    relay: Option<Shape>,
    #[arg(long, hide = true, requires = "relay")]
    relay_by_xdp: bool,
}

impl Role {
    /// If this process was started with `--relay`, relays packets until it is killed. Otherwise returns at once.
    pub(crate) fn run_if_relay(&self) -> anyhow::Result<()> {
        let Some(shape) = self.relay else { return Ok(()) };
        let transmitter = self.relay_by_xdp.then(|| xdp::Transmitter::new(shape)).transpose()?;
        let call = |call| {
            let socket = UdpSocket::bind(fixed_ingress(call)).context("the relay runs only inside the lab")?;
            Ok(ring::Call { socket, listeners: shape.listeners_of(call).map(|member| member.media.into()).collect() })
        };
        let calls = (0..shape.calls).map(call).collect::<anyhow::Result<Vec<_>>>()?;
        match ring::relay(calls.leak(), transmitter).context("the relay needs io_uring, on Linux 6.1 or later")? {}
    }
}
