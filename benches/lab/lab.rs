//! Two network namespaces on a veth pair, with no route to anywhere else.
//!
//! ```text
//! server's namespace                                          clients' namespace
//!   real network via a next hop with the far end's MAC ─veth─►  delivered to sockets
//!   sink network via a next hop with a foreign MAC     ─veth─►  counted, and dropped before IP
//! ```
//!
//! A veth runs the receiver's network stack on the sender's core, which a real link would not do. The far end drops
//! frames with the foreign MAC address early, so nearly none of that work is counted as the server's CPU time.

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
use crate::plan::{REAL_NETWORK, SERVER_IP, SINK_NETWORK};

pub(crate) const LINK: &str = "lab0";
const CLIENT_IP: &str = "10.0.0.2";
const FOREIGN_IP: &str = "10.0.0.3";
/// This constant and the next are [`NEAR_MAC`] and [`FAR_MAC`] as bytes.
const SERVER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const CLIENT_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
const FOREIGN_MAC: [u8; 6] = [2, 0, 0, 0, 0, 3];
const QUIET_TIMEOUT: Duration = Duration::from_secs(10);

/// The source and destination MAC addresses of a frame that crosses the link to this IP address.
pub(crate) fn macs(to: Ipv4Addr) -> [[u8; 6]; 2] {
    match to {
        SERVER_IP => [CLIENT_MAC, SERVER_MAC],
        member if member >= SINK_NETWORK => [SERVER_MAC, FOREIGN_MAC],
        _ => [SERVER_MAC, CLIENT_MAC],
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Cores {
    pub(crate) server: usize,
    pub(crate) clients: usize,
    /// The CPU for the server's second worker. If there is no third CPU, it is the same as the clients'.
    pub(crate) second: usize,
}

impl Cores {
    /// Gives the server the last CPU, because the first one tends to handle the machine's interrupts.
    pub(crate) fn choose() -> anyhow::Result<Self> {
        let allowed = floorplane_runtime::host::allowed_cpus();
        let [clients, .., server] = allowed[..] else {
            bail!("the lab needs two CPUs, and may use only {allowed:?}");
        };
        let clients = cpu_apart(&allowed, &[server]).unwrap_or(clients);
        Ok(Self { server, clients, second: cpu_apart(&allowed, &[server, clients]).unwrap_or(clients) })
    }
}

/// Picks a CPU that is not taken. It prefers another physical core, because two threads of one core slow each other.
fn cpu_apart(allowed: &[usize], taken: &[usize]) -> Option<usize> {
    let shares_a_core = |cpu: &usize| {
        let topology = format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
        let siblings = std::fs::read_to_string(topology).unwrap_or_default();
        siblings.trim().split([',', '-']).any(|sibling| sibling.parse().is_ok_and(|sibling| taken.contains(&sibling)))
    };
    allowed.iter().copied().filter(|cpu| !taken.contains(cpu)).min_by_key(shares_a_core)
}

/// The two namespaces and the CPUs that their threads use. Each measurement gets new namespaces, because the io_uring
/// of a process that has ended can hold its ports for a while.
#[derive(Debug)]
pub(crate) struct Lab {
    veth: Veth,
    cores: Cores,
    server_cpus: Vec<usize>,
}

impl Lab {
    pub(crate) fn new(cores: Cores) -> Self {
        Self::with_server_cpus(cores, vec![cores.server])
    }

    pub(crate) fn with_second_cpu(cores: Cores) -> Self {
        Self::with_server_cpus(cores, vec![cores.server, cores.second])
    }

    fn with_server_cpus(cores: Cores, server_cpus: Vec<usize>) -> Self {
        let [near, far] = [(); 2].map(|()| End { name: LINK.into(), namespace: Namespace::create() });
        // With IPv6 turned off and permanent neighbours, the link carries only what the server and the clients send.
        if Path::new("/proc/sys/net/ipv6").exists() {
            near.set("ipv6/conf/default/disable_ipv6", "1");
            far.set("ipv6/conf/default/disable_ipv6", "1");
        }
        // A node sends by AF_XDP only if each of its workers can have a transmit queue of its own.
        let queues = format!("numtxqueues {0} numrxqueues {0}", server_cpus.len());
        let veth = Veth::connect(near, &queues, far);
        let foreign_mac = FOREIGN_MAC.map(|byte| format!("{byte:02x}")).join(":");
        veth.far.ip(&format!(
            "address add {CLIENT_IP}/24 dev {LINK}
             neighbour add {SERVER_IP} lladdr {NEAR_MAC} dev {LINK} nud permanent
             route add local {REAL_NETWORK}/16 dev lo"
        ));
        veth.near.ip(&format!(
            "address add {SERVER_IP}/24 dev {LINK}
             neighbour add {CLIENT_IP} lladdr {FAR_MAC} dev {LINK} nud permanent
             neighbour add {FOREIGN_IP} lladdr {foreign_mac} dev {LINK} nud permanent
             route add {REAL_NETWORK}/16 via {CLIENT_IP}
             route add {SINK_NETWORK}/9 via {FOREIGN_IP}"
        ));
        Self { veth, cores, server_cpus }
    }

    pub(crate) fn server_cpus(&self) -> &[usize] {
        &self.server_cpus
    }

    /// Runs `work` in the server's namespace and on the server's CPUs. A process started there inherits both.
    pub(crate) fn as_server<T: Send>(&self, work: impl FnOnce() -> anyhow::Result<T> + Send) -> anyhow::Result<T> {
        run_pinned(&self.veth.near, &self.server_cpus, work)
    }

    /// Starts a process in the server's namespace, with all of its threads on the server's CPUs.
    pub(crate) fn spawn(&self, command: &mut Command) -> anyhow::Result<Process> {
        // The caller's environment could hold options, for the program or for its allocator.
        command.env_clear().stdin(Stdio::null()).stdout(Stdio::null());
        self.as_server(|| Process::spawn_uncaptured(command))
    }

    /// Runs `work` in the server's namespace, so that it can reach the API on loopback, but on the clients' CPU.
    pub(crate) fn as_controller<T: Send>(&self, work: impl FnOnce() -> anyhow::Result<T> + Send) -> anyhow::Result<T> {
        run_pinned(&self.veth.near, &[self.cores.clients], work)
    }

    /// Runs `work` in the clients' namespace and on their CPU.
    pub(crate) fn as_client<T: Send>(&self, work: impl FnOnce() -> anyhow::Result<T> + Send) -> anyhow::Result<T> {
        run_pinned(&self.veth.far, &[self.cores.clients], work)
    }

    /// How many frames have reached the clients' end of the link, whatever their MAC address.
    pub(crate) fn frames_arrived(&self) -> anyhow::Result<u64> {
        let table = self.as_client(|| Ok(std::fs::read_to_string("/proc/thread-self/net/dev")?))?;
        let row = table.lines().find_map(|line| line.trim_start().strip_prefix(LINK)?.strip_prefix(':'));
        row.and_then(|row| row.split_whitespace().nth(1)?.parse().ok()).context("the link has no packet counter")
    }

    /// Waits until no frame has crossed the link for `quiet`. Returns the total number of frames that have crossed it.
    pub(crate) fn wait_until_quiet(&self, quiet: Duration) -> anyhow::Result<u64> {
        let deadline = Instant::now() + QUIET_TIMEOUT;
        let mut frames = self.frames_arrived()?;
        loop {
            std::thread::sleep(quiet);
            interrupt::check()?;
            if std::mem::replace(&mut frames, self.frames_arrived()?) == frames {
                return Ok(frames);
            }
            ensure!(Instant::now() < deadline, "it still sends, {QUIET_TIMEOUT:?} after the talkers stopped");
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
