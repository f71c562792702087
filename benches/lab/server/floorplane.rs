//! Starts floorplane as a server for the races.

use std::path::Path;

use serde_json::json;

use super::Running;
use crate::lab::Lab;
use crate::node::Node;
use crate::plan::Calls;
use crate::request::{REQUESTS_PER_BATCH, put_call, put_leg, put_steady_call};

pub(super) fn start(lab: &Lab, binary: &Path, options: &[&str], calls: &Calls) -> anyhow::Result<Running> {
    let node = Node::start(lab, binary, options)?;
    let mut talkers = Vec::new();
    if calls.are_private {
        for (call, both_ways) in (0..).zip(calls.streams.chunks(2)) {
            talkers.extend(both_ways.iter().map(|stream| put_leg(call, stream.talker)));
        }
        node.create((0..calls.streams.len() as u32 / 2).map(|call| {
            let mut request = put_call(call);
            request["body"] = json!({ "kind": "private", "floor": { "mode": "none" } });
            request
        }))?;
    } else {
        for (call, stream) in (0..).zip(&calls.streams) {
            let listeners = stream.listeners.iter().map(|&member| put_leg(call, member));
            node.create([put_steady_call(call)].into_iter().chain(listeners))?;
            let mut talker = put_leg(call, stream.talker);
            talker["body"]["request_floor"] = true.into();
            talkers.push(talker);
        }
    }
    let mut ingress = Vec::new();
    for batch in talkers.chunks(REQUESTS_PER_BATCH) {
        ingress.extend(node.join_all(batch.to_vec())?.iter().map(|local| local.media));
    }
    Ok(Running { ingress, process: node.process })
}
