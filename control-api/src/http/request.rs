//! One request: checks its head, reads its body, and has the API carry it out.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use floorplane_model::{Code, Problem};
use futures_util::FutureExt;
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, Method, header};
use http_body_util::{BodyExt, Limited};
use hyper::body::{Body, Incoming};
use tokio::time::timeout;

use super::response::{self, Response};
use super::server::Server;
use super::slots::Slot;
use super::{sse, status_page};
use crate::api::{self, MAX_BATCH_BYTES, MAX_BODY_BYTES, Query, Request, Route};
use floorplane_model::IfMatch;
use floorplane_service::RequestGuard;

const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// A connection that is closed with input unread is reset, and the client may never see the reply. So up to this much of
/// a refused body is read and thrown away.
const MAX_DISCARDED_BYTES: usize = 64 << 20;

/// What the requests of one connection have in common.
pub(super) struct Client {
    pub(super) server: Arc<Server>,
    pub(super) slot: Arc<Slot>,
    /// The connection is over the limit, so only a health check is answered on it.
    pub(super) is_probe: bool,
    /// Whether the connection stays open after its first reply.
    pub(super) keep_alive: bool,
}

/// What is to be done with a request, judging by its head.
enum Action {
    Execute(Head),
    Respond(Response),
    Close,
}

/// A copy of what the API needs from a request's head. hyper's own types for it point into the connection's read buffer,
/// so keeping them would make hyper allocate a second buffer for the body.
struct Head {
    method: Method,
    route: Route,
    /// It is parsed only once the body has arrived, since a parsed query can be fifty times as large.
    query: String,
    if_match: Option<String>,
    content_type: String,
}

impl Client {
    /// The future holds `guard`, so a take-over waits for it. If it fails, the connection is closed without a reply.
    pub(super) fn handle(
        &self,
        request: http::Request<Incoming>,
        guard: Option<RequestGuard>,
    ) -> impl Future<Output = io::Result<Response>> {
        let (head, mut body) = request.into_parts();
        let action = self.check_head(&head);
        let for_log = tracing::enabled!(tracing::Level::DEBUG).then(|| (head.method, head.uri.path().to_owned()));
        async move {
            let outcome = match action {
                Ok(Action::Execute(head)) => self.execute(head, &mut body, &guard).await,
                Ok(Action::Respond(response)) => Ok(response),
                Ok(Action::Close) => return Err(io::Error::other("there are too many connections")),
                Err(problem) => Err(problem),
            };
            let response = outcome.unwrap_or_else(|problem| response::from_answer(problem.into(), None));
            if let Some((method, path)) = for_log
                && response.status().is_client_error()
            {
                tracing::debug!(%method, path, status = response.status().as_u16(), "refused");
            }
            if !body.is_end_stream() {
                let mut rest = Limited::new(body, MAX_DISCARDED_BYTES);
                tokio::spawn(timeout(BODY_TIMEOUT, async move { while let Some(Ok(_)) = rest.frame().await {} }));
            }
            Ok(response)
        }
    }

    fn check_head(&self, Parts { method, uri, headers, .. }: &Parts) -> Result<Action, Problem> {
        let route = Route::parse(uri.path());
        if !route.as_ref().is_ok_and(Route::is_probe) {
            if self.is_probe {
                return Ok(Action::Close);
            }
            if route.is_err()
                && let Some(response) = status_page::serve(method, uri.path())
            {
                return Ok(Action::Respond(response));
            }
            let credentials = self.server.credentials.read();
            credentials.authenticate(text(headers, header::AUTHORIZATION))?;
            refuse_other_origins(headers, credentials.has_token())?;
            self.slot.trust();
        }
        let route = route?;
        let query = uri.query().unwrap_or_default();
        if route == Route::Events && method == Method::GET {
            let stream = sse::stream(&self.server.control, Query::parse(query)?, text(headers, "last-event-id"));
            return stream.map(Action::Respond);
        }
        Ok(Action::Execute(Head {
            method: method.clone(),
            route,
            query: query.into(),
            if_match: text(headers, header::IF_MATCH).map(Into::into),
            content_type: text(headers, header::CONTENT_TYPE).unwrap_or_default().into(),
        }))
    }

    async fn execute(
        &self,
        head: Head,
        body: &mut Incoming,
        guard: &Option<RequestGuard>,
    ) -> Result<Response, Problem> {
        let Head { method, route, query, if_match, content_type } = head;
        let Server { control, batch_permits, list_permits, .. } = &*self.server;
        let mut permit = None;
        let body = if route == Route::Batch {
            permit = batch_permits.clone().acquire_owned().await.ok();
            read_body(body, MAX_BATCH_BYTES).await?
        } else if route.is_probe() {
            // These routes need no token. Waiting for a body would let anyone hold up a take-over.
            Vec::new()
        } else {
            read_body(body, MAX_BODY_BYTES).await?
        };
        if route.is_list() {
            permit = list_permits.clone().acquire_owned().await.ok();
        }

        let has_steps = matches!(route, Route::Batch | Route::Metrics | Route::Latency);
        let deferred_wake = (!has_steps && !route.is_probe()).then(|| control.service.defer_wake());
        let query = Query::parse(&query)?;
        let if_match = IfMatch(if_match.as_deref());
        let reply =
            api::execute(control, Request { method, route, query, if_match, content_type: &content_type, body: &body });
        drop(body);
        if has_steps {
            // A request of one step has taken effect by now. A request of several steps runs in a task of its own, so
            // that it is not cut short if its client goes away.
            let guards = (guard.clone(), self.slot.clone());
            let response = reply.map(move |answer| {
                drop(guards);
                response::from_answer(answer, permit)
            });
            return tokio::spawn(response).await.map_err(|error| Problem::new(Code::Internal, error.to_string()));
        }
        if let Some(deferred_wake) = deferred_wake {
            // Requests that are ready on other connections run now, so that one wake of the worker serves them all.
            tokio::task::yield_now().await;
            drop(deferred_wake);
        }
        Ok(response::from_answer(reply.await, permit))
    }
}

/// Without this, any web page could drive a node that has no token, through its operator's browser.
fn refuse_other_origins(headers: &HeaderMap, has_token: bool) -> Result<(), Problem> {
    let origin = text(headers, header::ORIGIN).map(|origin| origin.split_once("://").map_or(origin, |(_, host)| host));
    // Only browsers send these headers.
    if origin.is_none() && !headers.contains_key("sec-fetch-site") {
        return Ok(());
    }
    let host = text(headers, header::HOST);
    // A page can also have its own name resolve to loopback, which is known as DNS rebinding.
    let is_rebound = !has_token && !host.is_some_and(is_loopback_host);
    if is_rebound || (origin.is_some() && origin != host) {
        return Err(Problem::new(Code::Forbidden, "requests from web pages of another origin are refused"));
    }
    Ok(())
}

fn is_loopback_host(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    })
}

async fn read_body(body: &mut Incoming, limit: usize) -> Result<Vec<u8>, Problem> {
    let too_large = || Problem::new(Code::TooLarge, format!("the body is over this route's limit of {limit} bytes"));
    let announced = body.size_hint().lower();
    if announced > limit as u64 {
        return Err(too_large());
    }
    let read = async {
        // Each piece is copied, since one that is kept pins the whole buffer that it was read into, however short it is.
        let mut bytes = Vec::with_capacity(announced as usize);
        while !body.is_end_stream()
            && let Some(frame) = body.frame().await
        {
            let frame =
                frame.map_err(|error| Problem::new(Code::Malformed, format!("the body cannot be read: {error}")))?;
            let Some(piece) = frame.data_ref() else { continue };
            if bytes.len() + piece.len() > limit {
                return Err(too_large());
            }
            bytes.extend_from_slice(piece);
        }
        Ok(bytes)
    };
    let too_late = |_| Problem::new(Code::Timeout, format!("the body did not arrive within {BODY_TIMEOUT:?}"));
    timeout(BODY_TIMEOUT, read).await.map_err(too_late)?
}

/// A header's value. One that is not ASCII becomes a text that matches nothing, so that it does not count as absent.
fn text(headers: &HeaderMap, name: impl header::AsHeaderName) -> Option<&str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}
