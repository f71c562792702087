//! The methods that connect an engine to the threads for transcoding, mixing and recording. See [`tap`](crate::tap).

use std::sync::Arc;

use crate::fanout::Inlet;
use crate::{DropReason, Engine, FromMixer, Instant, Tap, ToMixer, ToRecorder};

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

    /// Takes what the codec thread has made. That is ignored if its call has ended in the meantime.
    pub fn handle_rendered(&mut self, now: Instant, output: &FromMixer) {
        let id = match output {
            FromMixer::Frame(frame) => frame.call,
            FromMixer::Voice { call, .. } => *call,
        };
        let outcome = self.with_call(now, id, |call, cx| match output {
            _ if call.restoring => Ok(()),
            FromMixer::Voice { leg, began, .. } => call.handle_voice(cx, *leg, *began),
            _ if !cx.fanout.admits_media(id) => Err(DropReason::Overload),
            FromMixer::Frame(frame) => call.send_rendered(cx, frame),
        });
        if let Some(Err(reason)) = outcome {
            self.counters.count_drops(reason, 1);
        }
    }
}
