//! The side of the new process.

use std::collections::BTreeSet;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use floorplane_engine::Command;
use floorplane_runtime::{InheritedDescriptors, RequestPort};
use futures_util::future::try_join_all;

use super::channel::{Channel, Received, out_of_turn};
use super::message::{FORMAT, Message, Offer, Role, Round, Stage, read_changes};
use super::{HandOverError, take_token, within};
use crate::StartError;
use crate::control::Control;
use crate::http::Server;
use crate::registry::{Change, Key, Occasion};
use crate::store::{self, Directory, StoreSettings};
use crate::workers::Pending;

/// For each message. The old process has limits of its own, so this only ends the wait for one that is frozen.
const PATIENCE: Duration = Duration::from_secs(60);

/// The process that is serving from a state directory, and has offered to hand over.
#[derive(Debug)]
pub struct Predecessor {
    stream: UnixStream,
    options: Vec<String>,
}

/// The old process's descriptors.
#[derive(Debug, Default)]
pub(crate) struct Legacy {
    pub(crate) directory: Option<Directory>,
    pub(crate) door: Option<UnixListener>,
    pub(crate) sockets: InheritedDescriptors,
    http: Option<TcpListener>,
    ng: Vec<OwnedFd>,
}

/// A take-over that is under way.
#[derive(Debug)]
pub(crate) struct Succession {
    channel: Channel,
    token: Option<OwnedFd>,
    /// The first message after the descriptors.
    next: Option<Received>,
    /// The old process has a webhook, which has its turn until it says otherwise.
    awaits_webhook: bool,
}

impl Predecessor {
    pub fn find(directory: &Path) -> Result<Self, HandOverError> {
        let stream = Directory::knock(directory).map_err(HandOverError::Nobody)?;
        stream.set_nonblocking(true)?;
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let mut channel = Channel::new(stream.try_into()?);
            let asked = floorplane_runtime::now().as_nanos();
            let Message::Offer(offer) = next(&mut channel).await?.message else { return Err(out_of_turn()) };
            if let Err(error) = check(&offer, asked) {
                _ = channel.say(Message::Failed(error.to_string())).await;
                return Err(error);
            }
            Ok(Self { stream: channel.into_std()?, options: offer.options })
        })
    }

    /// Its flags, with those that it had from its environment.
    pub fn options(&self) -> &[String] {
        &self.options
    }

    pub(crate) async fn accept(self) -> Result<(Succession, Legacy), HandOverError> {
        floorplane_runtime::host::raise_descriptor_limit();
        let (mut channel, mut legacy, mut token) = (Channel::new(self.stream.try_into()?), Legacy::default(), None);
        channel.say(Message::Accept).await.map_err(of_predecessor)?;
        loop {
            let (role, mut descriptors) = match next(&mut channel).await? {
                Received { message: Message::Descriptors(role), descriptors, .. } => (role, descriptors),
                other => return Ok((Succession { channel, token, next: Some(other), awaits_webhook: false }, legacy)),
            };
            match role {
                Role::Directory => legacy.directory = descriptors.pop().map(Into::into),
                Role::Door => legacy.door = descriptors.pop().map(Into::into),
                Role::Token => token = descriptors.pop(),
                Role::Http => legacy.http = descriptors.pop().map(Into::into),
                Role::Ng => legacy.ng.append(&mut descriptors),
                Role::Pool => legacy.sockets.pool.append(&mut descriptors),
                Role::Bearers => legacy.sockets.bearers.append(&mut descriptors),
            }
        }
    }
}

/// `asked` is the time from which the offer has been awaited.
fn check(offer: &Offer, asked: u64) -> Result<(), HandOverError> {
    for (what, theirs, ours) in [("hand-over", offer.format, FORMAT), ("store", offer.store_format, store::FORMAT)] {
        if theirs > ours {
            return Err(HandOverError::Newer { version: offer.version.clone(), what, theirs, ours });
        }
    }
    let plausible = asked.saturating_sub(PATIENCE.as_nanos() as u64)..=floorplane_runtime::now().as_nanos();
    if plausible.contains(&offer.clock_nanos) { Ok(()) } else { Err(HandOverError::Clock) }
}

async fn next(channel: &mut Channel) -> Result<Received, HandOverError> {
    within(PATIENCE, "the running process's next message", channel.receive()).await?.map_err(of_predecessor)
}

fn of_predecessor(error: HandOverError) -> HandOverError {
    match error {
        HandOverError::Gone(error) => HandOverError::Abandoned(error),
        error => error,
    }
}

impl Legacy {
    pub(crate) fn http_at(&mut self, wanted: SocketAddr) -> Option<TcpListener> {
        self.http.take().filter(|listener| listener.local_addr().is_ok_and(|bound| serves(bound, wanted)))
    }

    pub(crate) fn ng_at(&mut self, wanted: SocketAddr) -> Option<RequestPort> {
        let port = RequestPort::inherit(std::mem::take(&mut self.ng)).ok();
        port.filter(|port| port.local_addr().is_ok_and(|bound| serves(bound, wanted)))
    }
}

fn serves(bound: SocketAddr, wanted: SocketAddr) -> bool {
    bound.ip() == wanted.ip() && [0, bound.port()].contains(&wanted.port())
}

impl Succession {
    /// Returns once the workers are serving, and the old process knows. After an error, that one carries on.
    pub(crate) async fn complete(&mut self, control: &Arc<Control>, state: &StoreSettings) -> Result<(), StartError> {
        let (keeper, mut unsaved, mut live) = (control.keeper(), BTreeSet::new(), Vec::new());
        loop {
            let (changes, round) = self.receive_round(control, &mut unsaved, &mut live).await?;
            store::check_ports(&mut control.registry().ports, &changes)?;
            if let Some((index, problem)) = store::adopt(control, &changes, Occasion::HandOver).await.first() {
                return Err(HandOverError::Unusable(format!("{}: {}", changes[*index].0, problem.detail())).into());
            }
            let posted = round.webhook.unwrap_or(round.events.last_id);
            control.webhook.iter().for_each(|attempts| attempts.last_id.store(posted, Relaxed));
            control.events.adopt(round.events);
            self.awaits_webhook = round.webhook.is_some();
            match round.stage {
                Stage::Serving => {}
                Stage::Held => {
                    let opened = keeper.hold().await.open().await;
                    // A disk that is failing the old process is no reason to keep that one.
                    opened.or_else(|source| {
                        if round.store_is_up { Err(StartError::of_store(state, source)) } else { Ok(()) }
                    })?;
                }
                Stage::Paused => {
                    unsaved.extend(changes.into_iter().map(|(key, _)| key));
                    keeper.totals.lock().set_aside = round.set_aside;
                    control.registry().start_journal(state.store_down, keeper.due.clone(), unsaved);
                    return Ok(self.resume(control, live.into()).await?);
                }
            }
            // Before the answer, since it may be large and packets are about to wait.
            drop(changes);
            self.channel.say(Message::Ready).await.map_err(of_predecessor)?;
        }
    }

    /// So that the old process can say why it carries on.
    pub(crate) async fn give_up(mut self, error: &StartError) {
        _ = within(Duration::from_secs(1), "", self.channel.say(Message::Failed(error.to_string()))).await;
    }

    /// Goes on with the old process's connections, until it has ended. `start_webhook` is called when that is ours.
    pub(crate) async fn collect(mut self, server: Arc<Server>, start_webhook: impl FnOnce()) {
        let mut start_webhook = Some(start_webhook);
        loop {
            start_webhook.take_if(|_| !self.awaits_webhook).into_iter().for_each(|start| start());
            match next(&mut self.channel).await {
                Ok(Received { message: Message::Connection, descriptors, .. }) => {
                    descriptors.into_iter().for_each(|connection| _ = server.adopt(connection));
                }
                Ok(Received { message: Message::Webhook(posted), .. }) => {
                    server.control.webhook.iter().for_each(|attempts| attempts.last_id.store(posted, Relaxed));
                    self.awaits_webhook = false;
                }
                _ => return start_webhook.into_iter().for_each(|start| start()),
            }
        }
    }

    async fn receive_round(
        &mut self,
        control: &Control,
        unsaved: &mut BTreeSet<Key>,
        live: &mut Vec<Vec<u8>>,
    ) -> Result<(Vec<Change>, Round), HandOverError> {
        let mut changes = Vec::new();
        loop {
            let Received { message, payload, descriptors } = match self.next.take() {
                Some(received) => received,
                None => next(&mut self.channel).await?,
            };
            match message {
                Message::Descriptors(Role::Pool) => control.registry().ports.reserve().inherit(descriptors),
                Message::Changes => changes.append(&mut read_changes(&payload)?),
                Message::Unsaved => unsaved.extend(read_changes(&payload)?.into_iter().map(|(key, _)| key)),
                Message::Live => live.push(payload),
                Message::Round(round) if changes.is_sorted_by(|(one, _), (other, _)| one < other) => {
                    return Ok((changes, round));
                }
                _ => return Err(out_of_turn()),
            }
        }
    }

    async fn resume(&mut self, control: &Control, live: Arc<[Vec<u8>]>) -> Result<(), HandOverError> {
        let imports = control.registry().workers.send_to_all(|| Command::Import(live.clone()));
        let imported = try_join_all(imports.into_iter().map(Pending::imported)).await;
        imported.map_err(|error| HandOverError::Unusable(format!("its live state: {error}")))?;
        if !self.token.as_ref().is_some_and(take_token) {
            return Err(HandOverError::Other("this one was too slow".into()));
        }
        let resumed = control.registry().workers.tell_all(|| Command::Resume);
        resumed.done().await;
        // If it has died meanwhile, there is all the more reason to serve.
        _ = self.channel.say(Message::Serving).await;
        Ok(())
    }
}
