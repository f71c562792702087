//! `ctl drain`.

use floorplane_client::Request;
use serde_json::json;

use super::Ctl;

pub(super) fn set(ctl: &mut Ctl, draining: bool) -> anyhow::Result<()> {
    let node = ctl.client.send(&Request::patch("/v1/node", json!({"draining": draining})))?;
    if ctl.json {
        return Ok(ctl.out.json_line(&node)?);
    }
    let state = if draining { "refuses new calls until `floorplane ctl drain --undo`" } else { "takes new calls" };
    Ok(ctl.out.line(&format!("The node {state}. Calls: {}. Legs: {}.", node["calls"], node["legs"]))?)
}
