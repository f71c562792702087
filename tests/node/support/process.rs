//! Child processes that end with their test.

use std::ffi::OsStr;
use std::fs;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use super::wait_for;

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_floorplane");

/// The product, without any options from the developer's own environment.
pub(crate) fn floorplane() -> Command {
    without_options(Command::new(BINARY))
}

pub(crate) fn without_options(mut command: Command) -> Command {
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("FLOORPLANE_")) {
        command.env_remove(name);
    }
    command
}

#[track_caller]
pub(crate) fn tool(name: &str) -> Command {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let directories = std::env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]);
    let found = directories.map(|directory| directory.join(name)).find(|file| file.is_file());
    Command::new(found.unwrap_or_else(|| panic!("this test needs `{name}`, which is missing: tests/run installs it")))
}

/// Its output goes to files, so it never blocks on a pipe that nobody reads.
pub(crate) struct Process {
    child: Child,
    description: String,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

pub(crate) struct Ended {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        Self::spawn_reading(command, Stdio::null())
    }

    pub(crate) fn spawn_reading(command: &mut Command, input: impl Into<Stdio>) -> Self {
        let (stdout, stderr) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        command.stdin(input).stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        let words: Vec<_> =
            [command.get_program()].into_iter().chain(command.get_args()).map(OsStr::to_string_lossy).collect();
        let description = words.join(" ");
        let child = command.spawn().unwrap_or_else(|error| panic!("cannot start {description}: {error}"));
        Self { child, description, stdout, stderr }
    }

    #[track_caller]
    pub(crate) fn run(command: &mut Command) -> Ended {
        Self::spawn(command).finish()
    }

    /// Runs a command that must succeed, and returns what it printed.
    #[track_caller]
    pub(crate) fn output(command: &mut Command) -> String {
        Self::spawn(command).succeed()
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub(crate) fn stdout(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stdout).unwrap()).into_owned()
    }

    pub(crate) fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into_owned()
    }

    pub(crate) fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    #[track_caller]
    pub(crate) fn finish(&mut self) -> Ended {
        let status = wait_for(&format!("the end of {}", self.description), || self.status());
        Ended { code: status.code(), stdout: self.stdout(), stderr: self.stderr() }
    }

    #[track_caller]
    pub(crate) fn succeed(&mut self) -> String {
        let ended = self.finish();
        assert_eq!(ended.code, Some(0), "{} failed:\n{}", self.description, ended.stdout);
        ended.stdout
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- standard error of {}\n{}", self.description, self.stderr());
        }
    }
}

impl Ended {
    /// It failed in good order, with a message that has these words.
    #[track_caller]
    pub(crate) fn assert_refused(&self, words: &[&str]) {
        assert!(matches!(self.code, Some(1 | 2)), "the exit status is {:?}:\n{}", self.code, self.stderr);
        super::assert_mentions(&self.stderr, words);
    }
}
