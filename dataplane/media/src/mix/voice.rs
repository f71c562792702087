//! Tells speech from other sound, by the levels of four frequency bands in each frame.
//!
//! Speech is sound that stays above the background for several frames, and that changes meanwhile. A click is too short
//! for that. Steady noise and tones change only at their edges, which are left out, and they soon become the background.

use std::f32::consts::TAU;

use crate::NARROW;

/// The edges of the bands.
const EDGES_HZ: [f32; BANDS + 1] = [220.0, 700.0, 1_400.0, 2_400.0, 3_600.0];
const BANDS: usize = 4;
/// A band counts as silent below this level, in decibels relative to full scale.
const SILENCE_DB: f32 = -70.0;
/// A frame is loud if one of its bands is this far above the background.
const LOUD_DB: f32 = 6.0;
/// How much the level of each band must change. That of noise varies more by chance in a narrow band.
const CHANGE_DB: [f32; BANDS] = [9.0, 7.0, 6.0, 6.0];

// All of the following durations are counted in frames.
/// The background is the lowest level within this time, in which speech always has a gap.
const HISTORY: usize = 64;
/// The frames at each end of a loud stretch that are left out, because a codec and the filters may still be settling.
const EDGE: usize = 2;
/// The time in which a change is looked for.
const SPAN: usize = 20;
/// How far back the start of speech is looked for, since a short first word may not be recognised by itself.
const MAX_ONSET_AGE: usize = 32;

#[derive(Clone, Copy, Debug)]
struct Frame {
    powers: [f32; BANDS],
    /// The levels of this frame and the one before it together, which vary less in noise.
    levels_db: [f32; BANDS],
    is_loud: bool,
}

#[derive(Debug)]
pub(super) struct Detector {
    /// Each band has two filters in a row, so that a rumble does not leak into it.
    filters: [[BandPass; 2]; BANDS],
    /// The latest frames, newest first.
    history: [Frame; HISTORY],
}

impl Detector {
    pub(super) fn new() -> Self {
        Self {
            filters: std::array::from_fn(|band| [BandPass::new(EDGES_HZ[band], EDGES_HZ[band + 1]); 2]),
            history: [Frame { powers: [0.0; BANDS], levels_db: [SILENCE_DB; BANDS], is_loud: false }; HISTORY],
        }
    }

    /// Takes the next frame at 8 kHz, where no samples mean silence. If there is speech, returns how many frames ago
    /// it began.
    pub(super) fn push(&mut self, samples: &[i16]) -> Option<usize> {
        let powers = self.filters.each_mut().map(|[first, second]| {
            let filtered = samples.iter().map(|&sample| second.next(first.next(f32::from(sample) / 32_768.0)));
            filtered.map(|sample| sample * sample).sum::<f32>() / NARROW as f32
        });
        self.push_powers(powers)
    }

    /// Takes a frame that was lost. It counts as a copy of the one before, because its concealment would be a change.
    pub(super) fn push_lost(&mut self) -> Option<usize> {
        self.push_powers(self.history[0].powers)
    }

    fn push_powers(&mut self, powers: [f32; BANDS]) -> Option<usize> {
        let decibels = |power: f32| (10.0 * power.log10()).max(SILENCE_DB);
        let levels_db = std::array::from_fn(|band| decibels((powers[band] + self.history[0].powers[band]) / 2.0));
        let loud_db: [f32; BANDS] = std::array::from_fn(|band| range(self.history.iter(), band).0 + LOUD_DB);
        let is_loud = (0..BANDS).any(|band| decibels(powers[band]) > loud_db[band]);
        self.history.rotate_right(1);
        self.history[0] = Frame { powers, levels_db, is_loud };

        let inner = || {
            let windows = self.history.windows(2 * EDGE + 1).take(SPAN);
            windows.filter(|frames| frames.iter().all(|frame| frame.is_loud)).map(|frames| &frames[EDGE])
        };
        let changes = |band| {
            let (lowest, highest) = range(inner(), band);
            highest > loud_db[band] && highest - lowest >= CHANGE_DB[band]
        };
        if !is_loud || !(0..BANDS).any(changes) {
            return None;
        }
        self.history[..MAX_ONSET_AGE].iter().rposition(|frame| frame.is_loud)
    }
}

/// The lowest and the highest level of a band.
fn range<'a>(frames: impl Iterator<Item = &'a Frame>, band: usize) -> (f32, f32) {
    let levels = frames.map(|frame| frame.levels_db[band]);
    levels.fold((f32::MAX, f32::MIN), |(lowest, highest), level| (lowest.min(level), highest.max(level)))
}

/// A second-order filter whose gain is 1 in the middle of its band.
#[derive(Clone, Copy, Debug)]
struct BandPass {
    gain: f32,
    feedback: [f32; 2],
    state: [f32; 2],
}

impl BandPass {
    fn new(low_hz: f32, high_hz: f32) -> Self {
        let [low, high] = [low_hz, high_hz].map(|hz| (TAU / 2.0 * hz / 8_000.0).tan());
        let width = high - low;
        let centre_squared = low * high;
        let scale = 1.0 + width + centre_squared;
        let feedback = [2.0 * (centre_squared - 1.0) / scale, (1.0 - width + centre_squared) / scale];
        Self { gain: width / scale, feedback, state: [0.0; 2] }
    }

    fn next(&mut self, input: f32) -> f32 {
        // The filter blocks the tiny offset. Without it, silence would decay into subnormal numbers, which are slow.
        let current = input + 1e-9 - self.feedback[0] * self.state[0] - self.feedback[1] * self.state[1];
        let output = self.gain * (current - self.state[1]);
        self.state = [current, self.state[0]];
        output
    }
}
