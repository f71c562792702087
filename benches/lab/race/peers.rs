//! Starts rtpengine and GStreamer as servers for the race.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, ensure};
use floorplane_test_kit::process::find_program;

use super::server::{Running, Server, fixed_ingress};
use crate::clients::Clients;
use crate::lab::Lab;
use crate::{exchange, rtpengine};

#[derive(Debug)]
pub(super) struct Rtpengine;

impl Server for Rtpengine {
    fn start(&self, lab: &Lab, clients: &Clients) -> anyhow::Result<Running> {
        let process = rtpengine::start(lab)?;
        let shape = clients.shape();
        let commands =
            (0..shape.calls).flat_map(|call| rtpengine::group(call, shape.talker(call), shape.listeners_of(call)));
        let replies = exchange::run(lab, &[rtpengine::connection(lab, commands.collect())?])?.replies;
        replies.iter().try_for_each(|reply| rtpengine::check(reply))?;
        let talkers = replies.iter().step_by(replies.len() / shape.calls as usize);
        Ok(Running { process, ingress: talkers.map(|reply| rtpengine::ingress(reply)).collect::<Result<_, _>>()? })
    }
}

/// One GStreamer process, with a `udpsrc ! multiudpsink` pipeline for each call.
#[derive(Debug)]
pub(super) struct Gstreamer;

impl Gstreamer {
    pub(super) fn program() -> anyhow::Result<PathBuf> {
        find_program("gst-launch-1.0").context("`gst-launch-1.0` is not on PATH: install gstreamer1.0-tools")
    }

    /// Checks that the plug-in is installed. This also updates GStreamer's plug-in registry, which the first measured
    /// start would otherwise do.
    pub(super) fn check() -> anyhow::Result<()> {
        let mut inspect = Command::new(Self::program()?.with_file_name("gst-inspect-1.0"));
        let status = inspect.env_clear().args(["--exists", "multiudpsink"]).status();
        let has_it = status.context("`gst-inspect-1.0` cannot run: install gstreamer1.0-tools")?.success();
        ensure!(has_it, "GStreamer has no multiudpsink: install gstreamer1.0-plugins-good");
        Ok(())
    }
}

impl Server for Gstreamer {
    fn start(&self, lab: &Lab, clients: &Clients) -> anyhow::Result<Running> {
        let mut command = Command::new(Self::program()?);
        let shape = clients.shape();
        command.args(["--quiet", "--no-position"]);
        for call in 0..shape.calls {
            let ip = fixed_ingress(call).ip();
            let port = fixed_ingress(call).port();
            let destinations: Vec<_> = shape.listeners_of(call).map(|member| member.media.to_string()).collect();
            // These settings make GStreamer fastest: it neither records the sender's address nor waits for a clock.
            let source = format!("udpsrc address={ip} port={port} retrieve-sender-address=false");
            let sink = format!("multiudpsink sync=false async=false clients={}", destinations.join(","));
            command.args(format!("{source} ! {sink}").split(' '));
        }
        Running::on_fixed_ports(lab, &mut command, shape)
    }
}
