//! One failover under speech, timed by the kernel's receive timestamps.

use std::net::{SocketAddr, UdpSocket};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use anyhow::Context;
use floorplane_test_kit::arrival::drain;
use floorplane_test_kit::site::{PAIR_IP, Site};

use crate::kernel;

const FRAME: Duration = Duration::from_millis(20);
/// A probe goes to the pair's address at each tick, and each talker's packet at one of a frame's ticks.
const TICK: Duration = Duration::from_millis(1);
pub(super) const PROBE_PORT: u16 = 9;
const BEFORE: Duration = Duration::from_millis(500);
/// Long enough for every idle call to be told, so that a gap which that causes is seen too.
const AFTER: Duration = Duration::from_secs(15);

#[derive(Debug)]
pub(super) struct Burst {
    pub(super) talker: UdpSocket,
    pub(super) node: SocketAddr,
    pub(super) listener: UdpSocket,
}

/// In milliseconds. Each is that of the worst call.
#[derive(Clone, Copy, Debug)]
pub(super) struct Outage {
    pub(super) silence: f64,
    /// From the fault until the first probe reaches the other machine.
    pub(super) moving: f64,
    /// From then until speech is heard, which includes the wait for the talker's next packet.
    pub(super) ours: f64,
    /// The longest gap after that, including one that lasts to the end.
    pub(super) later: f64,
}

/// `probe` is on the machine that is to get the address.
pub(super) fn measure(site: &mut Site, fault: &str, bursts: &[Burst], probe: &UdpSocket) -> anyhow::Result<Outage> {
    for socket in bursts.iter().map(|burst| &burst.listener).chain([probe]) {
        drain(socket);
    }
    let stop = AtomicBool::new(false);
    let (failed, ended) = std::thread::scope(|scope| {
        scope.spawn(|| speak(bursts, &stop));
        std::thread::sleep(BEFORE);
        let failed = SystemTime::now();
        let outcome = catch_unwind(AssertUnwindSafe(|| site.run(fault)));
        std::thread::sleep(AFTER);
        let ended = SystemTime::now();
        stop.store(true, Relaxed);
        // A failure is passed on only now, because the scope waits for the talkers to stop.
        outcome.unwrap_or_else(|panic| resume_unwind(panic));
        (failed, ended)
    });

    let between = |from: SystemTime, to: SystemTime| to.duration_since(from).unwrap_or_default().as_secs_f64() * 1e3;
    let moved = *arrivals(probe).first().context("the address has not moved")?;
    let mut outage = Outage { silence: 0.0, moving: between(failed, moved), ours: 0.0, later: 0.0 };
    for burst in bursts {
        let heard = arrivals(&burst.listener);
        let (before, after) = heard.split_at(heard.partition_point(|&at| at < moved));
        let (&last, &first) =
            before.last().zip(after.first()).context("a burst was not heard both before and after")?;
        outage.silence = outage.silence.max(between(last, first));
        outage.ours = outage.ours.max(between(moved, first));
        let gaps = after.iter().zip(after[1..].iter().chain([&ended])).map(|(&from, &to)| between(from, to));
        outage.later = gaps.fold(outage.later, f64::max);
    }
    Ok(outage)
}

fn speak(bursts: &[Burst], stop: &AtomicBool) {
    // The site shares this CPU. Without the privilege the figures are only worse.
    _ = kernel::run_ahead();
    let (began, ticks) = (Instant::now(), (FRAME.as_micros() / TICK.as_micros()) as usize);
    for tick in (0..).take_while(|_| !stop.load(Relaxed)) {
        std::thread::sleep((TICK * tick as u32).saturating_sub(began.elapsed()));
        // While the address is nobody's, a send may fail.
        _ = bursts[0].talker.send_to(&[0], (PAIR_IP, PROBE_PORT));
        for (call, burst) in bursts.iter().enumerate().filter(|(call, _)| call * ticks / bursts.len() == tick % ticks) {
            let (frame, mut packet) = ((tick / ticks) as u32, [0; 45]);
            let header = [0x8061 << 16 | frame & 0xffff, frame * 320, 1 + call as u32].map(u32::to_be_bytes);
            packet[..12].copy_from_slice(header.as_flattened());
            _ = burst.talker.send_to(&packet, burst.node);
        }
    }
}

fn arrivals(socket: &UdpSocket) -> Vec<SystemTime> {
    std::iter::from_fn(|| kernel::receive(socket)).map(|(_, time)| time).collect()
}
