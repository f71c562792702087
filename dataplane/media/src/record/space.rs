//! Limits how much of their disk recordings may use.
//!
//! They leave some space free, because the store may be on the same disk. The node cannot tell whether it is:
//! subvolumes and a container's volumes share space under different device numbers, and etcd keeps its own directory.

use std::io;
use std::path::Path;

const MAX_RESERVED_BYTES: u64 = 1 << 30;
const MAX_RESERVED_FILES: u64 = 1024;
/// On a small disk, the reserve is the disk's size divided by this.
const RESERVED_SHARE: u64 = 5;

/// How many bytes recordings may still write in the directory.
pub(super) fn spare_bytes(directory: &Path) -> io::Result<u64> {
    let disk = rustix::fs::statvfs(directory)?;
    // A file system that has no fixed size, or no fixed number of files, reports 0 for it.
    if disk.f_favail < MAX_RESERVED_FILES.min(disk.f_files / RESERVED_SHARE) {
        return Ok(0);
    }
    if disk.f_blocks == 0 {
        return Ok(u64::MAX);
    }
    let [size, free] = [disk.f_blocks, disk.f_bavail].map(|blocks| blocks.saturating_mul(disk.f_frsize));
    Ok(free.saturating_sub(MAX_RESERVED_BYTES.min(size / RESERVED_SHARE)))
}
