//! What each command does, and its reply.

use std::future::ready;
use std::sync::Arc;

use floorplane_model::{Code, LegView, Problem};
use floorplane_service::{Durability, Service};
use floorplane_state::{Query, Transaction};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, OptionFuture, join3};

use super::legs::is_for_dialog;
use super::options::Options;
use super::reply::{Reply, reason};
use super::request::Command;
use super::signal::Signal;
use super::{delete, members, private_call, reports};

/// Kamailio and OpenSIPS try another node on exactly these words.
const TRY_ELSEWHERE: &str = "Parallel session limit reached";

/// Makes the change at once. The future only waits for the workers and the store.
pub(super) fn execute(service: &Arc<Service>, request: &Options, dscp: u8) -> BoxFuture<'static, Reply> {
    let refuse = |problem| ready(Reply::refusal(&problem)).boxed();
    let (command, signal) = match request.read(dscp) {
        Ok(read) => read,
        Err(problem) => return refuse(problem),
    };
    let change: Change = match command {
        Command::Ping => {
            let boot_id = service.read(|state| state.boot_id().clone());
            return ready(Reply::of("pong", [("mc-boot-id", (&*boot_id).into())])).boxed();
        }
        Command::Query => {
            let reply = service.query(|state| reports::query(state, &signal));
            return reply.map_or_else(refuse, |reply| reply.wait().boxed());
        }
        Command::List { limit } => return ready(service.read(|state| reports::list(state, limit))).boxed(),
        Command::Statistics => return reports::statistics(service.clone()).boxed(),
        Command::Offer => |transaction, signal| private_call::offer(transaction, signal).map(with_sdp),
        Command::Join => |transaction, signal| members::join(transaction, signal).map(with_sdp),
        Command::Invite => |transaction, signal| members::invite(transaction, signal).map(with_sdp),
        Command::Answer => |transaction, signal| {
            let answer = if is_for_dialog(transaction, signal) { private_call::answer } else { members::answer };
            answer(transaction, signal).map(with_sdp)
        },
        Command::Record => |transaction, signal| {
            transaction.patch_call(&signal.call, signal.call_fields.clone())?;
            Ok(Query::ready(Reply::of("ok", [])))
        },
        Command::Delete { .. } => |transaction, signal| match delete::delete(transaction, signal)? {
            None => Ok(Query::ready(Reply::of("ok", []))),
            Some(delete::NO_CALL) if signal.is_fatal => Err(Problem::new(Code::NotFound, delete::NO_CALL)),
            Some(warning) => Ok(Query::ready(Reply::of("ok", [("warning", warning.into())]))),
        },
    };
    // Only a new call can be sent to another node. A member would be alone there, in a second group of the same name.
    let is_new_call = matches!(command, Command::Offer | Command::Join | Command::Invite)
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
    // A worker carries out commands in order, so it reads the counters of the legs before it removes them.
    let wants_statistics = command == Command::Delete { with_statistics: true };
    let statistics = wants_statistics.then(|| service.query(|state| reports::traffic(state, &signal)).ok()).flatten();
    let (reply, receipt) = match service.transact(|transaction| change(transaction, &signal)) {
        Ok(started) => started,
        Err(problem) => return ready(refusal(problem, &signal.call)).boxed(),
    };
    let saved = async move {
        let statistics = OptionFuture::from(statistics.map(|statistics| statistics.wait()));
        let (durability, mut reply, statistics) = join3(receipt.durability(), reply.wait(), statistics).await;
        reply.entries.extend(statistics.into_iter().flatten());
        reply.unsaved = durability == Durability::Unsaved;
        durability.refusal().map_or(reply, |problem| refusal(problem, &signal.call))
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
