//! However far behind a worker is, each member gets what it would get from a worker that keeps up, in the same order.
//! Only announcements that a later one has replaced are left out.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::outcome::Outcome;
use crate::support::*;

const MEMBERS: u16 = 40;
/// The members who act. The last of them are so far down the roster that they are reached only after several slices.
const ACTORS: [Member; 5] = [ALICE, BOB, Member(20), Member(MEMBERS - 2), Member(MEMBERS - 1)];

#[derive(Clone, Copy, Debug)]
enum Step {
    Request(usize),
    Release(usize),
    Speak,
    Join,
    Urgency(Urgency),
    Slice,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        4 => (0..ACTORS.len()).prop_map(Step::Request),
        4 => (0..ACTORS.len()).prop_map(Step::Release),
        3 => Just(Step::Speak),
        1 => Just(Step::Join),
        1 => prop::sample::select(&[Urgency::Normal, Urgency::Emergency][..]).prop_map(Step::Urgency),
        4 => Just(Step::Slice),
    ];
    prop::collection::vec(step, 1..50)
}

fn play(mode: FloorMode, steps: &[Step], keeps_up: bool) -> (Outcome, u16) {
    let mut call = TestCall::with(MEMBERS, |call| call.mode = mode);
    call.set(BOB, |bob| bob.dispatcher = true);
    call.set(Member(MEMBERS - 1), |last| last.class = Class::Emergency);
    if !keeps_up {
        call.pause();
    }
    let (mut outcome, mut members) = (Outcome::default(), MEMBERS);
    for &step in steps {
        outcome.extend(match step {
            Step::Request(actor) => call.request(ACTORS[actor]),
            Step::Release(actor) => call.release(ACTORS[actor]),
            Step::Speak => match ACTORS.iter().find(|actor| call.talkers().contains(&actor.name())) {
                Some(&talker) => call.speak(talker),
                None => continue,
            },
            Step::Join => {
                members += 1;
                call.join(Member(members - 1))
            }
            Step::Urgency(urgency) => call.configure(|call| call.urgency = urgency),
            Step::Slice => call.next_slice(),
        });
    }
    outcome.extend(call.resume());
    (outcome, members)
}

fn is_state(description: &str) -> bool {
    description.starts_with("Taken") || description.starts_with("Idle")
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn backlog_changes_no_members_order(
        mode in prop::sample::select(&[FloorMode::Single, FloorMode::Dual, FloorMode::MultiTalker, FloorMode::CutIn][..]),
        steps in steps(),
    ) {
let (prompt, members) = play(mode, &steps, true);
let (late, _) = play(mode, &steps, false);
        prop_assert_eq!(&late.drops, &prompt.drops);

        for member in (0..members).map(Member) {
let all = prompt.bytes(member);
let descriptions = prompt.to(member);
            let mut got = late.bytes(member).into_iter().peekable();
            for (index, packet) in all.iter().enumerate() {
                if got.next_if_eq(packet).is_none() {
                    // A member who is granted the floor gets Floor Granted in place of the next Floor Taken.
                    let mut until_speech = descriptions[index + 1..].iter().take_while(|next| !next.starts_with("RTP"));
                    let is_replaced = until_speech.any(|next| is_state(next) || next == "Granted");
                    prop_assert!(is_state(&descriptions[index]) && is_replaced, "{member:?} misses number {index} of {descriptions:?}");
                }
            }
            prop_assert_eq!(got.count(), 0);
        }
    }
}
