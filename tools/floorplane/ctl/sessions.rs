//! `ctl sessions`.

use serde_json::Value;

use super::output::{items, text};
use super::{Ctl, Paging};

pub(super) fn list(ctl: &mut Ctl, paging: &Paging) -> anyhow::Result<()> {
    if ctl.json {
        ctl.print_json_list("/v1/sessions", paging)?;
        return Ok(ctl.out.line("")?);
    }
    let headings = ["SESSION", "USER", "STATE", "MULTIPLEX", "CALLS"];
    ctl.print_table("/v1/sessions", paging, &headings, |_, sessions| Ok(sessions.iter().map(row).collect()))
}

fn row(session: &Value) -> Vec<String> {
    let multiplex = match session["max_heard"].as_u64() {
        Some(limit) => format!("hears {limit}"),
        None if session["multiplex"] == true => "hears all".into(),
        None => "-".into(),
    };
    let calls: Vec<_> = items(&session["legs"]).iter().map(|leg| text(&leg["call"])).collect();
    let calls = if calls.is_empty() { "-".into() } else { calls.join(", ") };
    vec![text(&session["id"]), text(&session["user"]), text(&session["state"]), multiplex, calls]
}
