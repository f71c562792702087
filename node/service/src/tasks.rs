//! The tasks that keep the control plane in step with the workers.

use std::io;
use std::os::fd::AsFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use floorplane_runtime::{Request, Response, Waker};
use futures_util::future::join_all;
use tokio::net::unix::pipe;

use crate::measurements::Measurements;
use crate::phase::Phase;
use crate::service::Service;

const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(1);
/// This many events, and as many observations, are taken from each worker before requests get a turn at the state.
const EVENTS_PER_TURN: usize = 256;

impl Service {
    /// Fetches every worker's report, and then lets `read` look at the totals.
    pub async fn measure<T>(&self, read: impl FnOnce(&Measurements) -> T) -> T {
        let mut measurements = self.measurements.lock().await;
        let lost = measurements.events_lost();
        let asked = {
            let mut core = self.lock();
            join_all((0..self.worker_count()).map(|worker| core.workers.ask(worker, Request::Report(Box::default()))))
        };
        // All reports are added or none. Otherwise a request that is cancelled could take in a loss and not publish it.
        for (worker, response) in asked.await.into_iter().enumerate() {
            let Ok(Response::Report(report)) = response else { unreachable!("a report is answered with a report") };
            measurements.add(worker, *report);
        }
        if measurements.events_lost() > lost {
            self.events.publish_loss();
        }
        read(&measurements)
    }

    /// Renews the SRTCP reservations. It also measures, so that the last minute's latencies stay apart from older ones
    /// when nobody scrapes the metrics.
    pub async fn run_housekeeping(self: Arc<Self>) {
        loop {
            tokio::time::sleep(HOUSEKEEPING_INTERVAL).await;
            self.with_state(|state| state.renew_reservations());
            self.measure(|_| ()).await;
        }
    }

    /// Takes replies, observations and events from the workers whenever one of them signals `waker`.
    pub fn receive_from_workers(self: Arc<Self>, waker: Arc<Waker>) -> io::Result<impl Future<Output = ()>> {
        // Tokio's type for pipes can wait for an eventfd too, and needs no unsafe code.
        let descriptor = pipe::Receiver::from_owned_fd_unchecked(waker.as_fd().try_clone_to_owned()?)?;
        Ok(async move {
            while descriptor.readable().await.is_ok() {
                // This clears the readiness without a read.
                _ = descriptor.try_io(|| Err::<(), _>(io::ErrorKind::WouldBlock.into()));
                waker.reset();
                // A panic has been printed by then, and the task must go on, because every reply depends on it.
                while catch_unwind(AssertUnwindSafe(|| self.receive_once())).unwrap_or(true) {
                    tokio::task::yield_now().await;
                }
            }
        })
    }

    /// Returns whether there may be more. The lock is held throughout, so that a take-over finds each event either
    /// with its worker or published.
    pub(crate) fn receive_once(&self) -> bool {
        let mut core = self.lock();
        core.workers.deliver_responses();
        let events = core.workers.take_events(EVENTS_PER_TURN);
        let observations = core.workers.take_observations(EVENTS_PER_TURN);
        for observation in &observations {
            core.state.observe(observation);
        }
        let phase = self.lifecycle.phase();
        for event in events.iter().filter(|_| phase.owns_calls()) {
            // During a take-over nothing is deleted. These events repeat, and reach whichever process then serves.
            if event.ends_resource() && !(phase == Phase::Active && core.state.expire(event)) {
                continue;
            }
            let (call, leg) =
                (event.call.as_ref().map(|(_, name)| &**name), event.leg.as_ref().map(|(_, name)| &**name));
            tracing::debug!(call, leg, kind = ?event.kind, "event");
            self.events.publish(event, core.state.user_of(event));
        }
        events.len().max(observations.len()) >= EVENTS_PER_TURN
    }
}
