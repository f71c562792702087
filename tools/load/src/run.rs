//! One run: set the calls up, simulate their handsets, and remove the calls.

use std::collections::BTreeMap;
use std::sync::mpsc::channel;
use std::time::Duration;

use anyhow::{Context, ensure};
use floorplane_client::{Client, Metrics, Request};
use floorplane_runtime::{host, now};
use rustix::thread::{CpuSet, sched_setaffinity, set_current_timer_slack};
use rustix::time::{ClockId, clock_gettime};
use serde_json::Value;

use crate::export::Export;
use crate::interrupt::Interrupt;
use crate::plan::{ThreadPlan, plan_threads};
use crate::progress::say;
use crate::provision::{Ports, Provisioner, Requests, send_churn_requests};
use crate::record::Record;
use crate::scenario::Scenario;
use crate::shard::{self, Schedule, ShardInput};
use crate::sockets::Sockets;
use crate::source::Source;
use crate::tally::{Delay, Tally};
use crate::units::Grouped;

/// The run begins after this delay, plus the next for each slot, so that the threads can create their handsets first.
const START_DELAY: Duration = Duration::from_millis(100);
const START_DELAY_PER_SLOT: Duration = Duration::from_micros(2);

/// The target and the settings, which stay the same for all runs of a search.
#[derive(Debug)]
pub(crate) struct Bench {
    pub(crate) client: Client,
    /// The node's reply to `GET /v1/node`.
    pub(crate) node: Value,
    pub(crate) source: Source,
    pub(crate) threads: usize,
    pub(crate) cpus: Vec<usize>,
    pub(crate) duration: Duration,
    pub(crate) seed: u64,
    pub(crate) keep_log: bool,
    pub(crate) interrupt: Interrupt,
}

#[derive(Debug)]
pub(crate) struct Outcome {
    pub(crate) calls: u64,
    pub(crate) legs: u64,
    pub(crate) record: Record,
    pub(crate) interrupted: bool,
    pub(crate) threads: usize,
    /// The share of the run for which the busiest thread had its CPU.
    pub(crate) busiest: f64,
    pub(crate) overflow: u64,
    pub(crate) first_refusal: Option<String>,
    /// The packets that the node dropped during the run, in any call, by reason. `None` if the node did not answer.
    pub(crate) node_drops: Option<BTreeMap<String, u64>>,
    /// The outcome of removing the calls and of writing the export.
    pub(crate) cleanup: anyhow::Result<()>,
}

struct ThreadResults {
    record: Record,
    busiest: f64,
    first_refusal: Option<String>,
}

/// Returns the node's reply to `GET /v1/node`, and the addresses that the handsets will use.
pub(crate) fn discover(client: &Client, given: Option<Source>) -> anyhow::Result<(Value, Source)> {
    let node = client.send(&Request::get("/v1/node"))?;
    ensure!(node["boot_id"].is_string(), "{} does not answer as a floorplane node does", client.url());
    let media = Provisioner::new(client, Requests::new(Duration::ZERO)?).probe(given.map(|source| source.ip(0)))?;
    ensure!(
        !media.is_loopback() || client.ips().any(host::is_local),
        "the node takes media at {media}, which only its own host can reach: start it with --media-ip"
    );
    let source = given.map_or_else(|| Source::facing(media), Ok)?;
    ensure!(
        !source.is_loopback() || host::is_local(media),
        "--source-ip is on loopback, which the node at {media} cannot reach"
    );
    Ok((node, source))
}

impl Bench {
    pub(crate) fn run(&self, scenario: &Scenario, mut export: Option<Export>) -> anyhow::Result<Outcome> {
        let parts = plan_threads(scenario, self.seed, self.duration, self.threads)?;
        let slots: Vec<_> = parts.iter().map(|part| part.slots).collect();
        self.source.check_ours(slots.iter().sum())?;
        let sockets = Sockets::open(self.source, &slots)?;
        let calls = u64::from(scenario.calls());
        let legs = parts.iter().flat_map(|part| &part.calls).map(|call| call.members as u64).sum();
        let duration = humantime::format_duration(self.duration);
        say(format_args!("Calls: {}, with {} handsets, for {duration}.", Grouped(calls), Grouped(legs)));

        let requests = Requests::new(self.duration)?;
        let before = self.client.metrics()?;
        let mut provisioner = Provisioner::new(&self.client, requests);
        let mut setup = Tally::default();
        let mut ports = vec![Vec::new(); parts.len()];
        for ((part, sockets), ports) in parts.iter().zip(&sockets).zip(&mut ports) {
            for call in &part.calls {
                ensure!(self.interrupt.signal().is_none(), "interrupted while the calls were being set up");
                let (members, took, replay) = provisioner.set_up(call, sockets).context("a call cannot be set up")?;
                setup[Delay::Setup].record(took);
                ports.push(members);
                if let Some(export) = &mut export {
                    export.setup.extend(replay);
                }
            }
        }

        let results = self.run_threads(&parts, &sockets, &ports, requests, setup, export.as_mut())?;
        let overflow = Sockets::overflow(&sockets).context("the sockets' drops cannot be read from /proc")?;
        let after = self.client.metrics().inspect_err(|error| say(format_args!("warning: {error:#}; cleaning up")));
        let node_drops = after.ok().map(|after| drops_between(&before, &after));
        let exported = export.map_or(Ok(()), |export| export.finish(provisioner.removals()));
        Ok(Outcome {
            calls,
            legs,
            record: results.record,
            interrupted: self.interrupt.signal().is_some(),
            threads: parts.len(),
            busiest: results.busiest,
            overflow,
            first_refusal: results.first_refusal,
            node_drops,
            cleanup: provisioner.remove().and(exported),
        })
    }

    fn run_threads(
        &self,
        parts: &[ThreadPlan],
        sockets: &[Sockets],
        ports: &[Vec<Vec<Ports>>],
        requests: Requests,
        setup: Tally,
        mut export: Option<&mut Export>,
    ) -> anyhow::Result<ThreadResults> {
        let start_delay = START_DELAY + START_DELAY_PER_SLOT * parts.iter().map(|part| part.slots as u32).sum();
        let interval = Record::interval_for(self.duration);
        let schedule = Schedule { start: now() + start_delay, duration: self.duration, interval };
        let (tallies, submitted) = channel();
        std::thread::scope(|scope| {
            let mut threads = Vec::new();
            for ((part, sockets), ports) in parts.iter().zip(sockets).zip(ports) {
                let (churn_requests, churn_receiver) = channel();
                let (reply_sender, churn_replies) = channel();
                let interrupt = &self.interrupt;
                let tallies = tallies.clone();
                let capture = export.take().map(|export| &mut export.capture);
                let input = ShardInput {
                    part,
                    sockets,
                    schedule,
                    requests,
                    interrupt,
                    churn_requests,
                    churn_replies,
                    tallies,
                    capture,
                };
                let named = |name: &str| std::thread::Builder::new().name(name.into());
                named("controller")
                    .spawn_scoped(scope, move || send_churn_requests(&self.client, &churn_receiver, &reply_sender))?;
                threads.push(named("handsets").spawn_scoped(scope, move || {
                    self.configure_thread();
                    let began = now();
                    let refusal = shard::run(input, ports);
                    let used = Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
                    (used.div_duration_f64(now().since(began)), refusal)
                })?);
            }
            drop(tallies);
            let record = Record::collect(schedule, parts.len(), setup, submitted, self.keep_log)?;
            let mut results = ThreadResults { record, busiest: 0.0, first_refusal: None };
            for thread in threads {
                let (busy, refusal) = thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                results.busiest = results.busiest.max(busy);
                results.first_refusal = results.first_refusal.or(refusal);
            }
            Ok(results)
        })
    }

    /// Sets the calling thread's CPU affinity and timer slack. Errors are ignored: their only effect is that the
    /// generator runs late, which is measured.
    fn configure_thread(&self) {
        let mut cpus = CpuSet::new();
        self.cpus.iter().for_each(|&cpu| cpus.set(cpu));
        _ = sched_setaffinity(None, &cpus);
        _ = set_current_timer_slack(Some(std::num::NonZeroU64::MIN));
    }
}

fn drops_between(before: &Metrics, after: &Metrics) -> BTreeMap<String, u64> {
    let before = before.by_label("drops_total", "reason");
    let mut drops = after.by_label("drops_total", "reason");
    drops.retain(|reason, count| {
        *count = count.saturating_sub(before.get(reason).copied().unwrap_or(0));
        *count > 0
    });
    drops
}
