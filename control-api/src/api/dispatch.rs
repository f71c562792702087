//! Turns a route and a method into a call of the service. The requests of a batch come here too.

use std::future::ready;
use std::sync::Arc;

use floorplane_engine::CallRelease;
use floorplane_model::sdp::multipart;
use floorplane_model::{Body, Code, FloorView, IfMatch, Key, Problem, Resource};
use floorplane_service::{Durability, Receipt, Service};
use floorplane_state::{self as state, Paging, State, Transaction, WriteRequest, Written};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::Method;
use serde::Serialize;
use serde_json::json;

use super::answer::Answer;
use super::target::{Query, Route};
use super::{openapi, poll};
use crate::control::Control;

/// This is forty times the largest leg.
pub(crate) const MAX_BODY_BYTES: usize = 64 << 10;

#[derive(Debug)]
pub(crate) struct Request<'a> {
    pub(crate) method: Method,
    pub(crate) route: Route,
    pub(crate) query: Query,
    pub(crate) if_match: IfMatch<'a>,
    /// Any type but those of SDP is taken for JSON, because `curl -d` and SIP scripts often leave a wrong one in.
    pub(crate) content_type: &'a str,
    pub(crate) body: &'a [u8],
}

pub(super) type Reply = BoxFuture<'static, Answer>;

/// An answer that may need the replies of workers.
type Outcome = Result<state::Query<Answer>, Problem>;

/// Carries out a request. The caller must wait for both the reply and the receipt before it answers the client.
pub(super) fn dispatch(control: &Arc<Control>, mut request: Request<'_>) -> Result<(Reply, Receipt), Problem> {
    let method = effective_method(&mut request)?;
    let Request { route, mut query, if_match, content_type, body, .. } = request;
    let service = &control.service;
    if !route.methods().split(", ").any(|taken| taken == method) {
        return Ok(unstored(now(not_allowed(&route, &method))));
    }
    if route == Route::PollEvents {
        return Ok(unstored(poll::events(service.clone(), query)?.boxed()));
    }
    let create_call = matches!(route, Route::Leg(..)) && query.flag("create")? == Some(true);

    let (answer, receipt) = if method == Method::DELETE {
        let ends_legs = matches!(route, Route::Call(_) | Route::Leg(..));
        let release = if ends_legs { query.release()? } else { CallRelease::Silent };
        query.finish()?;
        service.transact(|transaction| {
            transaction.delete(key_of(&route), if_match, release)?;
            Ok(state::Query::ready(Answer::no_content()))
        })?
    } else if method != Method::GET && (route.is_resource() || route == Route::Node) {
        let is_bare = matches!(route, Route::Leg(..) | Route::Session(_)) && multipart::is_sdp(content_type, body);
        let bare = is_bare.then(|| with_bare_sdp(query.fields()?, content_type, body)).transpose()?;
        query.finish()?;
        let method = if method == Method::PATCH { state::Method::Patch } else { state::Method::Put };
        let request = WriteRequest { method, body: bare.map_or_else(|| Body::parse(body), Ok)?, if_match };
        service.transact(|transaction| write(service, transaction, &route, request, create_call, is_bare))?
    } else {
        let paging = route.is_list().then(|| query.paging()).transpose()?;
        let counts = matches!(route, Route::Calls | Route::Call(_)) && query.flag("counts")? == Some(true);
        query.finish()?;
        if let Some(reply) = report(control, &route)? {
            return Ok(unstored(reply));
        }
        let answer = if method == Method::POST {
            service.check_active()?;
            let body = Body::parse(body)?;
            service.query(|state| act(state, &route, body))?
        } else {
            service.query(|state| read(service, state, &route, paging, counts))?
        };
        (answer, Receipt::Known(Durability::Saved))
    };
    Ok((answer.wait().boxed(), receipt))
}

pub(super) fn refused(problem: Problem) -> (Reply, Receipt) {
    unstored(now(problem.into()))
}

pub(super) fn now(answer: Answer) -> Reply {
    ready(answer).boxed()
}

/// A request that `is_bare` has SDP as its whole body, and is answered in the same way.
fn write(
    service: &Service,
    transaction: &mut Transaction<'_>,
    route: &Route,
    request: WriteRequest<'_>,
    create_call: bool,
    is_bare: bool,
) -> Outcome {
    Ok(match route {
        Route::Call(call) => resource(transaction.write_call(call, request)?),
        Route::Leg(call, leg) => {
            let written = transaction.write_leg((call, leg), request, create_call)?;
            if is_bare { bare_sdp(written, |leg| leg.texts.local_sdp) } else { resource(written) }
        }
        Route::Session(session) => {
            let written = transaction.write_session(session, request)?;
            if is_bare { bare_sdp(written, |session| session.texts.local_sdp) } else { resource(written) }
        }
        Route::Bearer(bearer) => resource(transaction.write_bearer(bearer, request)?),
        Route::Mapping(call, bearer) => resource(transaction.write_mapping((call, bearer), request)?),
        _ => {
            transaction.write_node(request)?;
            found(state::Query::ready(service.node_view(transaction)))
        }
    })
}

fn read(service: &Service, state: &State, route: &Route, paging: Option<Paging>, counts: bool) -> Outcome {
    use state::Query;

    Ok(match (route, paging) {
        (Route::Node, _) => found(Query::ready(service.node_view(state))),
        (Route::Calls, Some(paging)) => as_json(Query::ready(state.list_calls(&paging, counts)?)),
        (Route::Call(call), _) => found(Query::ready(state.read_call(call, counts)?)),
        (Route::AllLegs, Some(paging)) => as_json(state.list_all_legs(&paging)?),
        (Route::Legs(call), Some(paging)) => as_json(state.list_legs(call, &paging)?),
        (Route::Leg(call, leg), _) => found(state.read_leg((call, leg))?),
        (Route::Sessions, Some(paging)) => as_json(state.list_sessions(&paging)?),
        (Route::Session(session), _) => found(state.read_session(session)?),
        (Route::Bearers, Some(paging)) => as_json(Query::ready(state.list_bearers(&paging)?)),
        (Route::Bearer(bearer), _) => found(Query::ready(state.read_bearer(bearer)?)),
        (Route::Mappings(call), Some(paging)) => as_json(state.list_mappings(call, &paging)?),
        (Route::Mapping(call, bearer), _) => found(state.read_mapping((call, bearer))?),
        (Route::Floor(call), _) => as_json(state.floor(call, None)?.map(FloorView::from)),
        _ => Query::ready(not_allowed(route, &Method::GET)),
    })
}

/// A POST that a worker carries out, and that leaves nothing to be stored.
fn act(state: &State, route: &Route, body: Body) -> Outcome {
    Ok(match route {
        Route::Page(bearer) => state.page(bearer, body.apply(None)?)?.map(|()| Answer::no_content()),
        Route::Floor(call) => as_json(state.floor(call, Some(body.apply(None)?))?.map(FloorView::from)),
        _ => state::Query::ready(not_allowed(route, &Method::POST)),
    })
}

/// Answers the routes that report on the node, and returns `None` for any other.
fn report(control: &Arc<Control>, route: &Route) -> Result<Option<Reply>, Problem> {
    let service = &control.service;
    Ok(Some(match route {
        // This needs no token, so it tells only what keepalived must know of a pair.
        Route::Health => now(Answer::json(&match service.pair_status() {
            Some(pair) => {
                json!({"status": "alive", "role": service.role(), "loaded": pair.is_loaded, "store": service.store_status()})
            }
            None => json!({"status": "alive"}),
        })),
        Route::Ready => {
            service.check_active().and(service.read(State::check_not_draining)).and(service.check_writable())?;
            now(Answer::json(&json!({"status": "ready"})))
        }
        Route::OpenApi => now(Answer::json(&openapi::description())),
        Route::Metrics => {
            let control = control.clone();
            let page =
                async move { control.service.measure(|measured| crate::metrics::render(&control, measured)).await };
            page.map(|page| Answer::text("text/plain; version=0.0.4; charset=utf-8", page)).boxed()
        }
        Route::Latency => {
            let service = service.clone();
            async move { service.measure(|measured| Answer::json(&measured.last_minute())).await }.boxed()
        }
        _ => return Ok(None),
    }))
}

fn key_of(route: &Route) -> Key {
    match route {
        Route::Call(call) => Key::call(call),
        Route::Leg(call, leg) => Key::leg(call, leg),
        Route::Mapping(call, bearer) => Key::mapping(call, bearer),
        Route::Session(session) => Key::Session(session.as_str().into()),
        Route::Bearer(bearer) => Key::Bearer(bearer.as_str().into()),
        _ => unreachable!("only a resource takes DELETE"),
    }
}

/// SIP scripts often have only GET and POST, so a POST may name another method in its query.
fn effective_method(request: &mut Request<'_>) -> Result<Method, Problem> {
    let named = if request.method == Method::POST { request.query.take("method") } else { None };
    match named.map(|method| method.to_ascii_uppercase()).as_deref() {
        None if request.method == Method::HEAD => Ok(Method::GET),
        None => Ok(request.method.clone()),
        Some("PUT") => Ok(Method::PUT),
        Some("PATCH") => Ok(Method::PATCH),
        Some("DELETE") => Ok(Method::DELETE),
        Some(_) => Err(Problem::invalid("method", "must be PUT, PATCH or DELETE")),
    }
}

/// The body may be empty, as it is for a client who is to be invited.
fn with_bare_sdp(mut fields: Body, content_type: &str, body: &[u8]) -> Result<Body, Problem> {
    if !body.trim_ascii().is_empty() {
        fields.set("sdp", multipart::extract(content_type, &String::from_utf8_lossy(body))?.into());
    } else if !fields.has("invite") {
        return Err(Problem::invalid("sdp", "is empty: send an offer, or ask for one with `invite=true`"));
    }
    Ok(fields)
}

fn not_allowed(route: &Route, method: &Method) -> Answer {
    let problem = Problem::new(Code::MethodNotAllowed, format!("this route takes {}, not {method}", route.methods()));
    Answer { allow: Some(route.methods()), ..problem.into() }
}

fn unstored(reply: Reply) -> (Reply, Receipt) {
    (reply, Receipt::Known(Durability::Saved))
}

fn as_json<T: Serialize + 'static>(query: state::Query<T>) -> state::Query<Answer> {
    query.map(|value| Answer::json(&value))
}

fn found<T: Resource + 'static>(view: state::Query<T>) -> state::Query<Answer> {
    resource(Written { is_new: false, view })
}

fn resource<T: Resource + 'static>(Written { is_new, view }: Written<T>) -> state::Query<Answer> {
    view.map(move |view| Answer::resource(&view, view.revision(), is_new))
}

fn bare_sdp<T: Resource + 'static>(
    Written { is_new, view }: Written<T>,
    sdp: fn(T) -> Option<String>,
) -> state::Query<Answer> {
    view.map(move |view| {
        let revision = view.revision();
        Answer::sdp(sdp(view).unwrap_or_default(), revision, is_new)
    })
}
