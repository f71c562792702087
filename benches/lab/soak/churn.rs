//! Runs many episodes at once, and counts the resources that the node must hold as a result.

use std::time::{Duration, Instant};

use oorandom::Rand32;

use super::controller::{Controller, Request};
use super::episode::{self, Counts};
use super::outages::Outages;
use crate::lab::Lab;

const EPISODES_AT_ONCE: u32 = 40;
const INTERVAL: Duration = Duration::from_millis(25);

#[derive(Debug)]
pub(super) struct Churn {
    pub(super) controller: Controller,
    /// The remaining steps of each episode that is under way.
    episodes: Vec<std::vec::IntoIter<(Request, Counts)>>,
    begun: u32,
    pub(super) counts: Counts,
    /// The seed is fixed, so that every node gets the same requests.
    random: Rand32,
}

impl Churn {
    pub(super) fn new(lab: &Lab) -> anyhow::Result<Self> {
        Ok(Self {
            controller: Controller::new(lab)?,
            episodes: (0..EPISODES_AT_ONCE).map(|episode| episode::steps(episode).into_iter()).collect(),
            begun: EPISODES_AT_ONCE,
            counts: Counts::default(),
            random: Rand32::new(1),
        })
    }

    /// Until `end`, takes the next step of a randomly chosen episode at regular intervals. After a delay it catches up.
    pub(super) fn run_until(&mut self, end: Instant, outages: &Outages) -> anyhow::Result<()> {
        let mut due = Instant::now();
        while due.max(Instant::now()) < end {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            due += INTERVAL;
            let index = self.random.rand_range(0..EPISODES_AT_ONCE) as usize;
            if !self.step(index, outages)? {
                self.episodes[index] = episode::steps(self.begun).into_iter();
                self.begun += 1;
            }
        }
        Ok(())
    }

    /// Runs every episode to its end, after which none of their resources is left.
    pub(super) fn finish(&mut self, outages: &Outages) -> anyhow::Result<()> {
        for index in 0..self.episodes.len() {
            while self.step(index, outages)? {}
        }
        assert_eq!(self.counts, Counts::default(), "an episode deletes all that it has made");
        Ok(())
    }

    /// Takes the next step of one episode. Returns `false` if the episode had already ended.
    fn step(&mut self, index: usize, outages: &Outages) -> anyhow::Result<bool> {
        let Some((request, added)) = self.episodes[index].next() else { return Ok(false) };
        self.controller.carry_out(&request, outages)?;
        self.counts.iter_mut().zip(added).for_each(|(count, added)| *count += added);
        Ok(true)
    }
}
