//! What is done with speech besides forwarding it: transcoding, mixing and recording.
//!
//! All of it is too slow for a worker. [`Mixers`] and [`Recorder`] are each driven by a thread of their own, with what
//! the engine puts in its taps. Neither reads a clock.
//!
//! ```text
//! RTP ─► payload (checks) ─► timeline (order, gaps) ─► decoder ─┬► mix ─► encoder ─► a frame for each ear
//!                                                               └► record ─► a file for each burst
//! ```

#[expect(unsafe_code, reason = "the AMR-WB codec is in C")]
mod binding;
mod codec;
mod mix;
mod payload;
mod record;
mod resample;
mod timeline;

pub use binding::{MissingLibrary, check_amr_wb};
pub use mix::Mixers;
pub use record::{Recorder, UnfinishedRecordings, check_directory};

use floorplane_engine::Encoding;

/// The samples in a frame, at 16 kHz and at 8 kHz.
const WIDE: usize = Encoding::AmrWb.frame_samples();
const NARROW: usize = Encoding::Pcmu.frame_samples();
