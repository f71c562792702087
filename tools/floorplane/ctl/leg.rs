//! `ctl leg`: shows one leg, to find out why its member cannot hear.

use serde_json::Value;

use super::findings::{LegState, explain_drop};
use super::output::{Columns, ago, text};
use super::{Ctl, call_path, floor, leg_path, session_path, talkers};

pub(super) fn show(ctl: &mut Ctl, call: &str, id: &str) -> anyhow::Result<()> {
    let path = call_path(call);
    let leg = ctl.get(&leg_path(call, id))?;
    if ctl.json {
        return Ok(ctl.out.json_line(&leg)?);
    }
    let floor = ctl.get(&format!("{path}/floor"))?;
    let talkers = talkers::watch(ctl, &[(call, &floor)])?;
    let session = leg["session"].as_str().map(|id| ctl.get(&session_path(id))).transpose()?;
    let drops = ctl.client.metrics()?.by_label("drops_total", "reason");
    let state = LegState { node: ctl.get("/v1/node")?, call: ctl.get(&path)?, leg, session, talkers, drops };
    let leg = &state.leg;
    let stats = &leg["stats"];

    ctl.out.facts(&[
        ("Leg", text(&leg["id"])),
        ("User", text(&leg["user"])),
        ("Floor", floor::floor_status(&floor, &leg["id"]).unwrap_or_else(|| "-".into())),
        ("Path", speech_path(leg)),
        ("Its RTP", format!("{} lost, {} µs of jitter", stats["media_packets_lost"], stats["jitter_us"])),
    ])?;
    let headings = ["PORT", "NODE", "CLIENT", "SENT", "RECEIVED", "HEARD"].map(String::from).to_vec();
    ctl.out.line("")?;
    ctl.out.rows(&mut Columns::default(), &[headings, port_row(leg, "media"), port_row(leg, "floor")])?;

    if let Some(drops) = stats["drops"].as_object().filter(|drops| !drops.is_empty()) {
        let headings = ["DROPPED", "REASON", "MEANING"].map(String::from).to_vec();
        let rows = drops.iter().map(|(reason, count)| vec![text(count), reason.clone(), explain_drop(reason).into()]);
        ctl.out.line("")?;
        ctl.out.rows(&mut Columns::default(), &std::iter::once(headings).chain(rows).collect::<Vec<_>>())?;
    }
    ctl.out.line("")?;
    Ok(state.findings().iter().try_for_each(|finding| ctl.out.line(finding))?)
}

/// The leg's `path`, or "link" for a link. The API gives `none` for a link, which would look like a fault.
pub(super) fn speech_path(leg: &Value) -> String {
    if leg["link"].is_null() { text(&leg["path"]) } else { "link".into() }
}

fn port_row(leg: &Value, port: &str) -> Vec<String> {
    let stat = |name: &str| &leg["stats"][format!("{port}_{name}")];
    vec![
        port.into(),
        text(&leg["local"][port]),
        text(&leg["remote"][port]),
        text(stat("packets_sent")),
        text(stat("packets_received")),
        ago(stat("heard_ms_ago")),
    ]
}
