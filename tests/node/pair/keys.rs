//! Floor keys in etcd.

use super::etcd::*;
use crate::protection::Srtp;
use crate::protection::outages::Pager;
use crate::state::{IN_CLEAR, await_saved};
use crate::support::node::command;
use crate::support::*;

const ADVICE: [&str; 2] = ["--state-key-file", "--state-sealing off"];

#[test]
fn pair_without_a_key_file_refuses_floor_keys_and_does_not_start_on_stored_ones() {
    with_etcd(&[], |etcd| {
        let mut node = start_active(&[]);
        let srtp = Srtp::new(1);
        let call = node.call("fire", json!({}));
        let key = srtp.field()["floor_key"].take();
        call.add("alice", json!({}));
        let session = node.session("bob", json!({})).session_path();
        let bearer = node.bearer("cell", 1, 1).path;
        let places = [
            (&call.leg_path("alice"), "floor_key"),
            (&session, "floor_key"),
            (&bearer, "floor_key"),
            (&bearer, "control_key"),
        ];
        for (path, field) in places {
            let reply = node.api.patch(path, json!({field: key}));
            assert_has(&reply.expect(reply.status), json!({"code": "unsupported", "field": field}));
            assert_mentions(&reply.text, &ADVICE);
        }
        assert!(!etcd.ctl("get --prefix /floorplane/").contains(key["key"].as_str().unwrap()));

        node.kill();
        node.restart(&[IN_CLEAR]);
        node.api.patch("/v1/calls/fire/legs/alice", srtp.field()).expect(200);
        Process::run(&mut command("serve", &[STATE])).assert_refused(&["calls/fire/legs/alice", ADVICE[0], ADVICE[1]]);
        assert_mentions(&Process::run(&mut command("check", &[STATE])).stdout, &ADVICE);
    });
}

#[test]
fn key_goes_on_through_an_outage_of_etcd_and_a_failover_within_it() {
    with_etcd(&[], |etcd| {
        let mut active = start_active(&[IN_CLEAR]);
        let standby = start_standby(&[IN_CLEAR]);
        wait_until("the standby's index range", || !etcd.ctl("get /floorplane/north/pair/loan").is_empty());
        let mut pager = Pager::new(&active, "north", 1);
        active.call("last", json!({}));
        await_node(&standby, json!({"calls": 1}));

        etcd.kill();
        pager.page_often(&active);
        active.kill();
        give_address(&standby);
        pager.page_often(&standby);

        etcd.restart();
        await_saved(&standby);
        pager.page(&standby);
    });
}

/// Each index range that is reserved for a standby makes the active node's keys skip ahead, and a key has only 2³⁰
/// indices.
#[test]
fn standby_that_keeps_crashing_soon_costs_the_keys_of_the_active_node_little() {
    with_etcd(&[], |etcd| {
        let active = start_active(&[IN_CLEAR]);
        let mut pager = Pager::new(&active, "north", 1);
        let index_range = || etcd.ctl("get --print-value-only /floorplane/north/pair/loan");
        let block = |index_range: String| index_range.split_once('.').map(|(block, _)| block.parse::<u32>().unwrap());
        let mut blocks = vec![0];
        wait_until("an index range that skips few indices", || {
            let last = blocks[blocks.len() - 1];
            let _standby = start_standby(&[IN_CLEAR]);
            let next = wait_for("the standby's index range", || block(index_range()).filter(|&block| block > last));
            blocks.push(next);
            assert!(blocks.len() < 30, "{blocks:?}");
            next - last < 20
        });
        pager.page(&active);
    });
}
