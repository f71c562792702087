//! The lock around the state, and the ways in which a request reaches it.

use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use floorplane_engine::{Command, Reply};
use floorplane_model::{Code, Key, MediaIp, Problem};
use floorplane_runtime::{Io, Link, Runtime, SharedEgressStatus};
use floorplane_state::{Config, Order, Query, State, Storage, Transaction};
use floorplane_store::{Place, Store, StoreDown, StoreSettings};
use futures_util::future::join_all;
use parking_lot::{Mutex, MutexGuard};

use crate::clock;
use crate::events::Events;
use crate::machine::{SystemMachine, block_of};
use crate::measurements::Measurements;
use crate::phase::{Lifecycle, PairStatus, Phase};
use crate::receipt::{Durability, Receipt, Receipts};
use crate::store_slot::StoreSlot;
use crate::workers::{Pending, Workers, reply_of};

#[derive(Debug)]
pub struct ServiceSettings<'a> {
    pub media_ips: &'a [MediaIp],
    /// The addresses that ng and the HTTP API are bound to.
    pub control_addresses: Vec<SocketAddr>,
    pub max_legs: usize,
    pub store: Option<&'a StoreSettings>,
}

#[derive(Debug)]
pub struct Service {
    pub lifecycle: Lifecycle,
    pub events: Arc<Events>,
    core: Mutex<Core>,
    links: Vec<Arc<Link>>,
    /// How many [`DeferredWake`]s exist.
    deferrals: AtomicUsize,
    pub(crate) machine: Arc<SystemMachine>,
    pub(crate) store: StoreSlot,
    pub(crate) storage: Storage,
    pub(crate) policy: StoreDown,
    /// It is written only under the lock.
    pub(crate) store_is_down: AtomicBool,
    pub(crate) pair: Mutex<PairStatus>,
    /// It is held while the workers are asked, so that their reports are added in order.
    pub(crate) measurements: tokio::sync::Mutex<Measurements>,
    pub(crate) started_ms: u64,
    pub(crate) io: Io,
    pub(crate) egress: SharedEgressStatus,
}

#[derive(Debug)]
pub(crate) struct Core {
    pub(crate) state: State,
    pub(crate) workers: Workers,
    pub(crate) receipts: Receipts,
}

/// The held lock. When it is dropped, the state's effects are carried out. It is never held across a wait.
pub(crate) struct Locked<'a> {
    service: &'a Service,
    core: MutexGuard<'a, Core>,
}

/// While this exists, commands are queued without waking the workers, which would cost more than most commands do.
#[derive(Debug)]
pub struct DeferredWake(Arc<Service>);

impl Service {
    /// `store` is the one that the settings name, unless that is a pair's etcd. A node without a store is active at once.
    pub fn new(runtime: &Runtime, settings: &ServiceSettings<'_>, store: Option<Box<dyn Store>>) -> Self {
        let links: Vec<_> = runtime.links().cloned().collect();
        let machine = Arc::new(SystemMachine::new(runtime.extra_blocks().clone()));
        let storage = match settings.store.map(|store| &store.place) {
            None => Storage::None,
            Some(Place::Directory(_)) => Storage::Directory,
            Some(Place::Etcd(_)) => Storage::Pair,
        };
        let config = Config {
            workers: links.len(),
            media_ips: settings.media_ips.to_vec(),
            blocks: runtime.blocks().iter().map(block_of).collect(),
            control_addresses: settings.control_addresses.clone(),
            has_large_send_buffers: runtime.buffers().has_room_to_send(),
            has_recorders: links.iter().all(|link| link.records()),
            max_legs: settings.max_legs,
            storage,
            refuses_floor_keys: settings.store.is_some_and(StoreSettings::refuses_floor_keys),
        };
        let state = State::new(config, machine.clone());
        Self {
            lifecycle: Lifecycle::new(if storage == Storage::None { Phase::Active } else { Phase::Loading }),
            events: Arc::new(Events::new()),
            core: Mutex::new(Core { state, workers: Workers::new(&links), receipts: Receipts::default() }),
            measurements: Measurements::new(links.len()).into(),
            links,
            deferrals: AtomicUsize::new(0),
            machine,
            store: StoreSlot::new(store),
            storage,
            policy: settings.store.map(|store| store.store_down).unwrap_or_default(),
            store_is_down: AtomicBool::new(false),
            pair: Mutex::default(),
            started_ms: crate::clock::now().unix_ms,
            io: runtime.io(),
            egress: runtime.egress().clone(),
        }
    }

    /// Carries out a request that changes resources. The client is answered once both results are known.
    pub fn transact<T: 'static>(
        &self,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<Query<T>, Problem>,
    ) -> Result<(Pending<T>, Receipt), Problem> {
        let mut core = self.lock();
        self.check_writable()?;
        let query = core.state.transact(work)?;
        let receipt = if self.store_is_down.load(SeqCst) {
            core.receipts.has_unsaved_replies = true;
            Receipt::Known(Durability::Unsaved)
        } else {
            core.receipts.issue(core.state.needs_commit(), &self.store.commit_due)
        };
        let orders = core.take_orders();
        Ok((core.workers.run(orders, query), receipt))
    }

    /// Carries out a request that changes no record, and may need the workers' replies.
    pub fn query<T: 'static>(
        &self,
        work: impl FnOnce(&State) -> Result<Query<T>, Problem>,
    ) -> Result<Pending<T>, Problem> {
        let mut core = self.lock();
        let query = work(&core.state)?;
        Ok(core.workers.run(Vec::new(), query))
    }

    pub fn read<T>(&self, work: impl FnOnce(&State) -> T) -> T {
        work(&self.core.lock().state)
    }

    pub fn defer_wake(self: &Arc<Self>) -> DeferredWake {
        self.deferrals.fetch_add(1, SeqCst);
        DeferredWake(self.clone())
    }

    pub fn check_active(&self) -> Result<(), Problem> {
        if !self.lifecycle.phase().owns_calls() {
            return Err(Problem::new(Code::Standby, "this node stands by: use the one that has the pair's address"));
        }
        Ok(())
    }

    /// Refuses a change before it is made, if it could not be kept.
    pub fn check_writable(&self) -> Result<(), Problem> {
        self.check_active()?;
        let is_refused = self.policy == StoreDown::Refuse && self.store_is_down.load(SeqCst);
        is_refused.then_some(Durability::Undone).and_then(Durability::refusal).map_or(Ok(()), Err)
    }

    pub(crate) fn lock(&self) -> Locked<'_> {
        let mut core = self.core.lock();
        core.state.set_time(clock::now());
        Locked { service: self, core }
    }

    pub(crate) fn with_state<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        work(&mut self.lock().state)
    }

    pub(crate) fn worker_count(&self) -> usize {
        self.links.len()
    }

    /// Sends every worker a command at once. The replies also show that all earlier commands have been applied.
    pub(crate) fn ask_all<F: Fn() -> Command>(&self, command: F) -> impl Future<Output = Vec<Reply>> + use<F> {
        let mut core = self.lock();
        join_all((0..self.worker_count()).map(|worker| reply_of(core.workers.ask(worker, command().into()))))
    }

    fn wake_workers(&self) {
        for link in &self.links {
            link.wake();
        }
    }
}

impl Locked<'_> {
    /// Carries out the state's effects, except for its commands, which it returns.
    fn take_orders(&mut self) -> Vec<Order> {
        for (worker, request) in self.service.machine.take_block_requests() {
            self.workers.send(worker, request);
        }
        let effects = self.state.take_effects();
        if effects.wants_commit {
            self.service.store.commit_due.notify_one();
        }
        for (key, problem) in effects.confined {
            let (record, cause) = (key.to_string(), problem.detail());
            if matches!(key, Key::Bearer(_)) {
                tracing::warn!(?record, cause, "nothing is sent on a stored bearer");
            } else {
                tracing::warn!(?record, cause, "nothing is sent to a stored client at an address that is not allowed");
            }
        }
        effects.orders
    }
}

impl Deref for Locked<'_> {
    type Target = Core;

    fn deref(&self) -> &Core {
        &self.core
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut Core {
        &mut self.core
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let orders = self.take_orders();
        self.workers.send_orders(orders);
        if self.service.deferrals.load(SeqCst) == 0 {
            self.service.wake_workers();
        }
    }
}

impl Drop for DeferredWake {
    fn drop(&mut self) {
        self.0.deferrals.fetch_sub(1, SeqCst);
        self.0.wake_workers();
    }
}
