//! What the workers have reported: their counters, their load, and their latencies, in total and over the last minute.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use floorplane_engine::{Counters, DropReason};
use floorplane_runtime::{Distribution, EgressCounters, Latencies, Report};
use serde::Serialize;
use utoipa::ToSchema;

const WINDOW: Duration = Duration::from_secs(60);
/// The window moves on in steps of this size.
const STEP: Duration = Duration::from_secs(5);
/// A worker's load is measured since the oldest of this many readings, which are at least a second apart.
const READINGS: usize = 5;

#[derive(Debug, Default)]
pub struct WorkerState {
    pub counters: Counters,
    pub egress: EgressCounters,
    pub calls: usize,
    pub legs: usize,
    recent: VecDeque<(Instant, Latencies)>,
    readings: VecDeque<Reading>,
    load: Load,
}

/// A worker's totals at one moment.
#[derive(Clone, Copy, Debug)]
struct Reading {
    at: Instant,
    cpu_time: Duration,
    received: u64,
    sent: u64,
    drops: u64,
}

#[derive(Debug)]
pub struct Measurements {
    pub workers: Vec<WorkerState>,
    pub total: Latencies,
}

/// Delays in the node over the last minute, from the kernel's receive timestamp to the return of the send.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Latency)]
pub struct LatencyView {
    /// The delay from a Floor Request to a Floor Granted that answers it at once, in microseconds.
    access_us: Percentiles,
    /// The delay from a media packet's arrival to the sending of its last copy, in microseconds.
    forward_us: Percentiles,
    workers: Vec<WorkerView>,
}

/// The load and the delays of one worker.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = WorkerStatus)]
struct WorkerView {
    /// The worker's number, which is also its label in the metrics.
    worker: usize,
    /// How many calls have their floor controlled by this worker.
    calls: usize,
    /// How many legs the worker serves, plus its sessions that are in no call.
    legs: usize,
    load: Load,
    access_us: Percentiles,
    forward_us: Percentiles,
}

/// A worker's load over about the last five seconds.
#[derive(Clone, Copy, Debug, Default, Serialize, ToSchema)]
#[schema(as = WorkerLoad)]
struct Load {
    /// The worker's CPU time, as a percentage of one core.
    cpu_percent: f64,
    packets_received_per_s: f64,
    packets_sent_per_s: f64,
    drops_per_s: f64,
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
    pub fn new(workers: usize) -> Self {
        let workers = (0..workers).map(|_| WorkerState::default()).collect();
        Self { workers, total: Latencies::default() }
    }

    pub fn add(&mut self, worker: usize, report: Report) {
        self.total.add(&report.latencies);
        self.workers[worker].add(report, Instant::now());
    }

    pub fn events_lost(&self) -> u64 {
        self.workers.iter().map(|worker| worker.counters.events_lost).sum()
    }

    pub fn last_minute(&self) -> LatencyView {
        let mut sum = Latencies::default();
        let views = self.workers.iter().enumerate().map(|(worker, state)| {
            let mut own = Latencies::default();
            for (_, step) in &state.recent {
                own.add(step);
            }
            sum.add(&own);
            let [access_us, forward_us] = [&own.access, &own.forward].map(Percentiles::of);
            WorkerView { worker, calls: state.calls, legs: state.legs, load: state.load, access_us, forward_us }
        });
        let workers = views.collect();
        LatencyView { access_us: Percentiles::of(&sum.access), forward_us: Percentiles::of(&sum.forward), workers }
    }
}

impl WorkerState {
    fn add(&mut self, report: Report, now: Instant) {
        let reading = Reading::of(&report, now);
        self.load = self.readings.front().map(|oldest| reading.since(oldest)).unwrap_or_default();
        if self.readings.back().is_none_or(|latest| now - latest.at >= Duration::from_secs(1)) {
            if self.readings.len() == READINGS {
                self.readings.pop_front();
            }
            self.readings.push_back(reading);
        }

        self.counters = report.counters;
        self.egress = report.egress;
        self.calls = report.calls;
        self.legs = report.legs;
        let latencies = report.latencies;
        match self.recent.back_mut() {
            Some((since, latest)) if now - *since < STEP => latest.add(&latencies),
            // A step takes 40 KiB, so an idle worker gets none.
            _ if latencies.access.micros.is_empty() && latencies.forward.micros.is_empty() => {}
            _ => self.recent.push_back((now, latencies)),
        }
        self.recent.retain(|&(since, _)| now - since < WINDOW + STEP / 2);
    }
}

impl Reading {
    fn of(Report { counters, cpu_time, .. }: &Report, at: Instant) -> Self {
        let [received, sent] =
            [&counters.received, &counters.sent].map(|channels| channels.iter().map(|traffic| traffic.packets).sum());
        let drops = DropReason::ALL.iter().map(|&reason| counters.drops(reason)).sum();
        Self { at, cpu_time: *cpu_time, received, sent, drops }
    }

    fn since(&self, earlier: &Self) -> Load {
        let seconds = (self.at - earlier.at).as_secs_f64().max(0.001);
        let per_second = |amount: f64| (amount / seconds * 10.0).round() / 10.0;
        let rate = |total: fn(&Self) -> u64| per_second(total(self).saturating_sub(total(earlier)) as f64);
        Load {
            cpu_percent: per_second(self.cpu_time.saturating_sub(earlier.cpu_time).as_secs_f64() * 100.0),
            packets_received_per_s: rate(|reading| reading.received),
            packets_sent_per_s: rate(|reading| reading.sent),
            drops_per_s: rate(|reading| reading.drops),
        }
    }
}

impl Percentiles {
    fn of(Distribution { micros, .. }: &Distribution) -> Self {
        let [p50, p95, p99, p99_9] = [0.5, 0.95, 0.99, 0.999].map(|quantile| micros.value_at_quantile(quantile));
        Self { count: micros.len(), p50, p95, p99, p99_9, max: micros.max() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn load_and_delays_cover_only_the_recent_past() {
        let mut worker = WorkerState::default();
        let start = Instant::now();
        let report_at = |second: u64| {
            // The worker is busy for ten seconds, and then idle.
            let busy = second.min(10);
            let mut report = Report { cpu_time: Duration::from_millis(250 * busy), ..Report::default() };
            report.counters.received[0].packets = 50 * busy;
            report.counters.sent[1].packets = 400 * busy;
            report.counters.count_drops(DropReason::Stale, 3 * busy);
            if second <= 10 {
                report.latencies.forward.record(Duration::from_micros(80));
            }
            worker.add(report, start + Duration::from_secs(second));
            let Load { cpu_percent, packets_received_per_s, packets_sent_per_s, drops_per_s } = worker.load;
            let delays: u64 = worker.recent.iter().map(|(_, step)| step.forward.micros.len()).sum();
            ([cpu_percent, packets_received_per_s, packets_sent_per_s, drops_per_s], delays)
        };
        let seen: Vec<_> = (0..=75).map(report_at).collect();

        assert_eq!(seen[10], ([25.0, 50.0, 400.0, 3.0], 11));
        assert_eq!(seen[15], ([0.0; 4], 11));
        assert_eq!(seen[75], ([0.0; 4], 0));
    }
}
