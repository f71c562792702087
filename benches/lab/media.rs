//! Compares the CPU time of a transcoded, a mixed and a recorded call with that of a plain one. All of the node's
//! threads are counted.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use floorplane_handset::amr::FRAME_TIME;
use serde_json::json;

use crate::call::ADDRESSES;
use crate::clients::{Sockets, speech};
use crate::lab::Lab;
use crate::node::Node;
use crate::plan::Member;
use crate::request::{put_leg, put_steady_call};
use crate::statistics::{median_of, ratio, round_order};
use crate::target::Target;
use crate::{Bench, interrupt, table};

const CALLS: u32 = 10;
/// The members of each call who are not talkers.
const LISTENERS: u32 = 10;
const WARM_UP: Duration = Duration::from_millis(200);
/// How long the link must be quiet. A mixed or transcoded stream goes on for a few frames after its talkers have
/// stopped.
const TAIL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug)]
struct Condition {
    name: &'static str,
    talkers: u32,
    /// The codec of the talkers, and that of one listener. The other listeners use AMR-WB.
    codecs: [&'static str; 2],
    mix: bool,
    record: bool,
}

const PLAIN: Condition = Condition { name: "plain", talkers: 1, codecs: ["amr-wb"; 2], mix: false, record: false };
const CONDITIONS: [Condition; 6] = [
    PLAIN,
    Condition { name: "transcoded: a console listens", codecs: ["amr-wb", "pcmu"], ..PLAIN },
    Condition { name: "transcoded: a console talks", codecs: ["pcmu", "amr-wb"], ..PLAIN },
    Condition { name: "two talkers, forwarded", talkers: 2, ..PLAIN },
    Condition { name: "two talkers, mixed", talkers: 2, mix: true, ..PLAIN },
    Condition { name: "recorded", record: true, ..PLAIN },
];

#[derive(Clone, Copy, Debug)]
struct Sample {
    /// The CPU time for 20 ms of one call.
    cpu_us: f64,
    copies_lost: u64,
}

pub(crate) fn run(bench: &Bench) -> anyhow::Result<Vec<Target>> {
    let mut samples = CONDITIONS.map(|_| Vec::new());
    for round in 0..bench.rounds {
        for index in round_order(round, CONDITIONS.len()) {
            let condition = CONDITIONS[index];
            let sample = measure(bench, condition).context(condition.name)?;
            eprintln!("  round {} of {}: {}: {:.0} µs", round + 1, bench.rounds, condition.name, sample.cpu_us);
            samples[index].push(sample);
        }
    }
    let rows = CONDITIONS.iter().zip(&samples).map(|(condition, own)| {
        let cpu_us = median_of(own, |sample| sample.cpu_us);
        [
            condition.name.into(),
            format!("{cpu_us:.0} µs"),
            format!("{:.2} %", 100.0 * cpu_us / FRAME_TIME.as_micros() as f64),
            format!("{:.1}", ratio(own, &samples[0], |sample| sample.cpu_us)),
        ]
    });
    let title = format!("One of {CALLS} calls with {LISTENERS} listeners: medians of {} rounds", bench.rounds);
    table::print(&title, ["Call", "CPU for 20 ms", "Of a core", "Relative to plain"], rows);
    let lost = samples.iter().flatten().map(|sample| sample.copies_lost).sum();
    Ok(vec![Target::none("copies lost in transcoded, mixed and recorded calls", lost)])
}

fn measure(bench: &Bench, condition: Condition) -> anyhow::Result<Sample> {
    let lab = Lab::new(bench.cores);
    let directory = tempfile::tempdir()?;
    let record_dir = ["--record-dir", directory.path().to_str().context("the temporary directory is not UTF-8")?];
    let mut node = Node::start(&lab, &bench.node, if condition.record { &record_dir } else { &[] })?;
    let mut talkers = Vec::new();
    for call in 0..CALLS {
        talkers.extend(set_up(&lab, &node, call, condition)?);
    }
    let warm_up = talk(&lab, &talkers, condition, 0, WARM_UP)?;
    let frames_before = lab.wait_until_quiet(TAIL)?;
    let time_before = node.process.cpu_time()?;
    let frames = talk(&lab, &talkers, condition, warm_up, bench.duration)?;
    let arrived = lab.wait_until_quiet(TAIL)? - frames_before;
    node.process.check_running()?;
    let cpu = node.process.cpu_time()?.since(&time_before)?;

    let others = LISTENERS + condition.talkers - 1;
    let copies_per_frame = if condition.mix { others + 1 } else { others * condition.talkers };
    let expected = u64::from(CALLS * frames * copies_per_frame);
    ensure!(arrived > 0, "no copy arrived, and the node has dropped {:?}", node.drops()?);
    Ok(Sample {
        cpu_us: cpu.as_secs_f64() * 1e6 / f64::from(CALLS * frames),
        copies_lost: expected.saturating_sub(arrived),
    })
}

/// Sets up one call, and gives its talkers the floor. Returns each talker's sockets, with the address that it sends to.
fn set_up(lab: &Lab, node: &Node<'_>, call: u32, condition: Condition) -> anyhow::Result<Vec<(Sockets, SocketAddr)>> {
    let leg = |member, codec: &str| {
        let mut request = put_leg(call, member);
        request["body"]["codec"] = codec.into();
        request["body"]["payload_type"] = payload_type(codec).into();
        request
    };
    let mut request = put_steady_call(call);
    request["body"]["floor"] = json!({"mode": "multi_talker"});
    request["body"]["mix"] = condition.mix.into();
    request["body"]["record"] = condition.record.into();
    node.create([request])?;
    let codecs = [condition.codecs[1]].into_iter().chain(std::iter::repeat("amr-wb"));
    node.create(Member::sinks(call, LISTENERS).zip(codecs).map(|(member, codec)| leg(member, codec)))?;
    let talker = |index| {
        let member = Member::real(call * ADDRESSES + index);
        let sockets = lab.as_client(|| Sockets::bind(member))?;
        let mut request = leg(member, condition.codecs[0]);
        request["body"]["request_floor"] = true.into();
        Ok((sockets, node.join(request)?.media))
    };
    (0..condition.talkers).map(talker).collect()
}

/// Sends the talkers' packets, evenly spread over each frame time. Returns how many frames each talker has sent.
fn talk(
    lab: &Lab,
    talkers: &[(Sockets, SocketAddr)],
    condition: Condition,
    first_frame: u32,
    duration: Duration,
) -> anyhow::Result<u32> {
    let frames = (duration.as_nanos() / FRAME_TIME.as_nanos()) as u32;
    let count = talkers.len() as u32;
    lab.as_client(|| {
        let start = Instant::now();
        let mut random = oorandom::Rand32::new(24_380);
        for number in 0..frames * count {
            interrupt::check()?;
            let talker = (number % count) as usize;
            let frame = first_frame + number / count;
            let packet = noise(speech(talker, frame).into(), condition.codecs[0], frame, &mut random);
            std::thread::sleep((start + FRAME_TIME * number / count).saturating_duration_since(Instant::now()));
            talkers[talker].0.media.send_to(&packet, talkers[talker].1).context("a talker cannot send")?;
        }
        Ok(frames)
    })
}

/// Fills the packet's payload with noise in the given codec. Silence would give the encoders too little work.
fn noise(mut packet: Vec<u8>, codec: &str, frame: u32, random: &mut oorandom::Rand32) -> Vec<u8> {
    packet[1] = payload_type(codec);
    let first = if codec == "pcmu" {
        packet[4..8].copy_from_slice(&(frame * 160).to_be_bytes());
        packet.resize(12 + 160, 0);
        12
    } else {
        14
    };
    packet[first..].fill_with(|| random.rand_u32() as u8 | if codec == "pcmu" { 0x20 } else { 0 });
    packet
}

fn payload_type(codec: &str) -> u8 {
    if codec == "pcmu" { 0 } else { 96 }
}
