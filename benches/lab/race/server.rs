//! The interface between the race and a program that copies packets.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use crate::clients::Clients;
use crate::lab::Lab;
use crate::node::Node;
use crate::plan::{SERVER_IP, Shape};
use floorplane_test_kit::process::Process;

const FIRST_PORT: u16 = 30000;

pub(crate) trait Server {
    /// Starts the server in the lab and sets up the clients' calls, so that each talker can send at once.
    fn start(&self, lab: &Lab, clients: &Clients) -> anyhow::Result<Running>;
}

#[derive(Debug)]
pub(crate) struct Running {
    pub(crate) process: Process,
    /// Where each call's talker sends its media.
    pub(crate) ingress: Vec<SocketAddr>,
}

impl Running {
    /// Starts a server that has no control interface. Its command line must make it receive each call at that call's
    /// [`fixed_ingress`].
    pub(crate) fn on_fixed_ports(lab: &Lab, command: &mut Command, shape: Shape) -> anyhow::Result<Self> {
        let ingress: Vec<_> = (0..shape.calls).map(fixed_ingress).collect();
        let mut process = lab.spawn(command)?;
        process.wait_until_ready(|process| {
            let sockets = process.proc_file("net/udp");
            ingress.iter().all(|address| sockets.contains(&format!(":{:04X} ", address.port())))
        })?;
        Ok(Self { process, ingress })
    }
}

pub(crate) fn fixed_ingress(call: u32) -> SocketAddr {
    SocketAddr::from((SERVER_IP, FIRST_PORT + call as u16))
}

#[derive(Debug)]
pub(crate) struct Floorplane {
    pub(crate) binary: PathBuf,
    pub(crate) options: &'static [&'static str],
}

impl Server for Floorplane {
    fn start(&self, lab: &Lab, clients: &Clients) -> anyhow::Result<Running> {
        let node = Node::start(lab, &self.binary, self.options)?;
        let ingress = (0..clients.shape().calls).map(|call| node.host(clients, call)).collect::<Result<_, _>>()?;
        Ok(Running { ingress, process: node.process })
    }
}
