//! Posts each event to the controller, in order, and again until it has been taken.
//!
//! The webhook reads the event log as an event stream does. It needs no queue of its own, and a slow receiver cannot
//! delay a call.

use std::error::Error;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use floorplane_store::outbound;
use http::{Request, StatusCode, Uri, header};
use http_body_util::{BodyExt, Limited};
use hyper::body::Body;
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::{Client, ResponseFuture};
use hyper_util::rt::TokioExecutor;
use tokio::time::timeout;
use tokio_rustls::rustls::pki_types::ServerName;

use floorplane_service::{Phase, Service};

/// For one attempt, from the look-up of the name to the status of the reply.
const TIMEOUT: Duration = Duration::from_secs(5);
const MIN_RETRY_DELAY: Duration = Duration::from_millis(100);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(5);
/// Only a reply's status matters. Its body is read to keep the connection, unless it is longer or slower than this.
const MAX_REPLY_BYTES: usize = 64 << 10;
const BODY_TIMEOUT: Duration = Duration::from_millis(100);
/// These statuses blame the event itself. Repeating that event would hold up all later ones for ever.
const REFUSALS: [StatusCode; 3] =
    [StatusCode::BAD_REQUEST, StatusCode::PAYLOAD_TOO_LARGE, StatusCode::UNPROCESSABLE_ENTITY];

/// Where events are posted. It is displayed without its path, which may hold a secret.
#[derive(Clone, PartialEq, Eq)]
pub struct WebhookUrl(Uri);

#[derive(Debug, Default)]
pub(crate) struct Attempts {
    delivered: AtomicU64,
    refused: AtomicU64,
    failed: AtomicU64,
    /// The id of the last event that needs no further post.
    pub(crate) last_id: Arc<AtomicU64>,
}

pub(crate) struct Webhook {
    url: WebhookUrl,
    /// A client with or without TLS. The two have different types.
    send: Box<dyn Fn(Request<String>) -> ResponseFuture + Send + Sync>,
}

impl FromStr for WebhookUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "give a URL such as http://127.0.0.1:8080/events";
        let uri: Uri = text.trim().parse().map_err(|_| FORM)?;
        let (Some("http" | "https"), Some(authority)) = (uri.scheme_str(), uri.authority()) else { return Err(FORM) };
        if authority.as_str().contains('@') {
            return Err("a user and password are not supported: put a secret in the path or the query");
        }
        ServerName::try_from(authority.host().trim_matches(['[', ']'])).map_err(|_| FORM)?;
        if authority.as_str() != authority.host() && authority.port_u16().unwrap_or(0) == 0 {
            return Err("the port must be from 1 to 65535");
        }
        Ok(Self(uri))
    }
}

impl fmt::Display for WebhookUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.0.scheme_str().unwrap_or_default(), self.0.authority().map_or("", |it| it.as_str()))
    }
}

impl fmt::Debug for WebhookUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Attempts {
    pub(crate) fn totals(&self) -> [(&'static str, u64); 3] {
        [("delivered", &self.delivered), ("refused", &self.refused), ("failed", &self.failed)]
            .map(|(result, count)| (result, count.load(Ordering::Relaxed)))
    }
}

impl Webhook {
    /// `None` for HTTPS on a host that has no root certificates.
    pub(crate) fn new(url: &WebhookUrl) -> Option<Self> {
        let mut tcp = HttpConnector::new();
        tcp.set_nodelay(true);
        tcp.enforce_http(false);
        let mut builder = Client::builder(TokioExecutor::new());
        builder.http1_title_case_headers(true).pool_max_idle_per_host(1).pool_idle_timeout(None);
        let url = url.clone();
        if url.0.scheme_str() == Some("https") {
            let client = builder.build(HttpsConnector::from((tcp, outbound::trusting(None)?.with_no_client_auth())));
            Some(Self { url, send: Box::new(move |request| client.request(request)) })
        } else {
            let client = builder.build(tcp);
            Some(Self { url, send: Box::new(move |request| client.request(request)) })
        }
    }

    /// Posts the events after [`Attempts::last_id`], until the node is handed over.
    pub(crate) async fn run(self, service: Arc<Service>, attempts: Arc<Attempts>) {
        let mut reader = service.events.reader(None, Some(attempts.last_id.load(Ordering::Relaxed)));
        loop {
            let events = tokio::select! {
                events = reader.next() => events,
                () = service.lifecycle.stopped() => break,
            };
            for (id, json) in events {
                if !self.deliver((id, &json), &attempts, &service).await {
                    return;
                }
                attempts.last_id.store(id, Ordering::Relaxed);
            }
        }
    }

    /// Posts one event until it is accepted or refused. Returns false if another process takes over before that.
    async fn deliver(&self, event: (u64, &str), attempts: &Attempts, service: &Service) -> bool {
        let count = |counter: &AtomicU64| counter.fetch_add(1, Ordering::Relaxed) + 1;
        let lifecycle = &service.lifecycle;
        let mut delay = None;
        while lifecycle.phase() != Phase::Stopped {
            // A node that has become the standby drops its events. They are out of date, and the active node reports a loss.
            if !lifecycle.phase().owns_calls() {
                return true;
            }
            let boot_id = service.read(|state| state.boot_id().clone());
            let outcome = timeout(TIMEOUT, self.post(event, &boot_id)).await;
            let cause = match outcome.unwrap_or_else(|_| Err(format!("no reply within {TIMEOUT:?}").into())) {
                Ok(status) if status.is_success() => {
                    count(&attempts.delivered);
                    if delay.is_some() {
                        tracing::info!(url = %self.url, "the webhook takes events again");
                    }
                    return true;
                }
                Ok(status) if REFUSALS.contains(&status) => {
                    if count(&attempts.refused).is_power_of_two() {
                        tracing::warn!(url = %self.url, %status, "the webhook refuses events, which are not repeated");
                    }
                    return true;
                }
                Ok(status) => status.to_string(),
                Err(error) => with_causes(&*error),
            };
            count(&attempts.failed);
            if delay.is_none() {
                tracing::warn!(url = %self.url, cause, "the webhook fails, and events wait for it");
            }
            let next = delay.map_or(MIN_RETRY_DELAY, |delay| MAX_RETRY_DELAY.min(2 * delay));
            _ = timeout(*delay.insert(next), lifecycle.stopped()).await;
        }
        false
    }

    async fn post(&self, (id, json): (u64, &str), boot_id: &str) -> Result<StatusCode, outbound::Failure> {
        let request = Request::post(&self.url.0)
            .header(header::USER_AGENT, concat!("floorplane/", env!("CARGO_PKG_VERSION")))
            .header(header::CONTENT_TYPE, "application/json")
            .header("floorplane-event-id", id)
            .header("floorplane-boot-id", boot_id)
            .body(json.to_owned())?;
        let response = (self.send)(request).await?;
        let status = response.status();
        // Any other body ends only with its connection, which a careless receiver keeps open.
        if response.size_hint().exact().is_some() || response.headers().contains_key(header::TRANSFER_ENCODING) {
            _ = timeout(BODY_TIMEOUT, Limited::new(response.into_body(), MAX_REPLY_BYTES).collect()).await;
        }
        // This lets the client put the connection back in its pool, so that the next post does not open another.
        tokio::task::yield_now().await;
        Ok(status)
    }
}

fn with_causes(error: &(dyn Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |&error| error.source());
    chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
