//! One run: set the calls up, play them, and remove them.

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
use crate::plan::{Part, deal};
use crate::progress::say;
use crate::provision::{Ports, Requests, Tenancy, serve_orders};
use crate::record::Record;
use crate::scenario::Scenario;
use crate::shard::{self, Schedule, Setting};
use crate::sockets::Sockets;
use crate::source::Source;
use crate::tally::{Delay, Tally};
use crate::units::Grouped;

/// For the threads to start and make their handsets, before anything is due.
const LEAD: Duration = Duration::from_millis(100);
const LEAD_PER_SEAT: Duration = Duration::from_micros(2);

/// What stays the same from one run of a search to the next.
#[derive(Debug)]
pub(crate) struct Bench {
    pub(crate) client: Client,
    /// What the node says of itself.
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
    /// By reason, for all of the node's calls. `None` if it could not be asked.
    pub(crate) node_drops: Option<BTreeMap<String, u64>>,
    /// What went wrong after the measuring.
    pub(crate) aftermath: anyhow::Result<()>,
}

/// What came of the threads.
struct Played {
    record: Record,
    busiest: f64,
    first_refusal: Option<String>,
}

/// Asks the node who it is, and finds the addresses from which to talk to it.
pub(crate) fn meet(client: &Client, given: Option<Source>) -> anyhow::Result<(Value, Source)> {
    let node = client.send(&Request::get("/v1/node"))?;
    ensure!(node["boot_id"].is_string(), "{} does not answer as a floorplane node does", client.url());
    let media = Tenancy::new(client, Requests::new(Duration::ZERO)).probe(given.map(|source| source.ip(0)))?;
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
        let parts = deal(scenario, self.seed, self.duration, self.threads)?;
        let seats: Vec<_> = parts.iter().map(|part| part.seats).collect();
        self.source.check_ours(seats.iter().sum())?;
        let sockets = Sockets::open(self.source, &seats)?;
        let calls = u64::from(scenario.calls());
        let legs = parts.iter().flat_map(|part| &part.calls).map(|call| call.members as u64).sum();
        let duration = humantime::format_duration(self.duration);
        say(format_args!("Calls: {}, with {} handsets, for {duration}.", Grouped(calls), Grouped(legs)));

        let (requests, before) = (Requests::new(self.duration), self.client.metrics()?);
        let (mut tenancy, mut setup) = (Tenancy::new(&self.client, requests), Tally::default());
        let mut ports = vec![Vec::new(); parts.len()];
        for ((part, sockets), ports) in parts.iter().zip(&sockets).zip(&mut ports) {
            for call in &part.calls {
                ensure!(self.interrupt.signal().is_none(), "interrupted while the calls were being set up");
                let (members, took, replay) = tenancy.set_up(call, sockets).context("a call cannot be set up")?;
                setup[Delay::Setup].record(took);
                ports.push(members);
                if let Some(export) = &mut export {
                    export.setup.extend(replay);
                }
            }
        }

        let played = self.play(&parts, &sockets, &ports, requests, setup, export.as_mut())?;
        let overflow = Sockets::overflow(&sockets).context("the sockets' drops cannot be read from /proc")?;
        let after = self.client.metrics().inspect_err(|error| say(format_args!("warning: {error:#}; cleaning up")));
        let node_drops = after.ok().map(|after| drops_between(&before, &after));
        let exported = export.map_or(Ok(()), |export| export.finish(tenancy.removals()));
        Ok(Outcome {
            calls,
            legs,
            record: played.record,
            interrupted: self.interrupt.signal().is_some(),
            threads: parts.len(),
            busiest: played.busiest,
            overflow,
            first_refusal: played.first_refusal,
            node_drops,
            aftermath: tenancy.remove().and(exported),
        })
    }

    fn play(
        &self,
        parts: &[Part],
        sockets: &[Sockets],
        ports: &[Vec<Vec<Ports>>],
        requests: Requests,
        setup: Tally,
        mut export: Option<&mut Export>,
    ) -> anyhow::Result<Played> {
        let lead = LEAD + LEAD_PER_SEAT * parts.iter().map(|part| part.seats as u32).sum();
        let (duration, interval) = (self.duration, Record::interval_for(self.duration));
        let schedule = Schedule { start: now() + lead, duration, interval };
        let (tallies, handed_in) = channel();
        std::thread::scope(|scope| {
            let mut threads = Vec::new();
            for ((part, sockets), ports) in parts.iter().zip(sockets).zip(ports) {
                let ((orders, ordered), (confirm, confirmations)) = (channel(), channel());
                let (interrupt, tallies) = (&self.interrupt, tallies.clone());
                let capture = export.take().map(|export| &mut export.capture);
                let setting =
                    Setting { part, sockets, schedule, requests, interrupt, orders, confirmations, tallies, capture };
                let named = |name: &str| std::thread::Builder::new().name(name.into());
                named("controller").spawn_scoped(scope, move || serve_orders(&self.client, &ordered, &confirm))?;
                threads.push(named("handsets").spawn_scoped(scope, move || {
                    self.settle_in();
                    let began = now();
                    let refusal = shard::play(setting, ports);
                    let used = Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
                    (used.div_duration_f64(now().since(began)), refusal)
                })?);
            }
            drop(tallies);
            let record = Record::collect(schedule, parts.len(), setup, handed_in, self.keep_log)?;
            let mut played = Played { record, busiest: 0.0, first_refusal: None };
            for thread in threads {
                let (busy, refusal) = thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                (played.busiest, played.first_refusal) = (played.busiest.max(busy), played.first_refusal.or(refusal));
            }
            Ok(played)
        })
    }

    /// If either is refused, that shows in the generator's lateness.
    fn settle_in(&self) {
        let mut cpus = CpuSet::new();
        self.cpus.iter().for_each(|&cpu| cpus.set(cpu));
        _ = sched_setaffinity(None, &cpus);
        _ = set_current_timer_slack(Some(std::num::NonZeroU64::MIN));
    }
}

fn drops_between(before: &Metrics, after: &Metrics) -> BTreeMap<String, u64> {
    let (before, mut drops) = (before.by_label("drops_total", "reason"), after.by_label("drops_total", "reason"));
    drops.retain(|reason, count| {
        *count = count.saturating_sub(before.get(reason).copied().unwrap_or(0));
        *count > 0
    });
    drops
}
