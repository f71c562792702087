//! `floorplane load`. Its counts are checked against the node's and the kernel's, and its delays against stalls.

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

/// What the kernel calls the length of a packet of the generator's speech over IPv4.
const SPEECH_BYTES: u32 = 74;

/// A generator, in a directory of its own.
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

    /// `files` are put in its directory first.
    fn start_with(arguments: &str, files: &[(&str, &str)]) -> Self {
        let directory = tempfile::tempdir().unwrap();
        files.iter().for_each(|(name, text)| fs::write(directory.path().join(name), text).unwrap());
        let mut command = floorplane();
        command.current_dir(&directory).args(["load", "--json", "result.json"]).args(arguments.split_whitespace());
        Self { process: Process::spawn(&mut command), directory }
    }

    /// Returns once its speech is flowing through the node.
    fn talking_through(node: &Node, arguments: &str) -> Self {
        let speech = || node.metric("packets_received_total", "channel=\"media\"");
        let (before, load) = (speech(), Self::start(&format!("--target {} {arguments}", node.api.url)));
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

    /// A name with dots is a path.
    #[track_caller]
    fn number(&self, name: &str) -> u64 {
        let value = name.split('.').fold(&self.json, |object, key| &object[key]);
        value.as_u64().unwrap_or_else(|| panic!("`{name}` is {value}:\n{}", self.table))
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Every copy came once, and every request was answered.
    #[track_caller]
    fn assert_whole(&self) {
        assert!(self.number("copies_expected") > 0, "{}", self.table);
        assert_eq!(self.number("copies_received"), self.number("copies_expected"), "{}", self.table);
        for name in ["copies_duplicated", "strays", "floor_requests_unanswered", "joins_and_leaves_failed"] {
            assert_eq!(self.number(name), 0, "{name}:\n{}", self.table);
        }
    }
}

/// In a namespace of the test's own.
#[track_caller]
fn iptables(arguments: &str) -> String {
    Process::output(tool("iptables").arg("-w").args(arguments.split_whitespace()))
}

/// How many packets each rule of the input chain has matched.
fn matched() -> Vec<u64> {
    let rules = iptables("-nvxL INPUT");
    rules.lines().skip(2).map(|rule| rule.split_whitespace().next().unwrap().parse().unwrap()).collect()
}
