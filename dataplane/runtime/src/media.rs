//! The unpinned threads beside each worker: one runs the codecs of its calls, and one writes their recordings.
//!
//! A thread that has work polls its tap on a timer. Only an idle thread has to be woken, so a packet normally costs its
//! worker no system call.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use floorplane_engine::{Counters, DropReason, EndReason, Engine, Event, FromMixer, Mode, Tap, ToMixer, ToRecorder};
use floorplane_media::{Mixers, Recorder, UnfinishedRecordings};

use crate::{AbortOnPanic, Link, clock};

const RENDERED: usize = 1024;
/// How many inputs a thread takes from its tap before it does its other work.
const INPUTS_PER_TURN: usize = 4096;
const WRITE_EVERY: Duration = Duration::from_millis(20);
const FINISHED_PER_TURN: usize = 16;
/// The first and the longest pause between checks for another process having closed its recordings.
const UNFINISHED_PAUSES: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(5)];
/// How long shutdown waits for the threads. It is limited because the recorder may be stuck on its disk.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);
const REASONS: [DropReason; 4] =
    [DropReason::CodecOverload, DropReason::OutOfTime, DropReason::NoCodec, DropReason::WrongPacking];

/// What a worker shares with its two threads.
#[derive(Debug)]
pub(crate) struct MediaLink {
    mixer: Arc<Tap<ToMixer>>,
    recorder: OnceLock<Arc<Tap<ToRecorder>>>,
    /// Frames from the codec thread. When this is full, a frame is dropped and counted.
    pub(crate) rendered: ArrayQueue<FromMixer>,
    codec_thread: OnceLock<Thread>,
    recorder_thread: OnceLock<Thread>,
    /// The thread that finishes the recordings of earlier processes. Only the first worker has one.
    unfinished_thread: OnceLock<Thread>,
    /// The worker is neither paused nor standing by, so an event would reach its readers.
    serves: AtomicBool,
    /// How many times the worker has started to serve.
    serve_count: AtomicU64,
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
            unfinished_thread: OnceLock::new(),
            serves: false.into(),
            serve_count: 0.into(),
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

    /// Wakes only the threads that have input. An idle one would go straight back to sleep, which would cost a system
    /// call for every packet.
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
            self.serve_count.fetch_add(1, Relaxed);
            unpark(&self.unfinished_thread);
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

/// Dropping this stops the threads. The workers should be stopped first, so that the recordings get their last packets.
#[derive(Debug)]
pub(crate) struct MediaThreads {
    links: Arc<[Arc<Link>]>,
    record_dir: Option<PathBuf>,
    stop: Arc<AtomicBool>,
    /// A channel on which nothing is sent. Each thread holds a sender, so the receiver is disconnected when all have
    /// ended.
    running: (Option<Sender<()>>, std::sync::Mutex<Receiver<()>>),
}

impl MediaThreads {
    /// Recordings may use half of the `spare_descriptors`, so that the API and the store always have some.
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

    pub(crate) fn finish_recordings(&self) -> io::Result<()> {
        let Some(directory) = self.record_dir.clone() else { return Ok(()) };
        let run = move |link: &Link, stop: &AtomicBool| run_unfinished(link, stop, &directory);
        let link = &self.links[0];
        if link.media.unfinished_thread.get().is_none() {
            _ = link.media.unfinished_thread.set(self.spawn("unfinished".into(), link, run)?);
            // The worker may have started to serve before this thread was registered, and so may not have woken it.
            unpark(&link.media.unfinished_thread);
        }
        Ok(())
    }

    fn spawn(
        &self,
        name: String,
        link: &Arc<Link>,
        run: impl FnOnce(&Link, &AtomicBool) + Send + 'static,
    ) -> io::Result<Thread> {
        let link = link.clone();
        let stop = self.stop.clone();
        let running = self.running.0.clone();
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
            for thread in [&media.codec_thread, &media.recorder_thread, &media.unfinished_thread] {
                unpark(thread);
            }
        }
        self.running.0 = None;
        _ = self.running.1.get_mut().map(|running| running.recv_timeout(STOP_TIMEOUT));
    }
}

fn run_codecs(link: &Link, stop: &AtomicBool) {
    let (media, mut mixers) = (&link.media, Mixers::default());
    while !stop.load(Relaxed) {
        let now = clock::now();
        std::iter::from_fn(|| media.mixer.pop()).take(INPUTS_PER_TURN).for_each(|input| mixers.handle(now, input));
        if mixers.deadline().is_some_and(|deadline| deadline <= now) {
            mixers.render(now, |frames| send_to_worker(link, frames.map(FromMixer::Frame)));
            mixers.send_for_phones(|output| send_to_worker(link, output));
        }
        media.set_totals(mixers.counters());
        match mixers.deadline() {
            Some(deadline) => thread::sleep(deadline.since(clock::now())),
            None => thread::park(),
        }
    }
}

/// Returns how many items found no room.
fn send_to_worker(link: &Link, output: impl Iterator<Item = FromMixer>) -> u64 {
    let refused = output.filter_map(|item| link.media.rendered.push(item).err()).count();
    link.worker_waker.wake();
    refused as u64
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
        // A node that has become the standby removes its calls in order to load them again. That does not mean that
        // their talkers have left.
        let is_forgotten = |input: &ToRecorder| {
            matches!(input, ToRecorder::Ended { reason: EndReason::Left, .. }) && link.media.stands_by.load(Relaxed)
        };
        let mut count = 0;
        for input in inputs {
            count += 1;
            if !is_forgotten(&input) {
                recorder.handle(step(), input);
            }
        }
        let has_read_all = count < INPUTS_PER_TURN;
        if is_last {
            return;
        }
        // The bursts were cut off when the node became the standby, which cannot announce them. Their files are left
        // for the node that serves next.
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

/// Looks for unfinished recordings each time the node starts to serve, which a standby may do days after it started.
fn run_unfinished(link: &Link, stop: &AtomicBool, directory: &Path) {
    let (media, [first_pause, max_pause]) = (&link.media, UNFINISHED_PAUSES);
    let (mut last_serve_count, mut unfinished, mut pause) = (0, None, max_pause);
    let can_announce = || media.serves.load(Relaxed) && !stop.load(Relaxed);
    while !stop.load(Relaxed) {
        let serve_count = media.serve_count.load(Relaxed);
        if serve_count != last_serve_count && can_announce() {
            last_serve_count = serve_count;
            unfinished = Some(UnfinishedRecordings::find(directory.into()));
            pause = first_pause;
        }
        unfinished.take_if(|unfinished| !unfinished.finish(clock::now(), can_announce, |event| announce(link, event)));
        thread::park_timeout(pause);
        pause = max_pause.min(2 * pause);
    }
}

fn unpark(thread: &OnceLock<Thread>) {
    if let Some(thread) = thread.get() {
        thread.unpark();
    }
}

fn announce(link: &Link, event: Event) {
    link.media.events_lost.fetch_add(link.events.push(event).is_err().into(), Relaxed);
    link.control_waker.wake();
}
