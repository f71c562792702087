//! One node of the soak, across its restarts and take-overs, with all of its clients.

use floorplane_test_kit::wait::join;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde_json::Value;

use super::churn::Churn;
use super::contention::Contention;
use super::controller::NG;
use super::episode::{COUNTED, Counts};
use super::outages::Outages;
use super::steady::Steady;
use super::usage::Usage;
use crate::Bench;
use crate::directory::Directory;
use crate::lab::Lab;
use crate::stored::Stored;

const OPTIONS: [&str; 2] = ["--ng", NG];
/// How long the clients work in each interval. The next constant says when in that time the node is killed or taken
/// over.
const WORK: Duration = Duration::from_secs(9);
const DISRUPT_AFTER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Disruption {
    TakeOver,
    Kill,
}

#[derive(Debug)]
pub(super) struct SoakedNode<'a> {
    bench: &'a Bench,
    lab: &'a Lab,
    directory: &'a Directory,
    stored: Stored<'a>,
    outages: Outages,
    /// The reply to `GET /v1/node` before the churn began.
    first_status: Value,
    steady: Steady,
    contention: Contention,
    churn: Churn,
    report: Report,
}

#[derive(Debug, Default)]
pub(super) struct Report {
    /// One sample after each interval.
    pub(super) usage: Vec<Usage>,
    pub(super) disruptions: Vec<Disruption>,
    pub(super) speech: super::steady::Totals,
    pub(super) requests: u64,
    pub(super) requests_repeated: u64,
    pub(super) requests_failed: u64,
    pub(super) contests: u64,
    pub(super) contests_failed: u64,
    pub(super) miscounts: u64,
    pub(super) log_faults: u64,
}

impl<'a> SoakedNode<'a> {
    pub(super) fn set_up(bench: &'a Bench, lab: &'a Lab, directory: &'a Directory) -> anyhow::Result<Self> {
        let mut stored = Stored::spawn(bench, lab, directory, &OPTIONS)?;
        let outages = Outages::default();
        stored.node.wait_until_ready()?;
        let steady = Steady::set_up(lab, &stored.node, outages.wait_until_up())?;
        let contention = Contention::set_up(lab, &stored.node)?;
        let churn = Churn::new(lab)?;
        let first_status = stored.node.status()?;
        let report = Report::default();
        Ok(Self { bench, lab, directory, stored, outages, first_status, steady, contention, churn, report })
    }

    /// Runs one interval. The clients work, and then pause while the node's counters and memory are read.
    pub(super) fn run_interval(mut self, disruption: Option<Disruption>) -> anyhow::Result<Self> {
        let bench = self.bench;
        let lab = self.lab;
        let directory = self.directory;
        let outages = &self.outages;
        let end = Instant::now() + WORK;
        let mut stored = self.stored;
        let log_faults = &mut self.report.log_faults;
        self.stored = std::thread::scope(|scope| {
            let clients = [
                scope.spawn(|| lab.as_client(|| self.steady.run_until(end, outages)).context("the steady calls")),
                scope.spawn(|| lab.as_controller(|| self.contention.run_until(end, outages)).context("the contests")),
                scope.spawn(|| lab.as_controller(|| self.churn.run_until(end, outages)).context("the churn")),
            ];
            std::thread::sleep(DISRUPT_AFTER);
            stored.node.process.check_running()?;
            match disruption {
                Some(Disruption::TakeOver) => *log_faults += kill(stored.take_over(bench, lab, directory, &OPTIONS)?),
                Some(Disruption::Kill) => {
                    stored = outages.during(|| {
                        *log_faults += kill(stored);
                        let mut next = Stored::spawn(bench, lab, directory, &OPTIONS)?;
                        next.node.wait_until_ready().map(|()| next)
                    })?;
                }
                None => {}
            }
            for client in clients {
                join(client)?;
            }
            anyhow::Ok(stored)
        })?;
        self.steady.collect()?;
        self.stored.node.process.check_running()?;
        self.count()?;
        self.report.usage.push(Usage::of(&self.stored.node.process, directory)?);
        if let Some(disruption) = disruption {
            self.report.disruptions.push(disruption);
        }
        Ok(self)
    }

    /// Deletes everything that the churn has created, checks the counters once more, and ends the node.
    pub(super) fn finish(mut self) -> anyhow::Result<Report> {
        self.lab.as_controller(|| self.churn.finish(&self.outages))?;
        self.count()?;
        let [churn, keys] = [&self.churn.controller, &self.contention.controller];
        Ok(Report {
            speech: self.steady.totals,
            requests: churn.sent + keys.sent,
            requests_repeated: churn.repeated + keys.repeated,
            requests_failed: churn.failed + keys.failed,
            contests: self.contention.contests.into(),
            contests_failed: self.contention.failed,
            log_faults: self.report.log_faults + kill(self.stored),
            ..self.report
        })
    }

    fn count(&mut self) -> anyhow::Result<()> {
        let first = &self.first_status;
        let now = self.stored.node.status()?;
        ensure!(now["boot_id"] == first["boot_id"], "calls were lost: {first} became {now}");
        let count = |status: &Value, name| status[name].as_i64().unwrap_or_default();
        let added: Counts = COUNTED.map(|name| count(&now, name) - count(first, name));
        if added != self.churn.counts {
            eprintln!("  the churn should have {:?} of {COUNTED:?}, and has {added:?}", self.churn.counts);
            self.report.miscounts += 1;
        }
        Ok(())
    }
}

/// Kills the node, and returns the number of errors in its log.
fn kill(Stored { node, log }: Stored<'_>) -> u64 {
    drop(node);
    log.faults()
}
