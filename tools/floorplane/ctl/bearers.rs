//! `ctl bearers`.

use serde_json::Value;

use super::output::text;
use super::{Ctl, Paging};

pub(super) fn list(ctl: &mut Ctl, paging: &Paging) -> anyhow::Result<()> {
    if ctl.json {
        ctl.print_json_list("/v1/bearers", paging)?;
        return Ok(ctl.out.line("")?);
    }
    let headings = ["BEARER", "TMGI", "TUNNEL", "CONTROL", "SUBCHANNELS"];
    ctl.print_table("/v1/bearers", paging, &headings, |_, bearers| Ok(bearers.iter().map(row).collect()))
}

fn row(bearer: &Value) -> Vec<String> {
    let subchannels = bearer["subchannels"].as_array().map(Vec::len).into();
    [&bearer["id"], &bearer["tmgi"], &bearer["tunnel"], &bearer["control"], &subchannels].map(text).to_vec()
}
