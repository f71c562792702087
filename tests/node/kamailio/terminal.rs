//! Runs the commands of the page "Connect a phone" in shells, and types into the programs that they start.

use std::io::{PipeWriter, Write};

use tempfile::TempDir;

use super::ROOT;
use crate::manual::blocks;
use crate::support::process::{BINARY, without_options};
use crate::support::*;

/// The page's code block of this language that has these words.
#[track_caller]
pub(super) fn block(language: &str, words: &str) -> String {
    let mut blocks = blocks("docs/connect-a-phone.md", language).into_iter();
    blocks.find(|block| block.contains(words)).unwrap_or_else(|| panic!("no block of the page has `{words}`"))
}

pub(super) struct Terminal {
    pub(super) process: Process,
    pub(super) home: TempDir,
    keyboard: PipeWriter,
}

impl Terminal {
    /// Runs commands in the calling thread's network namespace. They start in the checkout, with an empty home.
    pub(super) fn open(commands: &str) -> Self {
        let home = tempfile::tempdir().unwrap();
        let (input, keyboard) = std::io::pipe().unwrap();
        let mut shell = without_options(tool("unshare"));
        shell.args(["--pid", "--mount-proc", "--kill-child", "bash", "-ec"]);
        shell.arg(format!("source tests/node/kamailio/terminal.sh\n{commands}")).current_dir(ROOT);
        shell.env("HOME", home.path()).env("BINARY", BINARY).env("CHECKOUT", ROOT);
        shell.env_remove("XDG_DATA_HOME").env_remove("XDG_CONFIG_HOME");
        Self { process: Process::spawn_reading(&mut shell, input), home, keyboard }
    }

    pub(super) fn type_in(&self, text: &str) {
        (&self.keyboard).write_all(text.as_bytes()).unwrap();
    }

    #[track_caller]
    pub(super) fn await_output(&self, words: &str) {
        wait_until(&format!("`{words}`"), || (self.process.stdout() + &self.process.stderr()).contains(words));
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- standard output of a terminal\n{}", self.process.stdout());
        }
    }
}
