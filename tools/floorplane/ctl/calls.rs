//! `ctl calls` and `ctl call`.

use floorplane_client::Request;
use serde_json::Value;

use super::leg::speech_path;
use super::output::{ago, items, text};
use super::{Ctl, Paging, call_path, floor};

pub(super) fn list(ctl: &mut Ctl, paging: &Paging) -> anyhow::Result<()> {
    if ctl.json {
        ctl.print_json_list("/v1/calls", paging)?;
        return Ok(ctl.out.line("")?);
    }
    ctl.print_table("/v1/calls", paging, &["CALL", "KIND", "URGENCY", "MODE", "QUEUED", "TALKING"], |ctl, calls| {
        let read_floor = |call: &Value| Request::get(call_path(&text(&call["id"])) + "/floor");
        let floors = ctl.client.batch(&calls.iter().map(read_floor).collect::<Vec<_>>())?;
        let rows = calls.iter().zip(floors).map(|(call, floor)| {
            // A call may have ended since it was listed.
            let floor = floor.unwrap_or_default();
            let queued = floor["queue"].as_array().map(Vec::len).into();
            let cells =
                [&call["id"], &call["kind"], &call["urgency"], &call["floor"]["mode"], &queued, &floor["talkers"]];
            cells.map(text).to_vec()
        });
        Ok(rows.collect())
    })
}

pub(super) fn show(ctl: &mut Ctl, id: &str, paging: &Paging) -> anyhow::Result<()> {
    let path = call_path(id);
    let call = ctl.get(&path)?;
    let floor = ctl.get(&format!("{path}/floor"))?;
    // A call's mappings fit in one page.
    let mappings = &ctl.get(&format!("{path}/bearers"))?["items"];
    let legs = format!("{path}/legs");
    if ctl.json {
        ctl.out.json_part(&format!(r#"{{"call":{call},"floor":{floor},"bearers":{mappings},"legs":"#))?;
        ctl.print_json_list(&legs, paging)?;
        return Ok(ctl.out.line("}")?);
    }
    let bearers =
        items(mappings).iter().map(|mapping| format!("{} ({})", text(&mapping["id"]), text(&mapping["state"])));
    ctl.out.facts(&[
        ("Call", text(&call["id"])),
        ("Group", text(&call["group"])),
        ("Kind", text(&call["kind"])),
        ("Urgency", text(&call["urgency"])),
        ("Mode", text(&call["floor"]["mode"])),
        ("Talking", text(&floor["talkers"])),
        ("Queue", text(&floor["queue"])),
        ("Bearers", text(&bearers.collect())),
    ])?;
    ctl.out.line("")?;
    let headings = ["LEG", "USER", "FLOOR", "PATH", "ADDRESS", "SENT", "RECEIVED", "DROPPED", "HEARD"];
    ctl.print_table(&legs, paging, &headings, |_, legs| Ok(legs.iter().map(|leg| leg_row(leg, &floor)).collect()))
}

fn leg_row(leg: &Value, floor: &Value) -> Vec<String> {
    let stats = &leg["stats"];
    let heard = ["media_heard_ms_ago", "floor_heard_ms_ago"].iter().filter_map(|port| stats[port].as_u64()).min();
    vec![
        text(&leg["id"]),
        text(&leg["user"]),
        floor::floor_status(floor, &leg["id"]).unwrap_or_else(|| "-".into()),
        speech_path(leg),
        text(&leg["remote"]["media"]),
        text(&stats["media_packets_sent"]),
        text(&stats["media_packets_received"]),
        text(&stats["dropped"]),
        ago(&heard.into()),
    ]
}
