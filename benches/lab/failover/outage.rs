//! Times one failover during speech, by the kernel's receive timestamps.

use std::net::{SocketAddr, UdpSocket};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use anyhow::Context;
use floorplane_test_kit::arrival::drain;
use floorplane_test_kit::site::{PAIR_IP, Site};

use crate::kernel;

const FRAME: Duration = Duration::from_millis(20);
/// At every tick a probe is sent to the pair's address. Each talker sends at one of the ticks of each frame.
const TICK: Duration = Duration::from_millis(1);
pub(super) const PROBE_PORT: u16 = 9;
const BEFORE: Duration = Duration::from_millis(500);
/// How long speech goes on after the fault. The new active node sends Floor Idle to every idle call within this time,
/// so a gap which that work causes is measured too.
const AFTER: Duration = Duration::from_secs(15);

#[derive(Debug)]
pub(super) struct Burst {
    pub(super) talker: UdpSocket,
    pub(super) node: SocketAddr,
    pub(super) listener: UdpSocket,
}

/// The times of one failover, in milliseconds. Each is the value of the worst call.
#[derive(Clone, Copy, Debug)]
pub(super) struct Outage {
    pub(super) silence: f64,
    /// The time from the fault until the first probe reaches the other machine.
    pub(super) address_move: f64,
    /// The time from that probe until speech is heard again. It includes the wait for the talker's next packet.
    pub(super) resuming: f64,
    /// The longest gap after speech has resumed. A gap that lasts until the end of the measurement counts too.
    pub(super) later_gap: f64,
}

/// Runs the site's command `fault` during speech. `probe` is a socket on the machine that will get the pair's address.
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
    let mut outage = Outage { silence: 0.0, address_move: between(failed, moved), resuming: 0.0, later_gap: 0.0 };
    for burst in bursts {
        let heard = arrivals(&burst.listener);
        let (before, after) = heard.split_at(heard.partition_point(|&at| at < moved));
        let (&last, &first) =
            before.last().zip(after.first()).context("a burst was not heard both before and after")?;
        outage.silence = outage.silence.max(between(last, first));
        outage.resuming = outage.resuming.max(between(moved, first));
        let gaps = after.iter().zip(after[1..].iter().chain([&ended])).map(|(&from, &to)| between(from, to));
        outage.later_gap = gaps.fold(outage.later_gap, f64::max);
    }
    Ok(outage)
}

fn speak(bursts: &[Burst], stop: &AtomicBool) {
    // The site's processes share this CPU. If real-time priority is refused, the figures can only get worse, so the
    // error is ignored.
    _ = kernel::set_realtime_priority();
    let began = Instant::now();
    let ticks = (FRAME.as_micros() / TICK.as_micros()) as usize;
    for tick in (0..).take_while(|_| !stop.load(Relaxed)) {
        std::thread::sleep((TICK * tick as u32).saturating_sub(began.elapsed()));
        // A send may fail while neither machine has the address.
        _ = bursts[0].talker.send_to(&[0], (PAIR_IP, PROBE_PORT));
        for (call, burst) in bursts.iter().enumerate().filter(|(call, _)| call * ticks / bursts.len() == tick % ticks) {
            let frame = (tick / ticks) as u32;
            let mut packet = [0; 45];
            let header = [0x8061 << 16 | frame & 0xffff, frame * 320, 1 + call as u32].map(u32::to_be_bytes);
            packet[..12].copy_from_slice(header.as_flattened());
            _ = burst.talker.send_to(&packet, burst.node);
        }
    }
}

fn arrivals(socket: &UdpSocket) -> Vec<SystemTime> {
    std::iter::from_fn(|| kernel::receive(socket)).map(|(_, time)| time).collect()
}
