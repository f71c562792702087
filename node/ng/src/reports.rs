//! The replies that report on calls and on the node, with rtpengine's names for what the two both count.

use std::net::SocketAddr;
use std::sync::Arc;

use floorplane_engine::{Channel, Counters, DropReason};
use floorplane_model::Problem;
use floorplane_state::{LegTraffic, Query, State};

use crate::bencode::Value;
use crate::legs::{is_for_dialog, named};
use crate::other_lines;
use crate::reply::Reply;
use crate::signal::Signal;

/// The names in a reply to `list` take at most this much of its datagram. JSON's escapes can double that.
const MAX_LIST_BYTES: usize = 30_000;
const MEDIA: usize = Channel::Media as usize;

pub fn pong(state: &State) -> Reply {
    Reply::of("pong", [("mc-boot-id", (&**state.boot_id()).into())])
}

pub fn list(state: &State, limit: usize) -> Reply {
    let mut bytes = 0;
    let fits = |name: &&Arc<str>| {
        bytes += name.len() + 4;
        bytes <= MAX_LIST_BYTES
    };
    Reply::of("ok", [("calls", texts(state.call_names().take(limit).take_while(fits)))])
}

/// `workers` are the counters of each worker.
pub fn statistics<'a>(calls: usize, workers: impl Iterator<Item = &'a Counters> + Clone) -> Reply {
    let total = |count: fn(&Counters) -> u64| Value::from(workers.clone().map(count).sum::<u64>());
    let totals = [
        ("relayedpackets", total(|counters| counters.sent[MEDIA].packets)),
        ("relayedbytes", total(|counters| counters.sent[MEDIA].bytes)),
        ("relayedpacketerrors", total(|counters| DropReason::ALL.iter().map(|&reason| counters.drops(reason)).sum())),
    ];
    let calls = Value::from(calls as u64);
    let current = [("sessionsown", calls.clone()), ("sessionsforeign", 0.into()), ("sessionstotal", calls)];
    let parts = [("currentstatistics", Value::dictionary(current)), ("totalstatistics", Value::dictionary(totals))];
    Reply::of("ok", [("statistics", Value::dictionary(parts))])
}

/// The longest entries come last, because they are left out if the reply is too long.
pub fn query(state: &State, signal: &Signal) -> Result<Query<Reply>, Problem> {
    let floor = state.floor(&signal.call, None)?;
    let kind = serde_json::json!(state.call_spec(&signal.call).map(|call| call.kind));
    let leg_count = state.leg_count(&signal.call) as u64;
    Ok(floor.zip(traffic(state, signal)?).map(move |(floor, mut traffic)| {
        let kind = kind.as_str().unwrap_or_default().into();
        let queued = floor.queue.len() as u64;
        let mut reply =
            Reply::of("ok", [("mc-kind", kind), ("mc-legs", leg_count.into()), ("mc-queued", queued.into())]);
        traffic.entries.insert(traffic.entries.len() - 1, ("mc-talkers", texts(&floor.talkers)));
        reply.append(Some(traffic));
        reply
    }))
}

/// Reports on the two parties of a private call, or on the member who is named. The last entry is `tags`.
pub fn traffic(state: &State, signal: &Signal) -> Result<Query<Reply>, Problem> {
    state.check_call_exists(&signal.call)?;
    let created_s = state.created_ms(&signal.call).unwrap_or(0) / 1000;
    let dialog = state.dialog(&signal.call).filter(|_| is_for_dialog(state, signal));
    let tags = dialog.map_or_else(
        || Vec::from_iter(named(state, signal)),
        |dialog| dialog.parties.each_ref().map(|tag| &**tag).into(),
    );
    let has_lines = dialog.is_some() && state.leg_count(&signal.call) > tags.len();
    let parties = tags.into_iter().enumerate().map(|(side, tag)| {
        let lines: Vec<_> = other_lines::names(side).take_while(|_| has_lines).map(|(_, name)| name).collect();
        state.traffic(&signal.call, [tag].into_iter().chain(lines.iter().map(String::as_str)))
    });
    Ok(Query::all(parties.collect()).map(move |parties| {
        let legs = || parties.iter().flatten();
        let reports = legs().map(|leg| u64::from(leg.status.reports_received)).sum::<u64>();
        let totals = [("RTP", counts(legs())), ("RTCP", Value::dictionary([("packets", reports.into())]))];
        let tags = parties.iter().filter_map(|legs| Some((&*legs.first()?.name, party(legs))));
        Reply::of(
            "ok",
            [("created", created_s.into()), ("totals", Value::dictionary(totals)), ("tags", Value::dictionary(tags))],
        )
    }))
}

/// `legs` are the party's own, and those of its other media lines.
fn party(legs: &[LegTraffic]) -> Value {
    let LegTraffic { name, user, local, status, .. } = &legs[0];
    let text = |address: SocketAddr| Value::from(&*address.to_string());
    let medias = legs.iter().map(|leg| {
        let stream = [("local port", u64::from(leg.local.port()).into()), ("stats", counts([leg].into_iter()))];
        let endpoint = leg.status.remote[MEDIA].map(|remote| ("endpoint", endpoint(remote)));
        Value::dictionary([("streams", Value::List(vec![Value::dictionary(stream.into_iter().chain(endpoint))]))])
    });
    let entries = [
        ("tag", (&**name).into()),
        ("medias", Value::List(medias.collect())),
        ("mc-user", (&**user).into()),
        ("mc-local", text(*local)),
        ("mc-received", status.received[MEDIA].packets.into()),
        ("mc-sent", status.sent[MEDIA].packets.into()),
        ("mc-lost", u64::from(status.lost).into()),
        ("mc-jitter-us", (status.jitter.as_micros() as u64).into()),
    ];
    Value::dictionary(entries.into_iter().chain(status.remote[MEDIA].map(|remote| ("mc-remote", text(remote)))))
}

fn counts<'a>(legs: impl Iterator<Item = &'a LegTraffic> + Clone) -> Value {
    let total = |count: fn(&LegTraffic) -> u64| Value::from(legs.clone().map(count).sum::<u64>());
    Value::dictionary([
        ("packets", total(|leg| leg.status.received[MEDIA].packets)),
        ("bytes", total(|leg| leg.status.received[MEDIA].bytes)),
        ("errors", total(|leg| leg.status.dropped)),
    ])
}

fn endpoint(address: SocketAddr) -> Value {
    Value::dictionary([
        ("family", if address.is_ipv4() { "IPv4" } else { "IPv6" }.into()),
        ("address", (&*address.ip().to_string()).into()),
        ("port", u64::from(address.port()).into()),
    ])
}

fn texts<'a>(names: impl IntoIterator<Item = &'a Arc<str>>) -> Value {
    Value::List(names.into_iter().map(|name| Value::from(&**name)).collect())
}
