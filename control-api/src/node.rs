//! A whole node: its workers, its control plane and its API.

use std::net::{SocketAddr, TcpListener};
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use floorplane_runtime::{InheritedDescriptors, RequestPort, Runtime};
use tokio::sync::mpsc::{self, UnboundedReceiver};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::control::Control;
use crate::hand_over::{self, Estate, Leftover, Legacy, Succession};
use crate::http::{self, Server};
use crate::pair::{Joining, Membership};
use crate::registry::Change;
use crate::settings::read_state;
use crate::store::{self, Directory, Keeper, Store};
use crate::threads::Threads;
use crate::watchdog::Watchdog;
use crate::webhook::Webhook;
use crate::{HandOverError, Pair, Place, Predecessor, Settings, StartError, StoreSettings, ng};

/// Changes are made one at a time, so a second thread only takes over HTTP and JSON. Without a CPU to spare
/// for it, handing requests between the two costs more than that.
const MOST_CONTROL_THREADS: usize = 2;
/// For the last commit, when the node stops.
const LAST_COMMIT: Duration = Duration::from_secs(5);

/// A running node. Dropping it stops it.
#[derive(Debug)]
pub struct Node {
    // Dropped first, so that no request is left waiting for a worker that has stopped.
    threads: Threads,
    /// `None` only while the node is dropped.
    workers: Option<(Watchdog, Runtime)>,
    server: Arc<Server>,
    settings: Settings,
    http: SocketAddr,
    ng: Option<SocketAddr>,
    /// With a state directory: the wait for a process that takes over.
    hand_over: Option<JoinHandle<()>>,
    successor: Option<oneshot::Receiver<Option<u32>>>,
    membership: Option<Membership>,
}

/// A node whose workers run, and that takes no request yet.
struct Parts {
    workers: (Watchdog, Runtime),
    server: Arc<Server>,
    http: TcpListener,
    ng: Option<RequestPort>,
    webhook: Option<Webhook>,
    leftovers: UnboundedReceiver<Leftover>,
}

impl Node {
    /// Returns once the stored calls are back, the workers are receiving and the API is listening.
    pub fn start(settings: Settings) -> Result<Self, StartError> {
        let threads = control_threads(&settings)?;
        let Some(state) = &settings.state else {
            let parts = Parts::start(&settings, &threads, None, &mut Legacy::default())?;
            return Self::serve(settings, threads, parts, None, None);
        };
        let path = match &state.place {
            Place::Directory(path) => path,
            Place::Etcd(pair) => return Self::join_pair(settings.clone(), threads, state, pair),
        };
        let (directory, store, contents) = read_state(state, path)?;
        let parts = Parts::start(&settings, &threads, Some(store), &mut legacy_of(&contents.records, false))?;
        let control = &parts.server.control;
        threads.block_on(store::restore(control, control.keeper(), state, contents))?;
        let door = directory.listen(path).inspect_err(|error| {
            tracing::warn!(%error, "no process can take over from this one, since its socket cannot be made in --state");
        });
        Self::serve(settings, threads, parts, Some((directory, door.ok())), None)
    }

    /// Returns once it serves in the other's place. After an error, the other carries on.
    ///
    /// # Panics
    ///
    /// If the settings have no state directory.
    pub fn take_over(settings: Settings, predecessor: Predecessor) -> Result<Self, StartError> {
        let Some(state @ StoreSettings { place: Place::Directory(path), .. }) = &settings.state else {
            panic!("a predecessor is found by its state directory")
        };
        let threads = control_threads(&settings)?;
        let (mut succession, mut legacy) = threads.block_on(predecessor.accept())?;
        let mut attempt = || {
            let unlocked = || HandOverError::Unusable("it has not passed on its lock".into());
            let directory = legacy.directory.take().ok_or_else(unlocked)?;
            let store =
                state.store(path, &directory, state.keys()?).map_err(|source| StartError::of_store(state, source))?;
            let parts = Parts::start(&settings, &threads, Some(store), &mut legacy)?;
            threads.block_on(succession.complete(&parts.server.control, state))?;
            Ok((directory, parts))
        };
        match attempt() {
            Ok((directory, mut parts)) => {
                if let Err(error) = parts.workers.1.complete_take_over() {
                    tracing::warn!(%error, "the sockets keep the DSCP that they had, or AF_XDP is not taken up");
                }
                Self::serve(settings, threads, parts, Some((directory, legacy.door)), Some(succession))
            }
            Err(error) => {
                threads.block_on(succession.give_up(&error));
                Err(error)
            }
        }
    }

    /// The API's base URL, with the port that was really bound.
    pub fn url(&self) -> String {
        format!("{}://{}", if self.settings.tls.is_some() { "https" } else { "http" }, self.http)
    }

    /// Where ng is served, with the port that was really bound.
    pub fn ng(&self) -> Option<SocketAddr> {
        self.ng
    }

    pub fn runtime(&self) -> &Runtime {
        &self.workers.as_ref().expect("the node is running").1
    }

    /// Reads the token and the certificate again. If either is bad, the old ones both stay.
    pub fn reload(&self) -> Result<(), StartError> {
        *self.server.credentials.write() = self.settings.credentials()?;
        Ok(())
    }

    /// Has `then` called once another process serves in its place, with that one's id if it can be seen from here.
    /// The node should then be dropped.
    pub fn when_handed_over(&mut self, then: impl FnOnce(Option<u32>) + Send + 'static) {
        if let Some(successor) = self.successor.take() {
            self.threads.spawn(async { successor.await.map(then) });
        }
    }

    /// A function that returns when the control plane has answered it, and tells whether the node is still serving.
    pub fn probe(&self) -> impl Fn() -> bool + Send + use<> {
        let (threads, control) = (self.threads.handle().clone(), Arc::downgrade(&self.server.control));
        move || {
            let (control, (answer, answered)) = (control.clone(), oneshot::channel());
            threads.spawn(async move {
                control.upgrade().map(|control| {
                    drop(control.registry());
                    answer.send(!control.gate.is_handed_over())
                })
            });
            answered.blocking_recv().unwrap_or(false)
        }
    }

    fn join_pair(settings: Settings, threads: Threads, state: &StoreSettings, pair: &Pair) -> Result<Self, StartError> {
        let (ips, joining) = (settings.floating_ips()?, Joining::begin(state, pair)?);
        let records = joining.contents().map_or(&[][..], |contents| &contents.records);
        let parts = Parts::start(&settings, &threads, None, &mut legacy_of(records, true))?;
        let (server, local) = (parts.server.clone(), settings.listen_locally()?);
        store::check_ports(&mut server.control.registry().ports, records)?;
        // Until the workers know of it, they would announce the recordings that have been left open.
        let silent = server.control.registry().step_down();
        if let Some(silent) = silent {
            threads.block_on(silent.done());
        }
        let membership = joining.complete(state, server.control.clone(), ips)?;
        let mut node = Self::serve(settings, threads, parts, None, None)?;
        node.membership = Some(membership);
        if let Some(listener) = local {
            let _context = node.threads.enter();
            listener.set_nonblocking(true)?;
            tokio::spawn(http::serve(listener.try_into()?, server));
        }
        Ok(node)
    }

    fn serve(
        settings: Settings,
        threads: Threads,
        Parts { workers, server, http: listener, ng: mut ng_socket, webhook, leftovers }: Parts,
        state: Option<(Directory, Option<UnixListener>)>,
        succession: Option<Succession>,
    ) -> Result<Self, StartError> {
        let (http, ng) = (listener.local_addr()?, ng_socket.as_ref().map(RequestPort::local_addr).transpose()?);
        let (control, _context) = (server.control.clone(), threads.handle().enter());
        listener.set_nonblocking(true)?;
        // After a take-over, the old process no longer reads the port.
        if let Some(Err(error)) = ng_socket.as_mut().map(RequestPort::enlarge) {
            tracing::warn!(%error, "the ng port keeps the room that it had for a burst of requests");
        }
        let (mut hand_over, mut successor) = (None, None);
        if let Some(((directory, door), state)) = state.zip(settings.state.as_ref()) {
            let estate = Estate {
                directory,
                door: door.map(|door| door.set_nonblocking(true).and_then(|()| door.try_into())).transpose()?,
                http: listener.try_clone()?,
                ng: ng_socket.as_ref().map(RequestPort::descriptors).transpose()?.unwrap_or_default(),
                sockets: workers.1.descriptors(),
                options: state.options.clone(),
            };
            let (found, awaited) = oneshot::channel();
            hand_over = Some(threads.spawn(hand_over::await_successor(server.clone(), estate, leftovers, found)));
            successor = Some(awaited);
        }
        if let Some(keeper) = control.keeper.clone() {
            threads.spawn(keeper.run(control.clone()));
        }
        let posting =
            webhook.zip(control.webhook.clone()).map(|(webhook, attempts)| webhook.run(control.clone(), attempts));
        let start_webhook = || drop(posting.map(tokio::spawn));
        match succession {
            Some(succession) => server.spawn(succession.collect(server.clone(), start_webhook)),
            None => start_webhook(),
        }
        if let Some(socket) = ng_socket {
            threads.spawn(ng::serve(socket, settings.ng_allow.clone(), control.clone())?);
        }
        if control.registry().node().0.draining {
            tracing::warn!("the node is still draining, and takes no new calls until PATCH /v1/node ends that");
        }
        if let Err(error) = workers.1.finish_recordings() {
            tracing::warn!(%error, "recordings that were left open stay so until the next start");
        }
        threads.spawn(control.keep_house());
        threads.spawn(http::serve(listener.try_into()?, server.clone()));
        drop(_context);
        Ok(Self { threads, workers: Some(workers), server, settings, http, ng, hand_over, successor, membership: None })
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.membership = None;
        let control = self.server.control.clone();
        let Some((keeper, hand_over)) = control.keeper.clone().zip(self.hand_over.take()) else { return };
        // This also waits for the end of a hand-over that has come as far as the store.
        let last_commit = async { keeper.close(&control).await.let_go() };
        let is_stuck = self.threads.block_on(async { tokio::time::timeout(LAST_COMMIT, last_commit).await }).is_err();
        let is_down = control.registry().store_is_up() == Some(false);
        if is_stuck || is_down && !control.gate.is_handed_over() {
            let unsaved_records = control.registry().unsaved_count();
            tracing::error!(unsaved_records, "the store has not taken the last changes");
        }
        if control.gate.is_handed_over() {
            // The new process is waiting for their AF_XDP queues.
            self.workers = None;
            _ = self.threads.block_on(hand_over);
        }
    }
}

impl Parts {
    fn start(
        settings: &Settings,
        threads: &Threads,
        store: Option<Box<dyn Store>>,
        legacy: &mut Legacy,
    ) -> Result<Self, StartError> {
        let (credentials, webhook) = (settings.credentials()?, settings.webhook()?);
        settings.check_record_dir()?;
        let runtime = settings.start_workers_with(std::mem::take(&mut legacy.sockets))?;
        let http = legacy.http_at(settings.http).map_or_else(|| settings.listen(), Ok)?;
        let ng = settings.ng.and_then(|address| legacy.ng_at(address));
        let ng = if ng.is_some() { ng } else { settings.listen_for_ng()? };

        let (keeper, (left, leftovers)) =
            (settings.state.as_ref().map(|_| Keeper::new(store)), mpsc::unbounded_channel());
        let control = Arc::new(Control::new(&runtime, settings, keeper, left));
        let bound = [Some(http.local_addr()?), ng.as_ref().map(RequestPort::local_addr).transpose()?];
        let http_local = settings.pair().and_then(|pair| pair.http_local);
        control.registry().ports.set_control_addresses(bound.into_iter().flatten().chain(http_local).collect());
        control.webhook.iter().for_each(|attempts| attempts.last_id.store(control.events.last_id(), Relaxed));
        let _context = threads.handle().enter();
        threads.spawn(control.clone().pump(runtime.waker().clone())?);
        let watchdog = Watchdog::start(runtime.links().cloned().collect())?;
        let server = Arc::new(Server::new(control, credentials));
        Ok(Self { workers: (watchdog, runtime), server, http, ng, webhook, leftovers })
    }
}

fn control_threads(settings: &Settings) -> std::io::Result<Threads> {
    let spare_cpus = floorplane_runtime::host::allowed_cpus().len().saturating_sub(settings.cpus.len());
    Threads::start("control", spare_cpus.clamp(1, MOST_CONTROL_THREADS))
}

/// What the workers must know of the stored calls before they bind.
fn legacy_of(records: &[Change], floating: bool) -> Legacy {
    let needed = records.iter().filter_map(|(_, record)| Some(record.as_ref()?.local()?.port()));
    let mut legacy = Legacy::default();
    legacy.sockets =
        InheritedDescriptors { needed_ports: needed.collect(), floating, ..InheritedDescriptors::default() };
    legacy
}
