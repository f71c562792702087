//! A subject's process, and what the kernel says that it has used.

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};

use crate::interrupt;
use crate::lab::Lab;

const LONGEST_START: Duration = Duration::from_secs(20);

/// Where a peer's program is installed.
pub(crate) fn find(program: &str, package: &str) -> anyhow::Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut places = std::env::split_paths(&path).map(|directory| directory.join(program));
    places.find(|place| place.is_file()).with_context(|| format!("`{program}` is not on PATH: install {package}"))
}

/// Killed when dropped.
#[derive(Debug)]
pub(crate) struct Process(Child);

impl Process {
    /// Starts it in the subject's namespace, with all of its threads on the subject's CPUs.
    pub(crate) fn spawn(lab: &Lab, command: &mut Command) -> anyhow::Result<Self> {
        // The caller's environment could hold options, for the program or for its allocator.
        command.env_clear().stdin(Stdio::null()).stdout(Stdio::null());
        lab.as_subject(|| command.spawn().map(Self).with_context(|| format!("{command:?} cannot be started")))
    }

    pub(crate) fn wait_until_ready(&mut self, mut is_ready: impl FnMut(&Self) -> bool) -> anyhow::Result<()> {
        let deadline = Instant::now() + LONGEST_START;
        while !is_ready(self) {
            self.check_running()?;
            ensure!(Instant::now() < deadline, "it was not ready within {LONGEST_START:?}");
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    pub(crate) fn check_running(&mut self) -> anyhow::Result<()> {
        // First, since Ctrl-C reaches the subject too.
        interrupt::check()?;
        match self.exit_status()? {
            Some(status) => bail!("it has stopped ({status})"),
            None => Ok(()),
        }
    }

    /// `None` while it runs.
    pub(crate) fn exit_status(&mut self) -> anyhow::Result<Option<ExitStatus>> {
        Ok(self.0.try_wait()?)
    }

    /// Whether each of the ports is bound to an IPv4 UDP socket in its namespace.
    pub(crate) fn has_bound(&self, mut ports: impl Iterator<Item = u16>) -> bool {
        let table = self.read("net/udp").unwrap_or_default();
        ports.all(|port| table.contains(&format!(":{port:04X} ")))
    }

    pub(crate) fn run_time(&self) -> anyhow::Result<RunTime> {
        let mut threads = HashMap::new();
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.0.id()))? {
            let thread = thread?;
            // A thread may end between the listing and the read.
            let Ok(schedstat) = std::fs::read_to_string(thread.path().join("schedstat")) else { continue };
            let nanos = schedstat.split(' ').next().and_then(|field| field.parse().ok());
            threads.insert(thread.file_name(), Duration::from_nanos(nanos.context("schedstat cannot be read")?));
        }
        ensure!(!threads.is_empty(), "this kernel has no /proc/PID/schedstat: it needs CONFIG_SCHED_INFO");
        Ok(RunTime(threads))
    }

    pub(crate) fn resident_bytes(&self) -> anyhow::Result<u64> {
        // It walks the page tables, where `status` gives counters that lag.
        let rollup = self.read("smaps_rollup")?;
        let kib = rollup.lines().find_map(|line| line.strip_prefix("Rss:")?.trim().strip_suffix(" kB"));
        Ok(kib.context("smaps_rollup has no Rss")?.parse::<u64>()? * 1024)
    }

    pub(crate) fn descriptors(&self) -> anyhow::Result<u64> {
        Ok(std::fs::read_dir(format!("/proc/{}/fd", self.0.id()))?.count() as u64)
    }

    fn read(&self, file: &str) -> anyhow::Result<String> {
        let path = format!("/proc/{}/{file}", self.0.id());
        std::fs::read_to_string(&path).context(path)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// The time that each thread has spent on a CPU, in the kernel or out of it.
#[derive(Debug)]
pub(crate) struct RunTime(HashMap<OsString, Duration>);

impl RunTime {
    /// A thread takes its count with it when it ends, so that is an error and not a saving.
    pub(crate) fn since(&self, earlier: &Self) -> anyhow::Result<Duration> {
        ensure!(earlier.0.keys().all(|thread| self.0.contains_key(thread)), "a thread ended during the measurement");
        Ok(self.0.values().sum::<Duration>() - earlier.0.values().sum::<Duration>())
    }
}
