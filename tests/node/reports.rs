//! RTCP reports that pass through the node's ports, the node's own, and the loss and jitter in a leg's `stats`.

use crate::media::sound::{Codec, Sound};
use crate::media::{RATE, amr_wb, header, send_all};
use crate::support::client::Port;
use crate::support::*;

on_each_setup!(reports_pass_between_two_parties, phone_in_a_quiet_group_gets_reports_on_its_stream);

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
const REPORT: [u8; 8] = [0x80, 201, 0, 1, 0, 0, 0, 7];

fn reports_pass_between_two_parties(setup: Setup) {
    let node = setup.start();
    let call = node.call("private", json!({"kind": "private"}));
    let mut rtcp = Port::bind("alice's RTCP port".into(), call.ip);
    let alice = call.join("alice", json!({"rtcp_port": rtcp.address().port()}));
    let bob = call.join("bob", json!({"rtcp_mux": true}));
    rtcp.node = (alice.media.node.ip(), alice.media.node.port() + 1).into();

    rtcp.send(&REPORT);
    bob.hear(&REPORT);
    bob.media.send(&REPORT);
    assert_eq!(rtcp.receive(), REPORT);

    alice.take_floor(&[&bob]);
    alice.talk_to(&[&bob]);
    let _never_sent = [alice.rtp(34), alice.rtp(34)];
    alice.talk_to(&[&bob]);
    let stats = &call.leg(&alice)["stats"];
    assert_has(
        stats,
        json!({"rtcp_packets_received": 1, "rtcp_packets_sent": 1, "media_packets_received": 6, "media_packets_lost": 2}),
    );
    // The packets were not sent 20 ms apart, so there must be some jitter.
    assert!(stats["jitter_us"].as_u64() > Some(0), "{stats}");
    assert_eq!(node.metric("drops_total", ""), 0);
}

/// A phone's client and its RTCP port, which has joined by SDP.
fn phone(call: &Call<'_>, name: &str, settings: Value) -> (Client, Port) {
    let mut client = Client::bind(name, call.ip);
    let mut rtcp = Port::bind(format!("{name}'s RTCP port"), call.ip);
    let sdp = client.phone_sdp(&format!("RTP/AVP 8\r\na=rtcp:{}", rtcp.address().port()));
    call.offer(&mut client, &sdp, settings);
    rtcp.node = (client.media.node.ip(), client.media.node.port() + 1).into();
    (client, rtcp)
}

fn phone_in_a_quiet_group_gets_reports_on_its_stream(setup: Setup) {
    let node = setup.start();
    let call = node.call("yard", json!({}));
    let (desk, rtcp) = phone(&call, "desk", json!({"keepalive_s": 1}));
    let alice = call.join("alice", json!({}));

    rtcp.receive();
    alice.take_floor(&[]);
    alice.speak();
    let (_, _, ssrc) = header(&desk.media.receive());
    while rtcp.receive()[1] != SENDER_REPORT {}

    let packets = rtcp.log.borrow();
    let fields = ["rtcp.pt", "rtcp.senderssrc", "rtcp.sdes.text", "rtcp.sender.packetcount", "rtcp.length_check"];
    let file = tshark::capture(&packets);
    let mut command = tool("tshark");
    command.args(["-n", "-T", "fields", "-d", &format!("udp.port=={},rtcp", rtcp.node.port()), "-r"]).arg(file.path());
    let table = Process::output(command.args(fields.iter().flat_map(|field| ["-e", field])));
    assert_eq!(table.lines().next().unwrap(), format!("201,202\t{ssrc:#010x}\t{ssrc:08x}\t\t1"));
    assert_eq!(table.lines().last().unwrap(), format!("200,202\t{ssrc:#010x}\t{ssrc:08x}\t1\t1"));
    assert_has(&call.leg(&alice)["stats"], json!({"rtcp_packets_sent": 0, "vanished": false}));
}

#[test]
fn reports_are_on_by_default_for_a_phone_and_their_interval_is_limited() {
    let node = Setup::Epoll.start();
    let call = node.call("yard", json!({}));
    let (desk, rtcp) = phone(&call, "desk", json!({}));

    assert_eq!(rtcp.receive()[1], RECEIVER_REPORT);

    let refusal = node.api.patch(&call.leg_path(&desk.name), json!({"keepalive_s": 3601}));
    refusal.assert_problem(400, "invalid", Some("keepalive_s"));
}

#[test]
fn report_of_a_transcoded_party_is_replaced_by_one_that_fits_the_stream() {
    let node = Setup::Epoll.start_with(&[RATE]);
    let call = node.call("private", json!({"kind": "private", "floor": {"mode": "none"}}));
    let mut rtcp = Port::bind("the radio's RTCP port".into(), call.ip);
    let console = call.add("console", json!({"codec": "pcma", "rtcp_mux": true, "keepalive_s": 0}));
    let radio = call.add("radio", merged(amr_wb(), json!({"rtcp_port": rtcp.address().port(), "keepalive_s": 1})));
    rtcp.node = (radio.media.node.ip(), radio.media.node.port() + 1).into();
    let speech = Sound::tone(500, 10).packets(Codec::Pcma, 20);

    send_all(&call, &console, &speech);
    console.media.send(&[&[0x80, SENDER_REPORT, 0, 6], &speech[0][8..12], &[0; 20]].concat());
    wait_until("the report to be read", || call.leg(&console)["stats"]["rtcp_packets_received"] == 1);

    let (_, _, ssrc) = header(&radio.media.receive());
    assert_ne!(ssrc, header(&speech[0]).2);
    for _ in 0..2 {
        assert_eq!(rtcp.receive()[4..8], ssrc.to_be_bytes());
    }
}
