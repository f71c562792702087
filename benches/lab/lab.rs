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

use std::net::Ipv4Addr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use floorplane_test_kit::host::Namespace;
use floorplane_test_kit::process::Process;
use floorplane_test_kit::veth::{End, FAR_MAC, NEAR_MAC, Veth};
use rustix::thread::{CpuSet, sched_setaffinity};

use crate::interrupt;
use crate::plan::{REAL_NETWORK, SINK_NETWORK, SUBJECT_IP};

pub(crate) const LINK: &str = "lab0";
const CROWD_IP: &str = "10.0.0.2";
const FOREIGN_IP: &str = "10.0.0.3";
/// This and the next are [`NEAR_MAC`] and [`FAR_MAC`] as bytes.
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
    veth: Veth,
    cores: Cores,
    subject_cpus: Vec<usize>,
}

impl Lab {
    pub(crate) fn new(cores: Cores) -> Self {
        let [near, far] = [(); 2].map(|()| End { name: LINK.into(), namespace: Namespace::create() });
        // With IPv6 turned off and permanent neighbours, the link carries only what the subject and the clients send.
        if Path::new("/proc/sys/net/ipv6").exists() {
            near.set("ipv6/conf/default/disable_ipv6", "1");
            far.set("ipv6/conf/default/disable_ipv6", "1");
        }
        let veth = Veth::connect(near, "", far);
        let foreign_mac = FOREIGN_MAC.map(|byte| format!("{byte:02x}")).join(":");
        veth.far.ip(&format!(
            "address add {CROWD_IP}/24 dev {LINK}
             neighbour add {SUBJECT_IP} lladdr {NEAR_MAC} dev {LINK} nud permanent
             route add local {REAL_NETWORK}/16 dev lo"
        ));
        veth.near.ip(&format!(
            "address add {SUBJECT_IP}/24 dev {LINK}
             neighbour add {CROWD_IP} lladdr {FAR_MAC} dev {LINK} nud permanent
             neighbour add {FOREIGN_IP} lladdr {foreign_mac} dev {LINK} nud permanent
             route add {REAL_NETWORK}/16 via {CROWD_IP}
             route add {SINK_NETWORK}/9 via {FOREIGN_IP}"
        ));
        Self { veth, cores, subject_cpus: vec![cores.subject] }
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
        run_pinned(&self.veth.near, &self.subject_cpus, work)
    }

    /// Starts a process in the subject's namespace, with all of its threads on the subject's CPUs.
    pub(crate) fn spawn(&self, command: &mut Command) -> anyhow::Result<Process> {
        // The caller's environment could hold options, for the program or for its allocator.
        command.env_clear().stdin(Stdio::null()).stdout(Stdio::null());
        self.as_subject(|| Process::spawn_uncaptured(command))
    }

    /// Runs `work` where it reaches the subject's loopback, but does not take its core.
    pub(crate) fn as_controller<T: Send>(&self, work: impl FnOnce() -> anyhow::Result<T> + Send) -> anyhow::Result<T> {
        run_pinned(&self.veth.near, &[self.cores.crowd], work)
    }

    /// Runs `work` in the crowd's namespace and on its core.
    pub(crate) fn as_crowd<T: Send>(&self, work: impl FnOnce() -> anyhow::Result<T> + Send) -> anyhow::Result<T> {
        run_pinned(&self.veth.far, &[self.cores.crowd], work)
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

fn run_pinned<T: Send>(
    namespace: &Namespace,
    cpus: &[usize],
    work: impl FnOnce() -> anyhow::Result<T> + Send,
) -> anyhow::Result<T> {
    namespace.enter(|| {
        let mut set = CpuSet::new();
        cpus.iter().for_each(|&cpu| set.set(cpu));
        sched_setaffinity(None, &set).with_context(|| format!("CPUs {cpus:?} cannot be used"))?;
        work()
    })
}
