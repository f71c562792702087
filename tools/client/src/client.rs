//! Requests, singly and in batches.

use std::fmt;
use std::net::{IpAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use ureq::http::{self, HeaderValue, Uri, header};
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{Connector, TcpConnector};

use crate::tls::Tls;
use crate::{EventStream, Metrics, read_text};

const TIMEOUT: Duration = Duration::from_secs(15);
/// How long an event stream may be silent. A node sends a keep-alive comment on a quiet stream every 15 s.
const STREAM_TIMEOUT: Duration = Duration::from_secs(40);
/// The requests in one batch. This keeps both the batch and its reply well within the node's limits.
const BATCH_REQUESTS: usize = 2_000;
const MAX_REPLY_BYTES: u64 = 64 << 20;

/// The options with which a command authenticates to a node, and verifies the node's certificate.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Credentials {
    /// The file with the target's bearer token
    #[arg(long, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// The CA certificates for an https target, or its own certificate, in PEM [default: the system's]
    #[arg(long, value_name = "FILE")]
    pub ca: Option<PathBuf>,
}

/// One API request. It serialises as an item of a batch.
#[derive(Clone, Debug, Serialize)]
pub struct Request {
    pub method: &'static str,
    /// The path is percent-encoded, and may have a query.
    pub path: String,
    #[serde(skip_serializing_if = "Value::is_null")]
    pub body: Value,
}

/// A reply whose status is not a success.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{request} was answered with {status}: {detail}")]
pub struct Refusal {
    pub status: u16,
    request: String,
    detail: String,
}

/// The target could not be reached, or the connection failed before the whole reply came.
#[derive(Clone, Debug, thiserror::Error)]
#[error("no answer from {url}: {cause}")]
pub struct NoAnswer {
    url: String,
    cause: String,
}

/// A client of one node. Clones share their connections.
///
/// It uses no proxy and follows no redirect, so the token goes only to the target.
#[derive(Clone)]
pub struct Client {
    agent: ureq::Agent,
    url: String,
    host: String,
    authorization: Option<HeaderValue>,
}

/// Percent-encodes an id for a path or a query.
pub fn encode(id: &str) -> impl fmt::Display {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    utf8_percent_encode(id, RESERVED)
}

impl Request {
    pub fn get(path: impl Into<String>) -> Self {
        Self { method: "GET", path: path.into(), body: Value::Null }
    }

    pub fn put(path: impl Into<String>, body: Value) -> Self {
        Self { method: "PUT", path: path.into(), body }
    }

    pub fn post(path: impl Into<String>, body: Value) -> Self {
        Self { method: "POST", path: path.into(), body }
    }

    pub fn patch(path: impl Into<String>, body: Value) -> Self {
        Self { method: "PATCH", path: path.into(), body }
    }

    pub fn delete(path: impl Into<String>) -> Self {
        Self { method: "DELETE", path: path.into(), body: Value::Null }
    }
}

impl Refusal {
    fn new(method: &str, path: &str, status: u16, problem: &Value) -> Self {
        let detail = problem["detail"].as_str().unwrap_or("that is not how a floorplane node answers");
        let hint = if status == 401 { " (give it by --token-file)" } else { "" };
        let detail = detail.replace(char::is_control, " ") + hint;
        Self { status, request: format!("{method} {path}"), detail }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("url", &self.url).finish_non_exhaustive()
    }
}

impl Client {
    /// Checks the URL and reads the files. Nothing is sent yet.
    pub fn new(url: &str, credentials: &Credentials) -> anyhow::Result<Self> {
        let url = url.trim().trim_end_matches('/');
        let uri = url.parse::<Uri>().ok().filter(|uri| uri.query().is_none() && !url.contains(['@', '#']));
        let (secure, host) = match uri.as_ref().and_then(|uri| uri.scheme_str().zip(uri.host())) {
            Some((scheme @ ("http" | "https"), host)) => (scheme == "https", host.trim_matches(['[', ']'])),
            _ => bail!("--target must be the URL of a node's API, such as http://127.0.0.1:8380"),
        };
        // The `http` crate treats an invalid port as a missing one, which would send the token to port 80 or 443.
        let has_port = |uri: &Uri| uri.authority().is_some_and(|authority| authority.as_str() != authority.host());
        ensure!(
            uri.as_ref().is_some_and(|uri| uri.port_u16().is_some() || !has_port(uri)),
            "--target must have a port from 1 to 65535, or none"
        );
        ensure!(secure || credentials.ca.is_none(), "--ca is for a --target that begins with https://");
        let token = |path: &Path| read_token(path).with_context(|| format!("--token-file {}", path.display()));
        let authorization = credentials.token_file.as_deref().map(token).transpose()?;

        let config = ureq::Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
        let config = config.timeout_global(Some(TIMEOUT)).build();
        let tcp = ().chain(TcpConnector::default());
        let resolver = DefaultResolver::default();
        let agent = if secure {
            ureq::Agent::with_parts(config, tcp.chain(Tls::new(host, credentials.ca.as_deref())?), resolver)
        } else {
            ureq::Agent::with_parts(config, tcp, resolver)
        };
        Ok(Self { agent, url: url.into(), host: host.into(), authorization })
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// The addresses of the URL's host.
    pub fn ips(&self) -> impl Iterator<Item = IpAddr> {
        (self.host.as_str(), 0).to_socket_addrs().unwrap_or_default().map(|address| address.ip())
    }

    /// Sends a request, and returns the reply's JSON, or null if it has no body. A failed request is a [`Refusal`].
    pub fn send(&self, Request { method, path, body }: &Request) -> anyhow::Result<Value> {
        let body = if body.is_null() { Vec::new() } else { serde_json::to_vec(body)? };
        let reply = self.exchange(method, path, &body)?;
        if reply.is_empty() { Ok(Value::Null) } else { self.parse(&reply) }
    }

    /// Sends any number of requests in batches, in order, and returns the outcome of each.
    pub fn batch(&self, requests: &[Request]) -> anyhow::Result<Vec<Result<Value, Refusal>>> {
        #[derive(Serialize)]
        struct Batch<'a> {
            requests: &'a [Request],
        }
        #[derive(Deserialize)]
        struct Reply {
            responses: Vec<Response>,
        }
        #[derive(Deserialize)]
        struct Response {
            status: u16,
            #[serde(default)]
            body: Value,
        }

        let mut outcomes = Vec::with_capacity(requests.len());
        for requests in requests.chunks(BATCH_REQUESTS) {
            let reply = self.exchange("POST", "/v1/batch", &serde_json::to_vec(&Batch { requests })?)?;
            let Reply { responses } = self.parse(&reply)?;
            ensure!(responses.len() == requests.len(), "{} did not answer each request of a batch", self.url);
            outcomes.extend(requests.iter().zip(responses).map(|(request, Response { status, body })| match status {
                200..300 => Ok(body),
                _ => Err(Refusal::new(request.method, &request.path, status, &body)),
            }));
        }
        Ok(outcomes)
    }

    pub fn metrics(&self) -> anyhow::Result<Metrics> {
        Ok(Metrics(String::from_utf8(self.exchange("GET", "/metrics", &[])?)?))
    }

    /// Streams the events of one call, or of all calls. The stream begins after the event `last_id`, or else now.
    pub fn events(&self, call: Option<&str>, last_id: Option<u64>) -> anyhow::Result<EventStream> {
        let path = call.map_or_else(|| "/v1/events".into(), |call| format!("/v1/events?call={}", encode(call)));
        let mut head = self.head("GET", &path);
        if let Some(id) = last_id {
            head = head.header("last-event-id", id);
        }
        let endless = self.agent.configure_request(head.body(())?).timeout_global(None);
        let endless = endless.timeout_connect(Some(TIMEOUT)).timeout_per_read(Some(STREAM_TIMEOUT));
        let body = self.accept("GET", &path, self.agent.run(endless.build()))?;
        ensure!(
            body.mime_type() == Some("text/event-stream"),
            "{} does not answer as a floorplane node does",
            self.url
        );
        Ok(EventStream::new(body, last_id))
    }

    fn exchange(&self, method: &str, path: &str, body: &[u8]) -> anyhow::Result<Vec<u8>> {
        let head = self.head(method, path);
        let outcome = match body {
            [] => self.agent.run(head.body(())?),
            _ => self.agent.run(head.header(header::CONTENT_TYPE, "application/json").body(body)?),
        };
        Ok(self.read(self.accept(method, path, outcome)?)?)
    }

    fn head(&self, method: &str, path: &str) -> http::request::Builder {
        let head = http::Request::builder().method(method).uri(format!("{}{path}", self.url));
        match &self.authorization {
            Some(token) => head.header(header::AUTHORIZATION, token),
            None => head,
        }
    }

    /// Returns the unread body of a successful reply, and turns any other outcome into an error.
    fn accept(
        &self,
        method: &str,
        path: &str,
        outcome: Result<http::Response<ureq::Body>, ureq::Error>,
    ) -> anyhow::Result<ureq::Body> {
        let (head, body) = outcome.map_err(|error| self.no_answer(error))?.into_parts();
        if !head.status.is_success() {
            let problem = serde_json::from_slice(&self.read(body)?).unwrap_or_default();
            bail!(Refusal::new(method, path, head.status.as_u16(), &problem));
        }
        Ok(body)
    }

    fn read(&self, mut body: ureq::Body) -> Result<Vec<u8>, NoAnswer> {
        body.with_config().limit(MAX_REPLY_BYTES).read_to_vec().map_err(|error| self.no_answer(error))
    }

    fn no_answer(&self, error: ureq::Error) -> NoAnswer {
        let cause = error.into_io().to_string();
        let hint = if cause.contains("certificate") {
            " (is --ca right for that host?)"
        } else if cause.contains("corrupt message") || cause.contains("http parse") {
            " (a node with --tls-cert takes https://, and any other http://)"
        } else {
            ""
        };
        NoAnswer { url: self.url.clone(), cause: cause + hint }
    }

    fn parse<T: serde::de::DeserializeOwned>(&self, reply: &[u8]) -> anyhow::Result<T> {
        serde_json::from_slice(reply).with_context(|| format!("{} does not answer as a floorplane node does", self.url))
    }
}

fn read_token(path: &Path) -> anyhow::Result<HeaderValue> {
    let text = read_text(path)?;
    let token = text.trim();
    ensure!(
        !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()),
        "must hold just the token: one line of ASCII, without spaces"
    );
    let mut value = HeaderValue::try_from(format!("Bearer {token}"))?;
    value.set_sensitive(true);
    Ok(value)
}
