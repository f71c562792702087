//! Posts each event to the controller, in order, and again until it has been taken.
//!
//! It is one more reader of the event log. So that log is its queue, and a slow receiver costs a call nothing.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::http::{Request, StatusCode, Uri, header};
use floorplane_store::outbound::{self, Connection, Failure};
use http_body_util::{BodyExt, Limited};
use hyper::body::Body;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use crate::control::Control;

/// For one attempt, from the look-up of the name to the status of the reply.
const TIMEOUT: Duration = Duration::from_secs(5);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A reply's status is all that counts. After a longer or slower body the connection is not used again.
const LONGEST_REPLY_BYTES: usize = 64 << 10;
const BODY_TIMEOUT: Duration = Duration::from_millis(100);
/// These find fault with the event itself. To repeat it would hold up all later ones for good.
const REFUSALS: [StatusCode; 3] =
    [StatusCode::BAD_REQUEST, StatusCode::PAYLOAD_TOO_LARGE, StatusCode::UNPROCESSABLE_ENTITY];

/// Where events are posted. It is displayed without its path, which may hold a secret.
#[derive(Clone, PartialEq, Eq)]
pub struct WebhookUrl {
    secure: bool,
    authority: String,
    host: ServerName<'static>,
    port: u16,
    target: String,
}

#[derive(Debug, Default)]
pub(crate) struct Attempts {
    delivered: AtomicU64,
    refused: AtomicU64,
    failed: AtomicU64,
    /// The id of the last event that is done with.
    pub(crate) last_id: Arc<AtomicU64>,
}

pub(crate) struct Webhook {
    url: WebhookUrl,
    tls: Option<TlsConnector>,
    connection: Option<Connection>,
}

impl FromStr for WebhookUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "give a URL such as http://127.0.0.1:8080/events";
        let uri: Uri = text.trim().parse().map_err(|_| FORM)?;
        let (secure, authority) = match (uri.scheme_str(), uri.authority()) {
            (Some(scheme @ ("http" | "https")), Some(authority)) => (scheme == "https", authority),
            _ => return Err(FORM),
        };
        let port = match authority.as_str().strip_prefix(authority.host()) {
            _ if authority.as_str().contains('@') => {
                return Err("a user and password are not supported: put a secret in the path or the query");
            }
            Some("") => Some(if secure { 443 } else { 80 }),
            _ => authority.port_u16().filter(|&port| port > 0),
        };
        Ok(Self {
            secure,
            authority: authority.to_string(),
            host: authority.host().trim_matches(['[', ']']).to_owned().try_into().map_err(|_| FORM)?,
            port: port.ok_or("the port must be from 1 to 65535")?,
            target: uri.query().map_or_else(|| uri.path().into(), |query| format!("{}?{query}", uri.path())),
        })
    }
}

impl fmt::Display for WebhookUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.secure { "https" } else { "http" }, self.authority)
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
    /// `None` for HTTPS on a host that trusts nobody.
    pub(crate) fn new(url: &WebhookUrl) -> Option<Self> {
        let tls =
            if url.secure { Some(Arc::new(outbound::trusting(None)?.with_no_client_auth()).into()) } else { None };
        Some(Self { url: url.clone(), tls, connection: None })
    }

    /// Posts the events after [`Attempts::last_id`], until the node is handed over.
    pub(crate) async fn run(mut self, control: Arc<Control>, attempts: Arc<Attempts>) {
        let mut reader = control.events.reader(None, Some(attempts.last_id.load(Ordering::Relaxed)));
        loop {
            let events = tokio::select! {
                events = reader.next() => events,
                () = control.gate.handed_over() => break,
            };
            for (id, json) in events {
                if !self.deliver((id, &json), &attempts, &control).await {
                    return;
                }
                attempts.last_id.store(id, Ordering::Relaxed);
            }
        }
    }

    /// Returns whether the event is done with, which it is not if the node is handed over first.
    async fn deliver(&mut self, event: (u64, &str), attempts: &Attempts, control: &Control) -> bool {
        let count = |counter: &AtomicU64| counter.fetch_add(1, Ordering::Relaxed) + 1;
        let (gate, mut pause) = (&control.gate, None);
        while !gate.is_handed_over() {
            // What a node saw before it stood by is out of date, and the active one tells of the loss.
            let Some(boot_id) = control.registry().active_boot_id() else { return true };
            let outcome = tokio::time::timeout(TIMEOUT, self.post(event, &boot_id)).await;
            let cause = match outcome.unwrap_or_else(|_| Err(format!("no reply within {TIMEOUT:?}").into())) {
                Ok(status) if status.is_success() => {
                    count(&attempts.delivered);
                    if pause.is_some() {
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
                Err(error) => error.to_string(),
            };
            count(&attempts.failed);
            if pause.is_none() {
                tracing::warn!(url = %self.url, cause, "the webhook fails, and events wait for it");
            }
            let next = pause.map_or(FIRST_PAUSE, |pause| LONGEST_PAUSE.min(2 * pause));
            _ = tokio::time::timeout(*pause.insert(next), gate.handed_over()).await;
        }
        false
    }

    async fn post(&mut self, (id, json): (u64, &str), boot_id: &str) -> Result<StatusCode, Failure> {
        let request = Request::post(&self.url.target)
            .header(header::HOST, &self.url.authority)
            .header(header::USER_AGENT, format!("floorplane/{}", crate::VERSION))
            .header(header::CONTENT_TYPE, "application/json")
            .header("floorplane-event-id", id)
            .header("floorplane-boot-id", boot_id)
            .body(json.to_owned())?;
        // It is put back only after a whole exchange.
        let mut connection = match Connection::reuse(self.connection.take()).await {
            Some(connection) => connection,
            None => Connection::open(&self.url.host, self.url.port, self.tls.as_ref(), false).await?,
        };
        let response = connection.sender.send_request(request).await?;
        let status = response.status();
        // Any other body lasts as long as its connection, which a careless receiver keeps open.
        let has_end =
            response.size_hint().exact().is_some() || response.headers().contains_key(header::TRANSFER_ENCODING);
        let body = Limited::new(response.into_body(), LONGEST_REPLY_BYTES).collect();
        if has_end && matches!(tokio::time::timeout(BODY_TIMEOUT, body).await, Ok(Ok(_))) {
            self.connection = Some(connection);
        }
        Ok(status)
    }
}
