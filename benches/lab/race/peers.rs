//! Other people's programs as subjects.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, ensure};
use floorplane_test_kit::process::find_program;

use super::subject::{Running, Subject, fixed_ingress};
use crate::crowd::Crowd;
use crate::lab::Lab;
use crate::{exchange, rtpengine};

#[derive(Debug)]
pub(super) struct Rtpengine;

impl Subject for Rtpengine {
    fn start(&self, lab: &Lab, crowd: &Crowd) -> anyhow::Result<Running> {
        let (process, shape) = (rtpengine::start(lab)?, crowd.shape());
        let commands =
            (0..shape.calls).flat_map(|call| rtpengine::group(call, shape.talker(call), shape.listeners_of(call)));
        let replies = exchange::run(lab, &[rtpengine::lane(lab, commands.collect())?])?.replies;
        replies.iter().try_for_each(|reply| rtpengine::check(reply))?;
        let talkers = replies.iter().step_by(replies.len() / shape.calls as usize);
        Ok(Running { process, ingress: talkers.map(|reply| rtpengine::ingress(reply)).collect::<Result<_, _>>()? })
    }
}

/// One process, with `udpsrc ! multiudpsink` for each call.
#[derive(Debug)]
pub(super) struct Gstreamer;

impl Gstreamer {
    pub(super) fn program() -> anyhow::Result<PathBuf> {
        find_program("gst-launch-1.0").context("`gst-launch-1.0` is not on PATH: install gstreamer1.0-tools")
    }

    /// It also brings GStreamer's list of plug-ins up to date, which the first start would otherwise do.
    pub(super) fn check() -> anyhow::Result<()> {
        let mut inspect = Command::new(Self::program()?.with_file_name("gst-inspect-1.0"));
        let status = inspect.env_clear().args(["--exists", "multiudpsink"]).status();
        let has_it = status.context("`gst-inspect-1.0` cannot run: install gstreamer1.0-tools")?.success();
        ensure!(has_it, "GStreamer has no multiudpsink: install gstreamer1.0-plugins-good");
        Ok(())
    }
}

impl Subject for Gstreamer {
    fn start(&self, lab: &Lab, crowd: &Crowd) -> anyhow::Result<Running> {
        let (mut command, shape) = (Command::new(Self::program()?), crowd.shape());
        command.args(["--quiet", "--no-position"]);
        for call in 0..shape.calls {
            let (ip, port) = (fixed_ingress(call).ip(), fixed_ingress(call).port());
            let clients: Vec<_> = shape.listeners_of(call).map(|member| member.media.to_string()).collect();
            // Its quickest: it neither notes the sender nor waits for a clock.
            let source = format!("udpsrc address={ip} port={port} retrieve-sender-address=false");
            let sink = format!("multiudpsink sync=false async=false clients={}", clients.join(","));
            command.args(format!("{source} ! {sink}").split(' '));
        }
        Running::on_fixed_ports(lab, &mut command, shape)
    }
}
