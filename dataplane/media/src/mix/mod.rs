//! The mixes of one worker's calls, which all advance together every 20 ms.

mod call;
mod output;
mod phones;
mod source;
#[cfg(test)]
mod tests;
mod tones;
mod voice;

use std::collections::BTreeMap;
use std::time::Duration;

use call::Mixer;
use floorplane_engine::{CallId, Counters, DropReason, FRAME, FromMixer, Instant, Rendered, ToMixer};
use phones::Phones;

const MAX_CALLS: usize = 4096;
/// The delay of the jitter buffer. A talker's first packet is played in the first frame that is due at least this long
/// after it arrived.
const DELAY: Duration = Duration::from_millis(40);
/// If the thread is this far behind, it skips frames. The first limit is for ordinary calls and the second for urgent
/// ones.
const MAX_LATENESS: [Duration; 2] = [Duration::from_millis(300), Duration::from_millis(600)];
/// The same limit for phones' voices and tones, which give way to every mix.
const MAX_PHONE_LATENESS: Duration = Duration::from_millis(200);

/// The mixers of one worker. Give it everything in the tap, and then call [`render`](Self::render) if its
/// [`deadline`](Self::deadline) has come.
#[derive(Debug, Default)]
pub struct Mixers {
    calls: BTreeMap<CallId, Mixer>,
    /// The number of the next frame.
    next: u64,
    phones: Phones,
    frames: Vec<Rendered>,
    counters: Counters,
}

impl Mixers {
    pub fn handle(&mut self, now: Instant, input: ToMixer) {
        if self.deadline().is_none() {
            self.next = self.next.max(frame_at(now));
        }
        match input {
            ToMixer::Speech(speech) if self.calls.len() < MAX_CALLS || self.calls.contains_key(&speech.call) => {
                let wait = frame_at(speech.received + DELAY).saturating_sub(self.next).cast_signed();
                let outcome = self.calls.entry(speech.call).or_default().insert(&speech, wait);
                outcome.unwrap_or_else(|reason| self.counters.count_drops(reason, 1));
            }
            ToMixer::Speech(_) => self.counters.count_drops(DropReason::CodecOverload, 1),
            ToMixer::Phones(input) => {
                self.phones.handle(input).unwrap_or_else(|reason| self.counters.count_drops(reason, 1))
            }
            ToMixer::Ended { call, leg, cut } => {
                if let Some(call) = self.calls.get_mut(&call) {
                    call.end(leg, cut);
                }
            }
        }
    }

    /// When the next frame is due. `None` while there is nothing to do.
    pub fn deadline(&self) -> Option<Instant> {
        (!self.calls.is_empty() || !self.phones.is_idle())
            .then(|| Instant::from_nanos(self.next * FRAME.as_nanos() as u64))
    }

    /// Makes the next frame of every call, urgent calls first. `send` takes the frames of one call, and returns how
    /// many it had no room for.
    pub fn render(&mut self, now: Instant, mut send: impl FnMut(std::vec::Drain<'_, Rendered>) -> u64) {
        let lateness = self.deadline().map_or(Duration::ZERO, |deadline| now.since(deadline));
        self.calls.retain(|_, mixer| mixer.tidy());
        for urgent in [true, false] {
            for (&call, mixer) in self.calls.iter_mut().filter(|(_, mixer)| mixer.plan.urgent == urgent) {
                if lateness > MAX_LATENESS[usize::from(urgent)] {
                    mixer.shed(&mut self.counters);
                    continue;
                }
                mixer.render(call, self.next, &mut self.counters, &mut self.frames);
                if !self.frames.is_empty() {
                    self.counters.count_drops(DropReason::CodecOverload, send(self.frames.drain(..)));
                }
            }
        }
        if lateness > MAX_PHONE_LATENESS {
            self.phones.shed(&mut self.counters);
        } else {
            self.phones.listen(now, &mut self.counters);
            self.phones.play(self.next, &mut self.counters);
        }
        self.next += 1;
    }

    /// Gives `send` what the last [`render`](Self::render) has made for phones. It returns how much it had no room for.
    pub fn send_for_phones(&mut self, send: impl FnOnce(std::vec::Drain<'_, FromMixer>) -> u64) {
        if !self.phones.output.is_empty() {
            self.counters.count_drops(DropReason::CodecOverload, send(self.phones.output.drain(..)));
        }
    }

    /// The totals since the start.
    pub fn counters(&self) -> &Counters {
        &self.counters
    }
}

/// The number of the first frame that is due at `time` or later.
fn frame_at(time: Instant) -> u64 {
    time.as_nanos().div_ceil(FRAME.as_nanos() as u64)
}
