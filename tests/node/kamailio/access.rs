//! On a public address, the project's scripts serve only their own users, and relay to nobody else.

use super::internet::Internet;
use super::server::{PUBLIC, Release};

const AUDIO: &str = "RTP/AVP 0";

on_each_release!(only_a_user_with_its_own_password_is_served, the_proxy_relays_only_between_its_users);

fn only_a_user_with_its_own_password_is_served(release: Release) {
    for script in ["proxy.cfg", "group-ng.cfg", "group-http.cfg"] {
        crate::support::isolated(|| {
            let internet = Internet::new();
            let (node, _kamailio) = release.start_in_public(script);
            let host = internet.public_host();
            let sdp = host.client("phone").phone_sdp(AUDIO);

            let attempts = [
                ("alice", "alice", "a-guess"),
                ("alice", "bob", "bob-password"),
                ("alice", "bob", "alice-password"),
                ("dave", "dave", ""),
                ("dave", "dave", "0"),
            ];
            for (from, user, password) in attempts {
                let agent = host.agent(from);
                for (mut dialog, method, status) in
                    [(agent.registration(), "REGISTER", 401), (agent.dial("bob"), "INVITE", 407)]
                {
                    dialog.authenticate(method, user, password);
                    assert_eq!(dialog.status_of(method, &sdp), status, "{script}: {from} as {user} with `{password}`");
                }
            }

            let alice = host.agent("alice");
            let mut for_bob = alice.registration();
            for_bob.to = format!("<sip:bob@{PUBLIC}>");
            for_bob.authenticate("REGISTER", "alice", "alice-password");
            assert_eq!(for_bob.status_of("REGISTER", ""), 401, "{script}");

            let mut foreign = alice.dial("bob");
            foreign.from = "<sip:alice@example.org>;tag=1".into();
            assert_eq!(foreign.status_of("INVITE", &sdp), 403, "{script}");

            let mut made_up = alice.dial("bob");
            made_up.to += ";tag=1";
            assert_eq!(made_up.status_of("INVITE", &sdp), if script == "proxy.cfg" { 481 } else { 407 }, "{script}");
            node.assert_holds(0, 0);

            let mut own = alice.registration();
            own.authenticate("REGISTER", "alice", "alice-password");
            assert_eq!(own.status_of("REGISTER", ""), 200, "{script}");
        });
    }
}

fn the_proxy_relays_only_between_its_users(release: Release) {
    let internet = Internet::new();
    let (node, _kamailio) = release.start_in_public("proxy.cfg");
    let host = internet.public_host();
    let [alice, bob] = ["alice", "bob"].map(|name| host.agent(name));
    let sdp = host.client("alice").phone_sdp(AUDIO);
    let bystander = host.client("bystander").media;
    let elsewhere = format!("sip:{}", bystander.address());

    let mut outward = alice.dial("bob");
    outward.target.clone_from(&elsewhere);
    assert_eq!(outward.status_of("INVITE", &sdp), 403);
    outward.to += ";tag=1";
    outward.headers = format!("Route: <sip:{PUBLIC};lr>\r\n");
    outward.send("ACK", "");
    for method in ["INVITE", "BYE", "MESSAGE"] {
        assert_eq!(outward.status_of(method, ""), 481, "{method}");
    }

    let mut unregistered = alice.dial("bob");
    unregistered.authenticate("INVITE", "alice", "alice-password");
    assert_eq!(unregistered.status_of("INVITE", &sdp), 404);
    node.assert_holds(0, 0);

    let mut registration = bob.registration();
    registration.authenticate("REGISTER", "bob", "bob-password");
    assert_eq!(registration.status_of("REGISTER", ""), 200);
    let mut routed = alice.dial("bob");
    routed.headers = format!("Route: <{elsewhere};lr>\r\n");
    routed.authenticate("INVITE", "alice", "alice-password");
    routed.ask(&bob, "INVITE", &sdp, (486, ""));
    bystander.assert_empty();
}
