//! One pair's requests to a real etcd, with their timeouts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::{sleep, sleep_until};

use super::layout::Layout;
use super::snapshot::Connection;
use super::status::FencingToken;
use super::view::{EtcdView, Poll};
use crate::credentials::{CredentialsError, read_certificates, read_key};
use crate::error::StoreError;
use crate::etcd::{Client, Cluster, Error, Outcome, Page, Range, Txn, Watch};
use crate::outbound;
use crate::settings::Pair;

const REQUEST_TIMEOUT: Duration = Duration::from_millis(400);
/// A member that has sent a write to a dead leader keeps waiting, while the next member may know the new leader.
const WRITE_TIMEOUT: Duration = Duration::from_millis(500);
const READ_TIMEOUT: Duration = Duration::from_secs(5);
/// A starting node waits this long for etcd. Meanwhile the other node, which may have the calls, gets the address.
const START_TIMEOUT: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// etcd counts as out of reach after this many polls in a row have failed, each on another member.
const MAX_POLL_FAILURES: u32 = 3;
const POLL_RETRY_DELAY: Duration = Duration::from_millis(20);
/// This is the shortest lease that etcd grants with its default timers.
const HEARTBEAT_LEASE_SECONDS: u64 = 2;
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
    #[error("there is no certificate to trust: give --etcd-ca")]
    NoTrust,
}

#[derive(Clone, Debug)]
pub struct PairClient {
    cluster: Arc<Cluster>,
    pub layout: Layout,
    /// [`Self::poll`] keeps this up to date.
    pub view: watch::Sender<EtcdView>,
}

#[derive(Debug)]
struct BlockingConnection {
    threads: Handle,
    reads: Client,
    writes: Client,
    view: watch::Receiver<EtcdView>,
}

impl PairClient {
    pub fn new(pair: &Pair) -> Result<Self, TlsError> {
        let mut tls = None;
        if pair.ca.is_some() || pair.identity.is_some() {
            let roots = pair.ca.as_deref().map(|path| read_certificates("--etcd-ca", path)).transpose()?;
            let builder = outbound::trusting(roots).ok_or(TlsError::NoTrust)?;
            tls = Some(Arc::new(match &pair.identity {
                None => builder.with_no_client_auth(),
                Some((chain, key)) => {
                    let chain = read_certificates("--etcd-cert", chain)?;
                    let unfit = |error| format!("cannot be used with --etcd-cert: {error}");
                    read_key("--etcd-key", key, |key| builder.with_client_auth_cert(chain, key).map_err(unfit))?
                }
            }));
        }
        let cluster = Cluster::new(pair.url.clone(), tls.map(Into::into));
        let view = EtcdView::new(Instant::now(), 0, Err(Error::OutOfReach("it has not been asked yet".into())));
        Ok(Self { cluster, layout: Layout::new(&pair.url.node), view: watch::Sender::new(view) })
    }

    /// Waits for etcd's first answer.
    pub async fn first_contact(&self) -> Result<(), Error> {
        let began = Instant::now();
        let mut client = self.cluster.client(REQUEST_TIMEOUT);
        loop {
            match client.range(&self.layout.directory("pair"), 0, 0).await {
                Err(Error::OutOfReach(_)) if began.elapsed() < START_TIMEOUT => sleep(REQUEST_TIMEOUT / 4).await,
                outcome => return outcome.map(drop),
            }
        }
    }

    /// Polls the pair's status for ever. That also keeps all clients of the cluster on a member that answers.
    pub async fn poll(self) {
        let mut client = self.cluster.single_attempt_client(REQUEST_TIMEOUT);
        let mut failures = 0_u32;
        loop {
            let polled_at = Instant::now();
            let page = client.range(&self.layout.directory("pair"), 0, 0).await;
            failures = if page.is_ok() { 0 } else { failures.saturating_add(1) };
            if (1..MAX_POLL_FAILURES).contains(&failures) {
                sleep(POLL_RETRY_DELAY).await;
                continue;
            }
            let is_full = page.is_ok() && client.is_full().await.unwrap_or_else(|_| self.view.borrow().is_full);
            let poll = page.map(|page| Poll {
                revision: page.header.revision,
                status: self.layout.status(&page.kvs),
                is_full,
            });
            self.view.send_modify(|view| view.update(Instant::now(), polled_at, poll));
            sleep_until((polled_at + POLL_INTERVAL).into()).await;
        }
    }

    /// Keeps up the heartbeat of the holder of `token` for ever.
    pub async fn heartbeat(self, token: FencingToken) {
        let mut client = self.cluster.single_attempt_client(REQUEST_TIMEOUT);
        let mut lease = None;
        loop {
            if let Some(id) = lease {
                let has_run_out = matches!(client.renew_lease(id).await, Ok(false));
                lease = lease.filter(|_| !has_run_out);
            } else if let Ok(id) = client.grant_lease(HEARTBEAT_LEASE_SECONDS).await {
                let outcome = client.txn(self.layout.start_heartbeat(token, id)).await;
                lease = outcome.is_ok_and(|outcome| outcome.succeeded).then_some(id);
            }
            sleep(HEARTBEAT_INTERVAL).await;
        }
    }

    /// Sends a transaction once. Dropping the future resets its connection.
    pub fn send(&self, txn: Txn) -> impl Future<Output = Result<Outcome, Error>> + use<> {
        let mut client = self.cluster.single_attempt_client(REQUEST_TIMEOUT);
        async move { client.txn(txn).await }
    }

    pub fn watch_after(&self, revision: u64) -> Watch {
        Watch::after(self.cluster.single_attempt_client(WRITE_TIMEOUT), &self.layout.everything(), revision)
    }

    /// Makes a connection for a thread that may block. `threads` do its I/O.
    pub fn connect(&self, threads: Handle) -> impl Connection + use<> {
        let [reads, writes] = [READ_TIMEOUT, WRITE_TIMEOUT].map(|timeout| self.cluster.client(timeout));
        BlockingConnection { threads, reads, writes, view: self.view.subscribe() }
    }
}

impl Connection for BlockingConnection {
    fn range(&mut self, range: &Range, limit: usize, revision: u64) -> Result<Page, StoreError> {
        Ok(self.threads.block_on(self.reads.range(range, limit, revision))?)
    }

    fn txn(&mut self, txn: Txn, token: FencingToken) -> Result<Outcome, StoreError> {
        self.threads.block_on(async {
            tokio::select! {
                outcome = self.writes.txn(txn) => Ok(outcome?),
                // A deposed node must load the store anew, and that waits for the commit that is under way.
                Ok(_) = self.view.wait_for(|view| view.deposes(token)) => Err(StoreError::Deposed),
            }
        })
    }

    fn view(&self) -> EtcdView {
        self.view.borrow().clone()
    }
}
