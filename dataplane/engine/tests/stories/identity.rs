//! What others learn of a talker: identity, functional alias and location (§6.3.4.4.2).

use floorplane_wire::mcpt::Location;

use crate::outcome::Outcome;
use crate::support::*;

const ALIAS: &str = "sip:driver@example.org";
const COORDINATES: [u8; 7] = [6, 0x41, 0x42, 0x43, 0x44, 0x45, 0x46];

fn here() -> Field<'static> {
    Field::Location(Location::parse(&COORDINATES).unwrap())
}

fn mentions(outcome: &Outcome, secret: &[u8]) -> bool {
    outcome.sent.iter().any(|sent| sent.bytes.windows(secret.len()).any(|window| window == secret))
}

#[test]
fn taken_carries_the_talkers_alias_and_location_to_late_joiners_too() {
    let mut call = TestCall::of(2);
    call.set(ALICE, |alice| alice.alias = Some(ALIAS.into()));

    let grant = call.send(ALICE, MessageType::Request, &[here()]);

    grant.assert_field(BOB, Field::FunctionalAlias(ALIAS)).assert_field(BOB, here());
    call.join(CAROL).assert_field(CAROL, Field::FunctionalAlias(ALIAS)).assert_field(CAROL, here());
}

#[test]
fn client_cannot_name_itself() {
    let claims = [Field::UserId("sip:chief@example.org"), Field::FunctionalAlias("sip:chief@example.org")];

    let grant = TestCall::of(2).send(ALICE, MessageType::Request, &claims);

    assert!(!mentions(grant.assert_sent(["alice: Granted", "bob: Taken alice"]), b"chief"));
}

#[test]
fn location_waits_in_the_queue_and_goes_with_its_burst() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call.send(BOB, MessageType::Request, &[here()]);

    call.release(ALICE).assert_field(ALICE, here());
    call.release(BOB);
    assert_eq!(call.request(BOB).message(ALICE).location(), None);
}

#[test]
fn hidden_location_is_left_out() {
    let mut call = TestCall::of(2);
    call.set(ALICE, |alice| alice.hide_location = true);

    let grant = call.send(ALICE, MessageType::Request, &[here()]);

    assert_eq!(grant.assert_sent(["alice: Granted", "bob: Taken alice"]).message(BOB).location(), None);
}

#[test]
fn privacy_leaves_identity_alias_and_location_out_of_taken() {
    let mut call = TestCall::of(2);
    call.set(ALICE, |alice| (alice.privacy, alice.alias) = (true, Some(ALIAS.into())));

    let grant = call.send(ALICE, MessageType::Request, &[here()]);

    assert_eq!(grant.fields(BOB).iter().map(Field::id).collect::<Vec<_>>(), [5, 8, 13, 14]);
}

#[test]
fn privacy_holds_in_lists_in_releases_and_towards_dispatchers() {
    let mut call = TestCall::with(4, |call| call.mode = FloorMode::MultiTalker);
    call.set(ALICE, |alice| (alice.privacy, alice.alias) = (true, Some(ALIAS.into())));
    call.set(DAVE, |dave| dave.dispatcher = true);
    call.request(BOB);
    call.request(CAROL);

    let mut outcome = call.send(ALICE, MessageType::Request, &[here()]);
    outcome.extend(call.release(BOB));
    outcome.extend(call.release(ALICE));

    assert_eq!(outcome.to(DAVE), ["Position 1 of anonymous", "Released bob", "Taken", "Released anonymous"]);
    for secret in [b"alice", ALIAS.as_bytes(), &COORDINATES] {
        assert!(!mentions(&outcome, secret));
    }
}

fn locate(leg: &mut floorplane_engine::LegConfig) {
    leg.location = Some(COORDINATES.into());
}

#[test]
fn implicit_request_has_the_legs_location_and_a_floor_request_has_its_own() {
    let mut call = TestCall::of(0);
    call.put_asking(ALICE, locate);
    call.take_over();

    call.join(BOB).assert_field(BOB, here());
    call.release(ALICE);
    assert!(!mentions(&call.request(ALICE), &COORDINATES));
    call.release(ALICE);
    call.ask_implicitly(ALICE).assert_field(BOB, here());
}

#[test]
fn floor_request_that_repeats_an_implicit_one_keeps_its_location() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call.put_asking(CAROL, |carol| {
        carol.participant.priority = 9;
        locate(carol);
    });
    call.request_at(CAROL, 1);

    call.release(ALICE).assert_field(BOB, here());
}

#[test]
fn legs_location_is_withheld_from_members_and_from_the_upstream_if_its_rights_say_so() {
    for (privacy, hide_location) in [(false, false), (true, false), (false, true)] {
        for upstream in [false, true] {
            let mut call = TestCall::of(2);
            call.set(BOB, |bob| bob.upstream = upstream);
            call.set(ALICE, |alice| (alice.privacy, alice.hide_location) = (privacy, hide_location));

            let outcome = call.put_asking(ALICE, locate);

            assert_eq!(outcome.to(BOB).len(), 1);
            assert_eq!(mentions(&outcome, &COORDINATES), !privacy && !hide_location);
        }
    }
}
