//! The API over HTTP/1.1: connections, authentication, bodies and headers.

mod connection;
mod credentials;
mod listener;
mod places;
mod sse;
mod stall;
mod status_page;

use std::net::IpAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::State;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
pub(crate) use credentials::Credentials;
use futures_util::FutureExt;
use http_body_util::{BodyExt, LengthLimitError, Limited};
pub(crate) use listener::serve;
use parking_lot::RwLock;
use places::{Place, Places};
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::api::{self, Answer, LONGEST_BATCH_BYTES, LONGEST_BODY_BYTES, Query, Request, Route};
use crate::control::{Control, Cork};
use crate::gate::Pass;
use crate::registry::IfMatch;
use floorplane_model::{Code, Problem};

const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// A connection that is closed with input unread is reset, and the client may never see why. So up to
/// this much of a refused body is read and thrown away.
const MOST_DISCARDED_BYTES: usize = 64 << 20;
/// So many batches are read, run or being sent at once, and as many pages of lists. Each can take tens of megabytes.
const TURNS: usize = 8;

#[derive(Debug)]
pub(crate) struct Server {
    pub(crate) control: Arc<Control>,
    pub(crate) credentials: RwLock<Credentials>,
    /// Takes each connection that another process is to go on with.
    idle_connections: UnboundedSender<OwnedFd>,
    places: Places,
    batch_turns: Arc<Semaphore>,
    list_turns: Arc<Semaphore>,
}

/// A reply's body, whose turn ends when the last of it has been sent or given up.
struct Outgoing {
    body: String,
    _turn: Option<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Outgoing {
    fn as_ref(&self) -> &[u8] {
        self.body.as_bytes()
    }
}

impl Server {
    pub(crate) fn new(
        control: Arc<Control>,
        credentials: Credentials,
        idle_connections: UnboundedSender<OwnedFd>,
    ) -> Self {
        let [batch_turns, list_turns] = [TURNS; 2].map(Semaphore::new).map(Arc::new);
        Self {
            control,
            credentials: credentials.into(),
            idle_connections,
            places: Places::new(),
            batch_turns,
            list_turns,
        }
    }
}

async fn handle(State(server): State<Arc<Server>>, request: axum::extract::Request) -> Response {
    let (head, mut body) = request.into_parts();
    let response =
        respond(&server, &head, &mut body).await.unwrap_or_else(|problem| Answer::from(problem).into_response());
    if response.status().is_client_error() {
        tracing::debug!(method = %head.method, path = head.uri.path(), status = response.status().as_u16(), "refused");
    }
    if !body.is_end_stream() {
        let mut rest = Limited::new(body, MOST_DISCARDED_BYTES);
        tokio::spawn(tokio::time::timeout(BODY_TIMEOUT, async move { while let Some(Ok(_)) = rest.frame().await {} }));
    }
    response
}

async fn respond(
    server: &Arc<Server>,
    head: &axum::http::request::Parts,
    body: &mut Body,
) -> Result<Response, Problem> {
    if let Some(response) = status_page::serve(&head.method, head.uri.path()) {
        return Ok(response);
    }
    let route = Route::parse(head.uri.path());
    let place = head.extensions.get::<Arc<Place>>();
    let is_public = matches!(route, Ok(Route::Health | Route::Ready));
    if !is_public {
        server.credentials.read().authenticate(text(&head.headers, &header::AUTHORIZATION))?;
        refuse_other_origins(&head.headers, server.credentials.read().has_token())?;
        place.into_iter().for_each(|place| place.trust());
    }
    let (route, query) = (route?, Query::parse(head.uri.query().unwrap_or_default())?);
    if route == Route::Events && head.method == Method::GET {
        return sse::stream(&server.control, query, text(&head.headers, &HeaderName::from_static("last-event-id")));
    }
    let (mut turn, limit) = match route {
        Route::Batch => (server.batch_turns.clone().acquire_owned().await.ok(), LONGEST_BATCH_BYTES),
        _ => (None, LONGEST_BODY_BYTES),
    };
    // A request that is under way holds up a take-over, so no body is waited for from a client without the token.
    let body = if is_public { Vec::new() } else { read_body(&head.headers, body, limit).await? };
    if route.is_list() {
        turn = server.list_turns.clone().acquire_owned().await.ok();
    }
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
        let held = (head.extensions.get::<Pass>().cloned(), place.cloned());
        let response = reply.map(move |answer| {
            drop(held);
            answer.into_response_in(turn)
        });
        return tokio::spawn(response).await.map_err(|error| Problem::new(Code::Internal, error.to_string()));
    }
    // The requests that have come on other connections meanwhile share one waking of the worker.
    tokio::task::yield_now().await;
    drop(cork);
    Ok(reply.await.into_response_in(turn))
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

async fn read_body(headers: &HeaderMap, body: &mut Body, limit: usize) -> Result<Vec<u8>, Problem> {
    let too_large = || Problem::new(Code::TooLarge, format!("the body is over this route's limit of {limit} bytes"));
    let announced = text(headers, &header::CONTENT_LENGTH).and_then(|length| length.parse::<u64>().ok()).unwrap_or(0);
    if announced > limit as u64 {
        return Err(too_large());
    }
    // Each piece is copied, since one that is kept pins the whole buffer that it was read into, however short it is.
    let (mut body, mut bytes) = (Limited::new(body, limit), Vec::with_capacity(announced as usize));
    let read = async {
        while let Some(frame) = body.frame().await {
            frame?.data_ref().into_iter().for_each(|piece| bytes.extend_from_slice(piece));
        }
        Ok::<_, axum::BoxError>(bytes)
    };
    match tokio::time::timeout(BODY_TIMEOUT, read).await {
        Ok(Ok(bytes)) => Ok(bytes),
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
        self.into_response_in(None)
    }
}

impl Answer {
    fn into_response_in(self, turn: Option<OwnedSemaphorePermit>) -> Response {
        let mut response = Response::new(Body::from(Bytes::from_owner(Outgoing { body: self.body, _turn: turn })));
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
