//! Many episodes at once, and what the node must hold as a result.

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
    /// What is left of each episode that is under way.
    episodes: Vec<std::vec::IntoIter<(Request, Counts)>>,
    begun: u32,
    pub(super) counts: Counts,
    /// Its seed is fixed, so that every node gets the same requests.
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

    /// Takes the next step of one episode after another, at random. It catches up after a wait, until `end`.
    pub(super) fn run_until(&mut self, end: Instant, outages: &Outages) -> anyhow::Result<()> {
        let mut due = Instant::now();
        while due.max(Instant::now()) < end {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            due += INTERVAL;
            let place = self.random.rand_range(0..EPISODES_AT_ONCE) as usize;
            if !self.step(place, outages)? {
                self.episodes[place] = episode::steps(self.begun).into_iter();
                self.begun += 1;
            }
        }
        Ok(())
    }

    /// Plays every episode to its end, which leaves nothing.
    pub(super) fn finish(&mut self, outages: &Outages) -> anyhow::Result<()> {
        for place in 0..self.episodes.len() {
            while self.step(place, outages)? {}
        }
        assert_eq!(self.counts, Counts::default(), "an episode deletes all that it has made");
        Ok(())
    }

    /// Returns whether the episode had one left.
    fn step(&mut self, place: usize, outages: &Outages) -> anyhow::Result<bool> {
        let Some((request, added)) = self.episodes[place].next() else { return Ok(false) };
        self.controller.carry_out(&request, outages)?;
        self.counts.iter_mut().zip(added).for_each(|(count, added)| *count += added);
        Ok(true)
    }
}
