//! `floorplane load`. Its counts are checked against those of the node and of the kernel, and its delays against stalls
//! of a known length.

mod counting;
mod export;
mod results;
mod scenarios;
mod targets;
mod wrong_calls;

use std::fs;
use std::path::PathBuf;

use tempfile::TempDir;

use crate::support::*;

/// The length of one of the generator's speech packets, including its IPv4 header.
const SPEECH_BYTES: u32 = 74;

/// A running load generator, with a working directory of its own.
struct Load {
    process: Process,
    directory: TempDir,
}

struct Run {
    code: Option<i32>,
    table: String,
    stderr: String,
    json: Value,
    directory: TempDir,
}

impl Load {
    fn start(arguments: &str) -> Self {
        Self::start_with(arguments, &[])
    }

    /// Like [`Self::start`], but first writes `files` to the working directory. Each file is a name and its text.
    fn start_with(arguments: &str, files: &[(&str, &str)]) -> Self {
        let directory = tempfile::tempdir().unwrap();
        files.iter().for_each(|(name, text)| fs::write(directory.path().join(name), text).unwrap());
        let mut command = floorplane();
        command.current_dir(&directory).args(["load", "--json", "result.json"]).args(arguments.split_whitespace());
        Self { process: Process::spawn(&mut command), directory }
    }

    /// Starts a generator against this node, and returns once the node receives its speech.
    fn talking_through(node: &Node, arguments: &str) -> Self {
        let speech = || node.metric("packets_received_total", "channel=\"media\"");
        let before = speech();
        let load = Self::start(&format!("--target {} {arguments}", node.api.url));
        wait_until("speech", || speech() > before + 10);
        load
    }

    #[track_caller]
    fn finish(mut self) -> Run {
        let ended = self.process.finish();
        let json = fs::read(self.directory.path().join("result.json"));
        let json = json.map_or(Value::Null, |json| serde_json::from_slice(&json).unwrap());
        Run { code: ended.code, table: ended.stdout, stderr: ended.stderr, json, directory: self.directory }
    }
}

impl Run {
    #[track_caller]
    fn expect(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}{}", self.stderr, self.table);
        self
    }

    /// Reads a number from the JSON result. Dots in `name` separate the keys of nested objects.
    #[track_caller]
    fn number(&self, name: &str) -> u64 {
        let value = name.split('.').fold(&self.json, |object, key| &object[key]);
        value.as_u64().unwrap_or_else(|| panic!("`{name}` is {value}:\n{}", self.table))
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Checks that every copy arrived exactly once, and that every request was answered.
    #[track_caller]
    fn assert_nothing_lost(&self) {
        assert!(self.number("copies_expected") > 0, "{}", self.table);
        assert_eq!(self.number("copies_received"), self.number("copies_expected"), "{}", self.table);
        for name in ["copies_duplicated", "strays", "floor_requests_unanswered", "joins_and_leaves_failed"] {
            assert_eq!(self.number(name), 0, "{name}:\n{}", self.table);
        }
    }
}

/// Runs iptables. The caller must be in a network namespace of its own.
#[track_caller]
fn iptables(arguments: &str) -> String {
    Process::output(tool("iptables").arg("-w").args(arguments.split_whitespace()))
}

/// How many packets each rule of the input chain has matched.
fn matched() -> Vec<u64> {
    let rules = iptables("-nvxL INPUT");
    rules.lines().skip(2).map(|rule| rule.split_whitespace().next().unwrap().parse().unwrap()).collect()
}
