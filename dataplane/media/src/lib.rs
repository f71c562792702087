//! Transcoding, mixing and recording of speech.
//!
//! All of this is too slow for a worker. [`Mixers`] and [`Recorder`] each run on their own thread, and take their input
//! from the engine's taps. Neither reads a clock.
//!
//! ```text
//! RTP ─► payload (checks) ─► timeline (order, gaps) ─► decoder ─┬► mix ─► encoder ─► frames for the listeners
//!                                                               └► record ─► a file for each burst
//! ```

#[expect(unsafe_code, reason = "AMR-WB and Opus are in C")]
mod binding;
mod codec;
mod mix;
mod payload;
mod record;
mod resample;
mod timeline;

pub use binding::{MissingLibrary, check_codec};
pub use mix::Mixers;
pub use record::{Recorder, UnfinishedRecordings, check_directory};

use floorplane_engine::Encoding;

/// The number of samples in a frame, at 16 kHz and at 8 kHz.
const WIDE: usize = Encoding::AmrWb.decoded_samples();
const NARROW: usize = Encoding::Pcmu.decoded_samples();
