//! Plays the codec thread for the phones of a story.

use std::sync::Arc;

use floorplane_engine::{FromMixer, Tap, ToMixer};

use super::{Duration, MAIN_CALL, Member, TestCall};
use crate::outcome::Outcome;

impl TestCall {
    pub(crate) fn attach_codec_thread(&mut self) -> Arc<Tap<ToMixer>> {
        let tap = Arc::<Tap<ToMixer>>::default();
        self.engine.attach_taps(tap.clone(), None);
        tap
    }

    /// Tells the engine that the member has been speaking for this long.
    pub(crate) fn recognise_speech(&mut self, member: Member, age: Duration) -> Outcome {
        let began = floorplane_engine::Instant::from_nanos(self.now.as_nanos() - age.as_nanos() as u64);
        self.engine.handle_rendered(self.now, &FromMixer::Voice { call: MAIN_CALL, leg: member.id(), began });
        self.turn()
    }
}
