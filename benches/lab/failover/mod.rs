//! Measures a pair of nodes on the site of `tools/deploy`: the silence during a failover, and the cost of etcd.

mod outage;

use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use floorplane_test_kit::site::{HANDSETS_IP, NODES, Site, local_api, other, pair_api, status};
use floorplane_test_kit::wait::poll;
use serde_json::{Value, json};

use self::outage::{Burst, Outage, PROBE_PORT};
use crate::directory::Directory;
use crate::key::Key;
use crate::plan::Member;
use crate::request::{self, REQUESTS_PER_BATCH, put_call, put_keyed_leg, put_steady_call};
use crate::statistics::{median_of, percentile_of, sorted};
use crate::target::{Bound, Target};
use crate::{Bench, interrupt, kernel, table};

const CALLS: u32 = 1000;
const CALL_SIZE: u32 = 100;
const LEGS: u32 = CALLS * CALL_SIZE;
const TALKING: u32 = 10;
const SINGLE_JOINS: u32 = 1000;
const TIMEOUT: Duration = Duration::from_secs(120);
/// Each fault has a description, the site's command that causes it, and the command that repairs it.
const FAULTS: [(&str, &str, &str); 3] = [
    ("Its cable is pulled", "cut", "mend"),
    ("Its process is killed", "crash", "start"),
    ("Its keepalived stops", "yield", ":"),
];

pub(crate) fn run(bench: &Bench) -> anyhow::Result<Vec<Target>> {
    let data = Directory::new()?;
    let mut command = Site::command(&bench.node);
    // Each node has one worker, on the server's CPU.
    command.env("SITE_DATA", data.path()).args(["--cpus", &bench.cores.server.to_string()]);
    let mut site = Site::start(&mut command, TIMEOUT);
    let bursts = (0..TALKING).map(|call| start_burst(&mut site, call)).collect::<anyhow::Result<Vec<_>>>()?;
    fill(&mut site)?;
    let [probe_a, probe_b] =
        NODES.map(|node| site.namespace(Some(node)).enter(|| stamped((Ipv4Addr::UNSPECIFIED.into(), PROBE_PORT))));
    let probes = [probe_a?, probe_b?];

    let mut outages = FAULTS.map(|_| Vec::new());
    let mut active = await_all_legs(&mut site)?;
    for _ in 0..bench.rounds.div_ceil(3) {
        for ((_, fault, repair), outages) in FAULTS.iter().zip(&mut outages) {
            let standby_probe = &probes[usize::from(active == NODES[0])];
            outages.push(outage::measure(&mut site, &format!("{fault} {active}"), &bursts, standby_probe)?);
            site.run(&format!("{repair} {active}"));
            active = await_all_legs(&mut site)?;
        }
    }

    let worst = |outages: &[Outage], value: fn(&Outage) -> f64| sorted(outages, value).pop().unwrap_or_default();
    let rows = FAULTS.iter().zip(&outages).map(|((name, ..), outages)| {
        let cell =
            |value: fn(&Outage) -> f64| format!("{:.0} ({:.0})", median_of(outages, value), worst(outages, value));
        [
            name.to_string(),
            cell(|it| it.silence),
            cell(|it| it.address_move),
            cell(|it| it.resuming),
            cell(|it| it.later_gap),
        ]
    });
    let headings =
        ["The active machine", "Silence", "keepalived alone", "From the address to speech", "Longest gap after"];
    table::print(&format!("A failover with {LEGS} legs: ms, median (worst)"), headings, rows);
    let all = outages.concat();
    Ok(vec![
        Target::new("Failover: worst silence, in ms", worst(&all, |it| it.silence), Bound::Below(1000.0)),
        Target::new(
            "Failover: worst time from the address to speech, in ms",
            worst(&all, |it| it.resuming),
            Bound::AtMost(100.0),
        ),
        Target::new("Failover: longest gap after it, in ms", worst(&all, |it| it.later_gap), Bound::AtMost(100.0)),
    ])
}

/// Waits until the pair is healthy and both nodes have all legs. Returns the name of the active node.
fn await_all_legs(site: &mut Site) -> anyhow::Result<&'static str> {
    interrupt::check()?;
    let active = site.await_healthy();
    let have_all = || NODES.iter().all(|node| status(&local_api(node))["legs"] == LEGS).then_some(active);
    site.namespace(None).enter(|| poll(TIMEOUT, have_all)).context("a node of the pair does not have all legs")
}

/// Sends each batch to the pair, and checks that all of its requests have durably created something. Returns how long
/// each batch took, with the reply if the batch had only one request.
fn create(
    site: &mut Site,
    batches: impl Iterator<Item = Vec<Value>> + Send,
) -> anyhow::Result<Vec<(Duration, String)>> {
    let api = pair_api(TIMEOUT);
    let send = |requests: Vec<Value>| {
        interrupt::check()?;
        let body = request::batch(&requests);
        let began = Instant::now();
        let reply = api.try_text("POST", "/v1/batch", &body)?;
        let took = began.elapsed();
        request::check_batch(&reply, requests.len(), 201)?;
        ensure!(!reply.contains("\"durable\":false"), "a change was not durable");
        Ok((took, if requests.len() == 1 { reply } else { String::new() }))
    };
    site.namespace(None).enter(|| batches.map(send).collect())
}

fn stamped(address: (IpAddr, u16)) -> anyhow::Result<UdpSocket> {
    let socket = UdpSocket::bind(address)?;
    kernel::timestamp_and_buffer(&socket)?;
    Ok(socket)
}

/// A request for a leg without sockets. Each leg has its own key, as real clients do.
fn put_sink(call: u32, member: Member) -> Value {
    put_keyed_leg(call, member, Some(Key::of(member)))
}

/// Sets up a call whose first member has the floor, and whose last member is a listener with a real socket.
fn start_burst(site: &mut Site, call: u32) -> anyhow::Result<Burst> {
    let [talker, listener] =
        site.namespace(None).enter(|| anyhow::Ok([stamped((HANDSETS_IP, 0))?, stamped((HANDSETS_IP, 0))?]))?;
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
    let reply: Value = serde_json::from_str(&create(site, batches.into_iter())?[1].1)?;
    let node = reply["responses"][0]["body"]["local"]["media"].as_str().context("the talker has no port")?.parse()?;
    Ok(Burst { talker, node, listener })
}

/// Creates the idle calls, and prints how much time and memory they took.
fn fill(site: &mut Site) -> anyhow::Result<()> {
    let mut legs =
        (TALKING..CALLS).flat_map(|call| Member::sinks(call, CALL_SIZE).map(move |member| put_sink(call, member)));
    create(site, [(TALKING..CALLS).map(put_call).collect()].into_iter())?;
    let singles: Vec<_> = legs.by_ref().take(SINGLE_JOINS as usize).collect();
    let batches = std::iter::from_fn(|| {
        Some(legs.by_ref().take(REQUESTS_PER_BATCH).collect::<Vec<_>>()).filter(|batch| !batch.is_empty())
    });
    let batches = create(site, batches)?;
    let batched = f64::from(LEGS - TALKING * CALL_SIZE - SINGLE_JOINS)
        / batches.iter().map(|(took, _)| took.as_secs_f64()).sum::<f64>();
    let singles: Vec<_> = create(site, singles.into_iter().map(|leg| vec![leg]))?
        .iter()
        .map(|(took, _)| took.as_secs_f64() * 1e3)
        .collect();

    let standby = other(await_all_legs(site)?);
    site.run(&format!("stop {standby}"));
    let began = Instant::now();
    site.run(&format!("start {standby}"));
    await_all_legs(site)?;
    let loading = began.elapsed();
    let mut per_leg = |command: &str| {
        let bytes: f64 = site.run(command).parse()?;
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
            "A standby's memory for each leg",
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
