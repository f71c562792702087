//! Adds up the threads' tallies, interval by interval.

use std::collections::BTreeMap;
use std::sync::mpsc::Receiver;
use std::time::{Duration, SystemTime};

use floorplane_runtime::wall_time;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};

use crate::progress::Progress;
use crate::shard::Schedule;
use crate::tally::{Count, Delay, Tally};

/// The median, the 99th percentile and the maximum of one interval, in microseconds.
pub(crate) type Percentiles = Option<[u64; 3]>;

/// One interval of the timeline. A delay belongs to the interval in which its packet arrived.
#[derive(Clone, Copy, Debug)]
pub(crate) struct IntervalSummary {
    pub(crate) media: Percentiles,
    pub(crate) answer: Percentiles,
    pub(crate) lateness: Percentiles,
    pub(crate) requests: u64,
}

#[derive(Debug)]
pub(crate) struct Record {
    pub(crate) started: SystemTime,
    pub(crate) interval: Duration,
    pub(crate) total: Tally,
    pub(crate) timeline: Vec<IntervalSummary>,
    /// An HdrHistogram interval log, if one was asked for.
    pub(crate) hdr_log: Vec<u8>,
}

impl Record {
    /// Chooses an interval that gives the timeline no more than a few hundred points.
    pub(crate) fn interval_for(duration: Duration) -> Duration {
        let steps = [100, 250, 1_000, 5_000, 15_000].map(Duration::from_millis);
        steps.into_iter().find(|&step| duration <= step * 300).unwrap_or(Duration::from_secs(60))
    }

    /// Collects tallies until every thread has ended. The tally `setup` is added to the first interval.
    pub(crate) fn collect(
        schedule: Schedule,
        threads: usize,
        setup: Tally,
        tallies: Receiver<(u32, Tally)>,
        keep_log: bool,
    ) -> anyhow::Result<Self> {
        let started = wall_time(schedule.start);
        let interval = schedule.interval;
        let mut hdr_log = Vec::new();
        let mut serializer = V2DeflateSerializer::new();
        let mut log = IntervalLogWriterBuilder::new()
            .add_comment("floorplane load: values in microseconds")
            .with_start_time(started)
            .with_base_time(started)
            .begin_log_with(&mut hdr_log, &mut serializer)?;
        let mut total = Tally::default();
        let mut timeline = Vec::new();
        let mut progress = Progress::new(schedule.duration);
        let mut close = |number: u32, tally: Tally| {
            total.add(&tally);
            timeline.push(IntervalSummary::of(&tally));
            progress.update(interval * (number + 1), &tally, &total);
            for delay in Delay::ALL.into_iter().filter(|&delay| keep_log && !tally[delay].micros.is_empty()) {
                log.write_histogram(&tally[delay].micros, interval * number, interval, Tag::new(delay.name()))?;
            }
            anyhow::Ok(())
        };

        // For each unfinished interval: how many threads have submitted their tally, and the sum so far.
        let mut open = BTreeMap::from([(0, (0, setup))]);
        for (number, tally) in tallies {
            let (submitted, sum) = open.entry(number).or_default();
            *submitted += 1;
            sum.add(&tally);
            if let Some(first) = open.first_entry().filter(|first| first.get().0 == threads) {
                close(*first.key(), first.remove().1)?;
            }
        }
        open.into_iter().try_for_each(|(number, (_, tally))| close(number, tally))?;
        Ok(Self { started, interval, total, timeline, hdr_log })
    }
}

impl IntervalSummary {
    fn of(tally: &Tally) -> Self {
        let levels = |delay: Delay| {
            (!tally[delay].micros.is_empty()).then(|| [0.5, 0.99, 1.0].map(|quantile| tally.quantile(delay, quantile)))
        };
        let [media, answer, lateness] = [Delay::Media, Delay::Answer, Delay::Lateness].map(levels);
        Self { media, answer, lateness, requests: tally[Count::Requests] }
    }
}
