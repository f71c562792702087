//! Clients with different payload formats. GStreamer checks the octet-aligned packing, and tshark the
//! bandwidth-efficient one.

use std::fs;

use crate::gstreamer::{FRAME_BYTES, FRAMES, listen, talk};
use crate::support::*;

on_each_setup!(speech_is_repacked_each_way_and_keeps_its_bits);

/// Converts a stored frame of 12.65 kbit/s to a bandwidth-efficient payload: no mode request, the frame's
/// table-of-contents entry, and its 253 bits.
fn efficient(frame: &[u8]) -> Vec<u8> {
    let bits: String = frame.iter().map(|octet| format!("{octet:08b}")).collect();
    let bits = format!("1111{}{}0", &bits[..6], &bits[8..8 + 253]);
    (0..bits.len()).step_by(8).map(|at| u8::from_str_radix(&bits[at..at + 8], 2).unwrap()).collect()
}

fn speech_is_repacked_each_way_and_keeps_its_bits(setup: Setup) {
    let node = setup.start();
    let directory = tempfile::tempdir().unwrap();
    let call = node.call("fire", json!({}));
    let ip = call.ip;
    let alice =
        call.join("alice", json!({"media": format!("{ip}:21004"), "payload_type": 97, "codec": "amr-wb-octet"}));
    let bob = call.join("bob", json!({"payload_type": 110, "codec": "amr-wb"}));

    alice.take_floor(&[&bob]);
    talk(directory.path(), (ip, 21004), alice.media.node);
    let spoken = fs::read(directory.path().join("spoken")).unwrap();
    assert_eq!(spoken.len(), FRAMES * FRAME_BYTES);
    for frame in spoken.chunks(FRAME_BYTES) {
        assert_eq!(bob.media.receive()[12..], efficient(frame));
    }
    // The speech has an SSRC that GStreamer chose, so Floor Taken was sent again.
    bob.expect_taken_by(&alice);
    alice.free_floor(&[&bob]);

    let capture = tshark::capture(&bob.media.log.borrow());
    let mut decoder = tool("tshark");
    decoder.args([
        "-n",
        "-T",
        "fields",
        "-d",
        "rtp.pt==110,amr",
        "-d",
        &format!("udp.port=={},rtp", bob.media.node.port()),
    ]);
    decoder
        .args(["-o", "amr.encoding.version:RFC 3267 BW-efficient", "-o", "amr.mode:Wideband AMR", "-r"])
        .arg(capture.path());
    let fields = ["rtp.p_type", "amr.wb.cmr", "amr.toc.f", "amr.wb.toc.ft", "amr.toc.q", "_ws.expert"];
    decoder.args(fields.iter().flat_map(|field| ["-e", field]));
    let table = Process::output(&mut decoder).replace("True", "1").replace("False", "0");
    assert_eq!(table.lines().map(str::trim).collect::<Vec<_>>(), ["110\t15\t0\t2\t1"; FRAMES]);

    let mut listener = listen(directory.path(), ip);
    bob.take_floor(&[&alice]);
    for frame in spoken.chunks(FRAME_BYTES) {
        let mut packet = [bob.rtp(0), efficient(frame)].concat();
        packet[1] = 110;
        bob.media.send(&packet);
    }
    listener.succeed();
    assert_eq!(fs::read(directory.path().join("heard")).unwrap(), spoken);
    assert_eq!(node.metric("drops_total", ""), 0);
}

#[test]
fn codecs_that_cannot_be_adapted_are_refused() {
    let node = Setup::Epoll.start();
    let call = node.call("fire", json!({}));
    let [alice, bob] = call.members(["alice", "bob"]);
    call.change_leg(&alice, json!({"codec": "pcmu"}));
    call.change_leg(&alice, json!({"codec": "amr-wb"}));
    let refused = |path: &str, change, status| node.api.patch(path, change).expect(status);

    call.change_leg(&bob, json!({"codec": "pcma"}));
    assert_has(&refused(&call.path, json!({"end_to_end": true}), 409), json!({"field": "end_to_end"}));
    call.change_leg(&bob, json!({"codec": "amr-wb-octet"}));
    assert_has(&refused(&call.path, json!({"end_to_end": true}), 409), json!({"field": "end_to_end"}));
    call.change_leg(&bob, json!({"codec": null}));
    call.change(json!({"end_to_end": true}));
    assert_has(&refused(&call.leg_path("bob"), json!({"codec": "amr-wb-octet"}), 409), json!({"field": "codec"}));
    call.remove(&alice);
    call.change_leg(&bob, json!({"codec": "pcma"}));
}

#[test]
fn end_to_end_media_keeps_its_payload_type() {
    let node = Setup::Epoll.start();
    let call = node.call("fire", json!({"end_to_end": true}));
    let [alice, bob] =
        [("alice", 97), ("bob", 110)].map(|(name, number)| call.join(name, json!({"payload_type": number})));

    alice.burst(&[&bob]);
}
