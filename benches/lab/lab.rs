//! Two network namespaces on a veth pair, with no way out.
//!
//! ```text
//! subject's namespace                                         crowd's namespace
//!   real network via a next hop with the far end's MAC ─veth─►  delivered to sockets
//!   sink network via a next hop with a foreign MAC     ─veth─►  counted, and dropped before IP
//! ```
//!
//! A veth does the receiver's work on the sender's core. The foreign MAC keeps nearly all of that out
//! of the subject's time, as a real link would.

use std::fs::File;
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use rustix::thread::{CpuSet, LinkNameSpaceType, move_into_link_name_space, sched_setaffinity};

use crate::interrupt;
use crate::plan::{REAL_NETWORK, SINK_NETWORK, SUBJECT_IP};

pub(crate) const LINK: &str = "lab0";
const CROWD_IP: &str = "10.0.0.2";
const FOREIGN_IP: &str = "10.0.0.3";
pub(crate) const SUBJECT_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const CROWD_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
const FOREIGN_MAC: [u8; 6] = [2, 0, 0, 0, 0, 3];
const LONGEST_SETTLING: Duration = Duration::from_secs(10);

/// Where the subject's routes send a frame for a member.
pub(crate) fn next_hop(member: Ipv4Addr) -> [u8; 6] {
    if member >= SINK_NETWORK { FOREIGN_MAC } else { CROWD_MAC }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Cores {
    pub(crate) subject: usize,
    pub(crate) crowd: usize,
    /// For a subject's second worker. It is the crowd's if there is no third CPU.
    pub(crate) second: usize,
}

impl Cores {
    /// The subject gets the last, since the first tends to take the machine's interrupts.
    pub(crate) fn choose() -> anyhow::Result<Self> {
        let allowed = floorplane_runtime::host::allowed_cpus();
        let [crowd, .., subject] = allowed[..] else {
            bail!("the lab needs two CPUs, and may use only {allowed:?}");
        };
        let crowd = cpu_apart(&allowed, &[subject]).unwrap_or(crowd);
        Ok(Self { subject, crowd, second: cpu_apart(&allowed, &[subject, crowd]).unwrap_or(crowd) })
    }
}

/// A CPU that is not taken, and on another core if possible: two threads of one core would slow each other.
fn cpu_apart(allowed: &[usize], taken: &[usize]) -> Option<usize> {
    let shares_a_core = |cpu: &usize| {
        let topology = format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
        let siblings = std::fs::read_to_string(topology).unwrap_or_default();
        siblings.trim().split([',', '-']).any(|sibling| sibling.parse().is_ok_and(|sibling| taken.contains(&sibling)))
    };
    allowed.iter().copied().filter(|cpu| !taken.contains(cpu)).min_by_key(shares_a_core)
}

/// Each measurement gets a new one, so that it inherits no port that a closed ring still holds.
#[derive(Debug)]
pub(crate) struct Lab {
    subject: Namespace,
    crowd: Namespace,
    cores: Cores,
    subject_cpus: Vec<usize>,
}

impl Lab {
    pub(crate) fn new(cores: Cores) -> anyhow::Result<Self> {
        let (subject, crowd) = (Namespace::new("subject")?, Namespace::new("crowd")?);
        let [subject_mac, crowd_mac, foreign_mac] =
            [SUBJECT_MAC, CROWD_MAC, FOREIGN_MAC].map(|mac| mac.map(|byte| format!("{byte:02x}")).join(":"));
        let far_end = format!("{LINK} address {crowd_mac} netns {}", crowd.name);
        subject.ip(&format!("link add {LINK} address {subject_mac} type veth peer name {far_end}"))?;
        // With no IPv6 address and no ARP, the link carries only what the subject and the crowd send.
        for (side, ip) in [(&subject, &*SUBJECT_IP.to_string()), (&crowd, CROWD_IP)] {
            side.ip("link set lo up")?;
            side.without_ipv6()?;
            side.ip(&format!("address add {ip}/24 dev {LINK}"))?;
            side.ip(&format!("link set {LINK} up"))?;
        }
        crowd.ip(&format!("neighbour add {SUBJECT_IP} lladdr {subject_mac} dev {LINK} nud permanent"))?;
        crowd.ip(&format!("route add local {REAL_NETWORK}/16 dev lo"))?;
        subject.ip(&format!("neighbour add {CROWD_IP} lladdr {crowd_mac} dev {LINK} nud permanent"))?;
        subject.ip(&format!("neighbour add {FOREIGN_IP} lladdr {foreign_mac} dev {LINK} nud permanent"))?;
        subject.ip(&format!("route add {REAL_NETWORK}/16 via {CROWD_IP}"))?;
        subject.ip(&format!("route add {SINK_NETWORK}/9 via {FOREIGN_IP}"))?;
        Ok(Self { subject, crowd, cores, subject_cpus: vec![cores.subject] })
    }

    pub(crate) fn with_second_cpu(mut self) -> Self {
        self.subject_cpus.push(self.cores.second);
        self
    }

    pub(crate) fn subject_cpus(&self) -> &[usize] {
        &self.subject_cpus
    }

    /// Runs `work` in the subject's namespace and on its CPUs. A process started there inherits both.
    pub(crate) fn as_subject<T: Send>(&self, work: impl FnOnce() -> anyhow::Result<T> + Send) -> anyhow::Result<T> {
        self.subject.run(&self.subject_cpus, work)
    }

    /// Runs `work` where it reaches the subject's loopback, but does not take its core.
    pub(crate) fn as_controller<T: Send>(&self, work: impl FnOnce() -> anyhow::Result<T> + Send) -> anyhow::Result<T> {
        self.subject.run(&[self.cores.crowd], work)
    }

    /// Runs `work` in the crowd's namespace and on its core.
    pub(crate) fn as_crowd<T: Send>(&self, work: impl FnOnce() -> anyhow::Result<T> + Send) -> anyhow::Result<T> {
        self.crowd.run(&[self.cores.crowd], work)
    }

    /// How many frames have reached the crowd's end of the link, whatever their MAC.
    pub(crate) fn frames_arrived(&self) -> anyhow::Result<u64> {
        let table = self.as_crowd(|| Ok(std::fs::read_to_string("/proc/thread-self/net/dev")?))?;
        let row = table.lines().find_map(|line| line.trim_start().strip_prefix(LINK)?.strip_prefix(':'));
        row.and_then(|row| row.split_whitespace().nth(1)?.parse().ok()).context("the link has no packet counter")
    }

    /// Waits until no frame has crossed the link for `quiet`, and returns how many have in all.
    pub(crate) fn settle(&self, quiet: Duration) -> anyhow::Result<u64> {
        let deadline = Instant::now() + LONGEST_SETTLING;
        let mut frames = self.frames_arrived()?;
        loop {
            std::thread::sleep(quiet);
            interrupt::check()?;
            if std::mem::replace(&mut frames, self.frames_arrived()?) == frames {
                return Ok(frames);
            }
            ensure!(Instant::now() < deadline, "it still sends, {LONGEST_SETTLING:?} after the talkers stopped");
        }
    }
}

/// Removed when dropped, and its end of the link with it.
#[derive(Debug)]
struct Namespace {
    name: String,
}

impl Namespace {
    fn new(role: &str) -> anyhow::Result<Self> {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let name = format!("floorplane-lab-{}-{}-{role}", std::process::id(), MADE.fetch_add(1, Ordering::Relaxed));
        ip(&format!("netns add {name}"))?;
        Ok(Self { name })
    }

    fn ip(&self, arguments: &str) -> anyhow::Result<()> {
        ip(&format!("-netns {} {arguments}", self.name))
    }

    /// The setting belongs to this namespace's link alone. A kernel without IPv6 does not have it.
    fn without_ipv6(&self) -> anyhow::Result<()> {
        self.run(&[], || match std::fs::write(format!("/proc/sys/net/ipv6/conf/{LINK}/disable_ipv6"), "1") {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
            outcome => outcome.context("IPv6 cannot be turned off on the lab's link"),
        })
    }

    /// On a thread of its own, because a thread's namespace and affinity are its own. No `cpus` means any.
    fn run<T: Send>(&self, cpus: &[usize], work: impl FnOnce() -> anyhow::Result<T> + Send) -> anyhow::Result<T> {
        let enter_and_work = || {
            let file = File::open(format!("/var/run/netns/{}", self.name)).context("the namespace has gone")?;
            move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Network))
                .with_context(|| format!("{} cannot be entered", self.name))?;
            if !cpus.is_empty() {
                let mut set = CpuSet::new();
                cpus.iter().for_each(|&cpu| set.set(cpu));
                sched_setaffinity(None, &set).with_context(|| format!("CPUs {cpus:?} cannot be used"))?;
            }
            work()
        };
        std::thread::scope(|scope| scope.spawn(enter_and_work).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if let Err(error) = ip(&format!("netns delete {}", self.name)) {
            eprintln!("warning: {error:#}");
        }
    }
}

fn ip(arguments: &str) -> anyhow::Result<()> {
    // In a group of its own, so that Ctrl-C cannot stop it with a namespace half made or half removed.
    let output = Command::new("ip").args(arguments.split(' ')).process_group(0).output();
    let output = output.context("`ip` cannot run: install iproute2")?;
    ensure!(output.status.success(), "`ip {arguments}` failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}
