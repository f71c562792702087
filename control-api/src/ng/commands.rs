//! Carries out a command, and waits for the workers and the store.

use std::future::ready;
use std::sync::Arc;

use floorplane_model::{Code, Problem};
use floorplane_ng::{Change, Command, Options, Reply, Signal, note_refused_answer, reports};
use floorplane_service::{Durability, Service};
use floorplane_state::Query;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, OptionFuture, join3};

/// Makes a change at once. The future only waits. `dscp` is the one that the node marks its media with.
pub(super) fn execute(service: &Arc<Service>, request: &Options, dscp: u8) -> BoxFuture<'static, Reply> {
    let refuse = |problem| ready(Reply::refusal(&problem)).boxed();
    match request.read(dscp) {
        Err(problem) => refuse(problem),
        Ok((Command::Ping, _)) => ready(service.read(reports::pong)).boxed(),
        Ok((Command::List { limit }, _)) => ready(service.read(|state| reports::list(state, limit))).boxed(),
        Ok((Command::Statistics, _)) => statistics(service.clone()).boxed(),
        Ok((Command::Query, signal)) => {
            service.query(|state| reports::query(state, &signal)).map_or_else(refuse, |reply| reply.wait().boxed())
        }
        Ok((Command::Change(change), signal)) => transact(service, change, signal, request.supports_load_limit()),
    }
}

async fn statistics(service: Arc<Service>) -> Reply {
    let calls = service.read(|state| state.size().calls);
    service.measure(|measured| reports::statistics(calls, measured.workers.iter().map(|worker| &worker.counters))).await
}

fn transact(service: &Service, change: Change, signal: Signal, supports_load_limit: bool) -> BoxFuture<'static, Reply> {
    // Only a new call can be sent to another node. A member would be alone there, in a second group of the same name.
    let is_new_call = matches!(change, Change::Offer | Change::Join | Change::Invite)
        && service.read(|state| state.call_spec(&signal.call).is_none());
    let refusal = move |problem: Problem, call: &str| {
        tracing::debug!(command = ?change, call, reason = problem.detail(), "ng refused");
        let may_move = match problem.code {
            Code::Full | Code::PortsExhausted => change == Change::Offer,
            code => matches!(code, Code::Draining | Code::StoreDown | Code::Standby),
        };
        if may_move && is_new_call {
            Reply::try_elsewhere(&problem, supports_load_limit)
        } else {
            Reply::refusal(&problem)
        }
    };
    // A worker carries out commands in order, so it reads the counters of the legs before it removes them.
    let wants_traffic = change == Change::Delete { with_statistics: true };
    let traffic = wants_traffic.then(|| service.query(|state| reports::traffic(state, &signal)).ok()).flatten();
    let (reply, receipt) = match service.transact(|transaction| floorplane_ng::change(transaction, change, &signal)) {
        Ok(started) => started,
        Err(problem) => {
            if change == Change::Answer {
                _ = service.transact(|transaction| note_refused_answer(transaction, &signal).map(Query::ready));
            }
            return ready(refusal(problem, &signal.call)).boxed();
        }
    };
    let saved = async move {
        let traffic = OptionFuture::from(traffic.map(|traffic| traffic.wait()));
        let (durability, mut reply, traffic) = join3(receipt.durability(), reply.wait(), traffic).await;
        reply.append(traffic);
        reply.unsaved = durability == Durability::Unsaved;
        durability.refusal().map_or(reply, |problem| refusal(problem, &signal.call))
    };
    saved.boxed()
}
