//! One server with its calls, in namespaces of its own. Some of the calls talk in each interval.
//!
//! The server is stopped between its intervals. Otherwise its timers would delay the server that is measured next on
//! the same core.

use std::fmt;
use std::net::{SocketAddr, SocketAddrV4};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use floorplane_handset::amr::FRAME_TIME;
use floorplane_test_kit::process::Process;
use floorplane_wire::RtpView;
use rustix::process::Signal;

use super::CallKind;
use super::generator::{Generator, LEAD_IN_FRAMES, Sent};
use crate::clients::{SAMPLES_PER_FRAME, Sockets, speech};
use crate::frames::Headers;
use crate::lab::{Cores, Lab};
use crate::plan::{Calls, Member, SERVER_IP, Stream};
use crate::server::{Running, Server};
use crate::statistics::percentile_of;
use crate::{interrupt, kernel};

const MAX_P99_US: f64 = 5000.0;
/// If the generator is usually later than this, it has not offered the load.
const MAX_LATENESS: Duration = Duration::from_millis(1);
/// About this many streams are timed. In those the first and the last listener have real sockets. A veth delivers their
/// copies on the server's core, so timing every stream would lower the result.
const TIMED_STREAMS: u32 = 64;
/// A server is idle when it uses less than a tenth of this time.
const IDLE_TIME: Duration = Duration::from_millis(20);
const IDLE_ATTEMPTS: u32 = 3000;
const WARM_UP_FRAMES: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Carried,
    /// The server lost a copy, or was too slow.
    Overloaded,
    /// The server carried what it got, but that was less than the load.
    GeneratorBehind,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    pub(super) calls: u32,
    pub(super) verdict: Verdict,
    pub(super) p99_us: f64,
    lateness: Duration,
    copies_lost: u64,
}

impl fmt::Display for Sample {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { calls, verdict, p99_us, lateness, copies_lost } = self;
        let verdict = match verdict {
            Verdict::Carried => "carried",
            Verdict::Overloaded => "overloaded",
            Verdict::GeneratorBehind => "the generator fell behind",
        };
        write!(formatter, "{calls} calls, sent {lateness:.0?} late, p99 {p99_us:.0} µs, {copies_lost} lost: {verdict}")
    }
}

#[derive(Debug)]
pub(super) struct Fixture {
    process: Process,
    lab: Lab,
    server: Server,
    kind: CallKind,
    calls: u32,
    generator: Generator,
    /// The streams that are timed, each with the sockets of its real listeners.
    timed: Vec<(usize, Vec<Sockets>)>,
    /// The way out that the server used at the end of its latest interval.
    pub(super) chosen_egress: Option<String>,
}

impl Fixture {
    pub(super) fn start(cores: Cores, server: Server, node: &Path, kind: CallKind, calls: u32) -> anyhow::Result<Self> {
        let lab = Lab::new(cores);
        let plan = plan(kind, calls);
        let timed = lab.as_client(|| bind_real_listeners(&plan))?;
        let Running { process, ingress } = server.start(&lab, node, &plan)?;
        let headers = |(stream, ingress): (&Stream, &SocketAddr)| {
            Headers::new(stream.talker.media, SocketAddrV4::new(SERVER_IP, ingress.port()))
        };
        let generator = lab.as_client(|| Generator::new(plan.streams.iter().zip(&ingress).map(headers).collect()))?;
        let mut fixture = Self { process, lab, server, kind, calls, generator, timed, chosen_egress: None };
        // A server may allocate when it gets the first packets of a stream.
        fixture.measure(calls, FRAME_TIME * WARM_UP_FRAMES)?;
        Ok(fixture)
    }

    /// How many calls have been set up.
    pub(super) fn calls(&self) -> u32 {
        self.calls
    }

    /// Has this many of the calls talk.
    pub(super) fn measure(&mut self, calls: u32, duration: Duration) -> anyhow::Result<Sample> {
        let streams = calls * self.kind.streams();
        let frames = duration.div_duration_f64(FRAME_TIME) as u32;
        self.process.signal(Signal::CONT);
        self.wait_until_idle()?;
        let frames_before = self.lab.frames_arrived()?;
        let sent = self.lab.as_client(|| self.generator.talk(streams as usize, frames))?;
        self.wait_until_idle()?;
        let arrived = self.lab.frames_arrived()? - frames_before;
        self.chosen_egress = self.server.chosen_egress(&self.lab)?;
        self.process.freeze();

        let expected = sent.times.len() as u64 * u64::from(streams * self.kind.listeners());
        ensure!(arrived <= expected, "{arrived} frames crossed the link, but only {expected} copies were due");
        let copies_lost = expected - arrived;
        let p99_us = percentile_of(&self.delays_us(&sent)?, 99);
        let verdict = if copies_lost > 0 || p99_us >= MAX_P99_US {
            Verdict::Overloaded
        } else if sent.lateness > MAX_LATENESS {
            Verdict::GeneratorBehind
        } else {
            Verdict::Carried
        };
        Ok(Sample { calls, verdict, p99_us, lateness: sent.lateness, copies_lost })
    }

    fn wait_until_idle(&mut self) -> anyhow::Result<()> {
        let mut earlier = self.process.cpu_time()?;
        for _ in 0..IDLE_ATTEMPTS {
            std::thread::sleep(IDLE_TIME);
            interrupt::check()?;
            self.process.check_running()?;
            let now = self.process.cpu_time()?;
            // A server that has just stalled, with its CPU, has used no time either. But it has a runnable thread.
            let is_runnable = || self.process.thread_files("stat").any(|(_, stat)| stat.contains(") R "));
            if now.since(&earlier).is_ok_and(|used| used < IDLE_TIME / 10) && !is_runnable() {
                return Ok(());
            }
            earlier = now;
        }
        bail!("it is still busy, {:?} after the talkers stopped", IDLE_TIME * IDLE_ATTEMPTS)
    }

    /// Reads the real listeners' sockets. Returns the time from the send of each timed packet to its last copy, which
    /// is infinite if a copy is missing.
    fn delays_us(&self, sent: &Sent) -> anyhow::Result<Vec<f64>> {
        let mut all_us = Vec::new();
        for (stream, listeners) in self.timed.iter().filter(|(stream, _)| *stream < sent.times[0].len()) {
            let mut last_us = vec![0.0_f64; sent.times.len()];
            for listener in listeners {
                let mut own_us = vec![f64::INFINITY; sent.times.len()];
                while let Some((copy, arrived)) = kernel::receive(&listener.media) {
                    let frame = RtpView::parse(&copy)?.timestamp() / SAMPLES_PER_FRAME;
                    let index = frame.wrapping_sub(sent.first_frame) as usize;
                    let was_sent = index < own_us.len() && copy == speech(*stream, frame);
                    ensure!(was_sent, "a listener of stream {stream} got what its talker did not send");
                    let delay = arrived.duration_since(sent.times[index][*stream]);
                    own_us[index] = delay.context("the wall clock was set back")?.as_secs_f64() * 1e6;
                }
                last_us = last_us.into_iter().zip(own_us).map(|(last, own)| last.max(own)).collect();
            }
            all_us.extend(&last_us[LEAD_IN_FRAMES as usize..]);
        }
        Ok(all_us)
    }
}

/// Gives each member an address of its own. The calls that are timed are evenly spread among the others.
fn plan(kind: CallKind, calls: u32) -> Calls {
    let timed_every = (calls * kind.streams()).div_ceil(TIMED_STREAMS);
    let mut streams = Vec::new();
    for call in 0..calls {
        let mut members: Vec<_> = Member::sinks(call, kind.members()).collect();
        let last = members.len() - 1;
        if call.is_multiple_of(timed_every) {
            let first_real = 2 * call / timed_every;
            members[0] = Member::real(first_real);
            members[last] = Member::real(first_real + 1);
        }
        let talkers: &[usize] = if kind == CallKind::Private { &[0, 1] } else { &[1] };
        for &talker in talkers {
            let mut listeners = members.clone();
            streams.push(Stream { talker: listeners.remove(talker), listeners });
        }
    }
    Calls { streams, are_private: kind == CallKind::Private }
}

fn bind_real_listeners(calls: &Calls) -> anyhow::Result<Vec<(usize, Vec<Sockets>)>> {
    let mut timed = Vec::new();
    for (index, stream) in calls.streams.iter().enumerate() {
        let real = stream.listeners.iter().copied().filter(|member| !member.is_sink());
        let listeners = real.map(Sockets::bind).collect::<anyhow::Result<Vec<_>>>()?;
        for listener in &listeners {
            kernel::timestamp_and_buffer(&listener.media).context("a listener's socket cannot be set up")?;
        }
        if !listeners.is_empty() {
            timed.push((index, listeners));
        }
    }
    Ok(timed)
}
