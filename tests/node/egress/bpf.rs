//! BPF programs that see outgoing packets count as in use, although neither netfilter nor tc lists them.

use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use super::lab::{AUTO, Lab, run_in};
use crate::support::host::{serial, with_own_mounts};
use crate::support::*;

// Constants from linux/bpf.h.
const BPF_PROG_LOAD: i32 = 5;
const BPF_LINK_CREATE: i32 = 28;
/// A type of program, its attach type, and the result with which it lets a packet pass.
const CGROUP_EGRESS: [u32; 3] = [8, 1, 1];
const TCX_EGRESS: [u32; 3] = [3, 47, 0];

/// Calls bpf(2) with these words at the start of its attributes, and returns the new descriptor.
#[expect(unsafe_code)]
fn bpf(command: i32, words: &[u64]) -> OwnedFd {
    let mut attributes = [0; 16];
    attributes[..words.len()].copy_from_slice(words);
    // SAFETY: the pointer and the size describe `attributes`, and the callers keep alive what those point to.
    let descriptor =
        unsafe { libc::syscall(libc::SYS_bpf, command, attributes.as_mut_ptr(), size_of_val(&attributes)) };
    assert!(descriptor >= 0, "this test needs BPF and Linux 6.6: {}", std::io::Error::last_os_error());
    // SAFETY: the call has returned a new descriptor.
    unsafe { OwnedFd::from_raw_fd(descriptor as i32) }
}

/// Attaches a program that passes every packet. It stays attached until the result is dropped.
fn attach([kind, attach_type, verdict]: [u32; 3], target: u32) -> OwnedFd {
    let pair = |low: u32, high: u32| u64::from(low) | u64::from(high) << 32;
    // The two instructions are "r0 = verdict" and "exit".
    let instructions = [pair(0xb7, verdict), 0x95];
    let (code, licence) = (instructions.as_ptr() as u64, c"Apache-2.0".as_ptr() as u64);
    let program = bpf(BPF_PROG_LOAD, &[pair(kind, 2), code, licence, 0, 0, 0, 0, 0, pair(0, attach_type)]);
    bpf(BPF_LINK_CREATE, &[pair(program.as_raw_fd() as u32, target), attach_type.into()])
}

#[test]
fn a_tcx_program_means_the_packet_socket() {
    Lab::run(&[AUTO], |lab| {
        let link: Value = run_in(&lab.veth.near, "ip -json link show near").parse().unwrap();
        lab.while_talking(|| {
            let program = attach(TCX_EGRESS, link[0]["ifindex"].as_u64().unwrap() as u32);
            lab.await_egress("packet", &["near has a tc filter"]);
            drop(program);
            lab.await_egress("xdp", &[]);
        });
    });
}

#[test]
fn a_program_of_an_enclosing_cgroup_means_sockets() {
    with_own_mounts(|| {
        Process::output(tool("mount").args(["-t", "tmpfs", "none", "/sys/fs"]));
        fs::create_dir("/sys/fs/cgroup").unwrap();
        Process::output(tool("mount").args(["-t", "cgroup2", "none", "/sys/fs/cgroup"]));
        let own = fs::read_to_string("/proc/self/cgroup").unwrap();
        let own = own.lines().find_map(|line| line.strip_prefix("0::")).unwrap();
        let slice = format!("/sys/fs/cgroup{own}/floorplane-test-{}", serial());
        let service = format!("{slice}/node");
        fs::create_dir_all(&service).unwrap();

        Lab::run(&[AUTO], |lab| {
            fs::write(format!("{service}/cgroup.procs"), lab.node.process.id().to_string()).unwrap();
            lab.while_talking(|| {
                let program = attach(CGROUP_EGRESS, File::open(&slice).as_ref().unwrap().as_raw_fd() as u32);
                lab.await_egress("socket", &["cgroup", "IPAddressDeny"]);
                drop(program);
                lab.await_egress("xdp", &[]);
            });
        });

        for directory in [service, slice] {
            wait_until("the cgroup to be empty", || fs::remove_dir(&directory).is_ok());
        }
    });
}
