//! What must hold after any requests.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use floorplane_model::{Code, Problem};
use proptest::collection::vec;
use proptest::prelude::*;

use super::node::{Node, derived, read, resources};
use super::requests::{Request, any_request};
use crate::seeded::seeded;

const CASES: u32 = 60;

fn after(requests: &[Request]) -> Node {
    let mut node = Node::new();
    for request in requests {
        _ = node.run(request);
    }
    node
}

#[test]
fn the_records_rebuild_an_equal_state_and_a_refusal_changes_nothing() {
    let (accepted, refused) = (Cell::new(0), Cell::new(0));
    proptest!(seeded(CASES), |(requests in vec(any_request(), 0..60))| {
        let mut node = Node::new();
        for request in &requests {
            let before = (resources(&node.state), derived(&node.state));
            if node.run(request).is_ok() {
                accepted.set(accepted.get() + 1);
            } else {
                refused.set(refused.get() + 1);
                prop_assert_eq!((resources(&node.state), derived(&node.state)), before);
            }
            node.check_workers();
            node.commit();
        }

        let rebuilt = Node::restart(&node.store, 2);
        rebuilt.check_workers();
        prop_assert_eq!(resources(&rebuilt.state), resources(&node.state));
        prop_assert_eq!(derived(&rebuilt.state), derived(&node.state));
    });
    assert!(accepted.get() > refused.get() / 2 && refused.get() > accepted.get() / 10, "{accepted:?} {refused:?}");
}

proptest! {
    #![proptest_config(seeded(CASES))]

    #[test]
    fn a_transaction_that_fails_or_panics_changes_nothing(
        earlier in vec(any_request(), 0..50),
        transactions in vec((vec(any_request(), 1..6), any::<bool>()), 1..6),
    ) {
        let mut node = after(&earlier);
        node.commit();
        let before = (resources(&node.state), derived(&node.state));
        for (steps, panics) in transactions {
            let outcome = catch_unwind(AssertUnwindSafe(|| {
                node.state.transact(|transaction| {
                    for step in &steps {
                        _ = step.run(transaction);
                    }
                    if panics {
                        resume_unwind(Box::new(()));
                    }
                    Err::<(), _>(Problem::new(Code::Conflict, "the last step fails"))
                })
            }));

            prop_assert_eq!(outcome.is_err(), panics);
            prop_assert_eq!(node.send_commands(), 0);
            prop_assert_eq!(&(resources(&node.state), derived(&node.state)), &before);
            node.check_workers();
        }
    }

    /// The failed commit may have been written all the same.
    #[test]
    fn undoing_the_unsaved_changes_restores_the_state_the_workers_and_the_store(
        saved in vec(any_request(), 0..50),
        committing in vec(any_request(), 0..15),
        open in vec(any_request(), 0..15),
        is_written in any::<bool>(),
    ) {
        let mut node = after(&saved);
        node.commit();
        let before = (resources(&node.state), derived(&node.state));
        for request in &committing {
            _ = node.run(request);
        }
        let batch = node.state.begin_commit();
        for request in &open {
            _ = node.run(request);
        }
        if let Some(batch) = batch.filter(|_| is_written) {
            node.write(batch);
        }

        prop_assert!(node.state.undo_unsaved().is_empty());
        node.state.end_commit(false);
        node.send_commands();
        node.check_workers();
        prop_assert_eq!(&(resources(&node.state), derived(&node.state)), &before);
        node.commit();
        prop_assert_eq!(resources(&Node::restart(&node.store, 2).state), before.0);
    }

    /// Two nodes go on from one store, and only the other node's changes reach it.
    #[test]
    fn a_merge_keeps_every_stored_change_and_leaves_a_store_that_can_be_served(
        common in vec(any_request(), 0..40),
        here in vec(any_request(), 0..15),
        there in vec(any_request(), 0..15),
    ) {
        let mut node = after(&common);
        node.commit();
        let mut other = Node::restart(&node.store, 2);
        let before = resources(&other.state);
        for request in &here {
            _ = node.run(request);
        }
        for request in &there {
            _ = other.run(request);
        }
        other.commit();

        node.store = other.store.clone();
        let merged = node.state.merge(read(&other.store), false);
        node.send_commands();
        node.check_workers();
        prop_assert!(merged.refused.is_empty(), "{:?}", merged.refused);
        let (stored, merged) = (resources(&other.state), resources(&node.state));
        // Deleting a bearer ends every report of listening on it, also one that the other node has stored.
        let report = if merged.contains_key("bearers/north") { "" } else { r#""bearer":"north","# };
        let without_id = |json: &String| json.split_once("\"revision\"").map(|(_, rest)| rest.replace(report, ""));
        for key in stored.keys().chain(before.keys()).filter(|&key| stored.get(key) != before.get(key)) {
            prop_assert_eq!(merged.get(key).map(without_id), stored.get(key).map(without_id), "{}", key);
        }
        node.commit();
        let rebuilt = Node::restart(&node.store, 3);
        prop_assert_eq!(resources(&rebuilt.state), merged);
        prop_assert_eq!(derived(&rebuilt.state), derived(&node.state));
    }
}
