//! The side of the new process.

use std::collections::BTreeSet;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::{Command, Reply};
use floorplane_runtime::{InheritedDescriptors, RequestPort};
use floorplane_store::Directory;

use super::channel::{Channel, Received};
use super::error::{TakeOverError, within};
use super::message::{FORMAT, Message, Offer, Role, Round, Stage, read_changes};
use super::successor;
use super::token::Token;
use crate::loading::check_ports;
use crate::service::Service;
use floorplane_model::{Change, Key};
use floorplane_state::{Activation, Source};

/// For each message. The old process has timeouts of its own, so this only ends the wait for one that is frozen.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(60);

/// The process that is serving from a state directory, and has offered to hand over.
#[derive(Debug)]
pub struct Predecessor {
    stream: UnixStream,
    options: Vec<String>,
}

/// The descriptors that the old process has passed on.
#[derive(Debug, Default)]
pub struct Inherited {
    pub directory: Option<Directory>,
    /// The socket to which the next process that takes over connects.
    pub socket: Option<UnixListener>,
    pub media: InheritedDescriptors,
    http: Option<TcpListener>,
    ng: Vec<OwnedFd>,
}

/// A take-over that is under way. Call [`Self::complete`], and then [`Self::receive_clients`] or [`Self::give_up`].
#[derive(Debug)]
pub struct TakeOver {
    channel: Channel,
    token: Option<Token>,
    /// A message that has been received and not handled yet.
    peeked: Option<Received>,
    /// The old process is still posting events. Our webhook starts when that process sends its last event id.
    awaits_webhook: bool,
    /// The id of the last event that our webhook need not post.
    last_posted_id: u64,
}

impl Predecessor {
    pub fn find(directory: &Path) -> Result<Self, TakeOverError> {
        let stream = Directory::connect(directory).map_err(TakeOverError::NoPredecessor)?;
        stream.set_nonblocking(true)?;
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let mut channel = Channel::new(stream.try_into()?);
            let connected_nanos = floorplane_runtime::now().as_nanos();
            let Message::Offer(offer) = receive(&mut channel).await?.message else {
                return Err(TakeOverError::unexpected_message());
            };
            if let Err(error) = check_offer(&offer, connected_nanos) {
                _ = channel.send(Message::Failed(error.to_string())).await;
                return Err(error);
            }
            Ok(Self { stream: channel.into_std()?, options: offer.options })
        })
    }

    /// Its flags, with those that it had from its environment.
    pub fn options(&self) -> &[String] {
        &self.options
    }

    /// Accepts the offer, and receives the old process's descriptors.
    pub async fn accept(self) -> Result<(TakeOver, Inherited), TakeOverError> {
        floorplane_runtime::host::raise_descriptor_limit();
        let mut channel = Channel::new(self.stream.try_into()?);
        let pidfd = successor::own_pidfd();
        let attached = pidfd.as_ref().map(AsFd::as_fd);
        channel.send_with(Message::Accept, &[], attached.as_slice()).await.map_err(blame_predecessor)?;

        let mut take_over = TakeOver { channel, token: None, peeked: None, awaits_webhook: false, last_posted_id: 0 };
        let mut inherited = Inherited::default();
        loop {
            let received = take_over.receive().await?;
            let Received { message: Message::Descriptors(role), mut descriptors, .. } = received else {
                take_over.peeked = Some(received);
                return Ok((take_over, inherited));
            };
            match role {
                Role::Directory => inherited.directory = descriptors.pop().map(Into::into),
                Role::TakeOverSocket => inherited.socket = descriptors.pop().map(Into::into),
                Role::Token => take_over.token = descriptors.pop().map(Token),
                Role::Http => inherited.http = descriptors.pop().map(Into::into),
                Role::Ng => inherited.ng.append(&mut descriptors),
                Role::Pool => inherited.media.pool.append(&mut descriptors),
                Role::Bearers => inherited.media.bearers.append(&mut descriptors),
            }
        }
    }
}

/// `connected_nanos` is the time at which this process began to wait for the offer.
fn check_offer(offer: &Offer, connected_nanos: u64) -> Result<(), TakeOverError> {
    let formats = [("take-over", offer.format, FORMAT), ("store", offer.store_format, floorplane_store::FORMAT)];
    for (what, theirs, ours) in formats {
        if theirs > ours {
            return Err(TakeOverError::NewerFormat { version: offer.version.clone(), what, theirs, ours });
        }
    }
    let earliest = connected_nanos.saturating_sub(MESSAGE_TIMEOUT.as_nanos() as u64);
    let is_plausible = (earliest..=floorplane_runtime::now().as_nanos()).contains(&offer.clock_nanos);
    if is_plausible { Ok(()) } else { Err(TakeOverError::Clock) }
}

async fn receive(channel: &mut Channel) -> Result<Received, TakeOverError> {
    within(MESSAGE_TIMEOUT, "the running process's next message", channel.receive()).await?.map_err(blame_predecessor)
}

/// Turns an error of the connection into one that tells the operator how to start without the old process.
fn blame_predecessor(error: TakeOverError) -> TakeOverError {
    match error {
        TakeOverError::Io(error) => TakeOverError::PredecessorGone(error),
        error => error,
    }
}

impl Inherited {
    /// For a start without a take-over, which has only what the workers must know before they bind.
    pub fn only(media: InheritedDescriptors) -> Self {
        Self { media, ..Self::default() }
    }

    /// The old process's HTTP listener, if it is bound to this address.
    pub fn http_at(&mut self, wanted: SocketAddr) -> Option<TcpListener> {
        self.http.take().filter(|listener| listener.local_addr().is_ok_and(|bound| matches(bound, wanted)))
    }

    /// The old process's ng port, if it is bound to this address.
    pub fn ng_at(&mut self, wanted: SocketAddr) -> Option<RequestPort> {
        let port = RequestPort::inherit(std::mem::take(&mut self.ng)).ok();
        port.filter(|port| port.local_addr().is_ok_and(|bound| matches(bound, wanted)))
    }
}

/// A wanted port of 0 matches any port.
fn matches(bound: SocketAddr, wanted: SocketAddr) -> bool {
    bound.ip() == wanted.ip() && [0, bound.port()].contains(&wanted.port())
}

impl TakeOver {
    /// Returns once the workers are serving and the old process has been told. After an error, that one carries on.
    ///
    /// After `Ok` the old process exits, so the caller must already have done everything that can fail.
    pub async fn complete(&mut self, service: &Service) -> Result<(), TakeOverError> {
        let mut unsaved = BTreeSet::new();
        let mut live = Vec::new();
        loop {
            let (changes, round) = self.receive_round(service, &mut unsaved, &mut live).await?;
            check_ports(service, &changes).map_err(|error| TakeOverError::Ports(error.into()))?;
            if let Some((index, problem)) = service.load(&changes, Source::TakeOver).await.first() {
                return Err(TakeOverError::Unusable(format!("{}: {}", changes[*index].0, problem.detail())));
            }
            self.awaits_webhook = round.webhook.is_some();
            self.last_posted_id = round.webhook.unwrap_or(round.events.last_id);
            service.events.continue_from(round.events);
            match round.stage {
                Stage::Serving => {}
                Stage::Held => {
                    // If the disk fails the old process too, this process is no worse off, and goes on.
                    if let Err(error) = service.store.hold().await.open().await
                        && round.store_is_up
                    {
                        return Err(TakeOverError::Store(error));
                    }
                }
                Stage::Paused => {
                    unsaved.extend(changes.into_iter().map(|(key, _)| key));
                    service.store.totals.lock().quarantined = round.quarantined;
                    let unsaved = unsaved.into_iter().collect();
                    service.activate(Activation::TakeOver { unsaved, store_is_up: round.store_is_up });
                    return self.resume(service, live.into()).await;
                }
            }
            // Freeing many changes takes time. Once we have answered, that time would make packets wait.
            drop(changes);
            self.channel.send(Message::Ready).await.map_err(blame_predecessor)?;
        }
    }

    /// Tells the old process why this one has failed, for its log.
    pub async fn give_up(mut self, cause: String) {
        _ = tokio::time::timeout(Duration::from_secs(1), self.channel.send(Message::Failed(cause))).await;
    }

    /// The id of the last event that the old process's webhook is known to be done with.
    pub fn last_posted_id(&self) -> u64 {
        self.last_posted_id
    }

    /// Passes each API connection of the old process to `serve`, until that process has no more. `start_webhook` is
    /// called with the id of the last event that has been posted, as soon as the old process posts no more.
    pub async fn receive_clients(mut self, serve: impl Fn(OwnedFd), start_webhook: impl FnOnce(u64)) {
        if self.awaits_webhook
            && let Some(Message::Webhook(last_id)) = self.receive_connections(&serve).await
        {
            self.last_posted_id = last_id;
        }
        start_webhook(self.last_posted_id);
        self.receive_connections(&serve).await;
    }

    /// Returns the first message that is not a connection, or `None` if the old process has gone.
    async fn receive_connections(&mut self, serve: impl Fn(OwnedFd)) -> Option<Message> {
        loop {
            match self.receive().await.ok()? {
                Received { message: Message::Connection, descriptors, .. } => descriptors.into_iter().for_each(&serve),
                other => return Some(other.message),
            }
        }
    }

    async fn receive(&mut self) -> Result<Received, TakeOverError> {
        match self.peeked.take() {
            Some(received) => Ok(received),
            None => receive(&mut self.channel).await,
        }
    }

    async fn receive_round(
        &mut self,
        service: &Service,
        unsaved: &mut BTreeSet<Key>,
        live: &mut Vec<Vec<u8>>,
    ) -> Result<(Vec<Change>, Round), TakeOverError> {
        let mut changes = Vec::new();
        loop {
            let Received { message, payload, descriptors } = self.receive().await?;
            match message {
                Message::Descriptors(Role::Pool) => service.machine.extra_blocks.inherit(descriptors),
                Message::Changes => changes.append(&mut read_changes(&payload)?),
                Message::Unsaved => unsaved.extend(read_changes(&payload)?.into_iter().map(|(key, _)| key)),
                Message::Live => live.push(payload),
                Message::Round(round) if changes.is_sorted_by(|(one, _), (other, _)| one < other) => {
                    return Ok((changes, round));
                }
                _ => return Err(TakeOverError::unexpected_message()),
            }
        }
    }

    async fn resume(&mut self, service: &Service, live: Arc<[Vec<u8>]>) -> Result<(), TakeOverError> {
        for reply in service.ask_all(|| Command::Import(live.clone())).await {
            if let Reply::Imported(Err(error)) = reply {
                return Err(TakeOverError::Unusable(format!("its live state: {error}")));
            }
        }
        if !self.token.as_ref().is_some_and(Token::take) {
            return Err(TakeOverError::PeerFailed("this one was too slow".into()));
        }
        service.ask_all(|| Command::Resume).await;
        if self.channel.send_unchecked(Message::Serving).await.is_err() {
            // The old process has exited, or has stopped waiting and is about to kill this one. No request may be
            // acknowledged in the second case, so we go on only when it has closed the connection or sends its clients.
            self.peeked = self.receive().await.ok();
        }
        Ok(())
    }
}
