//! What each route does.
//!
//! [`execute`] makes its change at once, and returns only the wait for the worker and the store. So a batch can make
//! many changes in order, and then wait for them together.

mod answer;
mod batch;
mod target;

use std::future::ready;
use std::sync::Arc;

pub(crate) use answer::Answer;
pub(crate) use batch::{BatchBody, BatchReply};
use floorplane_engine::CallRelease;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::Method;
use serde::Serialize;
use serde_json::json;
pub(crate) use target::{Query, Route};

use crate::control::Control;
use crate::registry::{Fate, IfMatch, Paging, Receipt, Write};
use crate::workers::Pending;
use floorplane_model::sdp::multipart;
use floorplane_model::{Body, FloorView, Page, Resource};
use floorplane_model::{Code, Problem};

/// Forty times the largest leg.
pub(crate) const LONGEST_BODY_BYTES: usize = 64 << 10;
pub(crate) const LONGEST_BATCH_BYTES: usize = 16 << 20;

#[derive(Debug)]
pub(crate) struct Request<'a> {
    pub(crate) method: Method,
    pub(crate) route: Route,
    pub(crate) query: Query,
    pub(crate) if_match: IfMatch<'a>,
    /// Any but those of SDP is taken for JSON, since `curl -d` and SIP scripts often leave a wrong one in.
    pub(crate) content_type: &'a str,
    pub(crate) body: &'a [u8],
}

type Reply = BoxFuture<'static, Answer>;

pub(crate) fn execute(control: &Arc<Control>, request: Request<'_>) -> Reply {
    match dispatch(control, request).unwrap_or_else(refused) {
        (reply, Receipt::Known(Fate::Saved)) => reply,
        (reply, receipt) => async move { reply.await.after(receipt.fate().await) }.boxed(),
    }
}

fn refused(problem: Problem) -> (Reply, Receipt) {
    (now(problem.into()), Receipt::Known(Fate::Saved))
}

/// The reply is to be sent once the receipt is known too.
fn dispatch(control: &Arc<Control>, mut request: Request<'_>) -> Result<(Reply, Receipt), Problem> {
    let method = effective_method(&mut request)?;
    let Request { route, mut query, if_match, content_type, body, .. } = request;
    if !route.methods().split(", ").any(|taken| taken == method) {
        return Ok((now(not_allowed(&route, &method)), Receipt::Known(Fate::Saved)));
    }
    let writes = matches!(method, Method::PUT | Method::POST | Method::PATCH);
    let paging = route.is_list().then(|| query.paging()).transpose()?;
    let reads_calls = method == Method::GET && matches!(route, Route::Calls | Route::Call(_));
    let counts = reads_calls && query.flag("counts")? == Some(true);
    let create_call = matches!(route, Route::Leg(..)) && query.flag("create")? == Some(true);
    let ends_legs = method == Method::DELETE && matches!(route, Route::Call(_) | Route::Leg(..));
    let farewell = if ends_legs { query.farewell()? } else { CallRelease::Silent };
    let takes_sdp = writes && matches!(route, Route::Leg(..) | Route::Session(_));
    let bare = takes_sdp && multipart::is_sdp(content_type, body);
    let bare = bare.then(|| with_bare_sdp(query.fields()?, content_type, body)).transpose()?;
    query.finish()?;

    let is_change = match route {
        Route::Node => method == Method::PATCH,
        _ => route.is_resource() && (writes || method == Method::DELETE),
    };
    if !is_change {
        if method == Method::POST && matches!(route, Route::Floor(_) | Route::Page(_)) {
            control.registry().check_active()?;
        }
        return Ok((read_or_act(control, &route, method, paging, counts, body)?, Receipt::Known(Fate::Saved)));
    }
    let write = if method == Method::PATCH { Write::Patch } else { Write::Put };
    let (is_bare, body) = (bare.is_some(), writes.then(|| bare.map_or_else(|| Body::parse(body), Ok)).transpose()?);
    // Held until there is a receipt, which is then for the round that has the change.
    let mut registry = control.registry();
    registry.check_store()?;
    let reply = match (&route, body) {
        (Route::Call(call), Some(body)) => {
            let (created, view, applied) = registry.write_call(call, write, body, if_match)?;
            resource((created, applied.done().map(|()| view)))
        }
        (Route::Leg(call, leg), Some(body)) => {
            let written = registry.write_leg((call, leg), write, body, if_match, create_call)?;
            if is_bare { bare_sdp(written, |leg| leg.texts.local_sdp) } else { resource(written) }
        }
        (Route::Session(session), Some(body)) => {
            let written = registry.write_session(session, write, body, if_match)?;
            if is_bare { bare_sdp(written, |session| session.texts.local_sdp) } else { resource(written) }
        }
        (Route::Bearer(bearer), Some(body)) => resource(registry.write_bearer(bearer, write, body, if_match)?),
        (Route::Mapping(call, bearer), Some(body)) => {
            resource(registry.write_mapping((call, bearer), write, body, if_match)?)
        }
        (Route::Node, Some(body)) => {
            let (current, revision) = registry.node();
            if_match.check(Some(revision))?;
            let spec = body.apply(Some(current))?;
            registry.set_node(spec);
            found(control.node(&registry))
        }
        (Route::Call(call), None) => deleted(registry.delete_call(call, if_match, farewell)?),
        (Route::Leg(call, leg), None) => deleted(registry.delete_leg(call, leg, if_match, farewell)?),
        (Route::Session(session), None) => deleted(registry.delete_session(session, if_match)?),
        (Route::Bearer(bearer), None) => deleted(registry.delete_bearer(bearer, if_match)?),
        (Route::Mapping(call, bearer), None) => deleted(registry.delete_mapping(call, bearer, if_match)?),
        _ => unreachable!("only a resource is changed"),
    };
    Ok((reply, registry.receipt()))
}

/// Whatever leaves nothing to be stored, and a batch, whose requests each come here on their own.
fn read_or_act(
    control: &Arc<Control>,
    route: &Route,
    method: Method,
    paging: Option<Paging>,
    counts: bool,
    body: &[u8],
) -> Result<Reply, Problem> {
    Ok(match (route, method, paging) {
        (Route::Health, Method::GET, _) => now(Answer::json(&control.health())),
        (Route::Ready, Method::GET, _) => {
            let registry = control.registry();
            registry.check_active().and(registry.check_not_draining()).and(registry.check_store())?;
            now(Answer::json(&json!({"status": "ready"})))
        }
        (Route::OpenApi, Method::GET, _) => now(Answer::json(&crate::openapi::description())),
        (Route::Metrics, Method::GET, _) => {
            let control = control.clone();
            let page = async move { control.measure(|measured| crate::metrics::render(&control, measured)).await };
            page.map(|page| Answer::text("text/plain; version=0.0.4; charset=utf-8", page)).boxed()
        }
        (Route::Latency, Method::GET, _) => {
            let control = control.clone();
            async move { control.measure(|measured| Answer::json(&measured.last_minute())).await }.boxed()
        }
        (Route::Node, Method::GET, _) => found(control.node(&control.registry())),

        (Route::Calls, Method::GET, Some(paging)) => now(Answer::json(&control.registry().list_calls(&paging, counts))),
        (Route::Call(call), Method::GET, _) => found(control.registry().read_call(call, counts)?),
        (Route::Legs(call), Method::GET, Some(paging)) => list(control.registry().list_legs(call, &paging)?),
        (Route::Leg(call, leg), Method::GET, _) => resource((false, control.registry().read_leg(call, leg)?)),
        (Route::Sessions, Method::GET, Some(paging)) => list(control.registry().list_sessions(&paging)?),
        (Route::Session(session), Method::GET, _) => resource((false, control.registry().read_session(session)?)),
        (Route::Bearers, Method::GET, Some(paging)) => now(Answer::json(&control.registry().list_bearers(&paging))),
        (Route::Bearer(bearer), Method::GET, _) => found(control.registry().read_bearer(bearer)?),
        (Route::Mappings(call), Method::GET, Some(paging)) => list(control.registry().list_mappings(call, &paging)?),
        (Route::Mapping(call, bearer), Method::GET, _) => {
            resource((false, control.registry().read_mapping(call, bearer)?))
        }

        (Route::Page(bearer), Method::POST, _) => {
            let request = Body::parse(body)?.apply(None)?;
            control.registry().page(bearer, request)?.done().map(|()| Answer::no_content()).boxed()
        }
        (Route::Floor(call), method @ (Method::GET | Method::POST), _) => {
            let action = (method == Method::POST).then(|| Body::parse(body)?.apply(None)).transpose()?;
            control.registry().floor(call, action)?.floor().map(|state| Answer::json(&FloorView::from(state))).boxed()
        }
        (Route::Batch, Method::POST, _) => batch::execute(control.clone(), body)?,
        (route, method, _) => now(not_allowed(route, &method)),
    })
}

/// SIP scripts often have only GET and POST.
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

fn now(answer: Answer) -> Reply {
    ready(answer).boxed()
}

fn found(view: impl Resource + Send + 'static) -> Reply {
    resource((false, ready(view)))
}

fn resource<T: Resource>((created, view): (bool, impl Future<Output = T> + Send + 'static)) -> Reply {
    view.map(move |view| Answer::resource(&view, view.revision(), created)).boxed()
}

fn bare_sdp<T: Resource + 'static>(
    (created, view): (bool, BoxFuture<'static, T>),
    sdp: fn(T) -> Option<String>,
) -> Reply {
    view.map(move |view| {
        let revision = view.revision();
        Answer::sdp(sdp(view).unwrap_or_default(), revision, created)
    })
    .boxed()
}

fn list<T: Serialize + Send + 'static>(Page { items, next }: Page<impl Future<Output = T> + Send + 'static>) -> Reply {
    futures_util::future::join_all(items).map(|items| Answer::json(&Page { items, next })).boxed()
}

fn deleted(applied: Option<Pending>) -> Reply {
    match applied {
        Some(applied) => applied.done().map(|()| Answer::no_content()).boxed(),
        None => now(Answer::no_content()),
    }
}
