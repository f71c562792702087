//! Resamples between 8 kHz and 16 kHz with one low-pass filter. The filter is flat up to 3.4 kHz, blocks from 4 kHz,
//! and delays by 4 ms.

use std::f64::consts::PI;
use std::sync::LazyLock;

use crate::{NARROW, WIDE};

const TAPS: usize = 128;
/// The frequency at which half of the amplitude is left, as a fraction of 16 kHz.
const CUT_OFF: f64 = 3_660.0 / 16_000.0;
/// The fractional bits of the taps. Their magnitudes add up to less than 4, so a sum fits in 32 bits.
const FRACTION_BITS: u32 = 14;

/// The filter's taps: a sinc under a Blackman window, which is symmetric.
static FILTER: LazyLock<[i16; TAPS]> = LazyLock::new(|| {
    std::array::from_fn(|index| {
        let offset = index as f64 - (TAPS - 1) as f64 / 2.0;
        let angle = 2.0 * PI * offset / TAPS as f64;
        let window = 0.42 + 0.5 * angle.cos() + 0.08 * (2.0 * angle).cos();
        ((2.0 * PI * CUT_OFF * offset).sin() / (PI * offset) * window * f64::from(1 << FRACTION_BITS)).round() as i16
    })
});

/// The odd and the even taps. When upsampling, every second input sample is zero, so each output needs only one of the
/// two sets.
static PHASES: LazyLock<[[i16; TAPS / 2]; 2]> =
    LazyLock::new(|| [1, 0].map(|phase| std::array::from_fn(|index| FILTER[2 * index + phase])));

/// Holds the end of the previous frame, followed by the current frame.
#[derive(Debug)]
pub(crate) struct Resampler([i16; TAPS + WIDE]);

impl Resampler {
    /// One resampler must be used in only one direction.
    pub(crate) fn new() -> Self {
        Self([0; TAPS + WIDE])
    }

    pub(crate) fn down(&mut self, frame: &[i16; WIDE]) -> [i16; NARROW] {
        let (samples, filter) = (self.slide(frame), &*FILTER);
        std::array::from_fn(|index| convolve(&samples[2 * index + 2..], filter, FRACTION_BITS))
    }

    pub(crate) fn up(&mut self, frame: &[i16; NARROW]) -> [i16; WIDE] {
        let samples = &self.slide(frame)[TAPS / 2 + 1..];
        let phases = &*PHASES;
        // Shifting by one bit less doubles the level, which makes up for the inserted zeros.
        std::array::from_fn(|index| convolve(&samples[index / 2..], &phases[index % 2], FRACTION_BITS - 1))
    }

    fn slide(&mut self, frame: &[i16]) -> &[i16] {
        self.0.copy_within(frame.len()..frame.len() + TAPS, 0);
        self.0[TAPS..TAPS + frame.len()].copy_from_slice(frame);
        &self.0[..TAPS + frame.len()]
    }
}

fn convolve<const N: usize>(samples: &[i16], taps: &[i16; N], shift: u32) -> i16 {
    let products = samples[..N].iter().zip(taps).map(|(&sample, &tap)| i32::from(sample) * i32::from(tap));
    (products.fold(1 << (shift - 1), i32::wrapping_add) >> shift).clamp(i16::MIN.into(), i16::MAX.into()) as i16
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOUD: f64 = 30_000.0;

    fn tone<const N: usize>(hz: f64, frame: usize) -> [i16; N] {
        std::array::from_fn(|at| (LOUD * (2.0 * PI * hz * (frame * N + at) as f64 / (50 * N) as f64).sin()) as i16)
    }

    /// The level of this frequency in a frame, relative to the tone that went in.
    fn decibels(frame: &[i16], hz: f64) -> f64 {
        let step = 2.0 * PI * hz / (50 * frame.len()) as f64;
        let sum = |wave: fn(f64) -> f64| -> f64 {
            frame.iter().enumerate().map(|(at, &sample)| f64::from(sample) * wave(step * at as f64)).sum()
        };
        20.0 * (2.0 * sum(f64::sin).hypot(sum(f64::cos)) / frame.len() as f64 / LOUD).log10()
    }

    #[test]
    fn the_telephone_band_passes_and_nothing_is_mirrored_into_it_or_out_of_it() {
        assert!(FILTER.iter().map(|tap| i32::from(tap.abs())).sum::<i32>() < 4 << FRACTION_BITS);
        for hz in [300.0, 1_000.0, 2_450.0, 3_400.0] {
            let [mut up, mut down, mut high] = [(); 3].map(|()| Resampler::new());
            let [_, wide] = [0, 1].map(|frame| up.up(&tone(hz, frame)));
            let [_, narrow] = [0, 1].map(|frame| down.down(&tone(hz, frame)));
            let [_, alias] = [0, 1].map(|frame| high.down(&tone(8_000.0 - hz, frame)));
            assert!(decibels(&wide, hz).abs() < 0.1 && decibels(&narrow, hz).abs() < 0.1, "{hz} Hz");
            assert!(decibels(&wide, 8_000.0 - hz) < -60.0 && decibels(&alias, hz) < -60.0, "the mirror of {hz} Hz");
        }
    }
}
