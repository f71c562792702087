//! Asks the kernel whether BPF programs are attached to a cgroup or an interface (bpf(2), `BPF_PROG_QUERY`).

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use crate::egress::Obstacle;

// Constants from linux/bpf.h.
const BPF_PROG_QUERY: libc::c_int = 16;
const BPF_F_QUERY_EFFECTIVE: u32 = 1;
const BPF_CGROUP_INET_EGRESS: u32 = 1;
const BPF_CGROUP_UDP4_SENDMSG: u32 = 14;
const BPF_CGROUP_UDP6_SENDMSG: u32 = 15;
const BPF_TCX_EGRESS: u32 = 47;

/// The `query` member of `bpf_attr`.
#[derive(Default)]
#[repr(C, align(8))]
struct Query {
    target: u32,
    attach_type: u32,
    query_flags: u32,
    attach_flags: u32,
    program_ids: u64,
    program_count: u32,
    /// The kernel writes to some of these later fields whatever size it is given.
    rest: [u32; 25],
}

/// Whether a program of this cgroup, or one that it inherits, sees the datagrams that its UDP sockets send.
pub(super) fn cgroup_has_program(directory: BorrowedFd<'_>) -> Result<bool, Obstacle> {
    for attach_type in [BPF_CGROUP_INET_EGRESS, BPF_CGROUP_UDP4_SENDMSG, BPF_CGROUP_UDP6_SENDMSG] {
        if has_program(directory.as_raw_fd() as u32, attach_type, BPF_F_QUERY_EFFECTIVE)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether the interface has a tcx program for outgoing packets. Such a program is not in the list of tc filters.
pub(super) fn link_has_program(index: u32) -> Result<bool, Obstacle> {
    has_program(index, BPF_TCX_EGRESS, 0)
}

fn has_program(target: u32, attach_type: u32, query_flags: u32) -> Result<bool, Obstacle> {
    let mut query = Query { target, attach_type, query_flags, ..Query::default() };
    // SAFETY: the pointer and the size describe `query`, and the pointers in it are null.
    if unsafe { libc::syscall(libc::SYS_bpf, BPF_PROG_QUERY, &raw mut query, size_of::<Query>()) } == 0 {
        return Ok(query.program_count > 0);
    }
    let source = io::Error::last_os_error();
    match source.raw_os_error() {
        // The kernel has no BPF, no programs of this type, or none for this interface.
        Some(libc::ENOSYS | libc::EINVAL | libc::ENOENT) => Ok(false),
        _ => Err(Obstacle::Unreadable {
            what: "the list of BPF programs",
            source,
            remedy: "allow the system call bpf (SystemCallFilter in systemd, --cap-add BPF in Docker), \
                     or give --egress xdp or packet",
        }),
    }
}
