//! Single faults, each told as a story.

use floorplane_engine::Channel;
use floorplane_model::{Dialog, Key, Record};

use super::node::{Node, read, resources};
use super::requests::Request;
use crate::activation::Activation;
use crate::state::State;

const BEHIND_NAT: &str =
    r#"{"user": "a", "media": "10.0.0.1:4000", "floor": "10.0.0.1:4002", "nat_ip": "203.0.113.1"}"#;

fn with_nat_leg() -> Node {
    let mut node = Node::new();
    node.run(&Request::put("calls/fire/legs/a", BEHIND_NAT)).unwrap();
    node.commit();
    node
}

fn learned_port(state: &State) -> Option<u16> {
    let Some(Record::Leg(leg)) = state.record(&Key::leg("fire", "a")) else { panic!("the leg is gone") };
    leg.learned.port(Channel::Media)
}

#[test]
fn a_port_that_is_learned_during_a_failing_commit_outlasts_the_undo_and_a_restart() {
    let mut node = with_nat_leg();
    node.run(&Request::patch("calls/fire/legs/a", r#"{"priority": 9}"#)).unwrap();
    node.state.begin_commit().unwrap();
    node.learn(("fire", "a"), 61_000);

    node.state.undo_unsaved();
    node.state.end_commit(false);
    node.commit();

    let restarted = Node::restart(&node.store, 2);
    assert_eq!(learned_port(&restarted.state), Some(61_000));
    assert!(!resources(&restarted.state)["calls/fire/legs/a"].contains("priority"));
}

#[test]
fn undoing_a_change_of_address_brings_back_the_port_that_was_learned_for_the_old_one() {
    let mut node = with_nat_leg();
    node.learn(("fire", "a"), 61_000);
    node.commit();
    node.run(&Request::patch("calls/fire/legs/a", r#"{"media": "10.0.0.1:5000"}"#)).unwrap();
    assert_eq!(learned_port(&node.state), None);

    node.state.undo_unsaved();

    assert_eq!(learned_port(&node.state), Some(61_000));
}

#[test]
fn a_merge_takes_in_a_dialog_and_a_port_that_have_changed_without_a_revision() {
    let mut node = with_nat_leg();
    let mut other = Node::restart(&node.store, 2);
    let dialog = Dialog { answered: true, ..Dialog::default() };
    other.state.transact(|transaction| transaction.set_dialog("fire", dialog.clone())).unwrap();
    other.learn(("fire", "a"), 61_000);
    other.commit();

    node.state.merge(read(&other.store), false);

    assert_eq!((node.state.dialog("fire"), learned_port(&node.state)), (Some(&dialog), Some(61_000)));
}

#[test]
fn a_merge_keeps_a_port_that_this_node_has_learned_since() {
    let mut node = with_nat_leg();
    let mut other = Node::restart(&node.store, 2);
    other.learn(("fire", "a"), 61_000);
    other.commit();
    node.learn(("fire", "a"), 62_000);

    node.state.merge(read(&other.store), false);

    assert_eq!(learned_port(&node.state), Some(62_000));
}

#[test]
fn calls_that_come_and_go_while_the_store_is_down_are_forgotten_and_never_come_back() {
    let mut node = with_nat_leg();
    let mut most_unsaved = 0;
    for number in 0..12_000 {
        node.run(&Request::put(&format!("calls/{number}"), "{}")).unwrap();
        if number % 4000 == 0 {
            // The commit is reported as failed, and has been written all the same.
            let batch = node.state.begin_commit().unwrap();
            node.write(batch);
            node.state.end_commit(false);
        }
        node.run(&Request::delete(&format!("calls/{number}"))).unwrap();
        most_unsaved = most_unsaved.max(node.state.unsaved_count());
    }
    node.commit();

    assert!(most_unsaved < 4200, "{most_unsaved}");
    assert_eq!(Node::restart(&node.store, 2).state.size(), node.state.size());
}

#[test]
fn only_the_connects_that_were_unanswered_at_a_failover_are_sent_again() {
    let mut node = Node::new();
    let join = Request::put("calls/fire/legs/a", r#"{"session": "s"}"#);
    node.run(&Request::put("calls/fire", "{}")).unwrap();
    node.run(&Request::put("sessions/s", BEHIND_NAT)).unwrap();
    node.run(&join).unwrap();
    let [listed] = &node.state.unanswered_sessions()[..] else { panic!("one Connect is unanswered") };
    node.state.connect_again(listed).unwrap();
    assert!(node.send_commands() > 0);

    node.run(&Request::delete("calls/fire/legs/a")).unwrap();
    node.run(&join).unwrap();
    node.state.connect_again(listed).unwrap();

    assert_eq!(node.send_commands(), 0);
}

#[test]
fn a_repeated_put_leaves_nothing_to_commit() {
    let mut node = with_nat_leg();

    node.run(&Request::put("calls/fire/legs/a", BEHIND_NAT)).unwrap();

    assert!(!node.state.needs_commit());
}

#[test]
fn a_leg_cannot_be_given_the_name_of_its_calls_link() {
    let mut node = with_nat_leg();
    node.run(&Request::put("calls/police", "{}")).unwrap();
    node.run(&Request::put("calls/fire/legs/b", r#"{"link": "police"}"#)).unwrap();

    let refusal = node.run(&Request::Rename("fire", "a", "b")).unwrap_err();

    assert!(refusal.detail().contains("another leg"), "{refusal:?}");
}

#[test]
fn a_merge_that_takes_in_a_change_of_a_leg_keeps_the_port_that_this_node_has_learned_since() {
    let mut node = with_nat_leg();
    let mut other = Node::restart(&node.store, 2);
    other.learn(("fire", "a"), 61_000);
    other.run(&Request::patch("calls/fire/legs/a", r#"{"priority": 9}"#)).unwrap();
    other.commit();
    node.learn(("fire", "a"), 62_000);

    node.state.merge(read(&other.store), false);

    assert_eq!(learned_port(&node.state), Some(62_000));
    assert!(resources(&node.state)["calls/fire/legs/a"].contains("priority"));
}

#[test]
fn a_take_over_while_the_store_is_down_deletes_what_a_failed_commit_has_left_behind() {
    let mut node = with_nat_leg();
    let mut stale = with_nat_leg();
    stale.run(&Request::put("calls/police", "{}")).unwrap();
    stale.commit();
    node.store = stale.store;

    node.state.activate(Activation::TakeOver { unsaved: vec![Key::Node], store_is_up: false });
    node.commit();

    assert_eq!(Node::restart(&node.store, 2).state.size(), node.state.size());
}

#[test]
fn a_merge_ends_a_stored_report_of_listening_on_a_bearer_that_this_node_has_deleted() {
    let body = r#"{"tmgi": "000001", "control": "239.1.1.1:5000", "subchannels": [{"media": "239.1.1.2:5000"}]}"#;
    let mut node = with_nat_leg();
    node.run(&Request::put("bearers/north", body)).unwrap();
    node.commit();
    let mut other = Node::restart(&node.store, 2);
    other.run(&Request::patch("calls/fire/legs/a", r#"{"bearer": "north"}"#)).unwrap();
    other.commit();
    node.run(&Request::delete("bearers/north")).unwrap();

    node.store = other.store;
    node.state.merge(read(&node.store), false);
    node.run(&Request::put("bearers/north", body)).unwrap();
    node.commit();

    assert!(!resources(&Node::restart(&node.store, 2).state)["calls/fire/legs/a"].contains("north"));
}
