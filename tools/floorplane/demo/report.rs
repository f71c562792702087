//! The demo's summary: who held the floor when, and how long everything took.

use std::io::{self, Write};

use floorplane_client::Request;
use floorplane_handset::Instant;
use floorplane_runtime::Distribution;
use serde_json::Value;

use super::runner::Runner;

const CHART_COLUMNS: u32 = 56;

pub(super) fn print(runner: &Runner<'_>) -> anyhow::Result<()> {
    let mut out = io::stdout().lock();
    let end = runner.now();
    let length = end.since(Instant::default());
    writeln!(out, "\nWho held the floor, over {:.1} s\n", length.as_secs_f64())?;
    for radio in &runner.radios {
        let column = |number: u32| {
            let at = Instant::default() + length * (2 * number + 1) / (2 * CHART_COLUMNS);
            if radio.bursts.iter().any(|&(from, to)| (from..to.unwrap_or(end)).contains(&at)) { '█' } else { '·' }
        };
        let chart: String = (0..CHART_COLUMNS).map(column).collect();
        writeln!(out, "  {:<9} {chart}  heard {:>3} packets", radio.name, radio.heard.len())?;
    }

    let in_node = runner.api.send(&Request::get("/v1/node/latency"))?;
    writeln!(out, "\n{:<48} {:>6} {:>7} {:>7} {:>7}\n", "How long it took, in µs", "count", "median", "p99", "max")?;
    for (what, [count, median, p99, max]) in [
        ("join, over HTTP", measured(&runner.join)),
        ("button to answer, at the handset", measured(&runner.answer)),
        ("speech, from handset to handset", measured(&runner.media)),
        ("in the node: request to grant", reported(&in_node["access_us"])),
        ("in the node: speech packet to its last copy", reported(&in_node["forward_us"])),
    ] {
        writeln!(out, "  {what:<46} {count:>6} {median:>7} {p99:>7} {max:>7}")?;
    }
    let heard: usize = runner.radios.iter().map(|radio| radio.heard.len()).sum();
    writeln!(out, "\n{heard} of {} copies of speech arrived.", runner.copies_expected)?;
    let metrics = runner.api.metrics()?;
    let replaced = metrics.total("copies_saved_total");
    let sent = metrics.total("bearer_packets_sent_total");
    let saved = replaced.saturating_sub(sent);
    writeln!(out, "The bearer saved {saved} copies: {sent} packets on it stood for {replaced} by unicast.")?;
    writeln!(out, "TS 22.179 allows 300,000 µs for access and for mouth to ear, with the radio link included.")?;
    Ok(())
}

fn measured(Distribution { micros, .. }: &Distribution) -> [u64; 4] {
    [micros.len(), micros.value_at_quantile(0.5), micros.value_at_quantile(0.99), micros.max()]
}

fn reported(percentiles: &Value) -> [u64; 4] {
    ["count", "p50", "p99", "max"].map(|field| percentiles[field].as_u64().unwrap_or(0))
}
