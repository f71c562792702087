//! Real speech, encoded by GStreamer, sent through the node, and depacketised by GStreamer again.

use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use crate::support::*;

on_each_setup!(every_frame_arrives_intact);

pub(crate) const FRAMES: usize = 50;
/// The size of a stored frame at 12.65 kbit/s, including its header.
pub(crate) const FRAME_BYTES: usize = 33;

/// The start of a pipeline that produces AMR-WB frames. It encodes noise, so that every frame differs.
pub(crate) fn encoder() -> String {
    format!(
        "audiotestsrc wave=pink-noise num-buffers={FRAMES} samplesperbuffer=320 \
         ! audio/x-raw,rate=16000,channels=1 ! voamrwbenc band-mode=2"
    )
}

pub(crate) fn launch(directory: &Path, pipeline: &str) -> Process {
    Process::spawn(tool("gst-launch-1.0").args(pipeline.split(' ')).current_dir(directory).env("LC_ALL", "C"))
}

/// Sends all of the speech, octet-aligned and with payload type 97. Also writes its frames to the file `spoken`.
pub(crate) fn talk(directory: &Path, (ip, own_port): (IpAddr, u16), to: SocketAddr) {
    let host = to.ip();
    let port = to.port();
    let talker = format!(
        "{} ! tee name=frames ! queue ! filesink location=spoken frames. ! queue ! rtpamrpay pt=97 \
         ! udpsink host={host} port={port} bind-address={ip} bind-port={own_port}",
        encoder()
    );
    launch(directory, &talker).succeed();
}

/// Starts a listener for octet-aligned speech with payload type 97 on port 21004. It writes the frames to the file
/// `heard`.
pub(crate) fn listen(directory: &Path, ip: IpAddr) -> Process {
    let caps = "application/x-rtp,media=audio,clock-rate=16000,encoding-name=AMR-WB,\
                encoding-params=(string)1,octet-align=(string)1,payload=97";
    let source = format!("udpsrc address={ip} port=21004 num-buffers={FRAMES} caps={caps}");
    let mut listener = launch(directory, &format!("{source} ! rtpamrdepay ! filesink location=heard"));
    wait_until("the listener to play", || {
        assert_eq!(listener.status(), None, "GStreamer has ended: tests/run installs its plug-ins");
        listener.stdout().contains("New clock")
    });
    listener
}

fn every_frame_arrives_intact(setup: Setup) {
    let node = setup.start();
    let directory = tempfile::tempdir().unwrap();
    let call = node.call("fire", json!({}));
    // GStreamer binds the media ports, and the test does the floor control. Fixed ports are safe, because no other test
    // uses this address.
    let ip = call.ip;
    let alice = call.join("alice", json!({"media": format!("{ip}:21000")}));
    let bob = call.join("bob", json!({"media": format!("{ip}:21004")}));
    let mut listener = listen(directory.path(), ip);
    alice.take_floor(&[&bob]);

    talk(directory.path(), (ip, 21000), alice.media.node);
    listener.succeed();

    let [spoken, heard] = ["spoken", "heard"].map(|name| fs::read(directory.path().join(name)).unwrap());
    assert_eq!(spoken.len(), FRAMES * FRAME_BYTES);
    assert_eq!(heard, spoken);
    // The speech has an SSRC that GStreamer chose, so Floor Taken was sent again.
    bob.expect_taken_by(&alice);
    alice.free_floor(&[&bob]);
    assert_eq!(node.metric("drops_total", ""), 0);
}
