//! What each command does, and its reply.

use std::future::ready;

use floorplane_engine::{CallRelease, FloorState};
use floorplane_model::{Code, IfMatch, Key, Kind, LegView, Problem};
use floorplane_service::{Durability, Service};
use floorplane_state::{Query, State, Transaction};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join};

use super::bencode::Value;
use super::encoding::Encoding;
use super::legs::{is_for_dialog, named};
use super::options::Options;
use super::request::{Command, MAX_COOKIE_BYTES};
use super::signal::Signal;
use super::{dialog, members, private_call};

/// With the longest cookie, a reply without SDP then fits in 1,400 bytes, and so is never fragmented.
const MAX_REPLY_BYTES: usize = 1400 - MAX_COOKIE_BYTES - 1;
/// JSON's escapes can double the length of a text.
const MAX_REASON_BYTES: usize = 500;
/// Kamailio and OpenSIPS try another node on exactly these words.
const TRY_ELSEWHERE: &str = "Parallel session limit reached";

#[derive(Debug)]
pub(super) struct Reply {
    pub(super) result: &'static str,
    entries: Vec<(&'static str, Value)>,
    /// The change holds, and the store does not have it yet.
    unsaved: bool,
}

/// Makes the change at once. The future only waits for the workers and the store.
pub(super) fn execute(service: &Service, request: &Options) -> BoxFuture<'static, Reply> {
    let refuse = |problem| ready(Reply::refusal(&problem)).boxed();
    let (command, signal) = match request.read() {
        Ok(read) => read,
        Err(problem) => return refuse(problem),
    };
    let change: Change = match command {
        Command::Ping => {
            let boot_id = service.read(|state| state.boot_id().clone());
            return ready(Reply::of("pong", [("mc-boot-id", (&*boot_id).into())])).boxed();
        }
        Command::Query => {
            return service.query(|state| query(state, &signal)).map_or_else(refuse, |reply| reply.wait().boxed());
        }
        Command::Offer => |transaction, signal| private_call::offer(transaction, signal).map(with_sdp),
        Command::Join => |transaction, signal| members::join(transaction, signal).map(with_sdp),
        Command::Invite => |transaction, signal| members::invite(transaction, signal).map(with_sdp),
        Command::Answer => |transaction, signal| {
            let answer = if is_for_dialog(transaction, signal) { private_call::answer } else { members::answer };
            answer(transaction, signal).map(with_sdp)
        },
        Command::Delete { ends_group: true } => |transaction, signal| delete(transaction, signal, true),
        Command::Delete { ends_group: false } => |transaction, signal| delete(transaction, signal, false),
    };
    // Only a new call can be sent to another node. A member would be alone there, in a second group of the same name.
    let is_new_call = !matches!(command, Command::Answer | Command::Delete { .. })
        && service.read(|state| state.call_spec(&signal.call).is_none());
    let load_limit = request.supports_load_limit();
    let refusal = move |problem: Problem, call: &str| {
        tracing::debug!(?command, call, reason = problem.detail(), "ng refused");
        let may_move = match problem.code {
            Code::Full | Code::PortsExhausted => command == Command::Offer,
            code => matches!(code, Code::Draining | Code::StoreDown | Code::Standby),
        };
        match may_move && is_new_call {
            true if load_limit => Reply::of("load limit", [("message", reason(&problem))]),
            true => Reply::of("error", [("error-reason", TRY_ELSEWHERE.into()), ("message", reason(&problem))]),
            false => Reply::refusal(&problem),
        }
    };
    let (reply, receipt) = match service.transact(|transaction| change(transaction, &signal)) {
        Ok(started) => started,
        Err(problem) => return ready(refusal(problem, &signal.call)).boxed(),
    };
    let saved = async move {
        let (durability, reply) = join(receipt.durability(), reply.wait()).await;
        match durability.refusal() {
            Some(problem) => refusal(problem, &signal.call),
            None => Reply { unsaved: durability == Durability::Unsaved, ..reply },
        }
    };
    saved.boxed()
}

type Change = fn(&mut Transaction<'_>, &Signal) -> Result<Query<Reply>, Problem>;

fn with_sdp(leg: Query<LegView>) -> Query<Reply> {
    leg.map(|leg| match leg.texts.local_sdp {
        Some(sdp) => Reply::of("ok", [("sdp", sdp.as_str().into())]),
        None => Reply::refusal(&Problem::new(Code::Conflict, "the leg has been set up without SDP")),
    })
}

/// Removes the member who is named, or ends a private call. If it does neither, the reply has a warning that says why.
fn delete(transaction: &mut Transaction<'_>, signal: &Signal, ends_group: bool) -> Result<Query<Reply>, Problem> {
    let warn = |warning: &str| Ok(Query::ready(Reply::of("ok", [("warning", warning.into())])));
    let Some(call) = transaction.call_spec(&signal.call) else { return warn("there is no such call") };
    let name = named(transaction, signal);
    let ends_call = match transaction.dialog(&signal.call).cloned() {
        _ if ends_group => true,
        Some(mut dialog) if is_for_dialog(transaction, signal) => {
            if let Err(warning) = dialog::check_delete(&mut dialog, signal) {
                transaction.set_dialog(&signal.call, dialog)?;
                return warn(warning);
            }
            true
        }
        // A private call has no dialog if a controller has replayed it over HTTP after a restart.
        None if call.kind == Kind::Private && transaction.leg_count(&signal.call) <= 2 && signal.leg.is_none() => {
            name.is_some() || (signal.from_tag.is_none() && signal.to_tag.is_none())
        }
        _ => false,
    };
    let key = match name {
        _ if ends_call => Key::call(&signal.call),
        Some(name) => Key::leg(&signal.call, name),
        None => return warn("no leg of the call is named, and only the flag mc-end ends a group"),
    };
    transaction.delete(key, IfMatch(None), CallRelease::Disconnect { cause: None })?;
    Ok(Query::ready(Reply::of("ok", [])))
}

/// Reports on the two parties of a private call, or on the member who is named.
fn query(state: &State, signal: &Signal) -> Result<Query<Reply>, Problem> {
    let floor = state.floor(&signal.call, None)?;
    let (kind, leg_count) = (state.call_spec(&signal.call).map(|call| call.kind), state.leg_count(&signal.call));
    let names = match state.dialog(&signal.call) {
        Some(dialog) => dialog.parties.iter().map(|name| &**name).collect(),
        None => Vec::from_iter(named(state, signal)),
    };
    let legs = Query::all(names.into_iter().filter_map(|name| state.read_leg((&signal.call, name)).ok()).collect());
    Ok(floor.zip(legs).map(move |(floor, legs)| summary(kind, leg_count, &floor, &legs)))
}

/// The longest entries come last, because they are left out if the reply is too long.
fn summary(kind: Option<Kind>, leg_count: usize, floor: &FloorState, legs: &[LegView]) -> Reply {
    let names = |names: &[std::sync::Arc<str>]| Value::List(names.iter().map(|name| Value::from(&**name)).collect());
    let legs: Vec<_> = legs.iter().map(|leg| serde_json::json!(leg)).collect();
    let total = |field: &str| Value::from(legs.iter().filter_map(|leg| leg["stats"][field].as_u64()).sum::<u64>());
    let rtp = [("packets", "media_packets_received"), ("bytes", "media_bytes_received"), ("errors", "dropped")];
    let totals = [
        ("RTP", Value::dictionary(rtp.map(|(key, field)| (key, total(field))))),
        ("RTCP", Value::dictionary([("packets", total("rtcp_packets_received"))])),
    ];
    let tags = legs.iter().map(|leg| {
        let texts =
            [("mc-user", &leg["user"]), ("mc-local", &leg["local"]["media"]), ("mc-remote", &leg["remote"]["media"])];
        let numbers = [
            ("mc-received", "media_packets_received"),
            ("mc-sent", "media_packets_sent"),
            ("mc-lost", "media_packets_lost"),
            ("mc-jitter-us", "jitter_us"),
        ];
        let texts = texts.into_iter().filter_map(|(key, text)| Some((key, Value::from(text.as_str()?))));
        let numbers = numbers.into_iter().filter_map(|(key, field)| Some((key, leg["stats"][field].as_u64()?.into())));
        (leg["id"].as_str().unwrap_or_default(), Value::dictionary(texts.chain(numbers)))
    });
    let kind = serde_json::json!(kind);
    Reply::of(
        "ok",
        [
            ("mc-kind", kind.as_str().unwrap_or_default().into()),
            ("mc-legs", (leg_count as u64).into()),
            ("mc-queued", (floor.queue.len() as u64).into()),
            ("totals", Value::dictionary(totals)),
            ("mc-talkers", names(&floor.talkers)),
            ("tags", Value::dictionary(tags)),
        ],
    )
}

impl Reply {
    pub(super) fn refusal(problem: &Problem) -> Self {
        Self::of("error", [("error-reason", reason(problem))])
    }

    /// Encodes a reply. Entries that would take it over the limit are left out, except for the first, which may be SDP.
    pub(super) fn into_bytes(mut self, encoding: Encoding) -> Vec<u8> {
        loop {
            let entries = self.entries.iter().cloned().chain([("result", self.result.into())]);
            let entries = entries.chain(self.unsaved.then(|| ("mc-durable", "false".into())));
            let bytes = encoding.write(&Value::dictionary(entries));
            if bytes.len() <= MAX_REPLY_BYTES || self.entries.len() <= 1 {
                return bytes;
            }
            self.entries.pop();
        }
    }

    fn of<const N: usize>(result: &'static str, entries: [(&'static str, Value); N]) -> Self {
        Self { result, entries: entries.into(), unsaved: false }
    }
}

/// The text of an error may quote the request, and ends up in the proxy's log.
fn reason(problem: &Problem) -> Value {
    let fits = |(at, character): &(usize, char)| at + character.len_utf8() <= MAX_REASON_BYTES;
    let text = problem.detail().char_indices().take_while(fits).map(|(_, c)| if c.is_control() { ' ' } else { c });
    text.collect::<String>().as_str().into()
}
