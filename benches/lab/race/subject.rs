//! What the race needs of a program that copies packets.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use crate::crowd::Crowd;
use crate::lab::Lab;
use crate::node::Node;
use crate::plan::{SUBJECT_IP, Shape};
use floorplane_test_kit::process::Process;

const FIRST_PORT: u16 = 30000;

pub(crate) trait Subject {
    /// Starts it in the lab with the crowd's calls set up, so that each talker may send at once.
    fn start(&self, lab: &Lab, crowd: &Crowd) -> anyhow::Result<Running>;
}

#[derive(Debug)]
pub(crate) struct Running {
    pub(crate) process: Process,
    /// Where each call's talker sends its media.
    pub(crate) ingress: Vec<SocketAddr>,
}

impl Running {
    /// Starts a subject that has no control interface, but is told to take each call at its [`fixed_ingress`].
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
    SocketAddr::from((SUBJECT_IP, FIRST_PORT + call as u16))
}

#[derive(Debug)]
pub(crate) struct Floorplane {
    pub(crate) binary: PathBuf,
    pub(crate) options: &'static [&'static str],
}

impl Subject for Floorplane {
    fn start(&self, lab: &Lab, crowd: &Crowd) -> anyhow::Result<Running> {
        let node = Node::start(lab, &self.binary, self.options)?;
        let ingress = (0..crowd.shape().calls).map(|call| node.host(crowd, call)).collect::<Result<_, _>>()?;
        Ok(Running { ingress, process: node.process })
    }
}
