//! What a call costs when it is transcoded, mixed or recorded, beside a plain one. All of the node's threads count.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use floorplane_handset::amr::FRAME_TIME;
use serde_json::json;

use crate::call::ADDRESSES;
use crate::crowd::{Sockets, speech};
use crate::lab::Lab;
use crate::node::Node;
use crate::plan::Member;
use crate::request::{put_leg, put_steady_call};
use crate::statistics::{median_of, ratio, turns};
use crate::target::Target;
use crate::{Bench, interrupt, table};

const CALLS: u32 = 10;
/// Besides the talkers.
const LISTENERS: u32 = 10;
const WARM_UP: Duration = Duration::from_millis(200);
/// The node's own stream goes on for a few frames after its talkers have stopped.
const TAIL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug)]
struct Condition {
    name: &'static str,
    talkers: u32,
    /// Of the talkers, and of one listener. The others have AMR-WB.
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
    /// For 20 ms of one call.
    cpu_us: f64,
    copies_lost: u64,
}

pub(crate) fn run(bench: &Bench) -> anyhow::Result<Vec<Target>> {
    let mut samples = CONDITIONS.map(|_| Vec::new());
    for round in 0..bench.rounds {
        for place in turns(round, CONDITIONS.len()) {
            let condition = CONDITIONS[place];
            let sample = measure(bench, condition).context(condition.name)?;
            eprintln!("  round {} of {}: {}: {:.0} µs", round + 1, bench.rounds, condition.name, sample.cpu_us);
            samples[place].push(sample);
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
    table::print(&title, ["Call", "CPU for 20 ms", "Of a core", "Times plain"], rows);
    let lost = samples.iter().flatten().map(|sample| sample.copies_lost).sum();
    Ok(vec![Target::none("copies lost in transcoded, mixed and recorded calls", lost)])
}

fn measure(bench: &Bench, condition: Condition) -> anyhow::Result<Sample> {
    let (lab, directory) = (Lab::new(bench.cores), tempfile::tempdir()?);
    let record_dir = ["--record-dir", directory.path().to_str().context("the temporary directory is not UTF-8")?];
    let mut node = Node::start(&lab, &bench.node, if condition.record { &record_dir } else { &[] })?;
    let mut talkers = Vec::new();
    for call in 0..CALLS {
        talkers.extend(set_up(&lab, &node, call, condition)?);
    }
    let warm_up = talk(&lab, &talkers, condition, 0, WARM_UP)?;
    let (frames_before, time_before) = (lab.settle(TAIL)?, node.process.cpu_time()?);
    let frames = talk(&lab, &talkers, condition, warm_up, bench.duration)?;
    let arrived = lab.settle(TAIL)? - frames_before;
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

/// Returns its talkers, who have the floor, each with where it sends.
fn set_up(lab: &Lab, node: &Node<'_>, call: u32, condition: Condition) -> anyhow::Result<Vec<(Sockets, SocketAddr)>> {
    let leg = |member, codec: &str| {
        let mut request = put_leg(call, member);
        (request["body"]["codec"], request["body"]["payload_type"]) = (codec.into(), payload_type(codec).into());
        request
    };
    let mut request = put_steady_call(call);
    request["body"]["floor"] = json!({"mode": "multi_talker"});
    (request["body"]["mix"], request["body"]["record"]) = (condition.mix.into(), condition.record.into());
    node.create([request])?;
    let codecs = [condition.codecs[1]].into_iter().chain(std::iter::repeat("amr-wb"));
    node.create(Member::sinks(call, LISTENERS).zip(codecs).map(|(member, codec)| leg(member, codec)))?;
    let talker = |place| {
        let member = Member::real(call * ADDRESSES + place);
        let (sockets, mut request) = (lab.as_crowd(|| Sockets::bind(member))?, leg(member, condition.codecs[0]));
        request["body"]["request_floor"] = true.into();
        Ok((sockets, node.join(request)?.media))
    };
    (0..condition.talkers).map(talker).collect()
}

/// The talkers take turns, evenly spread over each frame time. Returns how many frames each has sent.
fn talk(
    lab: &Lab,
    talkers: &[(Sockets, SocketAddr)],
    condition: Condition,
    first_frame: u32,
    duration: Duration,
) -> anyhow::Result<u32> {
    let (frames, count) = ((duration.as_nanos() / FRAME_TIME.as_nanos()) as u32, talkers.len() as u32);
    lab.as_crowd(|| {
        let (start, mut random) = (Instant::now(), oorandom::Rand32::new(24_380));
        for number in 0..frames * count {
            interrupt::check()?;
            let (talker, frame) = ((number % count) as usize, first_frame + number / count);
            let packet = noise(speech(talker, frame).into(), condition.codecs[0], frame, &mut random);
            std::thread::sleep((start + FRAME_TIME * number / count).saturating_duration_since(Instant::now()));
            talkers[talker].0.media.send_to(&packet, talkers[talker].1).context("a talker cannot send")?;
        }
        Ok(frames)
    })
}

/// An encoder has less to do in silence.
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
