//! Starts rtpengine and GStreamer as servers for the races.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, ensure};
use floorplane_test_kit::process::find_program;

use super::{Running, fixed_ingress, start_on_fixed_ports};
use crate::lab::Lab;
use crate::plan::Calls;
use crate::{exchange, rtpengine};

pub(super) fn start_rtpengine(lab: &Lab, calls: &Calls) -> anyhow::Result<Running> {
    let process = rtpengine::start(lab)?;
    let mut commands = Vec::new();
    // For each stream, this is the index of the command whose reply has the port that the talker sends to.
    let mut ingress_replies = Vec::new();
    if calls.are_private {
        for (call, both_ways) in (0..).zip(calls.streams.chunks(2)) {
            // The reply to the offer goes to the callee, and the reply to the answer goes to the caller.
            ingress_replies.extend([commands.len() + 1, commands.len()]);
            commands.extend(rtpengine::offer_and_answer(call, both_ways[0].talker, both_ways[1].talker));
        }
    } else {
        for (call, stream) in (0..).zip(&calls.streams) {
            ingress_replies.push(commands.len());
            commands.extend(rtpengine::group(call, stream.talker, stream.listeners.iter().copied()));
        }
    }
    let replies = exchange::run(lab, &[rtpengine::connection(lab, commands)?])?.replies;
    replies.iter().try_for_each(|reply| rtpengine::check(reply))?;
    let ingress = ingress_replies.into_iter().map(|index| rtpengine::ingress(&replies[index]));
    Ok(Running { process, ingress: ingress.collect::<Result<_, _>>()? })
}

fn gstreamer() -> anyhow::Result<PathBuf> {
    find_program("gst-launch-1.0").context("`gst-launch-1.0` is not on PATH: install gstreamer1.0-tools")
}

/// Checks that the plug-in is installed. This also updates GStreamer's plug-in registry, which the first measured
/// start would otherwise do.
pub(super) fn check_gstreamer() -> anyhow::Result<()> {
    let mut inspect = Command::new(gstreamer()?.with_file_name("gst-inspect-1.0"));
    let status = inspect.env_clear().args(["--exists", "multiudpsink"]).status();
    let has_it = status.context("`gst-inspect-1.0` cannot run: install gstreamer1.0-tools")?.success();
    ensure!(has_it, "GStreamer has no multiudpsink: install gstreamer1.0-plugins-good");
    Ok(())
}

/// Starts one GStreamer process, with a `udpsrc ! multiudpsink` pipeline for each stream.
pub(super) fn start_gstreamer(lab: &Lab, calls: &Calls) -> anyhow::Result<Running> {
    let mut command = Command::new(gstreamer()?);
    command.args(["--quiet", "--no-position"]);
    for (index, stream) in calls.streams.iter().enumerate() {
        let ingress = fixed_ingress(index);
        // These settings make GStreamer fastest: it neither records the sender's address nor waits for a clock.
        let source = format!("udpsrc address={} port={} retrieve-sender-address=false", ingress.ip(), ingress.port());
        let sink = format!("multiudpsink sync=false async=false clients={}", stream.destinations());
        command.args(format!("{source} ! {sink}").split(' '));
    }
    start_on_fixed_ports(lab, &mut command, calls)
}
