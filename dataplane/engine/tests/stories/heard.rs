//! Floor Taken names the SSRC that each listener gets.

use floorplane_engine::{Codec, OneStream, Participant};
use floorplane_wire::RtpView;

use crate::outcome::Outcome;
use crate::support::bearers::*;
use crate::support::trees::*;
use crate::support::workers::TestNode;
use crate::support::*;

const STREAM: Ssrc = Ssrc(!SERVER.0);

fn with(codec: Codec) -> impl Fn(&mut Participant) {
    move |member| member.format.codec = Some(codec)
}

/// The member's floor messages and its RTP have different SSRCs, and neither has been signalled.
fn unsignalled(member: &mut Participant) {
    member.ssrc = None;
}

fn told<const N: usize>(outcome: &Outcome, members: [Member; N]) -> [Ssrc; N] {
    members.map(|member| outcome.message(member).ssrc().unwrap())
}

fn speak_as(call: &mut TestCall, member: Member, ssrc: u32) -> Outcome {
    let mut packet = member.rtp(1);
    packet[8..12].copy_from_slice(&ssrc.to_be_bytes());
    call.send_bytes(member, Channel::Media, &packet)
}

#[test]
fn taken_is_sent_again_ahead_of_a_first_packet_with_another_ssrc() {
    let mut call = TestCall::of(3);
    call.set(ALICE, unsignalled);
    call.map(&north(1));
    call.listen(CAROL, &north(1));
    assert_eq!(told(&call.request(ALICE), [BOB]), [ALICE.header_ssrc()]);

    let first = call.speak(ALICE);

    first.assert_sent(["north/0, bob: Taken alice", "north/0, bob: RTP alice"]).assert_events([]);
    assert_eq!(first.bytes_on("north/0"), first.bytes(BOB));
    assert_eq!(told(&first, [BOB]), [ALICE.rtp_ssrc()]);
    call.speak(ALICE).assert_sent(["north/0, bob: RTP alice"]);
    assert_eq!(told(&call.join(DAVE), [DAVE]), [ALICE.rtp_ssrc()]);
    call.release(ALICE);
    call.request(ALICE);
    call.speak(ALICE).assert_sent(["north/0, bob, dave: RTP alice"]);
}

#[test]
fn talker_who_ignores_its_signalled_ssrc_is_announced_twice_only_in_its_first_burst() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    assert_eq!(speak_as(&mut call, ALICE, 7).to(BOB), ["Taken alice", "RTP alice"]);
    call.release(ALICE);

    assert_eq!(told(&call.request(ALICE), [ALICE, BOB]), [ALICE.rtp_ssrc(), Ssrc(7)]);
    assert_eq!(speak_as(&mut call, ALICE, 7).to(BOB), ["RTP alice"]);
    call.release(ALICE);

    call.set(ALICE, |alice| alice.ssrc = Some(Ssrc(8)));
    assert_eq!(told(&call.request(ALICE), [ALICE, BOB]), [Ssrc(8); 2]);
}

#[test]
fn talker_who_keeps_changing_its_ssrc_causes_only_a_few_announcements() {
    let mut call = TestCall::of(2);
    call.request(ALICE);

    let sent = Vec::from_iter((1..=20).flat_map(|ssrc| speak_as(&mut call, ALICE, ssrc).to(BOB)));

    assert_eq!(sent.iter().filter(|sent| *sent == "Taken alice").count(), 8);
    assert_eq!(sent.len(), 28);
}

#[test]
fn list_and_release_of_several_talkers_follow_the_packets() {
    let mut call = TestCall::with(3, |call| call.mode = FloorMode::MultiTalker);
    call.request(ALICE);
    let bobs = told(&call.request(BOB), [BOB])[0];

    let first = speak_as(&mut call, ALICE, 7);

    for member in [ALICE, CAROL] {
        assert_eq!(Vec::from_iter(first.message(member).ssrcs().unwrap().iter()), [Ssrc(7), bobs]);
    }
    speak_as(&mut call, BOB, 7).assert_sent(["alice, carol: RTP bob"]);
    assert_eq!(told(&call.release(ALICE), [CAROL]), [Ssrc(7)]);
}

#[test]
fn holder_of_a_dual_floor_is_announced_again_together_with_the_other_talker() {
    let mut call = TestCall::with(3, |call| call.mode = FloorMode::Dual);
    call.set(BOB, |bob| bob.class = Class::Emergency);
    call.request(ALICE);
    call.request(BOB);

    assert_eq!(speak_as(&mut call, ALICE, 7).to(CAROL), ["Taken alice", "Taken bob (dual)", "RTP alice"]);
}

/// Alice and Bob have AMR-WB, Carol has G.711, and Dave's codec is not known.
fn transcoding_call() -> TestCall {
    let mut call = TestCall::of(4);
    call.attach_codec_thread();
    for (member, codec) in [(ALICE, Codec::AmrWb), (BOB, Codec::AmrWb), (CAROL, Codec::Pcmu)] {
        call.set(member, with(codec));
    }
    call
}

#[test]
fn only_a_listener_who_is_sent_the_nodes_stream_is_told_its_ssrc() {
    let mut call = transcoding_call();

    let [own, heard @ ..] = told(&call.request(ALICE), [ALICE, BOB, CAROL, DAVE]);
    assert_eq!(heard, [own, STREAM, own]);
    assert_eq!(told(&call.set(ERIN, with(Codec::Opus)), [ERIN]), [STREAM]);
    assert_eq!(told(&call.set(ERIN, with(Codec::AmrWb)), [ERIN]), [own]);
    call.release(ALICE);

    let [own, heard @ ..] = told(&call.request(CAROL), [CAROL, ALICE, DAVE]);
    assert_eq!(heard, [STREAM, own]);
}

#[test]
fn transcoded_listener_on_a_bearer_is_told_by_unicast() {
    let mut call = transcoding_call();
    call.map(&north(1));
    call.listen(BOB, &north(1));
    call.listen(CAROL, &north(1));

    let grant = call.request(ALICE);

    grant.assert_sent(["alice: Granted", "north/0, carol, dave: Taken alice"]);
    assert_eq!(grant.bytes_on("north/0"), grant.bytes(DAVE));
    assert_eq!(told(&grant, [CAROL]), [STREAM]);
}

#[test]
fn listeners_are_told_when_mixing_begins_and_ends_in_a_burst() {
    let mut call = transcoding_call();
    call.request(ALICE);
    call.speak(ALICE);

    call.configure(|call| call.mix = true);
    assert_eq!(told(&call.speak(ALICE), [BOB, CAROL, DAVE]), [STREAM, STREAM, ALICE.rtp_ssrc()]);
    call.configure(|call| call.mix = false);
    assert_eq!(told(&call.speak(ALICE), [BOB, CAROL]), [ALICE.rtp_ssrc(), STREAM]);
}

#[test]
fn dispatcher_may_name_a_talker_by_the_ssrc_that_it_was_told() {
    let mut call = transcoding_call();
    call.set(CAROL, |carol| carol.dispatcher = true);
    call.request(ALICE);
    let named = [Field::RevokeUserId("sip:alice@example.org"), Field::Ssrc(STREAM)];

    call.send(CAROL, MessageType::RevokeRequest, &named).assert_sent(["alice: Revoke 7"]);
}

#[test]
fn relay_that_transcodes_names_its_own_stream() {
    let mut call = TestCall::with(2, |call| call.kind = CallKind::Relay);
    call.set(ALICE, with(Codec::AmrWb));
    call.set(BOB, with(Codec::Pcma));

    let relayed = call.send(ALICE, MessageType::Taken, &[Field::SequenceNumber(1), Field::Ssrc(Ssrc(7))]);

    assert_eq!(relayed.fields(BOB), [Field::SequenceNumber(1), Field::Ssrc(STREAM)]);
}

#[test]
fn listener_with_one_stream_is_told_that_streams_ssrc() {
    let mut call = TestCall::of(2);
    call.set(BOB, |bob| bob.one_stream = OneStream::Always);

    let [named] = told(&call.request(ALICE), [BOB]);
    let speech = call.speak(ALICE);

    assert_eq!(RtpView::parse(speech.bytes(BOB).last().unwrap()).unwrap().ssrc(), named);
}

#[test]
fn listeners_on_other_workers_are_told_like_those_on_the_home() {
    let mut node = TestNode::with(&[0, 1, 2]);
    node.put(ALICE, |alice| unsignalled(&mut alice.participant));
    node.put(ALICE, |alice| with(Codec::AmrWb)(&mut alice.participant));
    node.put(CAROL, |carol| with(Codec::Pcmu)(&mut carol.participant));

    assert_eq!(told(&node.request(ALICE), [BOB, CAROL]), [ALICE.header_ssrc(), STREAM]);
    let first = node.speak(ALICE);

    assert_eq!(first.to(BOB), ["Taken alice", "RTP alice"]);
    assert_eq!(told(&first, [BOB, CAROL]), [ALICE.rtp_ssrc(), STREAM]);
}

#[test]
fn every_call_of_a_tree_learns_the_ssrc_ahead_of_the_first_packet() {
    for talker in [ALICE, BOB, CAROL] {
        on_both(
            |_| {},
            |mut tree| {
                tree.request(talker);

                let first = tree.by(talker, |call, member| speak_as(call, member, 7));

                for listener in [ALICE, BOB, CAROL, DAVE, ERIN].into_iter().filter(|&member| member != talker) {
                    assert_eq!(
                        first.to(listener),
                        [format!("Taken {}", talker.name()), format!("RTP {}", talker.name())]
                    );
                    assert_eq!(told(&first, [listener]), [Ssrc(7)]);
                }
                first.assert_events([]);
                tree.advance(secs(3)).assert_silent();
                assert_eq!(tree.release(talker).to(DAVE), ["Idle"]);
            },
        );
    }
}

#[test]
fn new_ssrc_of_one_of_several_talkers_ends_no_burst_downstream() {
    on_both(
        |call| call.mode = FloorMode::MultiTalker,
        |mut tree| {
            tree.request(ALICE);
            tree.request(BOB);

            let first = tree.by(ALICE, |call, alice| speak_as(call, alice, 7));

            assert_eq!(first.to(DAVE), ["Taken alice", "RTP alice"]);
            assert_eq!(first.message(DAVE).ssrcs().unwrap().iter().next(), Some(Ssrc(7)));
            assert_eq!(tree.release(ALICE).to(DAVE), ["Released alice"]);
        },
    );
}

#[test]
fn late_packet_from_a_server_is_not_taken_for_its_next_talkers() {
    let mut tree = TestTree::joined(Joint::Network, |_| {});
    tree.request(CAROL);
    tree.request(DAVE);
    tree.release(CAROL);
    let late = CAROL.rtp(9);

    let outcome = tree.at(MIDDLE, |call| call.send_bytes(Member(100 + LEAF as u16), Channel::Media, &late));

    assert_eq!(outcome.to(BOB), ["RTP carol"]);
}

#[test]
fn listener_below_a_link_is_told_once_a_packet_shows_that_it_is_transcoded() {
    let mut tree = TestTree::joined(Joint::Link, |_| {});
    tree.by(ALICE, |call, alice| call.set(alice, with(Codec::AmrWb)));
    tree.by(DAVE, |call, dave| call.set(dave, with(Codec::Pcmu)));
    let [own] = told(&tree.request(ALICE), [ALICE]);

    let first = tree.by(ALICE, |call, alice| speak_as(call, alice, own.0));

    assert_eq!(told(&first, [CAROL, DAVE]), [own, STREAM]);
    assert_eq!(first.to(BOB), ["RTP alice"]);
}
