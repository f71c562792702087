//! Sends the speech of thousands of talkers from one core.
//!
//! The talkers have no sockets. Their frames go out by AF_XDP, as many at once as are due, because a veth also runs the
//! server's IP and UDP input on this core. The thread never sleeps, so no time goes into waking it.

use std::time::{Duration, Instant, SystemTime};

use floorplane_handset::amr::FRAME_TIME;

use crate::clients::speech;
use crate::frames::{Headers, Transmitter};
use crate::interrupt;
use crate::statistics::median_of;

/// The most packets that share one system call and one send time.
const MAX_BATCH: usize = 32;
/// Each talker first sends this many packets at half the rate, which bring the server's memory back into the CPU's
/// cache. Their delays do not count.
pub(super) const LEAD_IN_FRAMES: u32 = 1;

#[derive(Debug)]
pub(super) struct Generator {
    transmitter: Transmitter,
    /// The headers of each stream's packets.
    headers: Vec<Headers>,
    /// Counts the frames so far, so that the RTP streams continue from one interval to the next.
    frames_sent: u32,
    random: oorandom::Rand32,
}

/// What was sent in one interval.
#[derive(Debug)]
pub(super) struct Sent {
    pub(super) first_frame: u32,
    /// For each frame, when each stream's packet was sent. The kernel's receive timestamps use the wall clock too.
    pub(super) times: Vec<Vec<SystemTime>>,
    /// The median of how late each packet's batch was. A stall changes it little, but it grows if the rate is too high.
    pub(super) lateness: Duration,
}

impl Generator {
    /// This must be called in the clients' namespace.
    pub(super) fn new(headers: Vec<Headers>) -> anyhow::Result<Self> {
        Ok(Self { transmitter: Transmitter::new()?, headers, frames_sent: 0, random: oorandom::Rand32::new(24_380) })
    }

    /// Has the first `streams` talkers each send the lead-in and then `frames` packets, evenly spread over time.
    pub(super) fn talk(&mut self, streams: usize, frames: u32) -> anyhow::Result<Sent> {
        // Real talkers do not send in the order in which their calls were set up, which would suit the server's caches.
        let mut order: Vec<_> = (0..streams).collect();
        order.sort_by_cached_key(|_| self.random.rand_u32());
        let first_frame = self.frames_sent;
        let mut times = vec![vec![SystemTime::UNIX_EPOCH; streams]; (LEAD_IN_FRAMES + frames) as usize];
        let mut lateness_s = Vec::with_capacity(times.len() * streams);

        let mut frame_start = Instant::now();
        for (frame, times) in (0..).zip(&mut times) {
            interrupt::check()?;
            let frame_time = if frame < LEAD_IN_FRAMES { 2 * FRAME_TIME } else { FRAME_TIME };
            let gap_s = frame_time.as_secs_f64() / streams as f64;
            let mut next = 0;
            while next < streams {
                let Some(late) =
                    Instant::now().checked_duration_since(frame_start + Duration::from_secs_f64(gap_s * next as f64))
                else {
                    continue;
                };
                let due = 1 + (late.as_secs_f64() / gap_s) as usize;
                let batch = &order[next..streams.min(next + due.min(MAX_BATCH))];
                let now = SystemTime::now();
                for &stream in batch {
                    times[stream] = now;
                    self.transmitter.queue(&self.headers[stream..=stream], &speech(stream, self.frames_sent))?;
                }
                self.transmitter.flush()?;
                lateness_s.extend(batch.iter().map(|_| late.as_secs_f64()));
                next += batch.len();
            }
            frame_start += frame_time;
            self.frames_sent += 1;
        }
        Ok(Sent { first_frame, times, lateness: Duration::from_secs_f64(median_of(&lateness_s, |&late| late)) })
    }
}
