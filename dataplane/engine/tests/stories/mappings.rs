//! A call takes a subchannel of a bearer, announces it, and gives it up (§10.2).

use floorplane_wire::mcmc;

use crate::support::bearers::*;
use crate::support::*;

const MAP: &str = "north/control: Map call0 to north/0";
const UNMAP: &str = "north/0: Unmap call0";

#[test]
fn mapping_is_announced_at_once_and_at_every_t16_however_long_nobody_talks() {
    let (mut call, north) = (TestCall::quiet(2), north(2));

    call.map(&north).assert_sent([MAP]).assert_events(["Mapped 0 on north"]);

    for _ in 0..100 {
        call.exactly_after(millis(500)).assert_sent([MAP]).assert_events([]);
    }
    assert_eq!(call.mapping(0, &north), Some(MappingStatus::Mapped(0)));
}

#[test]
fn same_mapping_again_changes_nothing() {
    let (mut call, north) = (TestCall::quiet(2), north(2));
    call.map(&north);
    call.advance(millis(200));

    call.map(&north).assert_silent().assert_events([]);
    call.exactly_after(millis(300)).assert_sent([MAP]);
}

#[test]
fn mapping_on_demand_is_made_at_a_grant_ahead_of_taken_and_serves_later_bursts() {
    let (mut call, north) = (TestCall::quiet(2), north(1));
    call.map_with(&north, on_demand).assert_silent();
    assert_eq!(call.mapping(0, &north), Some(MappingStatus::Unmapped));

    call.request(ALICE).assert_sent(["alice: Granted", MAP, "north/0, bob: Taken alice"]);
    call.release(ALICE);
    call.request(BOB).assert_sent(["bob: Granted", "north/0, alice: Taken bob"]);
}

#[test]
fn mapping_on_demand_that_comes_in_mid_burst_is_made_ahead_of_the_next_packet() {
    let mut call = TestCall::quiet(2);
    call.request(ALICE);
    call.map_with(&north(1), on_demand);

    call.speak(ALICE).assert_sent([MAP, "north/0, bob: RTP alice"]);
}

#[test]
fn t15_runs_from_the_last_packet_and_t17_sends_unmap_four_times_in_all() {
    let (mut call, north) = (TestCall::quiet(2), north(1));
    call.map_with(&north, on_demand);
    call.request(ALICE);
    call.talk_for(ALICE, secs(10));
    call.release(ALICE);

    call.exactly_after(secs(30)).assert_sent([UNMAP]).assert_events(["Unmapped 0 on north"]);
    for _ in 0..3 {
        call.exactly_after(millis(200)).assert_sent([UNMAP]).assert_events([]);
    }
    call.advance(secs(7200)).assert_silent();
    call.request(BOB).assert_sent(["bob: Granted", MAP, "north/0, alice: Taken bob"]);
}

#[test]
fn speech_alone_keeps_t15_from_running_out() {
    let mut call = TestCall::quiet(2);
    call.map_with(&north(1), |mapping| {
        on_demand(mapping);
        mapping.timers.conversation = secs(1);
    });
    call.request(ALICE);

    call.talk_for(ALICE, secs(5)).assert_silent();
    call.exactly_after(secs(1) - FRAME).assert_sent([UNMAP]);
}

#[test]
fn grant_between_two_unmaps_maps_again_and_stops_them() {
    let mut call = TestCall::quiet(2);
    call.map_with(&north(2), on_demand);
    call.request(ALICE);
    call.release(ALICE);
    call.advance(millis(30_100)).assert_sent([UNMAP]);

    call.request(BOB).assert_sent(["bob: Granted", MAP, "north/0, alice: Taken bob"]);
    call.advance(secs(3)).assert_silent();
}

#[test]
fn removed_mapping_stops_map_and_repeats_unmap_as_t17_and_c17_say() {
    for repeats in [0, 1, 5] {
        let (mut call, north) = (TestCall::quiet(2), north(1));
        call.map_with(&north, |mapping| {
            mapping.timers.repeat_unmap = secs(1);
            mapping.timers.unmap_repeats = repeats;
        });

        call.unmap(&north).assert_sent([UNMAP]).assert_events(["Unmapped 0 on north"]);
        for _ in 0..repeats {
            call.exactly_after(secs(1)).assert_sent([UNMAP]);
        }
        call.advance(secs(60)).assert_silent();
        assert_eq!(call.mapping(0, &north), None);
    }
}

#[test]
fn grant_does_not_bring_a_removed_mapping_back() {
    let (mut call, north) = (TestCall::quiet(2), north(1));
    call.map(&north);
    call.unmap(&north);

    call.request(ALICE).assert_sent(["alice: Granted", "bob: Taken alice"]);
}

#[test]
fn mapping_that_is_put_back_is_not_undone_by_a_late_unmap() {
    let (mut call, north) = (TestCall::quiet(2), north(1));
    call.map(&north);
    call.unmap(&north);

    call.map(&north).assert_sent([MAP]);
    call.advance(secs(1)).assert_sent([MAP, MAP]);
}

#[test]
fn waiting_copies_keep_map_ahead_of_taken_and_unmap_behind_the_last_packet() {
    let (mut call, north) = (TestCall::quiet(2), north(1));
    call.map_with(&north, on_demand);
    call.listen(BOB, &north);
    call.pause();
    call.request(ALICE);
    call.speak(ALICE);
    call.speak(ALICE);
    call.unmap(&north);
    call.speak(ALICE);

    let taken = "north/0: Taken alice";
    let speech = "north/0: RTP alice";
    call.resume().assert_sent(["alice: Granted", MAP, taken, speech, speech, UNMAP, "bob: RTP alice"]);
}

#[test]
fn map_goes_out_on_the_announcing_bearer_and_names_the_carrying_one() {
    let mut call = TestCall::quiet(2);
    let north = north(2);
    let south = south(0);

    let outcome = call.map_with(&north, |mapping| (mapping.announce_on, mapping.subchannel) = (south.clone(), Some(1)));

    outcome.assert_sent(["south/control: Map call0 to north/1"]);
    let group = "sip:call0@example.org";
    let tmgi = north.tmgi;
    let subchannel = north.subchannels[1];
    let map = &outcome.sent[0];
    assert_eq!(mcmc::Message::parse(&map.bytes), Ok(mcmc::Message::MapGroupToBearer { group, tmgi, subchannel }));
    assert_eq!((map.delivery, &map.bytes[4..8]), (Some(south.delivery), &SERVER.0.to_be_bytes()[..]));
    call.unmap(&north).assert_sent(["north/1: Unmap call0"]);
}

#[test]
fn call_on_two_bearers_sends_once_on_each_and_leaves_them_one_by_one() {
    let mut call = TestCall::quiet(4);
    let north = north(1);
    let south = south(1);
    for (member, bearer) in [(BOB, &north), (CAROL, &south)] {
        call.map(bearer);
        call.listen(member, bearer);
    }

    call.request(ALICE).assert_sent(["alice: Granted", "north/0, south/0, dave: Taken alice"]);
    call.speak(ALICE).assert_sent(["north/0, south/0, dave: RTP alice"]);
    call.unmap(&north);
    call.speak(ALICE).assert_sent(["south/0, bob, dave: RTP alice"]);
}

#[test]
fn calls_on_one_bearer_have_a_subchannel_each() {
    let (mut call, north) = (TestCall::quiet(2), north(2));
    call.open(1, 2..4, Urgency::Normal);
    call.map(&north);

    call.map_call(1, &north, |_| {}).assert_sent(["north/control: Map call1 to north/1"]);
    call.request(ALICE);
    call.request(CAROL);
    call.speak(ALICE).assert_sent(["north/0, bob: RTP alice"]);
    call.speak(CAROL).assert_sent(["north/1, dave: RTP carol"]);
}

#[test]
fn call_that_finds_the_bearer_full_stays_on_unicast_until_the_last_unmap_of_another() {
    let (mut call, north) = (TestCall::quiet(2), north(1));
    call.open(1, 2..4, Urgency::Normal);
    call.map(&north);
    call.listen(DAVE, &north);

    call.map_call(1, &north, |_| {}).assert_silent().assert_events(["BearerFull on north"]);
    call.advance(secs(5)).assert_events([]);
    assert_eq!(call.mapping(1, &north), Some(MappingStatus::Waiting));
    call.request(CAROL).assert_sent(["carol: Granted", "dave: Taken carol"]);
    call.speak(CAROL).assert_sent(["dave: RTP carol"]);

    call.unmap(&north);
    let outcome = call.advance(millis(900));
    outcome.assert_sent([UNMAP, UNMAP, UNMAP, "north/control: Map call1 to north/0"]);
    outcome.assert_events(["Mapped 0 on north"]);
    call.speak(CAROL).assert_sent(["north/0: RTP carol"]);
}

#[test]
fn call_that_wants_a_taken_subchannel_does_not_settle_for_another() {
    let (mut call, north) = (TestCall::quiet(2), north(2));
    call.open(1, 2..4, Urgency::Normal);
    call.map(&north);

    let outcome = call.map_call(1, &north, |mapping| mapping.subchannel = Some(0));

    outcome.assert_silent().assert_events(["BearerFull on north"]);
}

#[test]
fn call_on_demand_stops_waiting_for_a_subchannel_at_t15() {
    let (mut call, north) = (TestCall::quiet(2), north(1));
    call.open(1, 2..4, Urgency::Normal);
    call.map(&north);
    call.map_call(1, &north, on_demand);
    call.request(CAROL).assert_events(["BearerFull on north", "carol Granted at 0"]);
    call.release(CAROL);
    call.advance(secs(30));
    call.end();

    call.advance(secs(5)).assert_silent();
    assert_eq!(call.mapping(1, &north), Some(MappingStatus::Unmapped));
}

#[test]
fn changed_group_is_unmapped_under_its_old_name_and_mapped_under_the_new() {
    let (mut call, north) = (TestCall::quiet(2), north(1));
    call.map(&north);

    let map = "north/control: Map fire to north/0";
    call.map_with(&north, |mapping| mapping.group = "sip:fire@example.org".into()).assert_sent([UNMAP, map]);
    call.advance(millis(500)).assert_sent([map]);
}

#[test]
fn call_whose_subchannel_is_taken_off_the_bearer_moves_to_another() {
    let (mut call, north) = (TestCall::quiet(2), north(2));
    call.map_with(&north, |mapping| mapping.subchannel = Some(1));
    call.request(ALICE);

    call.map(&changed(&north, |bearer| bearer.subchannels.truncate(1))).assert_sent(["north/1: Unmap call0", MAP]);
    call.speak(ALICE).assert_sent(["north/0, bob: RTP alice"]);
}

#[test]
fn new_tunnel_is_used_from_the_next_packet_and_clients_are_told_nothing() {
    let mut call = TestCall::quiet(2);
    let north = north(1);
    let elsewhere = south(0).delivery;
    call.map(&north);
    call.request(ALICE);

    call.map(&changed(&north, |bearer| bearer.delivery = elsewhere)).assert_silent().assert_events([]);
    assert_eq!(call.speak(ALICE).sent[0].delivery, Some(elsewhere));
}

#[test]
fn end_of_the_call_sends_one_unmap_and_frees_the_subchannel() {
    let (mut call, north) = (TestCall::quiet(2), north(1));
    call.open(1, 2..4, Urgency::Normal);
    call.map(&north);
    call.request(ALICE);
    call.pause();
    call.speak(ALICE);

    call.end().assert_events(["Unmapped 0 on north"]);
    call.map_call(1, &north, |_| {});

    call.resume().assert_sent([UNMAP, "north/control: Map call1 to north/0"]);
    assert!(call.advance(secs(5)).on("north/0").is_empty());
}

#[test]
fn paging_goes_once_on_the_general_purpose_subchannel() {
    let mut call = TestCall::quiet(2);

    call.page(&north(1)).assert_sent(["north/control: Page call0"]);
    call.advance(secs(60)).assert_silent();
}

#[test]
fn tunnel_and_multicast_carry_the_same_packets_in_both_ip_families() {
    let multicast = Delivery::Multicast(Multicast { interface: 3, ttl: 5, source: None });
    let to = ([192, 0, 2, 7], 5000).into();
    let source = "2001:db8::1".parse().unwrap();
    let ipv6 = changed(&north(1), move_to_ipv6);
    for north in [
        north(1),
        changed(&north(1), |bearer| bearer.delivery = multicast),
        changed(&ipv6, |bearer| bearer.delivery = Delivery::Tunnel { to, source, ttl: 9 }),
        changed(&ipv6, |bearer| bearer.delivery = multicast),
    ] {
        let mut call = TestCall::quiet(2);
        call.listen(BOB, &north);
        call.request(ALICE);
        let mut largest = ALICE.rtp(1);
        largest.resize(1400, b'.');

        let mut outcome = call.map(&north);
        outcome.extend(call.send_bytes(ALICE, Channel::Media, &largest));
        outcome.extend(call.end());

        let places: Vec<_> = outcome.sent.iter().map(|sent| (&*sent.to, sent.delivery)).collect();
        assert_eq!(places, ["north/control", "north/0", "north/0"].map(|to| (to, Some(north.delivery))));
        assert_eq!(outcome.sent[1].bytes, largest);
    }
}

#[test]
fn subchannel_without_a_floor_port_has_its_messages_on_the_media_port() {
    let mut call = TestCall::quiet(2);
    call.map(&changed(&north(1), |bearer| bearer.subchannels[0].floor = None));

    assert_eq!(call.request(ALICE).on("232.0.1.0:9002"), ["Taken alice"]);
}
