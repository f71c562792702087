//! What each command does, and its reply.

use std::future::ready;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};

use super::bencode::Value;
use super::encoding::Encoding;
use super::request::{Command, MAX_COOKIE_BYTES, Request};
use super::signal::Signal;
use crate::control::Control;
use crate::registry::{Fate, Registry, Summary};
use floorplane_model::LegView;
use floorplane_model::{Code, Problem};

/// With the longest cookie, a reply without SDP then fits in 1,400 bytes, and so is never fragmented.
const LONGEST_BYTES: usize = 1400 - MAX_COOKIE_BYTES - 1;
/// JSON's escapes can double it.
const LONGEST_REASON_BYTES: usize = 500;
/// Kamailio and OpenSIPS try another node on exactly these words.
const TRY_ELSEWHERE: &str = "Parallel session limit reached";

#[derive(Debug)]
pub(super) struct Reply {
    pub(super) result: &'static str,
    entries: Vec<(&'static str, Value)>,
    /// The change holds, and the store does not have it yet.
    unsaved: bool,
}

/// Makes the change at once, and returns the wait for the workers.
pub(super) fn execute(control: &Control, request: &Request) -> BoxFuture<'static, Reply> {
    let (command, signal) = match request.read() {
        Ok(read) => read,
        Err(problem) => return ready(Reply::refusal(&problem)).boxed(),
    };
    let mut registry = control.registry();
    let changes = !matches!(command, Command::Ping | Command::Query);
    let checked = if changes { registry.check_store() } else { Ok(()) };
    // A member who is sent elsewhere would be alone there, in a second group of the same name.
    let is_new_call = !registry.has_call(&signal.call) && !matches!(command, Command::Answer | Command::Delete { .. });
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
    let reply = match checked.and_then(|()| dispatch(&mut registry, command, &signal)) {
        Ok(reply) if changes => reply,
        Ok(reply) => return reply,
        Err(problem) => return ready(refusal(problem, &signal.call)).boxed(),
    };
    let receipt = registry.receipt();
    let saved = async move {
        let (reply, fate) = (reply.await, receipt.fate().await);
        match fate.refusal() {
            Some(problem) => refusal(problem, &signal.call),
            None => Reply { unsaved: fate == Fate::Unsaved, ..reply },
        }
    };
    saved.boxed()
}

fn dispatch(registry: &mut Registry, command: Command, signal: &Signal) -> Result<BoxFuture<'static, Reply>, Problem> {
    let leg = match command {
        Command::Ping => return Ok(ready(Reply::of("pong", [("mc-boot-id", (&**registry.boot_id()).into())])).boxed()),
        Command::Offer => registry.pass_offer(signal)?,
        Command::Join => registry.join(signal)?,
        Command::Invite => registry.invite(signal)?,
        Command::Answer => registry.answer(signal)?,
        Command::Query => return Ok(summary(registry.summarise(signal)?).boxed()),
        Command::Delete { ends_group } => {
            return Ok(match registry.hang_up(signal, ends_group) {
                Ok(applied) => applied.done().map(|()| Reply::of("ok", [])).boxed(),
                Err(warning) => ready(Reply::of("ok", [("warning", warning.into())])).boxed(),
            });
        }
    };
    let reply = |leg: LegView| match leg.texts.local_sdp {
        Some(sdp) => Reply::of("ok", [("sdp", sdp.as_str().into())]),
        None => Reply::refusal(&Problem::new(Code::Conflict, "the leg has been set up without SDP")),
    };
    Ok(leg.map(reply).boxed())
}

/// Its longest parts come last, to be left out if need be.
async fn summary(Summary { call, leg_count, floor, legs }: Summary) -> Reply {
    let (floor, legs) = (floor.floor().await, join_all(legs).await);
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
    let kind = serde_json::json!(call.kind);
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

    /// All entries but the first, which may be SDP, give way to the limit.
    pub(super) fn into_bytes(mut self, encoding: Encoding) -> Vec<u8> {
        loop {
            let entries = self.entries.iter().cloned().chain([("result", self.result.into())]);
            let entries = entries.chain(self.unsaved.then(|| ("mc-durable", "false".into())));
            let bytes = encoding.write(&Value::dictionary(entries));
            if bytes.len() <= LONGEST_BYTES || self.entries.len() <= 1 {
                return bytes;
            }
            self.entries.pop();
        }
    }

    fn of<const N: usize>(result: &'static str, entries: [(&'static str, Value); N]) -> Self {
        Self { result, entries: entries.into(), unsaved: false }
    }
}

/// It may quote the request, and ends up in the proxy's log.
fn reason(problem: &Problem) -> Value {
    let fits = |(at, character): &(usize, char)| at + character.len_utf8() <= LONGEST_REASON_BYTES;
    let text = problem.detail().char_indices().take_while(fits).map(|(_, c)| if c.is_control() { ' ' } else { c });
    text.collect::<String>().as_str().into()
}
