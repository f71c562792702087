//! The control plane's shared state, and the two tasks that keep it in step with the workers.

use std::io;
use std::os::fd::{AsFd, OwnedFd as Leftover};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use floorplane_runtime::{Egress, Io, Request, Runtime, Waker};
use futures_util::future::join_all;
use parking_lot::{Mutex, MutexGuard};
use serde_json::json;
use tokio::net::unix::pipe;
use tokio::sync::mpsc::UnboundedSender;

use crate::events::Events;
use crate::gate::Gate;
use crate::measurements::Measurements;
use crate::registry::{Registry, Size};
use crate::store::Keeper;
use crate::webhook::Attempts;
use crate::workers::{Pending, Workers};
use crate::{Settings, ng};
use floorplane_model::NodeView;

const KEEP_HOUSE_EVERY: Duration = Duration::from_secs(1);
/// From each worker, before requests get a turn at the registry.
const EVENTS_PER_TURN: usize = 256;

#[derive(Debug)]
pub(crate) struct Control {
    registry: Mutex<Registry>,
    /// Held while the workers are asked, so that their reports are added in order.
    measurements: tokio::sync::Mutex<Measurements>,
    pub(crate) events: Arc<Events>,
    pub(crate) ng: Mutex<ng::Totals>,
    /// `None` without a webhook.
    pub(crate) webhook: Option<Arc<Attempts>>,
    /// `None` without a store.
    pub(crate) keeper: Option<Arc<Keeper>>,
    pub(crate) gate: Gate,
    /// For the process that has taken over. There is one at most for each connection, and one for the webhook.
    pub(crate) leftovers: UnboundedSender<Leftover>,
    pub(crate) is_paired: bool,
    io: Io,
    egress: Egress,
}

impl Control {
    pub(crate) fn new(
        runtime: &Runtime,
        settings: &Settings,
        keeper: Option<Keeper>,
        leftovers: UnboundedSender<Leftover>,
    ) -> Self {
        let workers = Workers::new(runtime.links());
        Self {
            measurements: Measurements::new(workers.len()).into(),
            registry: Registry::new(settings.ports_of(runtime), workers, settings.max_legs, settings.state.as_ref())
                .into(),
            events: Arc::new(Events::new()),
            ng: Mutex::default(),
            webhook: settings.webhook.is_some().then(Arc::default),
            keeper: keeper.map(Arc::new),
            gate: Gate::new(),
            leftovers,
            is_paired: settings.pair().is_some(),
            io: runtime.io(),
            egress: runtime.egress(),
        }
    }

    /// Never held across a wait.
    pub(crate) fn registry(&self) -> MutexGuard<'_, Registry> {
        self.registry.lock()
    }

    /// For what happens only on a node that has a store.
    pub(crate) fn keeper(&self) -> &Keeper {
        self.keeper.as_ref().expect("the node was started with a store")
    }

    pub(crate) fn node(&self, registry: &Registry) -> NodeView {
        let (Size { calls, legs, sessions, bearers }, (spec, revision)) = (registry.size(), registry.node());
        NodeView {
            version: crate::VERSION,
            boot_id: registry.boot_id().to_string(),
            io: self.io.name(),
            egress: self.egress.name(),
            role: if registry.standing.is_active { "active" } else { "standby" },
            loaded: registry.standing.is_loaded,
            epoch: registry.standing.epoch,
            store: registry.has_use_of_store().map(|is_up| if is_up { "up" } else { "down" }),
            workers: registry.workers.len(),
            calls,
            legs,
            sessions,
            bearers,
            draining: spec.draining,
            revision,
        }
    }

    /// It needs no token, so it tells only what keepalived must know of a pair.
    pub(crate) fn health(&self) -> serde_json::Value {
        if !self.is_paired {
            return json!({"status": "alive"});
        }
        let NodeView { role, loaded, store, .. } = self.node(&self.registry());
        json!({"status": "alive", "role": role, "loaded": loaded, "store": store})
    }

    /// Fetches every worker's report, and then lets `read` look.
    pub(crate) async fn measure<T>(&self, read: impl FnOnce(&Measurements) -> T) -> T {
        let mut measurements = self.measurements.lock().await;
        let lost = measurements.events_lost();
        let asked = self.registry().workers.send_to_all(|| Request::Report(Box::default()));
        // All or none are added, or a request that is given up half way could take in a loss and not publish it.
        for (worker, report) in join_all(asked.into_iter().map(Pending::report)).await.into_iter().enumerate() {
            measurements.add(worker, *report);
        }
        if measurements.events_lost() > lost {
            self.events.publish_loss();
        }
        read(&measurements)
    }

    /// The measuring keeps the last minute's latencies apart from older ones when nobody scrapes.
    pub(crate) async fn keep_house(self: Arc<Self>) {
        loop {
            tokio::time::sleep(KEEP_HOUSE_EVERY).await;
            self.registry().sweep_ledgers();
            self.measure(|_| ()).await;
        }
    }

    /// Takes replies and events from the workers whenever one rings.
    pub(crate) fn pump(self: Arc<Self>, bell: Arc<Waker>) -> io::Result<impl Future<Output = ()>> {
        // To wait on, an eventfd is like a pipe, and that way needs no unsafe code.
        let descriptor = pipe::Receiver::from_owned_fd_unchecked(bell.as_fd().try_clone_to_owned()?)?;
        Ok(async move {
            while descriptor.readable().await.is_ok() {
                // Forgets the readiness without a read.
                _ = descriptor.try_io(|| Err::<(), _>(io::ErrorKind::WouldBlock.into()));
                bell.reset();
                // After a panic, which has been printed, it must go on: every reply depends on it.
                while catch_unwind(AssertUnwindSafe(|| self.pump_once())).unwrap_or(true) {
                    tokio::task::yield_now().await;
                }
            }
        })
    }

    /// Returns whether there may be more.
    pub(crate) fn pump_once(&self) -> bool {
        let mut registry = self.registry();
        registry.workers.deliver_replies();
        let mut events = registry.workers.take_events(EVENTS_PER_TURN);
        let more = events.len() >= EVENTS_PER_TURN;
        events.retain(|event| registry.confirm(event));
        // The registry stays held, so that a hand-over finds each event either with its worker or published.
        for event in &events {
            tracing::debug!(call = event.call.as_ref().map(|(_, name)| &**name), leg = event.leg.as_ref().map(|(_, name)| &**name), kind = ?event.kind, "event");
            self.events.publish(event);
        }
        more
    }
}

/// While it lasts, workers are not woken for each command, which would cost more than the command.
#[derive(Debug)]
pub(crate) struct Cork(Arc<Control>);

impl Cork {
    pub(crate) fn new(control: &Arc<Control>) -> Self {
        control.registry().workers.cork();
        Self(control.clone())
    }
}

impl Drop for Cork {
    fn drop(&mut self) {
        self.0.registry().workers.uncork();
    }
}
