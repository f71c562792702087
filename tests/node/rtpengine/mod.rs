//! Plays the same ng dialogs and packets to rtpengine and to the node, and compares what each of them does.
//! `differences.txt` lists every difference, with the reason why it is kept.

mod cases;
mod session;

use std::collections::BTreeSet;
use std::sync::Mutex;

use session::{Relay, Session};

use crate::support::*;

/// The cases mostly wait, so several run at once.
const THREADS: usize = 8;

/// Returns the lines of `differences.txt` that are not comments.
fn listed() -> BTreeSet<String> {
    let mut listed = BTreeSet::new();
    let text =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/node/rtpengine/differences.txt")).unwrap();
    for paragraph in text.split("\n\n") {
        assert!(paragraph.starts_with("# "), "there is no reason for\n{paragraph}");
        listed.extend(paragraph.lines().filter(|line| !line.starts_with('#')).map(String::from));
    }
    listed
}

fn differences(name: &str, case: fn(&mut Session)) -> Vec<String> {
    let [theirs, ours] = [Relay::Rtpengine, Relay::Floorplane].map(|relay| {
        isolated(|| {
            let mut session = Session::start(relay);
            case(&mut session);
            session.facts
        })
    });
    // A command that only one relay accepts is one difference, whatever that relay's reply holds.
    let refusals = theirs.symmetric_difference(&ours).filter(|(_, fact)| fact.ends_with(" is error"));
    let refused: Vec<_> = refusals.map(|&(step, _)| step).collect();
    let is_shown = |(step, fact): &&(usize, String)| !refused.contains(step) || fact.ends_with(" is error");
    println!("{name}, on both: {:#?}", theirs.intersection(&ours).collect::<Vec<_>>());
    let only_theirs =
        theirs.difference(&ours).filter(is_shown).map(|(step, fact)| format!("{name} {step} rtpengine: {fact}"));
    let only_ours =
        ours.difference(&theirs).filter(is_shown).map(|(step, fact)| format!("{name} {step} floorplane: {fact}"));
    only_theirs.chain(only_ours).collect()
}

#[test]
fn the_node_differs_from_rtpengine_only_as_listed() {
    let remaining = Mutex::new(cases::ALL.iter());
    let next_case = || remaining.lock().unwrap().next();
    let found = Mutex::new(BTreeSet::new());
    std::thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(|| {
                while let Some(&(name, case)) = next_case() {
                    let differences = differences(name, case);
                    found.lock().unwrap().extend(differences);
                }
            });
        }
    });

    let found = found.into_inner().unwrap();
    let listed = listed();
    let lines = |one: &BTreeSet<String>, other| one.difference(other).cloned().collect::<Vec<_>>().join("\n");
    assert!(
        found == listed,
        "Not listed:\n{}\n\nListed, but gone:\n{}",
        lines(&found, &listed),
        lines(&listed, &found)
    );
}
