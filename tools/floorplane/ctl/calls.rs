//! `ctl calls`, `ctl call` and `ctl find`.

use floorplane_client::encode;
use serde_json::Value;

use super::findings::hearing_problem;
use super::leg::speech_path;
use super::output::{ago, items, text};
use super::{Ctl, Paging, call_path, floor, session_path, talkers};

pub(super) fn list(ctl: &mut Ctl, paging: &Paging) -> anyhow::Result<()> {
    if ctl.json {
        ctl.print_json_list("/v1/calls", paging)?;
        return Ok(ctl.out.line("")?);
    }
    ctl.print_table("/v1/calls", paging, &["CALL", "KIND", "URGENCY", "MODE", "QUEUED", "TALKING"], |ctl, calls| {
        let ids: Vec<_> = calls.iter().map(|call| text(&call["id"])).collect();
        let floors = ctl.get_all(ids.iter().map(|id| call_path(id) + "/floor"))?;
        let talkers = talkers::watch(ctl, &ids.iter().map(String::as_str).zip(&floors).collect::<Vec<_>>())?;
        let rows = calls.iter().zip(floors).map(|(call, floor)| {
            let queued = floor["queue"].as_array().map(Vec::len).into();
            let talking = talkers::names(talkers.iter().filter(|talker| call["id"] == talker.call)).into();
            [&call["id"], &call["kind"], &call["urgency"], &call["floor"]["mode"], &queued, &talking].map(text).to_vec()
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
    let facts = [
        ("Call", text(&call["id"])),
        ("Group", text(&call["group"])),
        ("Kind", text(&call["kind"])),
        ("Urgency", text(&call["urgency"])),
        ("Mode", text(&call["floor"]["mode"])),
        ("Talking", talkers::names(&talkers::watch(ctl, &[(id, &floor)])?)),
        ("Queue", talkers::names(&talkers::read(ctl, &[(id, &floor)], "queue")?)),
        ("Bearers", text(&bearers.collect())),
    ];
    ctl.out.facts(&facts)?;
    ctl.out.line("")?;
    let headings = ["LEG", "USER", "FLOOR", "PATH", "ADDRESS", "SENT", "RECEIVED", "DROPPED", "HEARD", "PROBLEM"];
    ctl.print_table(&legs, paging, &headings, |ctl, legs| {
        Ok(legs.iter().zip(problems(ctl, legs)?).map(|(leg, problem)| leg_row(leg, &floor, problem)).collect())
    })
}

pub(super) fn find(ctl: &mut Ctl, search: &str, paging: &Paging) -> anyhow::Result<()> {
    let path = format!("/v1/legs?search={}", encode(search));
    if ctl.json {
        ctl.print_json_list(&path, paging)?;
        return Ok(ctl.out.line("")?);
    }
    ctl.print_table(&path, paging, &["CALL", "LEG", "USER", "PATH", "ADDRESS", "PROBLEM"], |ctl, legs| {
        let rows = legs.iter().zip(problems(ctl, legs)?).map(|(leg, problem)| {
            let cells =
                [&leg["call"], &leg["id"], &leg["user"], &leg["path"], &leg["remote"]["media"], &problem.into()];
            cells.map(text).to_vec()
        });
        Ok(rows.collect())
    })
}

/// Says for each leg what keeps it from hearing. The text is empty if nothing is known to.
fn problems(ctl: &Ctl, legs: &[Value]) -> anyhow::Result<Vec<String>> {
    let mut sessions =
        ctl.get_all(legs.iter().filter_map(|leg| leg["session"].as_str()).map(session_path))?.into_iter();
    let problems = legs.iter().map(|leg| {
        let session = leg["session"].as_str().and_then(|_| sessions.next());
        hearing_problem(leg, session.as_ref().unwrap_or(leg)).unwrap_or_default()
    });
    Ok(problems.collect())
}

fn leg_row(leg: &Value, floor: &Value, problem: String) -> Vec<String> {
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
        problem,
    ]
}
