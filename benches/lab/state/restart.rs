//! Measures the time from the restart of a killed node to its first media, and compares it with setting up the same
//! legs anew.

use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, ensure};
use floorplane_test_kit::arrival::drain;
use floorplane_wire::mcpt::{Message, MessageType, MessageView};
use serde_json::Value;

use super::{CALL_SIZE, put_silent_group, put_steady_group};
use crate::clients::{Sockets, speech, ssrc};
use crate::copies::QUIET;
use crate::directory::Directory;
use crate::lab::Lab;
use crate::node::{Local, Node};
use crate::plan::Member;
use crate::request::{self, REQUESTS_PER_BATCH, put_leg};
use crate::setup::PAUSE;
use crate::statistics::{median_of, ratio, round_order, sorted};
use crate::stored::Stored;
use crate::target::{Bound, Target};
use crate::{Bench, exchange, interrupt, kernel, table};
use floorplane_test_kit::process::Process;

/// How often the talker repeats its Floor Request, and later sends speech.
const TICK: Duration = Duration::from_millis(2);
/// A leg's limit for floor messages is a tenth of this rate. The default would not allow one message in each [`TICK`].
const OPTIONS: [&str; 2] = ["--max-talker-pps", "50000"];
const RESTART_TIMEOUT: Duration = Duration::from_secs(60);
/// A restart may take at most this multiple of the time that batches need to set up the same legs.
const MAX_RATIO: f64 = 2.0;

pub(super) fn run(bench: &Bench, calls: u32, rounds: u32) -> anyhow::Result<Target> {
    let legs = calls * CALL_SIZE;
    // The node resumes calls in the order of their names, so the talker is put in the call that comes last.
    let last = (0..calls).max_by_key(u32::to_string).expect("there are calls");
    let [talker, listener] = [0, 1].map(Member::real);
    let members = [talker].into_iter().chain(Member::sinks(last, CALL_SIZE).skip(2)).chain([listener]);
    let others = (0..calls).filter(|&call| call != last).flat_map(put_silent_group);
    let batches = into_batches(others.chain(put_steady_group(last, members)));

    let lab = Lab::new(bench.cores);
    let directory = Directory::new()?;
    let mut stored = Stored::spawn(bench, &lab, &directory, &OPTIONS)?;
    stored.node.wait_until_ready()?;
    set_up(&lab, &stored.node, &batches, calls)?;
    // A repeated PUT changes nothing, and its reply has the leg's ports.
    let pair = Pair::new(&lab, last, [talker, listener], stored.node.join(put_leg(last, talker))?)?;
    let contents = stored.contents()?;
    let bytes = directory.bytes_on_disk()?;

    let [mut batches_ms, mut ready_ms, mut media_ms] = [const { Vec::new() }; 3];
    for round in 0..rounds {
        for index in round_order(round, 2) {
            lab.wait_until_quiet(QUIET)?;
            if index == 0 {
                let lab = Lab::new(bench.cores);
                let elapsed = set_up(&lab, &Node::start(&lab, &bench.node, &[])?, &batches, calls)?;
                batches_ms.push(elapsed.as_secs_f64() * 1e3);
                continue;
            }
            std::thread::sleep(PAUSE);
            drop(stored);
            pair.forget();
            let start = SystemTime::now();
            stored = Stored::spawn(bench, &lab, &directory, &OPTIONS)?;
            let heard_at = lab.as_client(|| pair.talk_until_heard(&mut stored.node.process))?;
            for (times_ms, end) in [(&mut media_ms, heard_at), (&mut ready_ms, stored.log.wait_for("ready")?.read_at)] {
                times_ms.push(end.duration_since(start).context("the wall clock was set back")?.as_secs_f64() * 1e3);
            }
            stored.check_has(&contents)?;
        }
        let [media, batches] = [&media_ms, &batches_ms].map(|times_ms| times_ms[round as usize]);
        eprintln!("  round {} of {rounds}: first media after {media:.0} ms, batches {batches:.0} ms", round + 1);
    }

    let over_batches = |times_ms: &[f64]| ratio(times_ms, &batches_ms, |&ms| ms);
    let row = |(name, times_ms): (&str, &Vec<f64>)| {
        let all = sorted(times_ms, |&ms| ms);
        [
            name.into(),
            format!("{:.0} ms", median_of(times_ms, |&ms| ms)),
            format!("{:.0}–{:.0} ms", all[0], all[all.len() - 1]),
            format!("{:.2}", over_batches(times_ms)),
        ]
    };
    let rows = [
        ("Batches, without a store", &batches_ms),
        ("Restart, to `ready`", &ready_ms),
        ("Restart, to first media in the last call", &media_ms),
    ];
    let title = format!("{legs} legs in calls of {CALL_SIZE}, after SIGKILL: medians of {rounds} rounds");
    table::print(&title, ["What", "Time", "Range", "Ratio"], rows.map(row));
    let mib = bytes as f64 / f64::from(1 << 20);
    let each = bytes / u64::from(legs);
    println!("\nThe store takes {mib:.1} MiB of the disk, or {each} bytes for each leg.");
    let what = format!("State: restart to first media with {legs} legs, relative to their set-up by batches");
    Ok(Target::new(what, over_batches(&media_ms), Bound::AtMost(MAX_RATIO)))
}

fn into_batches(mut requests: impl Iterator<Item = Value>) -> Vec<Vec<u8>> {
    let next = || {
        let batch: Vec<_> = requests.by_ref().take(REQUESTS_PER_BATCH).collect();
        (!batch.is_empty()).then(|| request::together(&batch))
    };
    std::iter::from_fn(next).collect()
}

/// Sends the batches one after another, and returns how long they took.
fn set_up(lab: &Lab, node: &Node<'_>, batches: &[Vec<u8>], calls: u32) -> anyhow::Result<Duration> {
    let connection = node.connection(batches.to_vec())?;
    std::thread::sleep(PAUSE);
    let exchanged = exchange::run(lab, &[connection])?;
    exchanged.replies.iter().try_for_each(|reply| request::body_of(reply, 200).map(drop))?;
    node.check_holds(calls, calls * CALL_SIZE)?;
    Ok(exchanged.elapsed)
}

/// The two members that have real sockets. They keep using the ports that the first process gave them.
#[derive(Debug)]
struct Pair {
    call: usize,
    talker: Sockets,
    listener: Sockets,
    server: Local,
}

impl Pair {
    fn new(lab: &Lab, call: u32, [talker, listener]: [Member; 2], server: Local) -> anyhow::Result<Self> {
        let (talker, listener) = lab.as_client(|| Ok((Sockets::bind(talker)?, Sockets::bind(listener)?)))?;
        for socket in [&talker.floor, &listener.media] {
            kernel::timestamp_and_buffer(socket).context("a member's socket cannot be set up")?;
        }
        Ok(Self { call: call as usize, talker, listener, server })
    }

    /// Discards what the previous process sent, so that it cannot be mistaken for the next process's packets.
    fn forget(&self) {
        drain(&self.talker.floor);
        drain(&self.listener.media);
    }

    /// Requests the floor until it is granted, and then talks. Returns the time at which the listener's first packet
    /// arrived.
    fn talk_until_heard(&self, process: &mut Process) -> anyhow::Result<SystemTime> {
        let start = Instant::now();
        let request = Message::new(MessageType::Request, ssrc(self.call));
        let mut is_granted = false;
        let mut frames_sent = 0;
        loop {
            interrupt::check()?;
            process.check_running()?;
            while let Some((message, _)) = kernel::receive(&self.talker.floor) {
                is_granted |= MessageView::parse_first(&message)?.message_type() == MessageType::Granted;
            }
            if let Some((copy, arrived)) = kernel::receive(&self.listener.media) {
                let was_sent = (0..frames_sent).any(|frame| copy == speech(self.call, frame));
                ensure!(was_sent, "the listener got what the talker did not send");
                return Ok(arrived);
            }
            if is_granted {
                self.talker.media.send_to(&speech(self.call, frames_sent), self.server.media)?;
                frames_sent += 1;
            } else {
                self.talker.floor.send_to(request.as_bytes(), self.server.floor)?;
            }
            let awaited = if is_granted { "media" } else { "Floor Granted" };
            ensure!(start.elapsed() < RESTART_TIMEOUT, "no {awaited} came within {RESTART_TIMEOUT:?}");
            std::thread::sleep(TICK);
        }
    }
}
