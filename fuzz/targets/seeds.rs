//! `seeds STORE DIRECTORY` writes each target's first inputs, from the project's vectors and a store.

use std::error::Error;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;

use floorplane_fuzz::Node;
// Instrumented code needs libFuzzer's hooks, even where it has a `main` of its own.
use libfuzzer_sys as _;
use redb::{Database, ReadableTable, TableDefinition};
use serde_json::{Value, json};

const VECTORS: &str = include_str!("../../dataplane/wire/tests/messages.json");
const SDP: &str = "v=0\r\no=ue 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\n\
    m=audio 4000 RTP/AVP 99 98 0\r\nb=AS:64\r\na=rtpmap:99 AMR-WB/16000\r\na=rtpmap:98 AMR-WB/16000/1\r\n\
    a=fmtp:98 octet-align=1; mode-set=0,1\r\na=rtcp:5001 IN IP4 192.0.2.1\r\na=rtcp-mux\r\na=ssrc:1 cname:x\r\n\
    a=sendonly\r\nm=video 0 RTP/AVP 96\r\nc=IN IP6 2001:db8::1\r\nm=application 4002 udp MCPTT\r\n\
    a=fmtp:MCPTT mc_queueing;mc_priority=5;mc_granted;mc_implicit_request;mc_floor_ssrc=7\r\n";

type Seeds = Vec<(&'static str, Vec<u8>)>;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<PathBuf> = std::env::args_os().skip(1).map(Into::into).collect();
    let [store, directory] = &arguments[..] else { return Err("usage: seeds STORE DIRECTORY".into()) };
    let all = [packets()?, signalling(), records(&Database::open(store)?)?, hand_over_messages(), scripts()];
    for (number, (target, seed)) in all.into_iter().flatten().enumerate() {
        fs::create_dir_all(directory.join(target))?;
        fs::write(directory.join(target).join(number.to_string()), seed)?;
    }
    Ok(())
}

fn packets() -> Result<Seeds, Box<dyn Error>> {
    let mut seeds = Seeds::new();
    for vector in serde_json::from_str::<Vec<Value>>(VECTORS)? {
        let bytes = hex::decode(vector["hex"].as_str().ok_or("a vector has no hex")?)?;
        seeds.extend(["mcpt", "mcpc", "mcmc", "srtcp", "srtp"].map(|target| (target, bytes.clone())));
    }
    for speech in [[0xf4, 0xc0, 1, 2, 3, 4, 0], [0xf0, 0x4c, 1, 2, 3, 4, 5]] {
        seeds.push(("rtp", [&[0x80, 99, 0, 1, 0, 0, 0, 1, 0, 0, 0, 1][..], &speech].concat()));
    }
    Ok(seeds)
}

fn signalling() -> Seeds {
    let part =
        format!("--b\r\nContent-Type: application/xml\r\n\r\n<v/>\r\n--b\r\nc: application/sdp\r\n\r\n{SDP}--b--");
    let nested = format!("--a\r\nContent-Type: multipart/mixed;\r\n boundary=\"b\"\r\n\r\n{part}\r\n--a--");
    let bodies = [("application/sdp", SDP), ("multipart/mixed;boundary=b", &part), ("", &nested)];
    let mut seeds: Seeds = bodies.map(|(kind, body)| ("multipart", format!("{kind}\n{body}").into())).into();
    for command in ["ping", "offer", "answer", "delete", "query"] {
        let request = json!({
            "command": command, "call-id": "c", "from-tag": "a", "to-tag": "b", "via-branch": "1", "sdp": SDP,
            "flags": ["mc-join", "mc-priority=5", "mc-floor.mode=dual", "mc-queueing", "RTP/AVP"], "ICE": "remove",
            "received-from": ["IP4", "192.0.2.1"], "direction": ["core", "edge"], "replace": ["origin"],
            "address-family": "IP4", "supports": ["load limit"], "mc-timers-ms.t1": 5000, "mc-user": "u",
        });
        seeds.extend([request.to_string(), bencoded(&request)].map(|request| ("bencode", request.into())));
    }
    seeds
}

fn bencoded(value: &Value) -> String {
    match value {
        Value::String(text) => format!("{}:{text}", text.len()),
        Value::Array(items) => format!("l{}e", items.iter().map(bencoded).collect::<String>()),
        Value::Object(entries) => {
            let entries = entries.iter().map(|(key, value)| bencoded(&key.as_str().into()) + &bencoded(value));
            format!("d{}e", entries.collect::<String>())
        }
        number => format!("i{number}e"),
    }
}

fn records(store: &Database) -> Result<Seeds, Box<dyn Error>> {
    let mut seeds = Seeds::new();
    for entry in store.begin_read()?.open_table(TableDefinition::<&str, &[u8]>::new("records"))?.iter()? {
        let (key, record) = entry?;
        let line = [key.value().as_bytes(), b"\t", record.value()].concat();
        seeds.push(("hand_over", [&[1], &line[..], b"\ncalls/gone\n"].concat()));
        seeds.push(("records", line));
    }
    Ok(seeds)
}

fn hand_over_messages() -> Seeds {
    let messages = [
        json!({"offer": {"format": 1, "store_format": 1, "version": "0.1.0", "clock_nanos": 1, "options": ["--ng"]}}),
        json!({"round": {"stage": "held", "events": {"last_id": 1, "entries": []}, "store_is_up": true, "set_aside": 0}}),
        json!({"descriptors": "pool"}),
        json!({"webhook": 1}),
        json!({"failed": "why"}),
        json!("changes"),
    ];
    messages.map(|message| ("hand_over", format!("\0{message}").into())).into()
}

/// Pseudo-random scripts, which are the same in every run, and the live state that each leads to.
fn scripts() -> Seeds {
    let byte = |place: (u8, u8)| {
        let mut hasher = DefaultHasher::new();
        place.hash(&mut hasher);
        hasher.finish() as u8
    };
    let seeds = (1..=u8::MAX).step_by(3).flat_map(|length| {
        let script: Vec<_> = (0..length).map(|at| byte((length, at))).collect();
        [("hand_over", [&[2, length], &script[..], &Node::after(&script).export()].concat()), ("engine", script)]
    });
    seeds.collect()
}
