//! A whole node: its workers, its control plane and its API.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use floorplane_runtime::{InheritedDescriptors, RequestPort, Runtime};
use floorplane_store::{Directory, Pair, Place, Store, StoreSettings};
use tokio::net::TcpListener;
use tokio::sync::mpsc::{self, UnboundedReceiver};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::control::Control;
use crate::http::{self, Server};
use crate::ng;
use crate::settings::{Settings, StartError, read_state};
use crate::webhook::Webhook;
use floorplane_model::Change;
use floorplane_service::pair::{Joining, Membership};
use floorplane_service::take_over::{
    Clients, Inherited, Predecessor, Resources, TakeOver, TakeOverError, TakeOverListener, WebhookProgress,
};
use floorplane_service::{LoadError, Phase, Threads, Watchdog, check_ports};

/// The most threads for the control plane. Changes are made one at a time, so a second thread only helps with HTTP and
/// JSON. It is used only if it has a CPU of its own, since passing requests between the two otherwise costs more than
/// it saves.
const MAX_CONTROL_THREADS: usize = 2;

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
    /// The task that waits for a process that takes over. `None` without a state directory.
    take_over_listener: Option<JoinHandle<()>>,
    /// Yields the id of the process that has taken over.
    successor: Option<oneshot::Receiver<Option<u32>>>,
    membership: Option<Membership>,
}

/// A node whose workers run and whose sockets are open, but that takes no request yet.
///
/// Every step of a start that can fail is done in making it. A process that takes over can therefore no longer fail once
/// it has told the old process to exit.
struct Prepared {
    watchdog: Watchdog,
    runtime: Runtime,
    server: Arc<Server>,
    http: TcpListener,
    http_address: SocketAddr,
    ng: Option<ng::Listener>,
    ng_address: Option<SocketAddr>,
    webhook: Option<Webhook>,
    idle_connections: UnboundedReceiver<OwnedFd>,
    /// What a process that takes over from this one is given. `None` without a state directory.
    resources: Option<Resources>,
}

impl Node {
    /// Returns once the stored calls are back, the workers are receiving and the API is listening.
    pub fn start(settings: Settings) -> Result<Self, StartError> {
        let threads = control_threads(&settings)?;
        let Some(state) = &settings.state else {
            let prepared = Prepared::new(&settings, &threads, None, &mut Inherited::default())?;
            return Ok(Self::serve(settings, threads, prepared, None));
        };
        let path = match &state.place {
            Place::Directory(path) => path,
            Place::Etcd(pair) => return Self::join_pair(settings.clone(), threads, state, pair),
        };
        let (directory, store, contents) = read_state(state, path)?;
        let mut prepared =
            Prepared::new(&settings, &threads, Some(store), &mut ports_needed_by(&contents.records, false))?;
        threads.block_on(prepared.server.control.service.restart(state, contents))?;
        let socket = directory.listen(path).inspect_err(|error| {
            tracing::warn!(%error, "no process can take over from this one, since its socket cannot be made in --state");
        });
        prepared.allow_take_over(&threads, state, directory, socket.ok())?;
        Ok(Self::serve(settings, threads, prepared, None))
    }

    /// Returns once this process serves in its predecessor's place. After an error, the predecessor carries on.
    ///
    /// # Panics
    ///
    /// If the settings have no state directory.
    pub fn take_over(settings: Settings, predecessor: Predecessor) -> Result<Self, StartError> {
        let Some(state @ StoreSettings { place: Place::Directory(path), .. }) = &settings.state else {
            panic!("a predecessor is found by its state directory")
        };
        let threads = control_threads(&settings)?;
        let (mut take_over, mut inherited) = threads.block_on(predecessor.accept())?;
        let mut attempt = || -> Result<Prepared, StartError> {
            let unlocked = || TakeOverError::Unusable("it has not passed on its lock".into());
            let directory = inherited.directory.take().ok_or_else(unlocked)?;
            let store =
                state.store(path, &directory, state.keys()?).map_err(|source| LoadError::of_store(state, source))?;
            let mut prepared = Prepared::new(&settings, &threads, Some(store), &mut inherited)?;
            prepared.allow_take_over(&threads, state, directory, inherited.socket.take())?;
            match threads.block_on(take_over.complete(&prepared.server.control.service)) {
                Ok(()) => Ok(prepared),
                Err(TakeOverError::Store(source)) => Err(LoadError::of_store(state, source).into()),
                Err(error) => Err(error.into()),
            }
        };
        match attempt() {
            Ok(mut prepared) => {
                prepared.complete_take_over(take_over.last_posted_id());
                Ok(Self::serve(settings, threads, prepared, Some(take_over)))
            }
            Err(error) => {
                threads.block_on(take_over.give_up(error.to_string()));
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

    /// Calls `then` once another process has taken over, with that process's id if it is visible in this PID namespace.
    /// The caller should then drop the node.
    pub fn when_handed_over(&mut self, then: impl FnOnce(Option<u32>) + Send + 'static) {
        if let Some(successor) = self.successor.take() {
            self.threads.spawn(async { successor.await.map(then) });
        }
    }

    /// Makes a function that waits for an answer from the control plane, and returns whether the node is still serving.
    pub fn probe(&self) -> impl Fn() -> bool + Send + use<> {
        let threads = self.threads.handle().clone();
        let control = Arc::downgrade(&self.server.control);
        move || {
            let control = control.clone();
            let (answer, answered) = oneshot::channel();
            threads.spawn(async move {
                if let Some(control) = control.upgrade() {
                    // Taking the lock shows that no request is stuck with it.
                    _ = answer.send(control.service.read(|_| control.service.lifecycle.phase() != Phase::Stopped));
                }
            });
            answered.blocking_recv().unwrap_or(false)
        }
    }

    fn join_pair(settings: Settings, threads: Threads, state: &StoreSettings, pair: &Pair) -> Result<Self, StartError> {
        let ips = settings.floating_ips()?;
        let joining = Joining::begin(state, pair)?;
        let records = joining.contents().map_or(&[][..], |contents| &contents.records);
        let prepared = Prepared::new(&settings, &threads, None, &mut ports_needed_by(records, true))?;
        let server = prepared.server.clone();
        let local = settings.listen_locally()?.map(|listener| register(&threads, listener)).transpose()?;
        check_ports(&server.control.service, records)?;
        let membership = joining.complete(server.control.service.clone(), ips)?;
        let mut node = Self::serve(settings, threads, prepared, None);
        node.membership = Some(membership);
        if let Some(listener) = local {
            node.threads.spawn(http::serve(listener, server));
        }
        Ok(node)
    }

    /// Starts the tasks that take requests, commit changes and post events.
    fn serve(settings: Settings, threads: Threads, prepared: Prepared, take_over: Option<TakeOver>) -> Self {
        let Prepared { watchdog, runtime, server, .. } = prepared;
        let control = server.control.clone();
        let service = &control.service;
        if settings.state.is_some() {
            threads.spawn(service.clone().run_committer());
        }

        let (start_webhook, webhook_may_start) = oneshot::channel();
        let webhook = prepared.webhook.zip(control.webhook.clone()).map(|(webhook, attempts)| {
            let service = service.clone();
            let last_id = attempts.last_id.clone();
            let task = threads.spawn(async move {
                if let Ok(last_id) = webhook_may_start.await {
                    attempts.last_id.store(last_id, Relaxed);
                    webhook.run(service, attempts).await;
                }
            });
            WebhookProgress { last_id, task }
        });
        if let Some(take_over) = take_over {
            let _context = threads.enter();
            let receiver = server.clone();
            let serve = move |connection| _ = receiver.serve_inherited(connection);
            server.spawn(take_over.receive_clients(serve, |last_id| _ = start_webhook.send(last_id)));
        } else if let Some(webhook) = &webhook {
            _ = start_webhook.send(webhook.last_id.load(Relaxed));
        }

        let (taken_over, successor) = oneshot::channel();
        let take_over_listener = prepared.resources.map(|resources| {
            let server = server.clone();
            let all_closed = Box::pin(async move { server.all_closed().await });
            let clients = Clients { idle_connections: prepared.idle_connections, all_closed, webhook };
            threads.spawn(TakeOverListener { service: service.clone(), resources, clients }.run(taken_over))
        });

        if let Some(listener) = prepared.ng {
            threads.spawn(listener.run());
        }
        if service.read(|state| state.node().0.draining) {
            tracing::warn!("the node is still draining, and takes no new calls until PATCH /v1/node ends that");
        }
        if let Err(error) = runtime.finish_recordings() {
            tracing::warn!(%error, "recordings that were left open stay so until the next start");
        }
        threads.spawn(service.clone().run_housekeeping());
        threads.spawn(http::serve(prepared.http, server.clone()));
        Self {
            threads,
            workers: Some((watchdog, runtime)),
            server,
            settings,
            http: prepared.http_address,
            ng: prepared.ng_address,
            take_over_listener,
            successor: Some(successor),
            membership: None,
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.membership = None;
        let service = self.server.control.service.clone();
        let Some(take_over_listener) = self.take_over_listener.take() else { return };
        self.threads.block_on(service.stop_committing());
        if service.lifecycle.phase() == Phase::Stopped {
            // The workers stop first, because the new process is waiting for their AF_XDP queues.
            self.workers = None;
            _ = self.threads.block_on(take_over_listener);
        }
    }
}

impl Prepared {
    fn new(
        settings: &Settings,
        threads: &Threads,
        store: Option<Box<dyn Store>>,
        inherited: &mut Inherited,
    ) -> Result<Self, StartError> {
        let credentials = settings.credentials()?;
        let webhook = settings.webhook()?;
        settings.check_record_dir()?;
        let runtime = settings.start_workers_with(std::mem::take(&mut inherited.media))?;
        let http = inherited.http_at(settings.http).map_or_else(|| settings.listen(), Ok)?;
        let http_address = http.local_addr()?;
        let ng = settings.ng.and_then(|address| inherited.ng_at(address));
        let ng = if ng.is_some() { ng } else { settings.listen_for_ng()? };
        let ng_address = ng.as_ref().map(RequestPort::local_addr).transpose()?;

        let http_local = settings.pair().and_then(|pair| pair.http_local);
        let addresses = [Some(http_address), ng_address, http_local].into_iter().flatten().collect();
        let service = Arc::new(settings.service(&runtime, addresses, store));
        let attempts = webhook.is_some().then(Arc::default);
        let control = Arc::new(Control { service: service.clone(), ng: Arc::default(), webhook: attempts });
        let (idle_sender, idle_connections) = mpsc::unbounded_channel();
        if let Some(attempts) = &control.webhook {
            attempts.last_id.store(control.service.events.last_id(), Relaxed);
        }

        let _context = threads.enter();
        threads.spawn(service.clone().receive_from_workers(runtime.waker().clone())?);
        Ok(Self {
            watchdog: Watchdog::start(runtime.links().cloned().collect())?,
            runtime,
            http: register(threads, http)?,
            http_address,
            ng: ng
                .map(|port| {
                    ng::Listener::new(port, settings.ng_allow.clone(), settings.dscp_media, service, control.ng.clone())
                })
                .transpose()?,
            ng_address,
            server: Arc::new(Server::new(control, credentials, idle_sender)),
            webhook,
            idle_connections,
            resources: None,
        })
    }

    /// Collects what a later process needs to take over from this one.
    fn allow_take_over(
        &mut self,
        threads: &Threads,
        state: &StoreSettings,
        directory: Directory,
        socket: Option<UnixListener>,
    ) -> std::io::Result<()> {
        let _context = threads.enter();
        self.resources = Some(Resources {
            directory,
            socket: socket.map(|socket| socket.set_nonblocking(true).and_then(|()| socket.try_into())).transpose()?,
            http: socket2::SockRef::from(&self.http).try_clone()?.into(),
            ng: self.ng.as_ref().map(|ng| ng.port.descriptors()).transpose()?.unwrap_or_default(),
            media: self.runtime.descriptors(),
            options: state.options.clone(),
        });
        Ok(())
    }

    /// Does what had to wait until the old process no longer used the sockets. The node can serve even if this fails.
    fn complete_take_over(&mut self, last_posted_id: u64) {
        if let Some(attempts) = &self.server.control.webhook {
            attempts.last_id.store(last_posted_id, Relaxed);
        }
        if let Err(error) = self.runtime.complete_take_over() {
            tracing::warn!(%error, "the sockets keep the DSCP that they had");
        }
        let (Some(ng), Some(resources)) = (&mut self.ng, &mut self.resources) else { return };
        if let Err(error) = ng.port.enlarge() {
            tracing::warn!(%error, "the ng port keeps the room that it had for a burst of requests");
        }
        // Enlarging the port may have added sockets to it.
        match ng.port.descriptors() {
            Ok(descriptors) => resources.ng = descriptors,
            Err(error) => tracing::warn!(%error, "ng requests that wait during the next take-over may be lost"),
        }
    }
}

/// Registers a listener with the Tokio runtime. No connection is accepted yet.
fn register(threads: &Threads, listener: std::net::TcpListener) -> std::io::Result<TcpListener> {
    let _context = threads.enter();
    listener.set_nonblocking(true)?;
    listener.try_into()
}

fn control_threads(settings: &Settings) -> std::io::Result<Threads> {
    let spare_cpus = floorplane_runtime::host::allowed_cpus().len().saturating_sub(settings.cpus.len());
    Threads::start("control", spare_cpus.clamp(1, MAX_CONTROL_THREADS))
}

/// Tells the workers, before they bind, which ports the stored calls use.
fn ports_needed_by(records: &[Change], floating: bool) -> Inherited {
    let needed = records.iter().filter_map(|(_, record)| Some(record.as_ref()?.local()?.port()));
    Inherited::only(InheritedDescriptors {
        needed_ports: needed.collect(),
        floating,
        ..InheritedDescriptors::default()
    })
}
