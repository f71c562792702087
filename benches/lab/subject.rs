//! What the race needs of a program that copies packets.

use std::net::SocketAddr;

use crate::crowd::Crowd;
use crate::lab::Lab;
use crate::process::Process;

pub(crate) trait Subject {
    /// Its row in the table.
    fn name(&self) -> String;

    /// Starts it in the lab with the crowd's calls set up, so that each talker may send at once.
    fn start(&self, lab: &Lab, crowd: &Crowd) -> anyhow::Result<Running>;
}

#[derive(Debug)]
pub(crate) struct Running {
    pub(crate) process: Process,
    /// Where each call's talker sends its media.
    pub(crate) ingress: Vec<SocketAddr>,
}
