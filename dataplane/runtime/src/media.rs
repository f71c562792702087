//! The threads beside each worker: one for its calls' codecs, and one for their recordings. They are not pinned.
//!
//! A thread that has work looks at its tap by the clock. Only one that has none is woken, so a packet costs its worker
//! no system call.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use floorplane_engine::{Counters, DropReason, EndReason, Engine, Event, Mode, Rendered, Tap, ToMixer, ToRecorder};
use floorplane_media::{Mixers, Recorder, UnfinishedRecordings};

use crate::{AbortOnPanic, Link, clock};

const RENDERED: usize = 1024;
/// From a tap, before the thread's other work gets a turn.
const INPUTS_PER_TURN: usize = 4096;
const WRITE_EVERY: Duration = Duration::from_millis(20);
const FINISHED_PER_TURN: usize = 16;
/// The first and the longest wait for another process to close its files.
const LEFTOVER_PAUSES: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(5)];
/// The recorder may be stuck on its disk.
const LONGEST_STOP: Duration = Duration::from_secs(2);
const REASONS: [DropReason; 4] =
    [DropReason::CodecOverload, DropReason::OutOfTime, DropReason::NoCodec, DropReason::WrongPacking];

/// What a worker shares with its two threads.
#[derive(Debug)]
pub(crate) struct MediaLink {
    mixer: Arc<Tap<ToMixer>>,
    recorder: OnceLock<Arc<Tap<ToRecorder>>>,
    /// When this is full, a frame is dropped and counted.
    pub(crate) rendered: ArrayQueue<Rendered>,
    codec_thread: OnceLock<Thread>,
    recorder_thread: OnceLock<Thread>,
    /// Only the first worker has one.
    leftovers_thread: OnceLock<Thread>,
    /// An event would reach its readers: no other process has taken the worker's place, or is about to.
    serves: AtomicBool,
    /// How often it has begun to serve.
    terms: AtomicU64,
    stands_by: AtomicBool,
    /// The codec thread's totals: frames decoded and encoded, and drops for each of [`REASONS`].
    frames: [AtomicU64; 2],
    drops: [AtomicU64; REASONS.len()],
    events_lost: AtomicU64,
}

impl MediaLink {
    pub(crate) fn new() -> Self {
        Self {
            mixer: Arc::default(),
            recorder: OnceLock::new(),
            rendered: ArrayQueue::new(RENDERED),
            codec_thread: OnceLock::new(),
            recorder_thread: OnceLock::new(),
            leftovers_thread: OnceLock::new(),
            serves: false.into(),
            terms: 0.into(),
            stands_by: false.into(),
            frames: Default::default(),
            drops: Default::default(),
            events_lost: 0.into(),
        }
    }

    pub(crate) fn attach_to(&self, engine: &mut Engine) {
        engine.attach_taps(self.mixer.clone(), self.recorder.get().cloned());
    }

    pub(crate) fn records(&self) -> bool {
        self.recorder.get().is_some()
    }

    /// Only a thread that has input. The other would go back to sleep, and cost a system call for every packet.
    pub(crate) fn wake(&self) {
        if !self.mixer.is_empty() {
            unpark(&self.codec_thread);
        }
        if self.recorder.get().is_some_and(|tap| !tap.is_empty()) {
            unpark(&self.recorder_thread);
        }
    }

    pub(crate) fn set_mode(&self, mode: Mode) {
        let serves = mode.serves();
        self.stands_by.store(mode.stands_by, Relaxed);
        if !self.serves.swap(serves, Relaxed) && serves {
            self.terms.fetch_add(1, Relaxed);
            unpark(&self.leftovers_thread);
        }
    }

    pub(crate) fn add_totals_to(&self, counters: &mut Counters) {
        [counters.frames_decoded, counters.frames_encoded] = self.frames.each_ref().map(|total| total.load(Relaxed));
        counters.events_lost += self.events_lost.load(Relaxed);
        REASONS.iter().zip(&self.drops).for_each(|(&reason, total)| counters.count_drops(reason, total.load(Relaxed)));
    }

    fn set_totals(&self, counters: &Counters) {
        self.frames[0].store(counters.frames_decoded, Relaxed);
        self.frames[1].store(counters.frames_encoded, Relaxed);
        REASONS.iter().zip(&self.drops).for_each(|(&reason, total)| total.store(counters.drops(reason), Relaxed));
    }
}

/// Dropping it stops them. The workers should have stopped by then, so that the recordings have their last packets.
#[derive(Debug)]
pub(crate) struct MediaThreads {
    links: Arc<[Arc<Link>]>,
    record_dir: Option<PathBuf>,
    stop: Arc<AtomicBool>,
    /// Nothing is sent on it. Each thread holds a sender until it ends.
    running: (Option<Sender<()>>, std::sync::Mutex<Receiver<()>>),
}

impl MediaThreads {
    /// Recordings get half of the `spare_descriptors`, so that the API and the store never go without.
    pub(crate) fn start(
        links: Arc<[Arc<Link>]>,
        record_dir: Option<&Path>,
        spare_descriptors: u64,
    ) -> io::Result<Self> {
        let descriptors = usize::try_from(spare_descriptors / 2).unwrap_or(usize::MAX).div_ceil(links.len());
        let (sender, receiver) = mpsc::channel();
        let running = (Some(sender), receiver.into());
        let this = Self { links, record_dir: record_dir.map(Into::into), stop: Arc::default(), running };
        for (number, link) in this.links.iter().enumerate() {
            _ = link.media.codec_thread.set(this.spawn(format!("codec-{number}"), link, run_codecs)?);
            if let Some(directory) = this.record_dir.clone() {
                let tap = link.media.recorder.get_or_init(Arc::default).clone();
                let fresh = move || Recorder::new(directory.clone(), descriptors, clock::wall_time);
                let run = move |link: &Link, stop: &AtomicBool| run_recorder(link, stop, &tap, fresh);
                _ = link.media.recorder_thread.set(this.spawn(format!("recorder-{number}"), link, run)?);
            }
        }
        Ok(this)
    }

    pub(crate) fn finish_leftovers(&self) -> io::Result<()> {
        let Some(directory) = self.record_dir.clone() else { return Ok(()) };
        let run = move |link: &Link, stop: &AtomicBool| run_leftovers(link, stop, &directory);
        let link = &self.links[0];
        if link.media.leftovers_thread.get().is_none() {
            _ = link.media.leftovers_thread.set(self.spawn("leftovers".into(), link, run)?);
            // The worker may have begun to serve before it knew the thread.
            unpark(&link.media.leftovers_thread);
        }
        Ok(())
    }

    fn spawn(
        &self,
        name: String,
        link: &Arc<Link>,
        run: impl FnOnce(&Link, &AtomicBool) + Send + 'static,
    ) -> io::Result<Thread> {
        let (link, stop, running) = (link.clone(), self.stop.clone(), self.running.0.clone());
        let spawned = thread::Builder::new().name(name).spawn(move || {
            let _guards = (AbortOnPanic, running);
            run(&link, &stop);
        });
        Ok(spawned?.thread().clone())
    }
}

impl Drop for MediaThreads {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        for media in self.links.iter().map(|link| &link.media) {
            [&media.codec_thread, &media.recorder_thread, &media.leftovers_thread].into_iter().for_each(unpark);
        }
        self.running.0 = None;
        _ = self.running.1.get_mut().map(|running| running.recv_timeout(LONGEST_STOP));
    }
}

fn run_codecs(link: &Link, stop: &AtomicBool) {
    let (media, mut mixers) = (&link.media, Mixers::default());
    while !stop.load(Relaxed) {
        let now = clock::now();
        std::iter::from_fn(|| media.mixer.pop()).take(INPUTS_PER_TURN).for_each(|input| mixers.handle(now, input));
        if mixers.deadline().is_some_and(|deadline| deadline <= now) {
            mixers.render(now, |frames| {
                let refused = frames.filter_map(|frame| media.rendered.push(frame).err()).count();
                link.worker_waker.wake();
                refused as u64
            });
        }
        media.set_totals(mixers.counters());
        match mixers.deadline() {
            Some(deadline) => thread::sleep(deadline.since(clock::now())),
            None => thread::park(),
        }
    }
}

fn run_recorder(link: &Link, stop: &AtomicBool, tap: &Tap<ToRecorder>, fresh: impl Fn() -> Recorder) {
    let mut recorder = fresh();
    let step = || {
        let now = clock::now();
        tap.set_busy(Some(now));
        now
    };
    loop {
        let (is_last, began) = (stop.load(Relaxed), step());
        let inputs = std::iter::from_fn(|| tap.pop()).take(INPUTS_PER_TURN);
        // A node that has been deposed forgets its calls, to load them anew. No talker has left by that.
        let is_forgotten = |input: &ToRecorder| {
            matches!(input, ToRecorder::Ended { reason: EndReason::Left, .. }) && link.media.stands_by.load(Relaxed)
        };
        let handled = inputs.map(|input| (!is_forgotten(&input)).then(|| recorder.handle(step(), input)));
        let has_read_all = handled.count() < INPUTS_PER_TURN;
        if is_last {
            return;
        }
        // Its bursts have been cut short, and a standby has nobody to tell. They are left to whoever serves next.
        if has_read_all && link.media.stands_by.load(Relaxed) {
            recorder = fresh();
        }
        recorder.flush(began, has_read_all);
        for _ in 0..FINISHED_PER_TURN {
            let has_finished = recorder.finish_one(step(), || link.media.serves.load(Relaxed));
            std::iter::from_fn(|| recorder.poll_event()).for_each(|event| announce(link, event));
            if !has_finished {
                break;
            }
        }
        tap.set_busy(None);
        match (has_read_all, recorder.is_idle()) {
            (true, true) => thread::park(),
            (true, false) => thread::sleep(WRITE_EVERY.saturating_sub(clock::now().since(began))),
            (false, _) => {}
        }
    }
}

/// Looks each time that the node begins to serve, which a standby may do days after its start.
fn run_leftovers(link: &Link, stop: &AtomicBool, directory: &Path) {
    let (media, [first_pause, longest_pause]) = (&link.media, LEFTOVER_PAUSES);
    let (mut last_term, mut leftovers, mut pause) = (0, None, longest_pause);
    let can_announce = || media.serves.load(Relaxed) && !stop.load(Relaxed);
    while !stop.load(Relaxed) {
        let term = media.terms.load(Relaxed);
        if term != last_term && can_announce() {
            (last_term, leftovers, pause) = (term, Some(UnfinishedRecordings::find(directory.into())), first_pause);
        }
        leftovers.take_if(|leftovers| !leftovers.finish(clock::now(), can_announce, |event| announce(link, event)));
        thread::park_timeout(pause);
        pause = longest_pause.min(2 * pause);
    }
}

fn unpark(thread: &OnceLock<Thread>) {
    thread.get().into_iter().for_each(Thread::unpark);
}

fn announce(link: &Link, event: Event) {
    link.media.events_lost.fetch_add(link.events.push(event).is_err().into(), Relaxed);
    link.control_waker.wake();
}
