//! Sends requests to an etcd cluster, and moves on to the next member when one does not answer.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::{Request, Response, header};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use tokio_rustls::TlsConnector;

use super::messages::{Lease, MemberStatus, Outcome, Page, Range, Streamed, Txn, TxnReply};
use super::url::EtcdUrl;
use crate::error::StoreError;
use crate::outbound::{Connection, Failure};

/// This is enough for a page of the largest records, or for the events of a million deletions.
pub(super) const MAX_REPLY_BYTES: usize = 1 << 30;
/// A request is tried at least this often. The timeout doubles for each of these attempts, in case etcd is only slow.
const ATTEMPTS: u32 = 3;

pub struct Cluster {
    url: EtcdUrl,
    tls: Option<TlsConnector>,
    /// How often a member has been given up. Modulo the number of members, this selects the one in use. All clients
    /// share it, so when one client has found a member that answers, the others go straight there.
    member: AtomicUsize,
}

/// A client has one connection, and so sends one request at a time.
#[derive(Debug)]
pub struct Client {
    cluster: Arc<Cluster>,
    /// The open connection, with the value of [`Cluster::member`] that it was opened for.
    connection: Option<(usize, Connection)>,
    attempts: u32,
    timeout: Duration,
}

/// After either error, a transaction may or may not have been carried out.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("etcd is out of reach ({0})")]
    OutOfReach(String),
    #[error("etcd cannot be used ({0})")]
    Refused(String),
}

impl From<Error> for StoreError {
    fn from(error: Error) -> Self {
        Self::Etcd(error.to_string())
    }
}

#[derive(Deserialize)]
struct ErrorReply {
    code: u8,
    message: String,
}

impl Cluster {
    pub fn new(url: EtcdUrl, tls: Option<TlsConnector>) -> Arc<Self> {
        Arc::new(Self { url, tls, member: AtomicUsize::new(0) })
    }

    /// Makes a client that tries every member. `timeout` is that of the first attempt.
    pub fn client(self: &Arc<Self>, timeout: Duration) -> Client {
        Client { attempts: ATTEMPTS.max(self.url.endpoints.len() as u32), ..self.single_attempt_client(timeout) }
    }

    /// Makes a client that tries each request once.
    pub fn single_attempt_client(self: &Arc<Self>, timeout: Duration) -> Client {
        Client { cluster: self.clone(), connection: None, attempts: 1, timeout }
    }
}

impl fmt::Debug for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.url.fmt(f)
    }
}

impl Client {
    /// Reads up to `limit` entries as they were at `revision`. Zero means no limit, and the newest revision.
    pub async fn range(&mut self, range: &Range, limit: usize, revision: u64) -> Result<Page, Error> {
        let mut request = range.to_json();
        request["limit"] = limit.to_string().into();
        request["revision"] = revision.to_string().into();
        self.call("/v3/kv/range", request.to_string()).await
    }

    /// The transaction may be sent more than once, so its conditions must make that harmless.
    pub async fn txn(&mut self, txn: Txn) -> Result<Outcome, Error> {
        self.call("/v3/kv/txn", txn.to_json().to_string()).await.map(|reply: TxnReply| reply.into())
    }

    /// Whether etcd has raised the alarm NOSPACE, under which it answers reads and refuses every write. The member
    /// answers by itself, while a request for the list of alarms would go through the cluster's log.
    pub async fn is_full(&mut self) -> Result<bool, Error> {
        let status: MemberStatus = self.call("/v3/maintenance/status", "{}".into()).await?;
        Ok(status.errors.iter().any(|error| error.contains("NOSPACE")))
    }

    pub async fn grant_lease(&mut self, seconds: u64) -> Result<u64, Error> {
        self.call("/v3/lease/grant", json!({"TTL": seconds}).to_string()).await.map(|lease: Lease| lease.id)
    }

    /// Returns whether the lease was still there.
    pub async fn renew_lease(&mut self, id: u64) -> Result<bool, Error> {
        let reply: Streamed<Lease> =
            self.call("/v3/lease/keepalive", json!({"ID": id.to_string()}).to_string()).await?;
        Ok(reply.result.is_some_and(|lease| lease.seconds > 0))
    }

    /// Sends a request whose reply goes on for as long as the connection is open.
    pub(super) async fn stream(mut self, path: &str, body: String) -> Result<(Incoming, Connection), Error> {
        let member = self.cluster.member.load(Relaxed);
        let timeout = self.timeout;
        let sent = tokio::time::timeout(timeout, self.send(member, path, body)).await;
        let (response, connection) = self.classify(member, sent.unwrap_or_else(|_| Err(no_reply(timeout))))?;
        Ok((response.into_body(), connection))
    }

    async fn call<T: DeserializeOwned>(&mut self, path: &str, body: String) -> Result<T, Error> {
        let mut attempt = 0;
        loop {
            let member = self.cluster.member.load(Relaxed);
            let limit = self.timeout * (1 << attempt.min(ATTEMPTS - 1));
            let reply = tokio::time::timeout(limit, self.exchange(member, path, body.clone())).await;
            attempt += 1;
            match self.classify(member, reply.unwrap_or_else(|_| Err(no_reply(limit)))) {
                Err(Error::OutOfReach(_)) if attempt < self.attempts => {}
                Err(error) => return Err(error),
                Ok(json) => {
                    let not_etcd =
                        |error| Error::Refused(format!("the reply is not that of etcd 3.4 or later: {error}"));
                    return serde_json::from_slice(json.as_ref()).map_err(not_etcd);
                }
            }
        }
    }

    async fn exchange(&mut self, member: usize, path: &str, body: String) -> Result<impl AsRef<[u8]> + use<>, Failure> {
        let (response, connection) = self.send(member, path, body).await?;
        let status = response.status();
        let json = Limited::new(response.into_body(), MAX_REPLY_BYTES).collect().await?.to_bytes();
        self.connection = Some((member, connection));
        if status.is_success() {
            return Ok(json);
        }
        Err(match serde_json::from_slice(&json) {
            // gRPC's CANCELLED, UNKNOWN, DEADLINE_EXCEEDED and UNAVAILABLE.
            Ok(ErrorReply { code: 1 | 2 | 4 | 14, message }) => message.into(),
            Ok(ErrorReply { message, .. }) => Error::Refused(message).into(),
            Err(_) if status.is_server_error() => status.to_string().into(),
            Err(_) => {
                Error::Refused(format!("{status}: is this etcd's port for clients, with its gRPC gateway on?")).into()
            }
        })
    }

    async fn send(
        &mut self,
        member: usize,
        path: &str,
        body: String,
    ) -> Result<(Response<Incoming>, Connection), Failure> {
        let Cluster { url, tls, .. } = &*self.cluster;
        let endpoint = &url.endpoints[member % url.endpoints.len()];
        let kept = self.connection.take().filter(|(of, _)| *of == member).map(|(_, connection)| connection);
        let mut connection = match Connection::reuse(kept).await {
            Some(connection) => connection,
            None => Connection::open(&endpoint.host, endpoint.port, tls.as_ref(), true).await?,
        };
        let request = Request::post(path)
            .header(header::HOST, &endpoint.authority)
            .header(header::CONTENT_TYPE, "application/json")
            // With this header, a member that has lost its leader fails a request or a watch, instead of keeping it waiting.
            .header("grpc-metadata-hasleader", "true")
            .body(body)?;
        Ok((connection.sender.send_request(request).await?, connection))
    }

    /// Turns a failure into an [`Error`], and moves on to the next member if this one may be at fault.
    fn classify<T>(&self, member: usize, outcome: Result<T, Failure>) -> Result<T, Error> {
        outcome.map_err(|failure| {
            let endpoints = &self.cluster.url.endpoints;
            let authority = &endpoints[member % endpoints.len()].authority;
            if let Some(Error::Refused(cause)) = failure.downcast_ref() {
                return Error::Refused(format!("{authority}: {}", cause.escape_debug()));
            }
            _ = self.cluster.member.compare_exchange(member, member.wrapping_add(1), Relaxed, Relaxed);
            let root = std::iter::successors(Some(&*failure as &dyn std::error::Error), |error| error.source()).last();
            let tls = root.and_then(|root| root.downcast_ref::<std::io::Error>()?.get_ref());
            match tls.and_then(|inner| inner.downcast_ref::<tokio_rustls::rustls::Error>()) {
                Some(error) => Error::Refused(format!("{authority}: TLS: {error}; see --etcd-ca and --etcd-cert")),
                None => {
                    Error::OutOfReach(format!("{authority}: {}", root.map(ToString::to_string).unwrap_or_default()))
                }
            }
        })
    }
}

fn no_reply(within: Duration) -> Failure {
    format!("no reply within {within:?}").into()
}

#[cfg(test)]
mod tests {
    use std::io::ErrorKind;

    use tokio::io::AsyncReadExt;
    use tokio::net::TcpSocket;

    use super::*;
    use crate::etcd::Operation;

    /// A member that does not read stands in for a partition: most of the request waits in the client's kernel.
    #[tokio::test]
    async fn a_request_that_is_given_up_never_arrives() {
        const VALUE_BYTES: usize = 32 << 10;
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(1).unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let member = socket.listen(1).unwrap();
        let url = format!("etcd://{}/north", member.local_addr().unwrap()).parse().unwrap();
        let mut client = Cluster::new(url, None).single_attempt_client(Duration::from_secs(10));
        let txn = Txn { then: vec![Operation::put("key".into(), vec![0; VALUE_BYTES])], ..Txn::default() };
        let has_begun = async {
            let (stream, _) = member.accept().await.unwrap();
            stream.peek(&mut [0]).await.unwrap();
            stream
        };

        let mut stream = tokio::select! {
            stream = has_begun => stream,
            outcome = client.txn(txn) => panic!("nothing was answered, and yet: {outcome:?}"),
        };
        // The connection's task ends at its next turn.
        tokio::task::yield_now().await;

        let mut arrived = Vec::new();
        let end = stream.read_to_end(&mut arrived).await.map_err(|error| error.kind());
        assert_eq!(end, Err(ErrorKind::ConnectionReset));
        assert!(arrived.len() < VALUE_BYTES, "{} bytes have arrived", arrived.len());
    }
}
