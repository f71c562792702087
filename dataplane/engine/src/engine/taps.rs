//! The driver's part in transcoding, mixing and recording. See [`tap`](crate::tap).

use std::sync::Arc;

use crate::fanout::Inlet;
use crate::{DropReason, Engine, Instant, Rendered, Tap, ToMixer, ToRecorder};

impl Engine {
    /// Without this, speech that needs a codec is dropped, and every recording fails.
    pub fn attach_taps(&mut self, mixer: Arc<Tap<ToMixer>>, recorder: Option<Arc<Tap<ToRecorder>>>) {
        (self.fanout.taps.mixer, self.fanout.taps.recorder) = (Some(Inlet::new(mixer)), recorder.map(Inlet::new));
    }

    /// Whether a tap has been given anything since this was last asked.
    pub fn has_fed_taps(&mut self) -> bool {
        std::mem::take(&mut self.fanout.taps.fed)
    }

    /// For a frame from the codec thread. Its call may have ended since.
    pub fn handle_rendered(&mut self, now: Instant, frame: &Rendered) {
        let outcome = if self.fanout.admits_media(frame.call) {
            self.with_call(
                now,
                frame.call,
                |call, cx| if call.dormant { Ok(()) } else { call.send_rendered(cx, frame) },
            )
        } else {
            Some(Err(DropReason::Overload))
        };
        if let Some(Err(reason)) = outcome {
            self.counters.count_drops(reason, 1);
        }
    }
}
