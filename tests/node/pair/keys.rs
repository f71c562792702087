//! Floor keys in etcd.

use super::etcd::*;
use crate::protection::Srtp;
use crate::state::IN_CLEAR;
use crate::support::node::command;
use crate::support::*;

const CURE: [&str; 2] = ["--state-key-file", "--state-sealing off"];

#[test]
fn pair_without_a_key_file_refuses_floor_keys_and_does_not_start_on_stored_ones() {
    with_etcd(&[], |etcd| {
        let (mut node, srtp) = (start_active(&[]), Srtp::new(1));
        let (call, key) = (node.call("fire", json!({})), srtp.field()["floor_key"].take());
        call.add("alice", json!({}));
        let (session, bearer) = (node.session("bob", json!({})).session_path(), node.bearer("cell", 1, 1).path);
        let places = [
            (&call.leg_path("alice"), "floor_key"),
            (&session, "floor_key"),
            (&bearer, "floor_key"),
            (&bearer, "control_key"),
        ];
        for (path, field) in places {
            let reply = node.api.patch(path, json!({field: key}));
            assert_has(&reply.expect(reply.status), json!({"code": "unsupported", "field": field}));
            assert_mentions(&reply.text, &CURE);
        }
        assert!(!etcd.ctl("get --prefix /floorplane/").contains(key["key"].as_str().unwrap()));

        node.kill();
        node.restart(&[IN_CLEAR]);
        node.api.patch("/v1/calls/fire/legs/alice", srtp.field()).expect(200);
        Process::run(&mut command("serve", &[STATE])).assert_refused(&["calls/fire/legs/alice", CURE[0], CURE[1]]);
        assert_mentions(&Process::run(&mut command("check", &[STATE])).stdout, &CURE);
    });
}
