//! What passes between a call and the threads that do what a worker must not: run codecs, and write to a disk.
//!
//! ```text
//! call ── a talker's packets ──► codec thread ── a frame for each ear ──► call ──► fan-out
//!      └─ a talker's packets ──► recorder
//! ```
//!
//! Each packet comes with all that its reader must know. So nothing is set up or torn down, a full queue costs only
//! what it refuses, and a new process goes on from the next packet.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use crossbeam_queue::ArrayQueue;

use crate::{CallId, Class, Encoding, EndReason, Format, Hears, Instant, LegId, Urgency};

/// The time of one frame of the node's own streams. Frames are numbered from the zero of the clock.
pub const FRAME: Duration = Duration::from_millis(20);
/// The most streams in a mix: twice the most talkers, since the last words of one overlap the first of the next.
pub const MAX_SOURCES: usize = 2 * crate::MAX_TALKERS as usize;
/// A recording ends after so long without a packet of use, which is above the standard's T1.
pub const MAX_RECORDING_SILENCE: Duration = Duration::from_secs(5);
/// Without a floor, a console's burst may never end. After a failure it gets a new recording so often.
pub const RECORDING_RETRY_INTERVAL: Duration = Duration::from_secs(60);
/// A frame of G.711, which is longer than any of AMR-WB.
pub const MAX_FRAME_BYTES: usize = 160;

const CAPACITY: usize = 4096;
/// The rest is kept for the ends of bursts.
const MOST_PACKETS: usize = CAPACITY / 4 * 3;
/// A reader that has been at one step for so long is given no packets.
const LONGEST_STEP: Duration = Duration::from_secs(5);

/// A bounded queue from one worker to one other thread. It never waits or locks.
#[derive(Debug)]
pub struct Tap<T> {
    queue: ArrayQueue<T>,
    /// In nanoseconds.
    busy_since: AtomicU64,
}

impl<T> Default for Tap<T> {
    fn default() -> Self {
        Self { queue: ArrayQueue::new(CAPACITY), busy_since: u64::MAX.into() }
    }
}

impl<T> Tap<T> {
    pub fn pop(&self) -> Option<T> {
        self.queue.pop()
    }

    /// For a reader that may hang: when it began the step that it is at. `None` between steps.
    pub fn set_busy(&self, since: Option<Instant>) {
        self.busy_since.store(since.map_or(u64::MAX, Instant::as_nanos), Relaxed);
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// A reader that looks by the clock leaves it empty only for moments.
    pub(crate) fn has_caught_up(&self) -> bool {
        self.queue.len() < MOST_PACKETS / 2
    }

    pub(crate) fn takes_packets(&self, now: Instant) -> bool {
        self.queue.len() < MOST_PACKETS && now.since(Instant::from_nanos(self.busy_since.load(Relaxed))) < LONGEST_STEP
    }

    /// Returns whether there was room.
    pub(crate) fn push(&self, item: T) -> bool {
        self.queue.push(item).is_ok()
    }
}

#[derive(Debug)]
pub enum ToMixer {
    Speech(Speech),
    /// The leg's burst is over. If it was `cut` short, what it has sent ahead is not played.
    Ended {
        call: CallId,
        leg: LegId,
        cut: bool,
    },
}

/// A talker's RTP packet, of the payload type of its codec.
#[derive(Debug)]
pub struct Speech {
    pub call: CallId,
    pub leg: LegId,
    pub codec: crate::Codec,
    pub packet: Bytes,
    pub received: Instant,
    /// `Both`, unless it is one of the two talkers of a dual floor.
    pub role: Hears,
    pub plan: MixPlan,
    /// It was kept for the first who answers, and comes with all such packets at once.
    pub was_buffered: bool,
}

/// Which streams a call needs.
#[derive(Clone, Copy, Debug, Default)]
pub struct MixPlan {
    /// How many members have each [`Encoding`].
    pub members: [u32; Encoding::ALL.len()],
    pub mixes: bool,
    pub urgent: bool,
}

impl MixPlan {
    /// Whether such a listener hears such a talker in the node's stream, and not from the talker's own packets. An
    /// MCPTT client can tell streams apart, but a console plays only one.
    pub fn renders(&self, talker: Encoding, listener: Encoding) -> bool {
        self.mixes || (talker, listener) != (Encoding::AmrWb, Encoding::AmrWb)
    }
}

/// One frame of one of the node's streams.
#[derive(Clone, Debug)]
pub struct Rendered {
    pub call: CallId,
    /// See [`FRAME`].
    pub number: u64,
    pub encoding: Encoding,
    pub recipients: Recipients,
    /// The legs that talk in this frame. Those that have this encoding get a frame each.
    pub talkers: [Option<LegId>; MAX_SOURCES],
    /// AMR-WB is as in a file, behind its header octet (RFC 4867 §5.3).
    pub bytes: [u8; MAX_FRAME_BYTES],
    /// Zero if there is nothing for this ear to hear.
    pub length: usize,
}

/// Whom a frame is for, among the members that have its encoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recipients {
    Listeners,
    /// During an override: the listeners who have chosen this.
    Hearing(Hears),
    Talker(LegId),
}

#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "a box would be an allocation for each packet")]
pub enum ToRecorder {
    /// `after_loss` says that earlier packets of the burst were refused, which has been reported.
    Packet { burst: Burst, packet: Bytes, received: Instant, after_loss: bool },
    /// With no `leg`, the whole call has ended; with no `asked`, every burst of the leg.
    Ended { call: CallId, leg: Option<LegId>, asked: Option<Instant>, reason: EndReason, after_loss: bool },
}

/// Who talks in which call.
#[derive(Clone, Debug)]
pub struct Burst {
    pub call: (CallId, Arc<str>),
    pub group: Arc<str>,
    pub urgency: Urgency,
    pub end_to_end: bool,
    pub leg: (LegId, Arc<str>),
    pub user: Arc<str>,
    pub alias: Option<Arc<str>>,
    /// For a talker behind a server or a link: its own MCPTT ID and alias, each empty if unknown. They hold the tap's
    /// memory, and must not be kept.
    pub downstream_user: Option<[Bytes; 2]>,
    pub privacy: bool,
    pub format: Format,
    /// `None` in a call without a floor, and for packets that their Floor Release has overtaken.
    pub grant: Option<Grant>,
    /// Without a grant, when the talker began after a [pause](MAX_RECORDING_SILENCE). It moves on [each minute](RECORDING_RETRY_INTERVAL).
    pub since: Instant,
}

impl Burst {
    /// The time that tells a leg's bursts apart. The worker and the recorder must name a failed burst alike.
    pub fn began(grant: Option<Grant>, since: Instant) -> Instant {
        grant.map_or(since, |grant| grant.asked)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Grant {
    /// When the floor was asked for, which tells a leg's bursts apart.
    pub asked: Instant,
    pub class: Class,
    pub priority: u8,
    /// The value of the request's Location field, and its length.
    pub location: ([u8; 16], u8),
}

/// Why a burst is not recorded in full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordingFault {
    /// The call has come back from a store, to a node that has nowhere to record.
    NoDirectory,
    /// The recorder is too far behind.
    Slow,
    /// It has as many files open as it may, or the talker sends far faster than speech.
    Limit,
    /// What is left of the disk is kept for the store.
    LowDiskSpace,
    /// With the system's number for the error.
    Io(i32),
}
