//! One node under the soak, from one process to the next, and all of its clients.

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
/// How long the clients are at work in a spell, and how far into that the node is upset.
const WORK: Duration = Duration::from_secs(9);
const UPSET_AFTER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Upset {
    TakeOver,
    Kill,
}

#[derive(Debug)]
pub(super) struct Side<'a> {
    bench: &'a Bench,
    lab: &'a Lab,
    directory: &'a Directory,
    stored: Stored<'a>,
    outages: Outages,
    /// Its status before the churn.
    first_status: Value,
    steady: Steady,
    contention: Contention,
    churn: Churn,
    report: Report,
}

#[derive(Debug, Default)]
pub(super) struct Report {
    /// After each spell.
    pub(super) usage: Vec<Usage>,
    pub(super) upsets: Vec<Upset>,
    pub(super) speech: super::steady::Tally,
    pub(super) requests: u64,
    pub(super) requests_repeated: u64,
    pub(super) requests_failed: u64,
    pub(super) contests: u64,
    pub(super) contests_failed: u64,
    pub(super) miscounts: u64,
    pub(super) log_faults: u64,
}

impl<'a> Side<'a> {
    pub(super) fn set_up(bench: &'a Bench, lab: &'a Lab, directory: &'a Directory) -> anyhow::Result<Self> {
        let (mut stored, outages) = (Stored::spawn(bench, lab, directory, &OPTIONS)?, Outages::default());
        stored.node.wait_until_ready()?;
        let steady = Steady::set_up(lab, &stored.node, outages.wait_for_life())?;
        let (contention, churn) = (Contention::set_up(lab, &stored.node)?, Churn::new(lab)?);
        let (first_status, report) = (stored.node.status()?, Report::default());
        Ok(Self { bench, lab, directory, stored, outages, first_status, steady, contention, churn, report })
    }

    /// The clients work, and then rest while the node is counted and measured.
    pub(super) fn spell(mut self, upset: Option<Upset>) -> anyhow::Result<Self> {
        let (bench, lab, directory, outages) = (self.bench, self.lab, self.directory, &self.outages);
        let (end, mut stored, log_faults) = (Instant::now() + WORK, self.stored, &mut self.report.log_faults);
        self.stored = std::thread::scope(|scope| {
            let clients = [
                scope.spawn(|| lab.as_crowd(|| self.steady.run_until(end, outages)).context("the steady calls")),
                scope.spawn(|| lab.as_controller(|| self.contention.run_until(end, outages)).context("the contests")),
                scope.spawn(|| lab.as_controller(|| self.churn.run_until(end, outages)).context("the churn")),
            ];
            std::thread::sleep(UPSET_AFTER);
            stored.node.process.check_running()?;
            match upset {
                Some(Upset::TakeOver) => *log_faults += kill(stored.take_over(bench, lab, directory, &OPTIONS)?),
                Some(Upset::Kill) => {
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
        self.report.upsets.extend(upset);
        Ok(self)
    }

    /// Deletes all that the churn has made, counts once more, and ends the node.
    pub(super) fn finish(mut self) -> anyhow::Result<Report> {
        self.lab.as_controller(|| self.churn.finish(&self.outages))?;
        self.count()?;
        let [churn, keys] = [&self.churn.controller, &self.contention.controller];
        Ok(Report {
            speech: self.steady.tally,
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
        let (first, now) = (&self.first_status, self.stored.node.status()?);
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

/// Returns the faults in its log.
fn kill(Stored { node, log }: Stored<'_>) -> u64 {
    drop(node);
    log.faults()
}
