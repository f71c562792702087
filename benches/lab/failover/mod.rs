//! A pair on the site of `tools/deploy`: the silence at a failover, and what etcd costs.

mod outage;
mod site;

use std::net::UdpSocket;
use std::time::Instant;

use anyhow::Context;
use serde_json::{Value, json};

use self::outage::{Burst, Outage, PROBE_PORT};
use self::site::{HANDSETS, NODES, Site};
use crate::call::BACKLOG_BYTES;
use crate::key::Key;
use crate::plan::Member;
use crate::request::{REQUESTS_PER_BATCH, put_call, put_keyed_leg, put_steady_call};
use crate::statistics::{median_of, percentile_of, sorted};
use crate::target::{Bound, Target};
use crate::{Bench, kernel, table};

const CALLS: u32 = 1000;
const CALL_SIZE: u32 = 100;
const LEGS: u32 = CALLS * CALL_SIZE;
const TALKING: u32 = 10;
const SINGLE_JOINS: u32 = 1000;
/// What it stands for, and the site's commands for the fault and for its cure.
const FAULTS: [(&str, &str, &str); 3] = [
    ("Its cable is pulled", "cut", "mend"),
    ("Its process is killed", "crash", "start"),
    ("Its keepalived stops", "yield", ":"),
];

pub(crate) fn run(bench: &Bench) -> anyhow::Result<Vec<Target>> {
    let mut site = Site::start(bench)?;
    let bursts = (0..TALKING).map(|call| start_burst(&mut site, call)).collect::<anyhow::Result<Vec<_>>>()?;
    fill(&mut site)?;
    let probes = NODES.map(|node| site.on(Some(node), || stamped(("0.0.0.0", PROBE_PORT))));
    let probes = probes.into_iter().collect::<anyhow::Result<Vec<_>>>()?;

    let (mut outages, mut active) = (FAULTS.map(|_| Vec::new()), site.await_calm(LEGS)?);
    for _ in 0..bench.rounds.div_ceil(3) {
        for ((_, fault, cure), outages) in FAULTS.iter().zip(&mut outages) {
            let node = NODES[active];
            outages.push(outage::measure(&mut site, &format!("{fault} {node}"), &bursts, &probes[1 - active])?);
            site.run(&format!("{cure} {node}"))?;
            active = site.await_calm(LEGS)?;
        }
    }

    let worst = |outages: &[Outage], value: fn(&Outage) -> f64| sorted(outages, value).pop().unwrap_or_default();
    let rows = FAULTS.iter().zip(&outages).map(|((name, ..), outages)| {
        let cell =
            |value: fn(&Outage) -> f64| format!("{:.0} ({:.0})", median_of(outages, value), worst(outages, value));
        [name.to_string(), cell(|it| it.silence), cell(|it| it.moving), cell(|it| it.ours), cell(|it| it.later)]
    });
    let heads =
        ["The active machine", "Silence", "keepalived alone", "From the address to speech", "Longest gap after"];
    table::print(&format!("A failover with {LEGS} legs: ms, median (worst)"), heads, rows);
    let all = outages.concat();
    Ok(vec![
        Target::new("Failover: worst silence, in ms", worst(&all, |it| it.silence), Bound::Below(1000.0)),
        Target::new(
            "Failover: worst time from the address to speech, in ms",
            worst(&all, |it| it.ours),
            Bound::AtMost(100.0),
        ),
        Target::new("Failover: longest gap after it, in ms", worst(&all, |it| it.later), Bound::AtMost(100.0)),
    ])
}

fn stamped(address: (&str, u16)) -> anyhow::Result<UdpSocket> {
    let socket = UdpSocket::bind(address)?;
    kernel::stamp_and_hold(&socket, BACKLOG_BYTES)?;
    Ok(socket)
}

/// Each has a key of its own, as clients do.
fn put_sink(call: u32, member: Member) -> Value {
    put_keyed_leg(call, member, Some(Key::of(member)))
}

/// A call whose first member has the floor, and whose last is a real socket.
fn start_burst(site: &mut Site, call: u32) -> anyhow::Result<Burst> {
    let [talker, listener] = site.on(None, || Ok([stamped((HANDSETS, 0))?, stamped((HANDSETS, 0))?]))?;
    let put = |name: &str, socket: &UdpSocket, floor: Member| {
        let body = json!({"user": name, "media": socket.local_addr()?, "floor": floor.floor, "request_floor": name == "talker"});
        anyhow::Ok(json!({"method": "PUT", "path": format!("/v1/calls/group-{call}/legs/{name}"), "body": body}))
    };
    let members: Vec<_> = Member::sinks(call, CALL_SIZE).collect();
    let batches = [
        vec![put_steady_call(call)],
        vec![put("talker", &talker, members[0])?],
        members[2..]
            .iter()
            .map(|&member| put_sink(call, member))
            .chain([put("listener", &listener, members[1])?])
            .collect(),
    ];
    let reply: Value = serde_json::from_str(&site.batches(batches.into_iter(), 201)?[1].1)?;
    let node = reply["responses"][0]["body"]["local"]["media"].as_str().context("the talker has no port")?.parse()?;
    Ok(Burst { talker, node, listener })
}

/// Makes the idle calls, and prints what that has cost.
fn fill(site: &mut Site) -> anyhow::Result<()> {
    let mut legs =
        (TALKING..CALLS).flat_map(|call| Member::sinks(call, CALL_SIZE).map(move |member| put_sink(call, member)));
    site.batches([(TALKING..CALLS).map(put_call).collect()].into_iter(), 201)?;
    let singles: Vec<_> = legs.by_ref().take(SINGLE_JOINS as usize).collect();
    let batches = std::iter::from_fn(|| {
        Some(legs.by_ref().take(REQUESTS_PER_BATCH).collect::<Vec<_>>()).filter(|batch| !batch.is_empty())
    });
    let batches = site.batches(batches, 201)?;
    let batched = f64::from(LEGS - TALKING * CALL_SIZE - SINGLE_JOINS)
        / batches.iter().map(|(took, _)| took.as_secs_f64()).sum::<f64>();
    let singles: Vec<_> = site
        .batches(singles.into_iter().map(|leg| vec![leg]), 201)?
        .iter()
        .map(|(took, _)| took.as_secs_f64() * 1e3)
        .collect();

    let standby = NODES[1 - site.await_calm(LEGS)?];
    site.run(&format!("stop {standby}"))?;
    let began = Instant::now();
    site.run(&format!("start {standby}"))?;
    site.await_calm(LEGS)?;
    let loading = began.elapsed();
    let mut per_leg = |command: &str| {
        let bytes: f64 = site.run(command)?.parse()?;
        anyhow::Ok(format!("{:.0} bytes", bytes / f64::from(LEGS)))
    };
    let etcd = |name: &str| format!("ask ${{address[e1]}}:2379/metrics | awk '$1 == \"{name}\" {{ print $2 }}'");
    let rows = [
        (
            "One join at a time: p50, p99",
            format!("{:.1}, {:.1} ms", percentile_of(&singles, 50), percentile_of(&singles, 99)),
        ),
        ("Joins in batches of 1,000", format!("{batched:.0} a second")),
        ("A standby's start", format!("{loading:.1?}")),
        (
            "Its memory for each leg",
            per_leg(&format!("awk '$1 == \"VmRSS:\" {{ print $2 * 1024 }}' /proc/${{process[{standby}]}}/status"))?,
        ),
        ("etcd's file for each leg, before compaction", per_leg(&etcd("etcd_mvcc_db_total_size_in_bytes"))?),
        ("An etcd member's memory for each leg", per_leg(&etcd("process_resident_memory_bytes"))?),
    ];
    table::print(
        &format!("A pair with {LEGS} legs"),
        ["What", "Measured"],
        rows.map(|(what, value)| [what.into(), value]),
    );
    Ok(())
}
