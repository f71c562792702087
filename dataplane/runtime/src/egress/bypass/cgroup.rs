//! Checks the node's cgroup for BPF programs. systemd's `IPAddressDeny` and some container networks filter with them.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::bpf;
use crate::egress::Obstacle;

/// Where the unified hierarchy may be mounted. `ip netns exec` unmounts it, so the mounts of init are tried too.
const MOUNTS: [&str; 4] =
    ["/sys/fs/cgroup", "/sys/fs/cgroup/unified", "/proc/1/root/sys/fs/cgroup", "/proc/1/root/sys/fs/cgroup/unified"];
/// The inode number that the kernel gives to the host's own cgroup namespace.
const INITIAL_NAMESPACE: u64 = 0xefff_fffb;

pub(super) fn check() -> Result<(), Obstacle> {
    let directory = open().map_err(|source| Obstacle::Unreadable {
        what: "its cgroup",
        source,
        remedy: "mount /sys/fs/cgroup, or give --egress xdp or packet",
    })?;
    match directory {
        Some(directory) if bpf::cgroup_has_program(directory.as_fd())? => Err(Obstacle::CgroupProgram),
        _ => Ok(()),
    }
}

/// Opens the directory of this process's cgroup. Returns `None` if the process is in no cgroup of a service or a
/// container, and the hierarchy is not mounted.
fn open() -> io::Result<Option<File>> {
    let memberships = match fs::read_to_string("/proc/self/cgroup") {
        Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
        memberships => memberships?,
    };
    let path = memberships.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or_default();
    match MOUNTS.iter().map(Path::new).find(|mount| mount.join("cgroup.controllers").exists()) {
        Some(mount) => File::open(mount.join(path)).map(Some),
        None if path.is_empty() && is_in_initial_namespace() => Ok(None),
        None => Err(io::ErrorKind::NotFound.into()),
    }
}

/// In a container's own namespace, the container's cgroup looks like the root.
fn is_in_initial_namespace() -> bool {
    fs::metadata("/proc/self/ns/cgroup").ok().is_none_or(|namespace| namespace.ino() == INITIAL_NAMESPACE)
}
