//! Child processes, and what the kernel reports about them.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};
use tempfile::NamedTempFile;

use crate::wait::{TIMEOUT, poll, wait_for, wait_until};

/// Removes the `FLOORPLANE_` variables of the developer's own environment, which the product would read as options.
pub fn without_options(mut command: Command) -> Command {
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("FLOORPLANE_")) {
        command.env_remove(name);
    }
    command
}

/// Looks for a program on `PATH`, and then in the `sbin` directories.
pub fn find_program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let directories = std::env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]);
    directories.map(|directory| directory.join(name)).find(|file| file.is_file())
}

/// A command for an outside program that must be installed.
#[track_caller]
pub fn tool(name: &str) -> Command {
    let Some(program) = find_program(name) else { panic!("`{name}` is missing: tests/run installs it") };
    Command::new(program)
}

/// A child process. It is killed when the value is dropped, and its log is printed if the test has failed.
#[derive(Debug)]
pub struct Process {
    child: Child,
    description: String,
    /// Standard output and standard error. They are files, so the process never blocks on a pipe that nobody reads.
    captured: Option<[NamedTempFile; 2]>,
}

/// The exit status and the output of a process that has ended.
#[derive(Debug)]
pub struct Ended {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// The time that each thread of a process has spent on a CPU, in the kernel or outside it.
#[derive(Debug)]
pub struct CpuTime(HashMap<PathBuf, Duration>);

impl Process {
    /// Starts a process with no input, and captures its output.
    pub fn spawn(command: &mut Command) -> Self {
        Self::spawn_reading(command, Stdio::null())
    }

    pub fn spawn_reading(command: &mut Command, input: impl Into<Stdio>) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        command.stdin(input).stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        let mut process = Self::spawn_uncaptured(command).unwrap();
        process.captured = Some([stdout, stderr]);
        process
    }

    /// Starts a process with the input and output that `command` specifies.
    pub fn spawn_uncaptured(command: &mut Command) -> anyhow::Result<Self> {
        let words = [command.get_program()].into_iter().chain(command.get_args()).map(OsStr::to_string_lossy);
        let description = words.collect::<Vec<_>>().join(" ");
        let child = command.spawn().with_context(|| format!("cannot start {description}"))?;
        Ok(Self { child, description, captured: None })
    }

    /// Runs a command to its end, whether it succeeds or not.
    #[track_caller]
    pub fn run(command: &mut Command) -> Ended {
        Self::spawn(command).finish()
    }

    /// Runs a command that must succeed, and returns what it printed.
    #[track_caller]
    pub fn output(command: &mut Command) -> String {
        Self::spawn(command).succeed()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends SIGKILL, and waits until the process has ended.
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.finish();
    }

    /// Sends SIGSTOP, and waits until every thread has stopped.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        wait_until("the process to stop", || self.thread_files("stat").all(|(_, stat)| stat.contains(") T ")));
    }

    /// Sets the soft value of one of the running process's resource limits. `None` is unlimited.
    pub fn set_limit(&self, resource: Resource, limit: Option<u64>) {
        let maximum = rustix::process::getrlimit(resource).maximum;
        prlimit(Some(Pid::from_child(&self.child)), resource, Rlimit { current: limit, maximum }).unwrap();
    }

    pub fn stdout(&self) -> String {
        self.read_captured(0)
    }

    pub fn stderr(&self) -> String {
        self.read_captured(1)
    }

    fn read_captured(&self, index: usize) -> String {
        let files = self.captured.as_ref().expect("the output is captured");
        String::from_utf8_lossy(&fs::read(&files[index]).unwrap()).into_owned()
    }

    /// The exit status, or `None` while the process runs.
    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    pub fn check_running(&mut self) -> anyhow::Result<()> {
        match self.status() {
            Some(status) => bail!("the process has ended ({status})"),
            None => Ok(()),
        }
    }

    /// Waits until `is_ready` holds. It is an error if the process ends or [`TIMEOUT`] passes first.
    pub fn wait_until_ready(&mut self, mut is_ready: impl FnMut(&Self) -> bool) -> anyhow::Result<()> {
        let outcome = poll(TIMEOUT, || if is_ready(self) { Some(Ok(())) } else { self.check_running().err().map(Err) });
        outcome.with_context(|| format!("the process was not ready within {TIMEOUT:?}"))?
    }

    /// Waits until the process has ended.
    #[track_caller]
    pub fn finish(&mut self) -> Ended {
        let status = wait_for(&format!("the end of {}", self.description), || self.status());
        Ended { code: status.code(), stdout: self.stdout(), stderr: self.stderr() }
    }

    /// Waits until the process has ended, checks that its exit status is 0, and returns what it printed.
    #[track_caller]
    pub fn succeed(&mut self) -> String {
        let ended = self.finish();
        assert_eq!(ended.code, Some(0), "{} failed:\n{}", self.description, ended.stdout);
        ended.stdout
    }

    /// Reads a file in the process's directory under /proc.
    pub fn proc_file(&self, name: &str) -> String {
        fs::read_to_string(format!("/proc/{}/{name}", self.id())).unwrap()
    }

    /// Each thread's directory under /proc, with the text of the file `name` in it.
    /// A thread that ends between the listing and the read is left out.
    pub fn thread_files(&self, name: &str) -> impl Iterator<Item = (PathBuf, String)> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.id())).unwrap().map(|entry| entry.unwrap().path());
        threads.filter_map(move |thread| fs::read_to_string(thread.join(name)).ok().map(|text| (thread, text)))
    }

    /// The `status` file of each thread whose name starts with `prefix`.
    pub fn thread_statuses(&self, prefix: &str) -> Vec<String> {
        let statuses = self.thread_files("status").map(|(_, status)| status);
        statuses.filter(|status| status.starts_with(&format!("Name:\t{prefix}"))).collect()
    }

    /// How many file descriptors the process has open.
    pub fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap().count()
    }

    pub fn resident_bytes(&self) -> anyhow::Result<u64> {
        // For this file the kernel walks the page tables. The counters in `status` can lag.
        let rollup = self.proc_file("smaps_rollup");
        let kib = rollup.lines().find_map(|line| line.strip_prefix("Rss:")?.trim().strip_suffix(" kB"));
        Ok(kib.context("smaps_rollup has no Rss")?.parse::<u64>()? * 1024)
    }

    pub fn cpu_time(&self) -> anyhow::Result<CpuTime> {
        let mut threads = HashMap::new();
        for (thread, schedstat) in self.thread_files("schedstat") {
            let nanos = schedstat.split(' ').next().and_then(|field| field.parse().ok());
            threads.insert(thread, Duration::from_nanos(nanos.context("schedstat cannot be read")?));
        }
        ensure!(!threads.is_empty(), "this kernel has no /proc/PID/schedstat: it needs CONFIG_SCHED_INFO");
        Ok(CpuTime(threads))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
        if std::thread::panicking() && self.captured.is_some() {
            eprintln!("--- standard error of {}\n{}", self.description, self.stderr());
        }
    }
}

impl Ended {
    /// Checks that the process failed with an error message that has these words, and not by a panic or a signal.
    #[track_caller]
    pub fn assert_refused(&self, words: &[&str]) {
        assert!(matches!(self.code, Some(1 | 2)), "the exit status is {:?}:\n{}", self.code, self.stderr);
        crate::assert_mentions(&self.stderr, words);
    }
}

impl CpuTime {
    /// The CPU time used since an earlier reading. It is an error if a thread has ended in between, because that
    /// thread's time is no longer reported and the result would be too low.
    pub fn since(&self, earlier: &Self) -> anyhow::Result<Duration> {
        ensure!(earlier.0.keys().all(|thread| self.0.contains_key(thread)), "a thread ended during the measurement");
        Ok(self.0.values().sum::<Duration>() - earlier.0.values().sum::<Duration>())
    }
}
