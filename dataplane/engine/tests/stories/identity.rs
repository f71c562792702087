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
