//! Measures the server's CPU time for each copy, and the delay of the copies, during one interval of speech.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::ensure;

use crate::clients::Clients;
use crate::lab::Lab;
use floorplane_test_kit::process::Process;

/// How long the link must be quiet before its frames are counted. A server may serve its listeners in any order, so
/// more copies can follow those that the real listeners have waited for.
pub(crate) const QUIET: Duration = Duration::from_millis(40);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Sample {
    pub(crate) cpu_per_copy_us: f64,
    pub(crate) p50_us: f64,
    pub(crate) p99_us: f64,
    pub(crate) copies_expected: u64,
    pub(crate) copies_lost: u64,
}

pub(crate) fn measure(
    lab: &Lab,
    clients: &mut Clients,
    process: &mut Process,
    ingress: &[SocketAddr],
    duration: Duration,
) -> anyhow::Result<Sample> {
    // The server is idle at both readings, so the CPU time and the frame count cover the same packets.
    let frames_before = lab.wait_until_quiet(QUIET)?;
    let time_before = process.cpu_time()?;
    let heard = clients.talk(lab, ingress, duration)?;
    let arrived = lab.wait_until_quiet(QUIET)? - frames_before;
    process.check_running()?;
    let cpu = process.cpu_time()?.since(&time_before)?;

    let expected = heard.packets_sent * u64::from(clients.shape().listeners);
    ensure!(arrived <= expected, "{arrived} frames crossed the link, but only {expected} copies were due");
    ensure!(!heard.delays.micros.is_empty(), "no packet reached both of its real listeners");
    let delay_us = |quantile| heard.delays.micros.value_at_quantile(quantile) as f64;
    Ok(Sample {
        cpu_per_copy_us: cpu.as_secs_f64() * 1e6 / arrived as f64,
        p50_us: delay_us(0.5),
        p99_us: delay_us(0.99),
        copies_expected: expected,
        // A real listener can also miss a copy that crossed the link.
        copies_lost: (expected - arrived).max(heard.missed),
    })
}
