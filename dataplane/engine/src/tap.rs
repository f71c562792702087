//! A tap is a queue from a worker to a thread that does what a worker must not: run codecs, or write to a disk.
//!
//! ```text
//! call ── a talker's packets ──► codec thread ── encoded frames ──► call ──► fan-out
//!      └─ a talker's packets ──► recorder
//! ```
//!
//! Each packet comes with everything that its reader needs to know. Nothing has to be set up or torn down, a full queue
//! loses only the packets that it refuses, and a new process continues from the next packet.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use crossbeam_queue::ArrayQueue;
use floorplane_wire::amr_wb::Modes;

use crate::{CallId, Class, Encoding, EndReason, Format, Hears, Instant, LegId, Urgency};

/// The duration of one frame of the node's own streams. Frames are numbered from the zero of the clock.
pub const FRAME: Duration = Duration::from_millis(20);
/// The most talkers that are heard in one frame of a mix. It is twice the most talkers, because the last words of one talker overlap the first
/// words of the next.
pub const MAX_SOURCES: usize = 2 * crate::MAX_TALKERS as usize;
/// A recording ends after this long without a usable packet. That is longer than the standard's T1.
pub const MAX_RECORDING_SILENCE: Duration = Duration::from_secs(5);
/// Without floor control, a console's burst may never end. If its recording fails, a new one is tried at this interval.
pub const RECORDING_RETRY_INTERVAL: Duration = Duration::from_secs(60);
/// The size of a G.711 frame, which is longer than any AMR-WB frame. The Opus encoder keeps within it.
pub const MAX_FRAME_BYTES: usize = 160;

const CAPACITY: usize = 4096;
/// Packets may fill this much of the queue. The rest is kept for the ends of bursts.
const MAX_PACKETS: usize = CAPACITY / 4 * 3;
/// A reader that has been busy with one step for this long counts as stuck, and is given no more packets.
const STEP_TIMEOUT: Duration = Duration::from_secs(5);

/// A bounded queue from one worker to one other thread. It never waits or locks.
#[derive(Debug)]
pub struct Tap<T> {
    queue: ArrayQueue<T>,
    /// When the reader began its current step, in nanoseconds. It is `u64::MAX` between steps.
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

    /// Lets a reader that may hang say when it began its current step. It passes `None` between steps.
    pub fn set_busy(&self, since: Option<Instant>) {
        self.busy_since.store(since.map_or(u64::MAX, Instant::as_nanos), Relaxed);
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// Whether the queue is at most half as full as it may be. A reader that polls on a timer seldom leaves it
    /// completely empty.
    pub(crate) fn has_caught_up(&self) -> bool {
        self.queue.len() < MAX_PACKETS / 2
    }

    pub(crate) fn takes_packets(&self, now: Instant) -> bool {
        self.queue.len() < MAX_PACKETS && now.since(Instant::from_nanos(self.busy_since.load(Relaxed))) < STEP_TIMEOUT
    }

    /// Queues an item, and returns whether there was room.
    pub(crate) fn push(&self, item: T) -> bool {
        self.queue.push(item).is_ok()
    }
}

#[derive(Debug)]
pub enum ToMixer {
    Speech(Speech),
    /// The leg's burst is over. If it was `cut` off, speech that is still in the jitter buffer is not played.
    Ended {
        call: CallId,
        leg: LegId,
        cut: bool,
    },
    Phones(ToPhones),
}

/// What the codec thread does for a member that talks by key or by voice.
#[derive(Debug)]
pub enum ToPhones {
    /// A packet in which to listen for [speech](FromMixer::Voice). Its payload type is that of the codec.
    Listen { call: CallId, leg: LegId, codec: crate::Codec, packet: Bytes },
    /// A tone for the leg, which replaces any that it is being played.
    Play { call: CallId, leg: LegId, tone: Tone, encoding: Encoding, modes: Modes },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tone {
    Granted,
    Denied,
    CutOff,
}

#[derive(Clone, Debug)]
#[expect(clippy::large_enum_variant, reason = "a box would be an allocation for each frame")]
pub enum FromMixer {
    Frame(Rendered),
    /// The leg is speaking. Its packets that were received from `began` on may hold that speech.
    Voice {
        call: CallId,
        leg: LegId,
        began: Instant,
    },
}

/// A talker's RTP packet, whose payload type is that of the talker's codec.
#[derive(Debug)]
pub struct Speech {
    pub call: CallId,
    pub leg: LegId,
    /// The talker is one of [`MixPlan::phones`], if the call has any.
    pub is_phone: bool,
    pub codec: crate::Codec,
    pub packet: Bytes,
    pub received: Instant,
    /// Which of the two talkers of a dual floor this is. It is `Both` in any other case.
    pub role: Hears,
    pub plan: MixPlan,
    /// The packet was buffered before anyone answered, and it arrives together with all other such packets.
    pub was_buffered: bool,
}

/// Which streams a call needs.
#[derive(Clone, Copy, Debug, Default)]
pub struct MixPlan {
    /// How many members have each [`Encoding`].
    pub members: [u32; Encoding::ALL.len()],
    /// How many of those are phones that need a mix, whatever the other members get.
    pub phones: [u32; Encoding::ALL.len()],
    /// The modes that every AMR-WB member has agreed to.
    pub modes: Modes,
    pub mixes: bool,
    pub urgent: bool,
}

impl MixPlan {
    /// Whether a listener with the one encoding hears a talker with the other through the node's stream, instead of
    /// getting the talker's own packets. An MCPTT client can tell several streams apart, but a phone or a console plays only
    /// one.
    pub fn renders(&self, talker: Encoding, listener: Encoding) -> bool {
        let transcodes = self.members.iter().filter(|&&count| count > 0).count() > 1;
        self.mixes || (transcodes && (talker, listener) != (Encoding::AmrWb, Encoding::AmrWb))
    }

    /// The node's streams. The phones with an encoding have their own, unless the others hear every talker mixed too.
    pub fn streams(&self) -> impl Iterator<Item = (Encoding, Listeners)> {
        let of_encoding = |encoding: Encoding| {
            let is_split = self.phones[encoding as usize] > 0 && !self.renders(encoding, encoding);
            let all: &[_] = if is_split { &[Listeners::Phones, Listeners::Others] } else { &[Listeners::All] };
            all.iter().map(move |&listeners| (encoding, listeners))
        };
        Encoding::ALL.into_iter().flat_map(of_encoding).filter(|&stream| self.count(stream) > 0)
    }

    /// How many members get this stream.
    pub fn count(&self, (encoding, listeners): (Encoding, Listeners)) -> u32 {
        let [members, phones] = [self.members, self.phones].map(|counts| counts[encoding as usize]);
        match listeners {
            Listeners::All => members,
            Listeners::Phones => phones,
            Listeners::Others => members - phones,
        }
    }

    /// Whether a talker with this encoding is heard in the stream.
    pub fn is_in(&self, talker: Encoding, (encoding, listeners): (Encoding, Listeners)) -> bool {
        listeners == Listeners::Phones || self.renders(talker, encoding)
    }
}

/// Which kind of member a packet is for, where phones hear a mix and the others get the talkers' own packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listeners {
    All,
    Phones,
    Others,
}

impl Listeners {
    pub fn include(self, is_phone: bool) -> bool {
        self == Self::All || (self == Self::Phones) == is_phone
    }
}

/// One frame of one of the node's streams.
#[derive(Clone, Debug)]
pub struct Rendered {
    pub call: CallId,
    /// The frame's number on the clock. See [`FRAME`].
    pub number: u64,
    pub encoding: Encoding,
    pub listeners: Listeners,
    pub recipients: Recipients,
    /// The legs that talk in this frame. Each of them that has this encoding gets a separate frame, without its own
    /// voice.
    pub talkers: [Option<LegId>; MAX_SOURCES],
    /// The encoded speech. AMR-WB is in its file format, with a header octet first (RFC 4867 §5.3).
    pub bytes: [u8; MAX_FRAME_BYTES],
    /// The length of the speech in `bytes`. It is zero if the recipients have nothing to hear.
    pub length: usize,
}

/// Which of the members with a frame's encoding the frame is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recipients {
    Listeners,
    /// While two talk in a dual floor, the listeners who have this `hears` setting.
    Hearing(Hears),
    Talker(LegId),
    /// The phone that is played a [`Tone`]. The padding is silence that follows the tone.
    Tone {
        leg: LegId,
        first_frame: u32,
        is_padding: bool,
    },
}

#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "a box would be an allocation for each packet")]
pub enum ToRecorder {
    /// A packet to record. `after_loss` says that earlier packets of the burst were refused, which has already been
    /// reported.
    Packet { burst: Burst, packet: Bytes, received: Instant, after_loss: bool },
    /// A burst has ended. If `leg` is `None`, the whole call has ended. If `asked` is `None`, every burst of the leg
    /// has.
    Ended { call: CallId, leg: Option<LegId>, asked: Option<Instant>, reason: EndReason, after_loss: bool },
}

/// Describes a talk burst to the recorder: who talks, and in which call.
#[derive(Clone, Debug)]
pub struct Burst {
    pub call: (CallId, Arc<str>),
    pub group: Arc<str>,
    pub urgency: Urgency,
    pub end_to_end: bool,
    pub leg: (LegId, Arc<str>),
    pub user: Arc<str>,
    pub alias: Option<Arc<str>>,
    /// The MCPTT ID and alias of a talker behind a server or a link. Each is empty if unknown. They hold memory of the
    /// tap's pool, so the reader must not keep them.
    pub external_user: Option<[Bytes; 2]>,
    pub privacy: bool,
    pub format: Format,
    /// `None` in a call without floor control, and for packets that arrive after their Floor Release.
    pub grant: Option<Grant>,
    /// Identifies a burst that has no grant: the time when the talker began after a [pause](MAX_RECORDING_SILENCE). It
    /// is renewed [each minute](RECORDING_RETRY_INTERVAL).
    pub since: Instant,
}

impl Burst {
    /// The time that tells a leg's bursts apart. The worker and the recorder both use it, so that they name a failed
    /// burst in the same way.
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
    /// The call was restored from the store on a node that has no directory for recordings.
    NoDirectory,
    /// The recorder is too far behind.
    Slow,
    /// The recorder has as many files open as it may, or the talker sends far faster than real time.
    Limit,
    /// What is left of the disk is kept for the store.
    LowDiskSpace,
    /// A write failed, with this error number from the system.
    Io(i32),
}
