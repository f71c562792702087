//! The side of the process that is serving.

use std::net::TcpListener;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use floorplane_engine::Command;
use floorplane_runtime::Descriptors;
use futures_util::future::join_all;
use rustix::event::{EventfdFlags, eventfd};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::channel::{Channel, MOST_DESCRIPTORS};
use super::message::{FORMAT, Message, Offer, Role, Round, Stage, write_changes};
use super::{HandOverError, Leftover, take_token, within};
use crate::control::Control;
use crate::http::Server;
use crate::registry::Change;
use crate::store::{self, Directory, Held};
use crate::workers::Pending;

/// Each limit is a time, and so much more for each record.
type Limit = (Duration, Duration);
/// For a step during which everything is served.
const SERVING: Limit = (Duration::from_secs(30), Duration::from_micros(200));
/// For a step during which requests wait.
const HELD: Limit = (Duration::from_secs(5), Duration::from_micros(200));
/// While packets wait.
const PAUSED: Limit = (Duration::from_secs(1), Duration::from_micros(5));
/// For the requests that are under way, at each try. Others wait meanwhile, and a SIP proxy soon gives up.
const TRIES: [Duration; 3] = [Duration::from_secs(1), Duration::from_secs(1), Duration::from_secs(3)];
/// Between two tries, for the requests that have waited.
const RESPITE: Duration = Duration::from_millis(200);
/// For connections to be passed on, and for a post to the webhook, once the new process is serving.
const LINGER: Duration = Duration::from_secs(3);
/// For the requests that this process relays, from the same moment.
const RELAYING: Duration = Duration::from_secs(30);

/// Requests are held once a round has had no more changes than this, or after so many rounds.
const FEW_CHANGES: usize = 1000;
const MOST_ROUNDS: usize = 5;
/// Between two messages, requests get their turn.
const CHANGES_PER_MESSAGE: usize = 256;

/// What is handed over, besides the state.
#[derive(Debug)]
pub(crate) struct Estate {
    pub(crate) directory: Directory,
    /// `None` if it could not be made.
    pub(crate) door: Option<UnixListener>,
    pub(crate) http: TcpListener,
    pub(crate) ng: Vec<OwnedFd>,
    pub(crate) sockets: Descriptors,
    pub(crate) options: Vec<String>,
}

/// One attempt.
struct Giver<'a> {
    control: &'a Arc<Control>,
    channel: Channel,
    /// The id of the last event that has been sent.
    last_event: u64,
    /// How many of the further port blocks have been sent.
    blocks_sent: usize,
}

/// Serves each process that knocks, until one has taken over. `successor` is then told its id, if that can be seen.
pub(crate) async fn await_successor(
    server: Arc<Server>,
    estate: Estate,
    leftovers: UnboundedReceiver<Leftover>,
    successor: oneshot::Sender<Option<u32>>,
) {
    let control = &server.control;
    let (channel, pid) = loop {
        let Some((stream, pid)) = estate.accept().await else { continue };
        let mut giver = Giver { control, channel: Channel::new(stream), last_event: 0, blocks_sent: 0 };
        match giver.give(&estate).await {
            Ok(()) => break (giver.channel, pid),
            Err(error) => giver.carry_on(&error, pid).await,
        }
    };
    drop(estate);
    _ = successor.send(pid);
    _ = timeout(LINGER, linger(&server, channel, leftovers)).await;
    _ = timeout(RELAYING - LINGER, server.is_deserted()).await;
}

impl Estate {
    /// Returns the id of the process too. `None` for one that may not take over.
    async fn accept(&self) -> Option<(UnixStream, Option<u32>)> {
        let Some(door) = &self.door else { return std::future::pending().await };
        let Ok((stream, _)) = door.accept().await else {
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
            (Role::Door, self.door.iter().map(AsFd::as_fd).collect()),
            (Role::Http, vec![self.http.as_fd()]),
            (Role::Ng, self.ng.iter().map(AsFd::as_fd).collect()),
            (Role::Pool, self.sockets.pool()),
            (Role::Bearers, self.sockets.bearers()),
        ]
    }
}

impl Giver<'_> {
    async fn give(&mut self, estate: &Estate) -> Result<(), HandOverError> {
        let token = eventfd(1, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).map_err(std::io::Error::from)?;
        within(SERVING.0, "its answer to the offer", self.offer(estate, &token)).await??;
        let (mut changes, mut rounds) = (self.control.registry().follow(), 1);
        let records = changes.len();
        loop {
            within(allowing(SERVING, changes.len()), "its loading", self.round(&changes, Stage::Serving)).await??;
            if changes.len() <= FEW_CHANGES || rounds == MOST_ROUNDS {
                break;
            }
            (changes, rounds) = (self.control.registry().followed_changes(), rounds + 1);
        }
        drop(changes);

        let held_at = self.close_gate().await?;
        let store = self.hold().await?;
        let paused_at = Instant::now();
        self.pause(&token, allowing(PAUSED, records)).await?;
        let millis = |since: Instant| since.elapsed().as_micros() as f64 / 1000.0;
        tracing::info!(requests_waited_ms = millis(held_at), packets_waited_ms = millis(paused_at), "handed over");
        self.control.gate.hand_over();
        store.let_go();
        Ok(())
    }

    async fn offer(&mut self, estate: &Estate, token: &OwnedFd) -> Result<(), HandOverError> {
        let offer = Offer {
            format: FORMAT,
            store_format: store::FORMAT,
            version: crate::VERSION.into(),
            clock_nanos: floorplane_runtime::now().as_nanos(),
            options: estate.options.clone(),
        };
        self.channel.say(Message::Offer(offer)).await?;
        self.channel.expect(Message::Accept).await?;
        tracing::info!("a new process is taking over");
        for (role, descriptors) in estate.descriptors().into_iter().chain([(Role::Token, vec![token.as_fd()])]) {
            for some in descriptors.chunks(MOST_DESCRIPTORS) {
                self.channel.send(Message::Descriptors(role), &[], some).await?;
            }
        }
        Ok(())
    }

    /// Returns when no request is under way, with the time since which new ones have been waiting.
    async fn close_gate(&self) -> Result<Instant, HandOverError> {
        let (gate, mut limits) = (&self.control.gate, TRIES.into_iter().peekable());
        loop {
            let (since, limit) = (Instant::now(), limits.next().expect("the last try returns"));
            match within(limit, "a request that is under way", gate.pause()).await {
                Err(_) if limits.peek().is_some() => gate.open(),
                outcome => return outcome.map(|()| since),
            }
            tokio::time::sleep(RESPITE).await;
        }
    }

    /// From here on the registry changes only by what the workers find out.
    async fn hold(&mut self) -> Result<Held, HandOverError> {
        let control = self.control.clone();
        control.registry().hold_still(true);
        let limit = allowing(HELD, control.registry().unsaved_count());
        // A task of its own, since a commit must not be left half way.
        let closed = tokio::spawn(async move { control.keeper().close(&control).await });
        let store = within(limit, "closing the store", closed).await?.map_err(std::io::Error::from)?;

        let (changes, unsaved) = {
            let mut registry = self.control.registry();
            (registry.followed_changes(), registry.unsaved().map(|key| (key.clone(), None)).collect::<Vec<_>>())
        };
        let round = async {
            self.channel.send(Message::Unsaved, &write_changes(&unsaved), &[]).await?;
            self.round(&changes, Stage::Held).await
        };
        within(allowing(HELD, changes.len() + unsaved.len()), "its last loading", round).await??;
        Ok(store)
    }

    async fn pause(&mut self, token: &OwnedFd, limit: Duration) -> Result<(), HandOverError> {
        let control = self.control;
        let mut last_round = pin!(async {
            for _ in 0..2 {
                let paused = control.registry().workers.tell_all(|| Command::Pause);
                paused.done().await;
            }
            let exports = control.registry().workers.send_to_all(|| Command::Export);
            for live in join_all(exports.into_iter().map(Pending::exported)).await {
                self.channel.send(Message::Live, &live, &[]).await?;
            }
            while control.pump_once() {}
            let changes = control.registry().followed_changes();
            self.round(&changes, Stage::Paused).await
        });
        let outcome = match within(limit, "its start on the live state", &mut last_round).await {
            Ok(Ok(())) => return Ok(()),
            failed if take_token(token) => return failed?,
            // It has begun to serve, and will say so unless it dies.
            Err(_) => last_round.await,
            Ok(failed) => failed,
        };
        outcome.inspect_err(|_| control.registry().give_up_reservations())
    }

    async fn round(&mut self, changes: &[Change], stage: Stage) -> Result<(), HandOverError> {
        // The changes were taken before this, so each block that they name is among these or the earlier ones.
        let blocks = self.control.registry().ports.reserve().bound_after(self.blocks_sent);
        self.blocks_sent += blocks.len();
        let descriptors: Vec<_> = blocks.iter().flat_map(|block| block.descriptors()).collect();
        for some in descriptors.chunks(MOST_DESCRIPTORS) {
            self.channel.send(Message::Descriptors(Role::Pool), &[], some).await?;
        }
        for some in changes.chunks(CHANGES_PER_MESSAGE) {
            self.channel.send(Message::Changes, &write_changes(some), &[]).await?;
            tokio::task::yield_now().await;
        }
        let events = self.control.events.excerpt(self.last_event);
        self.last_event = events.last_id;
        let webhook = self.control.webhook.as_ref().map(|attempts| attempts.last_id.load(Relaxed));
        let store_is_up = self.control.registry().store_is_up() == Some(true);
        let set_aside = self.control.keeper().totals.lock().set_aside;
        self.channel.say(Message::Round(Round { stage, events, webhook, store_is_up, set_aside })).await?;
        self.channel.expect(if stage == Stage::Paused { Message::Serving } else { Message::Ready }).await
    }

    async fn carry_on(mut self, error: &HandOverError, pid: Option<u32>) {
        {
            let mut registry = self.control.registry();
            registry.workers.tell_all(|| Command::Resume);
            registry.hold_still(false);
            registry.unfollow();
        }
        self.control.gate.open();
        tracing::warn!(pid, cause = %error, "a take-over has failed, and this process carries on");
        _ = timeout(Duration::from_millis(100), self.channel.say(Message::Failed(error.to_string()))).await;
    }
}

async fn linger(
    server: &Server,
    mut channel: Channel,
    mut leftovers: UnboundedReceiver<Leftover>,
) -> Result<(), HandOverError> {
    let (mut deserted, mut has_connections) = (pin!(server.is_deserted()), true);
    let mut is_posting = server.control.webhook.is_some();
    while has_connections || is_posting || !leftovers.is_empty() {
        tokio::select! {
            Some(leftover) = leftovers.recv() => match leftover {
                Leftover::Connection(connection) => channel.send(Message::Connection, &[], &[connection.as_fd()]).await?,
                Leftover::Webhook(last_id) => {
                    is_posting = false;
                    channel.say(Message::Webhook(last_id)).await?;
                }
            },
            () = &mut deserted, if has_connections => has_connections = false,
        }
    }
    Ok(())
}

fn allowing((time, for_each): Limit, records: usize) -> Duration {
    time + for_each * records as u32
}
