//! The methods that connect an engine to the threads for transcoding, mixing and recording. See [`tap`](crate::tap).

use std::sync::Arc;

use crate::fanout::Inlet;
use crate::{DropReason, Engine, Instant, Rendered, Tap, ToMixer, ToRecorder};

impl Engine {
    /// Connects the queues to the codec thread and the recorder. Without them, speech that needs a codec is dropped and
    /// every recording fails.
    pub fn attach_taps(&mut self, mixer: Arc<Tap<ToMixer>>, recorder: Option<Arc<Tap<ToRecorder>>>) {
        self.fanout.taps.mixer = Some(Inlet::new(mixer));
        self.fanout.taps.recorder = recorder.map(Inlet::new);
    }

    /// Whether anything has been put in a tap since this was last called.
    pub fn has_fed_taps(&mut self) -> bool {
        std::mem::take(&mut self.fanout.taps.fed)
    }

    /// Sends a frame from the codec thread. The frame is ignored if its call has ended in the meantime.
    pub fn handle_rendered(&mut self, now: Instant, frame: &Rendered) {
        let outcome = if self.fanout.admits_media(frame.call) {
            self.with_call(
                now,
                frame.call,
                |call, cx| if call.restoring { Ok(()) } else { call.send_rendered(cx, frame) },
            )
        } else {
            Some(Err(DropReason::Overload))
        };
        if let Some(Err(reason)) = outcome {
            self.counters.count_drops(reason, 1);
        }
    }
}
