//! Calls that pass twice through the node, because a PBX gives each of two dialogs the other's SDP.

use super::private_calls::start_with_blocks;
use super::*;
use crate::state::{State, await_saved};
use crate::support::host::ip;
use crate::support::ng::NG;

on_each_setup!(own_network: pbx_leaves_the_media_path);

/// A call from a phone to the PBX.
struct Dialog {
    id: &'static str,
    phone: Client,
    /// The node's port for the PBX.
    port: SocketAddr,
    pbx: IpAddr,
}

impl Dialog {
    fn new(ng: &Ng, id: &'static str, phone: IpAddr, pbx: IpAddr) -> Self {
        let mut phone = Client::bind(id, phone);
        let at_pbx = Party::at((pbx, 1024 + 2 * (host::serial() % 4000) as u16).into());
        let [for_phone, port] = connect(ng, id, [Party::at(phone.media.address()), at_pbx]);
        phone.media.node = for_phone;
        Self { id, phone, port, pbx }
    }

    /// The PBX moves its end of the dialog to `media`, by a re-INVITE.
    fn redirect(&self, ng: &Ng, media: SocketAddr) -> Result<SocketAddr, String> {
        let tags = json!({"call-id": self.id, "from-tag": "answerer", "to-tag": "caller"});
        Party { media, source: Some(self.pbx) }.signal(ng, "offer", tags.clone())?;
        Party::at(self.phone.media.address()).signal(ng, "answer", tags)
    }

    fn talk_with(&self, other: &Self) {
        self.phone.talk_to(&[&other.phone]);
        other.phone.talk_to(&[&self.phone]);
    }

    /// Checks that the phone's next packet is lost, rather than sent to a port of the node.
    #[track_caller]
    fn assert_leads_nowhere(&self, node: &Node) {
        let received = node.metric("packets_received_total", "");
        let failed = node.drops("send_failed");
        self.phone.speak();
        wait_until("the copy to be dropped", || node.drops("send_failed") > failed);
        assert_eq!(node.metric("packets_received_total", ""), received + 1);
    }
}

fn dialogs<const N: usize>(ng: &Ng, ids: [&'static str; N]) -> [Dialog; N] {
    let pbx = own_loopback();
    ids.map(|id| Dialog::new(ng, id, own_loopback(), pbx))
}

fn join(ng: &Ng, one: &Dialog, other: &Dialog) {
    one.redirect(ng, other.port).unwrap();
    other.redirect(ng, one.port).unwrap();
}

fn pbx_leaves_the_media_path(setup: Setup) {
    let local = IpAddr::from([192, 0, 2, 1]);
    for media_ip in ["192.0.2.1", "192.0.2.1=203.0.113.1", "0.0.0.0=192.0.2.1", "0.0.0.0=203.0.113.1"] {
        isolated(|| {
            ip("address add 192.0.2.1/32 dev lo");
            let node = setup.start_with(&[NG, ("--media-ip", media_ip)]);
            let ng = node.ng();
            let [mut a, mut b] = ["a", "b"].map(|id| Dialog::new(&ng, id, local, [198, 51, 100, 9].into()));
            a.phone.media.node.set_ip(local);
            b.phone.media.node.set_ip(local);

            join(&ng, &a, &b);

            a.talk_with(&b);
        });
    }
}

#[test]
fn phones_are_sent_frames_and_the_packets_between_the_calls_go_by_socket() {
    for (setup, frames) in [(Setup::Xdp, "xdp_packets_sent_total"), (Setup::Packet, "packet_socket_packets_sent_total")]
    {
        isolated(|| {
            let mut node = setup.start_with_ng();
            let ng = node.ng();
            let [a, b] = dialogs(&ng, ["a", "b"]);

            join(&ng, &a, &b);

            a.talk_with(&b);
            wait_until("six frames", || node.metric(frames, "") >= 6);
            node.kill();
        });
    }
}

#[test]
fn b2bua_sends_the_first_offer_back_and_the_call_outlasts_a_take_over_and_a_restart() {
    let state = State::new();
    let mut node = Node::start_with(&[NG, state.option()]);
    let ng = node.ng();
    let [mut caller, mut callee] = ["caller", "callee"].map(|name| Client::bind(name, own_loopback()));
    // The B2BUA has one address on each side.
    let by_b2bua = |media| Party { media, source: Some(own_loopback()) };

    let first = Party::at(caller.media.address()).offer(&ng, "in").unwrap();
    callee.media.node = by_b2bua(first).offer(&ng, "out").unwrap();
    let second = Party::at(callee.media.address()).answer(&ng, "out").unwrap();
    caller.media.node = by_b2bua(second).answer(&ng, "in").unwrap();

    let talk = || [(&caller, &callee), (&callee, &caller)].map(|(one, other)| one.talk_to(&[other]));
    talk();
    node.take_over(&[]);
    talk();
    await_saved(&node);
    node.kill_and_restart();
    talk();
}

#[test]
fn caller_who_aims_at_another_call_neither_speaks_nor_hears_there() {
    let node = Node::start_with(&[NG]);
    let ng = node.ng();
    let [a, b] = dialogs(&ng, ["a", "b"]);
    let intruder = Dialog::new(&ng, "intruder", own_loopback(), own_loopback());
    let member = node.call("fire", json!({})).join("alice", json!({}));
    join(&ng, &a, &b);

    for port in [a.port, b.phone.media.node] {
        intruder.redirect(&ng, port).unwrap();
        intruder.assert_leads_nowhere(&node);
        a.talk_with(&b);
    }

    intruder.phone.media.assert_empty();
    let caller = Party { media: a.port, source: Some(intruder.pbx) };
    assert_mentions(&caller.offer(&ng, "new").unwrap_err(), &["own ports"]);
    let rtcp = SocketAddr::new(a.port.ip(), a.port.port() + 1);
    for port in [member.media.node, member.floor.node, rtcp, intruder.phone.media.node] {
        assert_mentions(&intruder.redirect(&ng, port).unwrap_err(), &["own ports"]);
    }
}

#[test]
fn later_call_that_gets_the_port_of_an_ended_one_does_not_inherit_its_partner() {
    let node = start_with_blocks(4);
    let ng = node.ng();
    let [a, b] = dialogs(&ng, ["a", "b"]);
    join(&ng, &a, &b);

    assert!(ng.delete(json!({"call-id": "b", "delete-delay": 0})));
    a.assert_leads_nowhere(&node);

    // Either leg of the new call may have got the port.
    let later = Dialog::new(&ng, "later", own_loopback(), own_loopback());
    let refusal = if later.port == b.port {
        later.redirect(&ng, a.port)
    } else {
        let tags = json!({"call-id": "later", "from-tag": "caller", "to-tag": "answerer"});
        let offered = Party { media: a.port, source: Some(own_loopback()) }.signal(&ng, "offer", tags);
        offered.and_then(|_| Party::at((later.pbx, 4000).into()).answer(&ng, "later"))
    };
    assert_mentions(&refusal.unwrap_err(), &["received-from"]);
    a.assert_leads_nowhere(&node);
}

#[test]
fn pairing_that_would_close_a_loop_is_refused() {
    let node = Node::start_with(&[NG]);
    let ng = node.ng();
    let [a, b] = dialogs(&ng, ["a", "b"]);
    join(&ng, &a, &b);
    let move_phone = |dialog: &Dialog, other: &Dialog| {
        let tags = json!({"call-id": dialog.id, "from-tag": "caller", "to-tag": "answerer"});
        Party { media: other.phone.media.node, source: Some(dialog.pbx) }.signal(&ng, "offer", tags)?;
        Party { media: other.port, source: Some(dialog.pbx) }.answer(&ng, dialog.id)
    };

    move_phone(&a, &b).unwrap();

    assert_mentions(&move_phone(&b, &a).unwrap_err(), &["loop"]);
}

#[test]
fn call_passes_through_the_node_at_most_eight_times() {
    let node = start_with_blocks(20);
    let ng = node.ng();
    let proxy = own_loopback();
    let at = |media| Party { media, source: Some(proxy) };
    let [mut caller, mut callee] = ["caller", "callee"].map(|name| Client::bind(name, own_loopback()));
    let mut media = caller.media.address();
    for pass in 0..9 {
        media = at(media).offer(&ng, &pass.to_string()).unwrap();
    }
    callee.media.node = media;
    media = callee.media.address();
    for pass in (1..9).rev() {
        media = at(media).answer(&ng, &pass.to_string()).unwrap();
    }

    assert_mentions(&at(media).answer(&ng, "0").unwrap_err(), &["more than 8"]);

    let tags = json!({"call-id": "1", "from-tag": "caller", "to-tag": "answerer"});
    let between = at(caller.media.address()).signal(&ng, "offer", tags).unwrap();
    let next = node.api.read("/v1/calls/2/legs/caller");
    assert_eq!(next["media"], json!(between));
    caller.media.node = at(next["local"]["media"].as_str().unwrap().parse().unwrap()).answer(&ng, "1").unwrap();
    caller.talk_to(&[&callee]);
}
