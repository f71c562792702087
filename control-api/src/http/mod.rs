//! The API over HTTP/1.1: connections, authentication, bodies and headers.

mod connection;
mod credentials;
mod listener;
mod sse;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
pub(crate) use credentials::{Credentials, CredentialsError};
use futures_util::FutureExt;
use http_body_util::{BodyExt, LengthLimitError, Limited};
pub(crate) use listener::serve;
use parking_lot::RwLock;
use tokio::sync::Semaphore;

use crate::api::{self, Answer, LONGEST_BATCH_BYTES, LONGEST_BODY_BYTES, Query, Request, Route};
use crate::control::{Control, Cork};
use crate::gate::Pass;
use crate::problem::{Code, Problem};
use crate::registry::IfMatch;

const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// A connection that is closed with input unread is reset, and the client may never see why. So up to
/// this much of a refused body is read and thrown away.
const MOST_DISCARDED_BYTES: usize = 64 << 20;

#[derive(Debug)]
pub(crate) struct Server {
    pub(crate) control: Arc<Control>,
    pub(crate) credentials: RwLock<Credentials>,
    /// One for each connection.
    places: Arc<Semaphore>,
}

impl Server {
    pub(crate) fn new(control: Arc<Control>, credentials: Credentials) -> Self {
        let places = Arc::new(Semaphore::new(listener::MOST_CONNECTIONS as usize));
        Self { control, credentials: credentials.into(), places }
    }
}

async fn handle(State(server): State<Arc<Server>>, request: axum::extract::Request) -> Response {
    let (head, mut body) = request.into_parts();
    let response =
        respond(&server, &head, &mut body).await.unwrap_or_else(|problem| Answer::from(problem).into_response());
    let mut rest = Limited::new(body, MOST_DISCARDED_BYTES);
    if response.status().is_client_error() {
        tracing::debug!(method = %head.method, path = head.uri.path(), status = response.status().as_u16(), "refused");
        tokio::spawn(tokio::time::timeout(BODY_TIMEOUT, async move { while let Some(Ok(_)) = rest.frame().await {} }));
    }
    response
}

async fn respond(
    server: &Arc<Server>,
    head: &axum::http::request::Parts,
    body: &mut Body,
) -> Result<Response, Problem> {
    let route = Route::parse(head.uri.path());
    if !matches!(route, Ok(Route::Health | Route::Ready)) {
        server.credentials.read().authenticate(text(&head.headers, &header::AUTHORIZATION))?;
        refuse_other_origins(&head.headers, server.credentials.read().has_token())?;
    }
    let (route, query) = (route?, Query::parse(head.uri.query().unwrap_or_default())?);
    if route == Route::Events && head.method == Method::GET {
        return sse::stream(&server.control, query, text(&head.headers, &HeaderName::from_static("last-event-id")));
    }
    let limit = if route == Route::Batch { LONGEST_BATCH_BYTES } else { LONGEST_BODY_BYTES };
    let body = read_body(&head.headers, body, limit).await?;
    let if_match = IfMatch(text(&head.headers, &header::IF_MATCH));
    let has_steps = matches!(route, Route::Batch | Route::Metrics | Route::Latency);
    let content_type = text(&head.headers, &header::CONTENT_TYPE).unwrap_or_default();
    let cork = Cork::new(&server.control);
    let reply = api::execute(
        &server.control,
        Request { method: head.method.clone(), route, query, if_match, content_type, body: &body },
    );
    drop(body);
    // A task of its own, so that it is not cut short when its client goes away. Any other has been carried out.
    if has_steps {
        drop(cork);
        let pass = head.extensions.get::<Pass>().cloned();
        let answer = tokio::spawn(reply.inspect(move |_| drop(pass)))
            .await
            .map_err(|error| Problem::new(Code::Internal, error.to_string()))?;
        return Ok(answer.into_response());
    }
    // The requests that have come on other connections meanwhile share one waking of the worker.
    tokio::task::yield_now().await;
    drop(cork);
    Ok(reply.await.into_response())
}

/// Without this, any web page could drive a node that has no token, through its operator's browser.
fn refuse_other_origins(headers: &HeaderMap, has_token: bool) -> Result<(), Problem> {
    let origin = text(headers, &header::ORIGIN).map(|origin| origin.split_once("://").map_or(origin, |(_, host)| host));
    let host = text(headers, &header::HOST);
    // A page can also have its own name resolve to loopback. Only browsers send these headers.
    let from_browser = origin.is_some() || headers.contains_key("sec-fetch-site");
    let rebound = from_browser && !has_token && !host.is_some_and(is_loopback_host);
    if rebound || (origin.is_some() && origin != host) {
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

async fn read_body(headers: &HeaderMap, body: &mut Body, limit: usize) -> Result<Bytes, Problem> {
    let too_large = || Problem::new(Code::TooLarge, format!("the body is over this route's limit of {limit} bytes"));
    if text(headers, &header::CONTENT_LENGTH).and_then(|length| length.parse::<u64>().ok()) > Some(limit as u64) {
        return Err(too_large());
    }
    match tokio::time::timeout(BODY_TIMEOUT, Limited::new(body, limit).collect()).await {
        Ok(Ok(collected)) => Ok(collected.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(error)) => Err(Problem::new(Code::Malformed, format!("the body cannot be read: {error}"))),
        Err(_) => Err(Problem::new(Code::Timeout, format!("the body did not arrive within {BODY_TIMEOUT:?}"))),
    }
}

/// A value that is not ASCII matches nothing, rather than counting as absent.
fn text<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

impl IntoResponse for Answer {
    fn into_response(self) -> Response {
        let mut response = Response::new(Body::from(self.body));
        *response.status_mut() = self.status;
        let etag = self.revision.and_then(|revision| HeaderValue::try_from(format!("\"{revision}\"")).ok());
        let headers = [
            (
                header::CONTENT_TYPE,
                Some(self.content_type).filter(|name| !name.is_empty()).map(HeaderValue::from_static),
            ),
            (header::ETAG, etag),
            (HeaderName::from_static("floorplane-durable"), self.unsaved.then(|| HeaderValue::from_static("false"))),
            (header::ALLOW, self.allow.map(HeaderValue::from_static)),
            (
                header::WWW_AUTHENTICATE,
                (self.status == StatusCode::UNAUTHORIZED).then(|| HeaderValue::from_static("Bearer")),
            ),
        ];
        response.headers_mut().extend(headers.into_iter().filter_map(|(name, value)| Some((name, value?))));
        response
    }
}
