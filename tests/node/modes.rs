//! The floor modes. tshark checks the messages of each.

use crate::support::*;

on_each_setup!(dual_floor, multi_talker, audio_cut_in, a_change_of_mode_in_mid_burst_leaves_one_talker);

fn dual_floor(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({"floor": {"mode": "dual"}, "timers_ms": {"t12": 50_000}}));
    let [alice, both] = call.members(["alice", "both"]);
    let chief = call.join("chief", json!({"class": "preemptive"}));
    let [new, old] = ["overriding", "overridden"].map(|hears| call.join(hears, json!({"hears": hears})));
    alice.take_floor(&[&chief, &both, &new, &old]);
    alice.talk_to(&[&chief, &both, &new, &old]);

    chief.request();
    assert!(!new.expect(IDLE).indicates(indicator::DUAL));
    chief.expect_grant(&[&alice, &both, &new]);
    call.assert_floor(&["alice", "chief"], &[]);
    alice.talk_to(&[&chief, &both, &old]);
    chief.talk_to(&[&alice, &both, &new]);
    call.assert_nothing_more(&[&alice, &chief, &both, &new, &old]);

    chief.release();
    for heard_the_chief in [&alice, &both, &new] {
        assert!(heard_the_chief.expect(IDLE).indicates(indicator::DUAL));
    }
    new.expect_taken_by(&alice);
    call.assert_floor(&["alice"], &[]);
    alice.talk_to(&[&chief, &both, &new, &old]);

    let read = tshark::read(&[&alice, &chief, &both, &new, &old]);
    let bits = indicator::NORMAL | indicator::QUEUEING | indicator::DUAL;
    read.assert_got(&chief, "Floor Granted", json!({"indicator": bits, "duration": 50, "ssrc": chief.ssrc}));
    read.assert_got(&alice, "Floor Taken", json!({"indicator": bits, "party": chief.user}));
    read.assert_got(&both, "Floor Idle", json!({"indicator": bits}));
    assert_eq!([&both, &new, &old].map(|listener| read.packets(&alice, listener)), [9, 6, 9]);
    assert_eq!([&both, &new, &old].map(|listener| read.packets(&chief, listener)), [3, 3, 0]);
}

fn multi_talker(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({"floor": {"mode": "multi_talker", "max_talkers": 2}}));
    let [alice, bob, carol] = call.members(["alice", "bob", "carol"]);
    let solo = call.join("solo", json!({"multi_talker": false, "queueing": false}));
    alice.take_floor(&[&bob, &carol, &solo]);
    solo.request();
    solo.expect_cause(DENY, 1);

    bob.take_floor(&[&alice, &solo]);
    // tshark misreads this list, so its bytes are checked here.
    let ssrcs = [&[2, 0][..], &alice.ssrc.to_be_bytes(), &bob.ssrc.to_be_bytes()].concat();
    assert_eq!(carol.expect_taken_by(&bob).value(field::SSRCS), ssrcs);
    alice.talk_to(&[&bob, &carol, &solo]);
    bob.talk_to(&[&alice, &carol, &solo]);
    carol.request();
    carol.expect_position(1);
    call.assert_floor(&["alice", "bob"], &["carol"]);

    let everyone = [&alice, &bob, &carol, &solo];
    let stop = |talker: &Client| {
        talker.release();
        for client in everyone {
            assert_eq!(client.expect(RELEASE_MULTI_TALKER).text(field::USER), talker.user);
        }
    };
    stop(&alice);
    carol.expect_grant(&[&alice, &bob, &solo]);
    stop(&bob);
    carol.talk_to(&[&alice, &bob, &solo]);
    stop(&carol);
    everyone.iter().for_each(|client| _ = client.expect(IDLE));

    call.assert_nothing_more(&everyone);
    let read = tshark::read(&everyone);
    let bits = indicator::NORMAL | indicator::QUEUEING | indicator::MULTI_TALKER;
    read.assert_got(&bob, "Floor Granted", json!({"indicator": bits, "ssrc": bob.ssrc}));
    read.assert_got(&solo, "Floor Taken", json!({"indicator": bits, "user": format!("{},{}", alice.user, bob.user)}));
    read.assert_got(
        &solo,
        "Floor Release Multi Talker",
        json!({"indicator": bits, "user": alice.user, "ssrc": alice.ssrc}),
    );
}

fn audio_cut_in(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({"floor": {"mode": "cut_in"}}));
    let chief = call.join("chief", json!({"class": "emergency", "priority": 9}));
    let [bob, carol] = call.members(["bob", "carol"]);
    chief.request_at(9);
    chief.expect_grant(&[&bob, &carol]);
    chief.talk_to(&[&bob, &carol]);

    // Bob cuts in although his rank is lower, and the previous talker gets no grace period.
    bob.request();
    chief.expect_cause(REVOKE, 4);
    bob.expect_grant(&[&chief, &carol]);
    chief.release();
    chief.expect_taken_by(&bob);
    chief.speak();
    node.await_drops("no_floor", 1);
    bob.talk_to(&[&chief, &carol]);

    call.assert_floor(&["bob"], &[]);
    call.assert_nothing_more(&[&bob, &carol]);
    let read = tshark::read(&[&chief, &bob, &carol]);
    assert_eq!(read.names(&chief), ["Floor Idle", "Floor Granted", "Floor Revoke", "Floor Taken", "Floor Taken"]);
    read.assert_got(&chief, "Floor Revoke", json!({"revoke_cause": 4}));
    read.assert_got(&bob, "Floor Granted", json!({"priority": 0, "indicator": indicator::NORMAL}));
}

fn a_change_of_mode_in_mid_burst_leaves_one_talker(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({"floor": {"mode": "multi_talker"}}));
    let [alice, bob, carol] = call.members(["alice", "bob", "carol"]);
    alice.take_floor(&[&bob, &carol]);
    bob.take_floor(&[&alice, &carol]);

    call.change(json!({"floor": {"mode": "single"}}));

    call.assert_floor(&["alice"], &[]);
    bob.expect(REVOKE);
    bob.speak();
    node.await_drops("no_floor", 1);
    alice.talk_to(&[&bob, &carol]);
}
