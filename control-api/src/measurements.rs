//! What the workers have reported: their counters, and their latencies in all and over the last minute.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use floorplane_engine::Counters;
use floorplane_runtime::{Distribution, Latencies, Report, XdpCounters};
use serde::Serialize;
use utoipa::ToSchema;

const WINDOW: Duration = Duration::from_secs(60);
/// The window moves on in steps of this size.
const STEP: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub(crate) struct WorkerState {
    pub(crate) counters: Counters,
    pub(crate) xdp: Option<XdpCounters>,
    pub(crate) calls: usize,
    pub(crate) legs: usize,
}

#[derive(Debug)]
pub(crate) struct Measurements {
    pub(crate) workers: Vec<WorkerState>,
    pub(crate) total: Latencies,
    recent: VecDeque<(Instant, Latencies)>,
}

/// Delays in the node over the last minute, from the kernel's receive timestamp to the return of the send.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Latency)]
pub(crate) struct LatencyView {
    /// From a Floor Request to the Floor Granted that answers it at once.
    access_us: Percentiles,
    /// From a media packet to its last copy.
    forward_us: Percentiles,
}

#[derive(Debug, Serialize, ToSchema)]
struct Percentiles {
    count: u64,
    p50: u64,
    p95: u64,
    p99: u64,
    p99_9: u64,
    max: u64,
}

impl Measurements {
    pub(crate) fn new(workers: usize) -> Self {
        let workers = (0..workers).map(|_| WorkerState::default()).collect();
        Self { workers, total: Latencies::default(), recent: VecDeque::new() }
    }

    pub(crate) fn add(&mut self, worker: usize, report: Report) {
        self.total.add(&report.latencies);
        match self.recent.back_mut() {
            Some((since, latest)) if since.elapsed() < STEP => latest.add(&report.latencies),
            _ => self.recent.push_back((Instant::now(), report.latencies)),
        }
        self.recent.retain(|(since, _)| since.elapsed() < WINDOW + STEP / 2);
        self.workers[worker] =
            WorkerState { counters: report.counters, xdp: report.xdp, calls: report.calls, legs: report.legs };
    }

    pub(crate) fn events_lost(&self) -> u64 {
        self.workers.iter().map(|worker| worker.counters.events_lost).sum()
    }

    pub(crate) fn last_minute(&self) -> LatencyView {
        let mut sum = Latencies::default();
        self.recent.iter().for_each(|(_, step)| sum.add(step));
        LatencyView { access_us: Percentiles::of(&sum.access), forward_us: Percentiles::of(&sum.forward) }
    }
}

impl Percentiles {
    fn of(Distribution { micros, .. }: &Distribution) -> Self {
        let [p50, p95, p99, p99_9] = [0.5, 0.95, 0.99, 0.999].map(|quantile| micros.value_at_quantile(quantile));
        Self { count: micros.len(), p50, p95, p99, p99_9, max: micros.max() }
    }
}
