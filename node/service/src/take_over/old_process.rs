//! The side of the process that is serving.

use std::io;
use std::net::{Shutdown, TcpListener};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use floorplane_engine::{Command, Reply};
use floorplane_runtime::Descriptors;
use floorplane_store::Directory;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::channel::{Channel, MAX_DESCRIPTORS};
use super::error::{TakeOverError, within};
use super::message::{FORMAT, Message, Offer, Role, Round, Stage, write_changes};
use super::successor;
use super::token::Token;
use crate::phase::Phase;
use crate::service::Service;
use crate::store_slot::HeldStore;
use floorplane_model::Change;

/// A timeout that grows with the number of records that a step handles.
struct StepTimeout {
    base: Duration,
    per_record: Duration,
}

impl StepTimeout {
    fn for_records(&self, count: usize) -> Duration {
        self.base + self.per_record * count as u32
    }
}

/// For a step during which this process serves as usual.
const SERVING: StepTimeout = StepTimeout { base: Duration::from_secs(30), per_record: Duration::from_micros(200) };
/// For a step during which requests wait.
const HELD: StepTimeout = StepTimeout { base: Duration::from_secs(5), per_record: Duration::from_micros(200) };
/// For the step during which packets wait too.
const PAUSED: StepTimeout = StepTimeout { base: Duration::from_secs(1), per_record: Duration::from_micros(5) };
/// The further time that a new process gets to report that it serves, if it has taken the token by then.
const RESUME_TIMEOUT: Duration = Duration::from_secs(2);
/// How long each attempt waits for the requests in flight to finish. New requests wait meanwhile, and a SIP proxy soon
/// gives up, so there are several short attempts in place of one long one.
const DRAIN_TIMEOUTS: [Duration; 3] = [Duration::from_secs(1), Duration::from_secs(1), Duration::from_secs(3)];
/// The time between two of those attempts, in which the requests that have waited are served.
const DRAIN_RETRY_DELAY: Duration = Duration::from_millis(200);
/// Once the new process serves, the time in which connections are passed on and the webhook finishes its post.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(3);
/// The time for the requests that this process relays, counted from the same moment.
const RELAY_TIMEOUT: Duration = Duration::from_secs(30);

/// Requests are held once a round has had no more changes than this, or after [`MAX_ROUNDS`].
const FEW_CHANGES: usize = 1000;
const MAX_ROUNDS: usize = 5;
/// Other tasks can run between two messages.
const CHANGES_PER_MESSAGE: usize = 256;

/// What the new process is given, besides the state.
#[derive(Debug)]
pub struct Resources {
    pub directory: Directory,
    /// The socket to which a new process connects. `None` if it could not be made.
    pub socket: Option<UnixListener>,
    pub http: TcpListener,
    pub ng: Vec<OwnedFd>,
    pub media: Descriptors,
    /// The flags that the new process starts from.
    pub options: Vec<String>,
}

/// What a take-over needs from the code that talks to the node's clients.
#[expect(missing_debug_implementations, reason = "it holds a future")]
pub struct Clients {
    /// Yields each API connection once it is idle, after the new process has begun to serve.
    pub idle_connections: UnboundedReceiver<OwnedFd>,
    /// Completes when no API connection is open. It is first polled after the new process has begun to serve.
    pub all_closed: BoxFuture<'static, ()>,
    pub webhook: Option<WebhookProgress>,
}

#[derive(Debug)]
pub struct WebhookProgress {
    /// The id of the last event that needs no further post.
    pub last_id: Arc<AtomicU64>,
    /// The task that posts events. It ends after the new process has begun to serve.
    pub task: JoinHandle<()>,
}

/// Waits for a process that takes over.
#[expect(missing_debug_implementations, reason = "it holds a future")]
pub struct TakeOverListener {
    pub service: Arc<Service>,
    pub resources: Resources,
    pub clients: Clients,
}

/// The exchange with one new process.
struct Attempt<'a> {
    service: &'a Arc<Service>,
    webhook: Option<&'a WebhookProgress>,
    channel: Channel,
    /// The new process, if it has sent a pidfd.
    pidfd: Option<OwnedFd>,
    /// The id of the last event that has been sent.
    last_event: u64,
    /// How many of the further port blocks have been sent.
    blocks_sent: usize,
}

impl TakeOverListener {
    /// Deals with each process that connects, until one has taken over. `taken_over` is then sent that process's id, if
    /// it is visible in this PID namespace. The function returns when this process has nothing left to pass on.
    pub async fn run(self, taken_over: oneshot::Sender<Option<u32>>) {
        let Self { service, resources, clients } = self;
        let (channel, pid) = loop {
            let Some((stream, pid)) = resources.accept().await else { continue };
            let mut attempt = Attempt {
                service: &service,
                webhook: clients.webhook.as_ref(),
                channel: Channel::new(stream),
                pidfd: None,
                last_event: 0,
                blocks_sent: 0,
            };
            match attempt.run(&resources).await {
                Ok(()) => break (attempt.channel, pid),
                Err(error) => attempt.carry_on(&error, pid).await,
            }
        };
        drop(resources);
        _ = taken_over.send(pid);

        let all_closed = clients.all_closed.shared();
        let transfer = transfer_clients(channel, clients.idle_connections, all_closed.clone(), clients.webhook);
        _ = timeout(TRANSFER_TIMEOUT, transfer).await;
        _ = timeout(RELAY_TIMEOUT - TRANSFER_TIMEOUT, all_closed).await;
    }
}

impl Resources {
    /// Returns the connection and its process's id, or `None` for a process that may not take over.
    async fn accept(&self) -> Option<(UnixStream, Option<u32>)> {
        let Some(socket) = &self.socket else { return std::future::pending().await };
        let Ok((stream, _)) = socket.accept().await else {
            // Most likely there are no descriptors left.
            tokio::time::sleep(Duration::from_secs(1)).await;
            return None;
        };
        let peer =
            stream.peer_cred().ok().filter(|peer| [0, rustix::process::geteuid().as_raw()].contains(&peer.uid()))?;
        Some((stream, peer.pid().and_then(|pid| u32::try_from(pid).ok()).filter(|&pid| pid > 0)))
    }

    fn descriptors(&self) -> [(Role, Vec<BorrowedFd<'_>>); 6] {
        [
            (Role::Directory, vec![self.directory.as_fd()]),
            (Role::TakeOverSocket, self.socket.iter().map(AsFd::as_fd).collect()),
            (Role::Http, vec![self.http.as_fd()]),
            (Role::Ng, self.ng.iter().map(AsFd::as_fd).collect()),
            (Role::Pool, self.media.pool()),
            (Role::Bearers, self.media.bearers()),
        ]
    }
}

impl Attempt<'_> {
    async fn run(&mut self, resources: &Resources) -> Result<(), TakeOverError> {
        let token = Token::new()?;
        within(SERVING.base, "its answer to the offer", self.offer(resources, &token)).await??;
        let mut changes = self.service.with_state(|state| state.take_unsent());
        let records = changes.len();
        for round in 1.. {
            within(SERVING.for_records(changes.len()), "its loading", self.round(&changes, Stage::Serving)).await??;
            if changes.len() <= FEW_CHANGES || round == MAX_ROUNDS {
                break;
            }
            changes = self.service.with_state(|state| state.take_unsent());
        }
        drop(changes);

        let held_at = self.drain_requests().await?;
        let store = self.held_round().await?;
        let paused_at = Instant::now();
        self.last_round(&token, PAUSED.for_records(records)).await?;
        let millis = |since: Instant| since.elapsed().as_micros() as f64 / 1000.0;
        tracing::info!(requests_waited_ms = millis(held_at), packets_waited_ms = millis(paused_at), "handed over");
        self.service.lifecycle.set(Phase::Stopped);
        store.give_up();
        Ok(())
    }

    async fn offer(&mut self, resources: &Resources, token: &Token) -> Result<(), TakeOverError> {
        let offer = Offer {
            format: FORMAT,
            store_format: floorplane_store::FORMAT,
            version: env!("CARGO_PKG_VERSION").into(),
            clock_nanos: floorplane_runtime::now().as_nanos(),
            options: resources.options.clone(),
        };
        self.channel.send(Message::Offer(offer)).await?;
        self.pidfd = self.channel.expect(Message::Accept).await?.descriptors.pop();
        tracing::info!("a new process is taking over");
        for (role, descriptors) in resources.descriptors() {
            self.send_descriptors(role, &descriptors).await?;
        }
        self.send_descriptors(Role::Token, &[token.0.as_fd()]).await
    }

    async fn send_descriptors(&mut self, role: Role, descriptors: &[BorrowedFd<'_>]) -> Result<(), TakeOverError> {
        for some in descriptors.chunks(MAX_DESCRIPTORS) {
            self.channel.send_with(Message::Descriptors(role), &[], some).await?;
        }
        Ok(())
    }

    /// Makes new requests wait, and returns when none is in flight. The result is the time at which the waiting began.
    async fn drain_requests(&self) -> Result<Instant, TakeOverError> {
        let lifecycle = &self.service.lifecycle;
        let drain = |limit| async move {
            let since = Instant::now();
            within(limit, "a request that is under way", lifecycle.drain_requests()).await.map(|()| since)
        };
        let [earlier @ .., last] = DRAIN_TIMEOUTS;
        for limit in earlier {
            if let Ok(since) = drain(limit).await {
                return Ok(since);
            }
            lifecycle.set(Phase::Active);
            tokio::time::sleep(DRAIN_RETRY_DELAY).await;
        }
        drain(last).await
    }

    /// Commits and closes the store, so that the new process can open it. From here on, the state changes only by what
    /// the workers learn.
    async fn held_round(&mut self) -> Result<HeldStore, TakeOverError> {
        let service = self.service.clone();
        let limit = HELD.for_records(service.read(|state| state.unsaved_count()));
        // The commit runs in a task of its own, so that the timeout does not cancel it half way.
        let closed = tokio::spawn(async move { service.close_store().await });
        let store = within(limit, "closing the store", closed).await?.map_err(io::Error::from)?;

        let (changes, unsaved) = self.service.with_state(|state| {
            (state.take_unsent(), Vec::from_iter(state.unsaved_keys().map(|key| (key.clone(), None))))
        });
        let round = async {
            self.channel.send_with(Message::Unsaved, &write_changes(&unsaved), &[]).await?;
            self.round(&changes, Stage::Held).await
        };
        within(HELD.for_records(changes.len() + unsaved.len()), "its last loading", round).await??;
        Ok(store)
    }

    /// After `Ok`, the sockets are the new process's. After an error they are this one's, and no other process uses them.
    async fn last_round(&mut self, token: &Token, limit: Duration) -> Result<(), TakeOverError> {
        let service = self.service;
        let pidfd = self.pidfd.take();
        let socket = self.channel.duplicate_socket()?;
        let mut round = pin!(self.pause_and_send_live_state());
        let mut outcome = within(limit, "its start on the live state", &mut round).await;
        if matches!(outcome, Ok(Ok(()))) || token.take() {
            return outcome?;
        }

        // The new process has taken the token, so it may have sent packets, and may send more at any time.
        if outcome.is_err() {
            outcome = within(RESUME_TIMEOUT, "its start after taking the token", &mut round).await;
        }
        let is_hung = outcome.is_err();
        if is_hung {
            // Either its report has arrived by now and is read here, or it can no longer send one. It takes no request
            // while its report fails, so it has acknowledged no change if it is killed below.
            _ = socket.shutdown(Shutdown::Read);
            if round.await.is_ok() {
                return Ok(());
            }
        }
        let Err(error) = outcome.and_then(|reported| reported) else { return Ok(()) };
        // A new process that is not hung has closed the connection, which it does only by exiting.
        if let Err(cause) = successor::kill(pidfd).await
            && is_hung
        {
            tracing::error!(%cause, "the new process hangs and cannot be killed, so this one exits: resume or restart it");
            return Ok(());
        }
        service.with_state(|state| state.give_up_reservations());
        Err(error)
    }

    async fn pause_and_send_live_state(&mut self) -> Result<(), TakeOverError> {
        let service = self.service;
        // A packet passes between workers at most twice, so none is left in a queue after two pauses.
        for _ in 0..2 {
            service.ask_all(|| Command::Pause).await;
        }
        for reply in service.ask_all(|| Command::Export).await {
            let Reply::Exported(live) = reply else { unreachable!("an export is answered with its bytes") };
            self.channel.send_with(Message::Live, &live, &[]).await?;
        }
        while service.receive_once() {}
        let changes = service.with_state(|state| state.take_unsent());
        self.round(&changes, Stage::Paused).await
    }

    async fn round(&mut self, changes: &[Change], stage: Stage) -> Result<(), TakeOverError> {
        // The changes were collected before this point, so each block that they name is among these or the earlier ones.
        let blocks = self.service.machine.extra_blocks.bound_after(self.blocks_sent);
        self.blocks_sent += blocks.len();
        let descriptors: Vec<_> = blocks.iter().flat_map(|block| block.descriptors()).collect();
        self.send_descriptors(Role::Pool, &descriptors).await?;
        for some in changes.chunks(CHANGES_PER_MESSAGE) {
            self.channel.send_with(Message::Changes, &write_changes(some), &[]).await?;
            tokio::task::yield_now().await;
        }
        let events = self.service.events.excerpt(self.last_event);
        self.last_event = events.last_id;
        let webhook = self.webhook.map(|webhook| webhook.last_id.load(Relaxed));
        let store_is_up = self.service.store_status() == Some("up");
        let quarantined = self.service.store.totals.lock().quarantined;
        self.channel.send(Message::Round(Round { stage, events, webhook, store_is_up, quarantined })).await?;
        self.channel.expect(if stage == Stage::Paused { Message::Serving } else { Message::Ready }).await.map(drop)
    }

    /// Serves again after a failed attempt, and tells the new process why it has failed.
    async fn carry_on(mut self, error: &TakeOverError, pid: Option<u32>) {
        drop(self.service.ask_all(|| Command::Resume));
        self.service.with_state(|state| state.cancel_take_over());
        self.service.lifecycle.set(Phase::Active);
        tracing::warn!(pid, cause = %error, "a take-over has failed, and this process carries on");
        _ = timeout(Duration::from_millis(100), self.channel.send(Message::Failed(error.to_string()))).await;
    }
}

/// Sends the new process each connection as it becomes idle, and the webhook's last event id when that has stopped.
async fn transfer_clients(
    mut channel: Channel,
    mut idle_connections: UnboundedReceiver<OwnedFd>,
    all_closed: impl Future<Output = ()>,
    mut webhook: Option<WebhookProgress>,
) -> Result<(), TakeOverError> {
    let mut all_closed = pin!(all_closed);
    let mut has_connections = true;
    while has_connections || webhook.is_some() || !idle_connections.is_empty() {
        tokio::select! {
            Some(connection) = idle_connections.recv() => {
                channel.send_with(Message::Connection, &[], &[connection.as_fd()]).await?;
            }
            Some(last_id) = async { Some(webhook.as_mut()?.stopped().await) } => {
                webhook = None;
                channel.send(Message::Webhook(last_id)).await?;
            }
            () = &mut all_closed, if has_connections => has_connections = false,
        }
    }
    Ok(())
}

impl WebhookProgress {
    /// Waits for the task to end, and returns its last event id.
    async fn stopped(&mut self) -> u64 {
        _ = (&mut self.task).await;
        self.last_id.load(Relaxed)
    }
}
