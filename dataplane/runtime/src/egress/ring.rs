//! A transmit-only AF_XDP socket in copy mode, which needs no BPF program.
//!
//! ```text
//! free frames ─push─► transmit ring ─kick─► the device ─► completion ring ─► free frames
//! ```
//!
//! A *kick* is the system call that makes the kernel send. A frame belongs to the kernel from its push until it
//! completes or is taken back. In copy mode the kernel reads the transmit ring only during a kick, so frames that a
//! kick has left there can be taken back, and are never sent late.
//!
//! Zero-copy mode is never asked for, because a driver then gives the socket the receive queue too. virtio_net resets
//! that queue, and from then on drops input whose checksum is unfinished. Intel's and Mellanox's drivers send nothing
//! in that mode without a BPF program.

use std::ffi::c_void;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU32, Ordering};

use floorplane_engine::MAX_SLICE_COPIES;
use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags, mmap, mmap_anonymous, munmap};
use rustix::net::xdp::{
    SocketAddrXdp, SocketAddrXdpFlags, XDP_PGOFF_TX_RING, XDP_UMEM_PGOFF_COMPLETION_RING, XdpDesc, XdpDescOptions,
    XdpRingOffset, XdpUmemReg, XdpUmemRegFlags,
};
use rustix::net::{AddressFamily, SendFlags, SocketFlags, SocketType, sockopt};

use super::Flushed;
use super::frame::MAX_FRAME_BYTES;

/// How many frames can be waiting in the device. Each of the two rings has this many entries.
const FRAMES: usize = 512;
/// The smallest size that the kernel allows. It is more than the largest datagram with its headers.
const FRAME_BYTES: usize = 2048;
/// Frames start at four different offsets in their chunks. Otherwise all of them would compete for the same few sets of
/// the CPU's cache.
const SKEW_BYTES: usize = 128;
const _: () = assert!(MAX_FRAME_BYTES <= FRAME_BYTES - 3 * SKEW_BYTES);
pub(super) const LOCKED_BYTES: usize = FRAMES * FRAME_BYTES;
/// The kernel skips a descriptor with this address, and counts it as invalid.
const NO_FRAME: u64 = LOCKED_BYTES as u64;
/// A kick sends at most 32 frames, and it stops at each frame that the device drops, so a slice may need this many.
const MAX_KICKS: usize = MAX_SLICE_COPIES + 1;

pub(super) struct Ring {
    socket: OwnedFd,
    transmit: Queue<XdpDesc>,
    completions: Queue<u64>,
    memory: Mapping,
    /// The free frames. The one that was freed last is used first, while it is still in the CPU's cache.
    free: Vec<usize>,
    is_lent: [bool; FRAMES],
    /// The frames that have been pushed since the last flush.
    pushed: Vec<usize>,
    /// How many frames have found no room since the last flush.
    refused: usize,
    /// The transmit ring's index after the last flush.
    produced: u32,
}

// SAFETY: its pointers lead into mappings that it owns, and none of them is tied to the thread that made it.
unsafe impl Send for Ring {}

impl Ring {
    /// Allocates a ring and locks its memory. It can send once it has been bound.
    pub(super) fn new() -> io::Result<Self> {
        let socket = rustix::net::socket_with(AddressFamily::XDP, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
        let memory = Mapping::new(LOCKED_BYTES, None)?;
        let region = XdpUmemReg {
            addr: memory.start as u64,
            len: LOCKED_BYTES as u64,
            chunk_size: FRAME_BYTES as u32,
            headroom: 0,
            flags: XdpUmemRegFlags::empty(),
            tx_metadata_len: 0,
        };
        sockopt::set_xdp_umem_reg(&socket, region)?;
        // Nothing is received, but a socket without this ring cannot be bound.
        sockopt::set_xdp_umem_fill_ring_size(&socket, 1)?;
        sockopt::set_xdp_umem_completion_ring_size(&socket, FRAMES as u32)?;
        sockopt::set_xdp_tx_ring_size(&socket, FRAMES as u32)?;
        // The send buffer should hold all frames. If this fails, copies only fall back to the socket sooner.
        _ = sockopt::set_socket_send_buffer_size_force(&socket, LOCKED_BYTES);
        let offsets = sockopt::xdp_mmap_offsets(&socket)?;
        let transmit = Queue::map(&socket, XDP_PGOFF_TX_RING, offsets.tx)?;
        let completions = Queue::map(&socket, XDP_UMEM_PGOFF_COMPLETION_RING, offsets.cr)?;
        let free = (0..FRAMES).collect();
        let pushed = Vec::with_capacity(MAX_SLICE_COPIES);
        let is_lent = [false; FRAMES];
        Ok(Self { socket, transmit, completions, memory, free, is_lent, pushed, refused: 0, produced: 0 })
    }

    /// Binds the ring to a transmit queue of an interface. After a failure it may be tried again.
    pub(super) fn bind(&mut self, link: u32, queue: u32) -> io::Result<()> {
        Ok(rustix::net::bind(&self.socket, &SocketAddrXdp::new(SocketAddrXdpFlags::XDP_COPY, link, queue))?)
    }

    /// Lets `write` fill a frame of this size. If there is no room, the next flush reports this frame and all later ones
    /// as unsent. At most one slice may be pushed between two flushes.
    pub(super) fn push(&mut self, bytes: usize, write: impl FnOnce(&mut [u8])) {
        assert!(bytes <= MAX_FRAME_BYTES, "the engine makes no longer datagram");
        let may_push = self.refused == 0 && (!self.pushed.is_empty() || self.prepare());
        let Some(frame) = self.free.pop_if(|_| may_push) else {
            self.refused += 1;
            return;
        };
        let offset = frame * FRAME_BYTES + frame / 2 % 4 * SKEW_BYTES;
        // SAFETY: the range is within one frame of the mapping, and the kernel does not read a free frame.
        write(unsafe { std::slice::from_raw_parts_mut(self.memory.start.cast::<u8>().add(offset), bytes) });
        self.describe(self.pushed.len(), offset as u64, bytes);
        self.is_lent[frame] = true;
        self.pushed.push(frame);
    }

    /// Sends the frames that were pushed. When this returns, each is either with the device or will never be sent.
    pub(super) fn flush(&mut self) -> Flushed {
        let mut flushed = Flushed { dropped: 0, unsent: std::mem::take(&mut self.refused) };
        if self.pushed.is_empty() {
            return flushed;
        }
        let end = self.produced.wrapping_add(self.pushed.len() as u32);
        self.transmit.producer().store(end, Ordering::Release);
        for _ in 0..MAX_KICKS {
            match self.kick() {
                Err(Errno::BUSY) => flushed.dropped += 1,
                _ => break,
            }
        }
        if self.waiting() > 0 {
            flushed.unsent += self.take_back();
        }
        self.produced = end;
        self.pushed.clear();
        flushed
    }

    /// Frees the frames that have completed. Returns whether the transmit ring is empty.
    fn prepare(&mut self) -> bool {
        let end = self.completions.producer().load(Ordering::Acquire);
        let mut next = self.completions.consumer().load(Ordering::Relaxed);
        while next != end {
            // SAFETY: the kernel has published this entry, and leaves it alone until the consumer has passed it.
            let address = unsafe { self.completions.entry(next).read() };
            self.release(address as usize / FRAME_BYTES);
            next = next.wrapping_add(1);
        }
        self.completions.consumer().store(end, Ordering::Release);
        self.skip_invalid()
    }

    /// Makes the kernel skip the descriptors that were invalidated, and returns whether none is left. Some kernels skip
    /// only one in each kick.
    fn skip_invalid(&self) -> bool {
        for _ in 0..=self.waiting() {
            if self.waiting() == 0 || self.kick().is_err() {
                break;
            }
        }
        self.waiting() == 0
    }

    /// Invalidates the descriptors that a kick has left in the ring, and returns how many there were.
    fn take_back(&mut self) -> usize {
        let (pushed, at_most) = (self.pushed.len(), self.waiting());
        (pushed - at_most..pushed).for_each(|position| self.describe(position, NO_FRAME, 0));
        // Some kernels do not publish how far a kick got if it ended early. The number of invalid descriptors that they
        // skip now tells how many were really unsent.
        let skipped = |ring: &Self| sockopt::xdp_statistics(&ring.socket).map(|counts| counts.tx_invalid_descs);
        let before = skipped(self);
        let is_empty = self.skip_invalid();
        let unsent = match (before, skipped(self)) {
            (Ok(before), Ok(after)) if is_empty => at_most.min((after - before) as usize),
            _ => at_most,
        };
        (pushed - unsent..pushed).for_each(|position| self.release(self.pushed[position]));
        unsent
    }

    /// Marks a frame as free. Some kernels also complete an invalid descriptor, so `frame` may be out of range.
    fn release(&mut self, frame: usize) {
        if self.is_lent.get_mut(frame).is_some_and(std::mem::take) {
            self.free.push(frame);
        }
    }

    fn describe(&mut self, position: usize, addr: u64, bytes: usize) {
        let descriptor = XdpDesc { addr, len: bytes as u32, options: XdpDescOptions::empty() };
        // SAFETY: the entry is within the ring, which the kernel reads only inside this thread's kicks.
        unsafe { self.transmit.entry(self.produced.wrapping_add(position as u32)).write(descriptor) };
    }

    fn waiting(&self) -> usize {
        let produced = self.transmit.producer().load(Ordering::Relaxed);
        produced.wrapping_sub(self.transmit.consumer().load(Ordering::Acquire)) as usize
    }

    fn kick(&self) -> Result<usize, Errno> {
        rustix::net::send(&self.socket, &[], SendFlags::DONTWAIT)
    }
}

/// One of the socket's rings, with two indices that only increase and [`FRAMES`] entries.
struct Queue<T> {
    mapping: Mapping,
    offsets: XdpRingOffset,
    entries: *mut T,
}

impl<T> Queue<T> {
    fn map(socket: &OwnedFd, which: u64, offsets: XdpRingOffset) -> io::Result<Self> {
        let mapping = Mapping::new(offsets.desc as usize + FRAMES * size_of::<T>(), Some((socket, which)))?;
        Ok(Self { entries: mapping.start.wrapping_byte_add(offsets.desc as usize).cast(), mapping, offsets })
    }

    fn producer(&self) -> &AtomicU32 {
        self.index(self.offsets.producer)
    }

    fn consumer(&self) -> &AtomicU32 {
        self.index(self.offsets.consumer)
    }

    fn index(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the kernel has named this offset as that of an aligned index, which both sides access atomically.
        // It lies ahead of the entries, in a mapping that lasts as long as `self`.
        unsafe { AtomicU32::from_ptr(self.mapping.start.byte_add(offset as usize).cast()) }
    }

    fn entry(&self, index: u32) -> *mut T {
        self.entries.wrapping_add(index as usize % FRAMES)
    }
}

struct Mapping {
    start: *mut c_void,
    bytes: usize,
}

impl Mapping {
    /// Maps a socket's ring at the given offset, or zeroed memory if `of` is `None`.
    fn new(bytes: usize, of: Option<(&OwnedFd, u64)>) -> io::Result<Self> {
        let anywhere = std::ptr::null_mut();
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses the address, so no memory that is in use is replaced.
        let start = unsafe {
            match of {
                Some((socket, at)) => mmap(anywhere, bytes, access, MapFlags::SHARED | MapFlags::POPULATE, socket, at),
                // The mapping is shared, so that a fork's copy-on-write cannot separate our pages from those that the
                // kernel has pinned.
                None => mmap_anonymous(anywhere, bytes, access, MapFlags::SHARED),
            }
        }?;
        Ok(Self { start, bytes })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: nothing borrowed from the mapping outlives it, and the kernel holds the pages that it still needs.
        _ = unsafe { munmap(self.start, self.bytes) };
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use rustix::thread::{UnshareFlags, unshare_unsafe};

    use super::*;

    fn ip(arguments: &str) -> String {
        let output = Command::new("ip").args(arguments.split(' ')).output().expect("tests/run installs iproute2");
        assert!(output.status.success(), "ip {arguments}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// How many frames have arrived at the far end of the link.
    fn arrived() -> usize {
        let table = std::fs::read_to_string("/proc/thread-self/net/dev").unwrap();
        let row = table.lines().find_map(|line| line.trim_start().strip_prefix("far:")).unwrap();
        row.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    /// Sends frames, and returns how many were dropped and how many were taken back.
    fn send(ring: &mut Ring, frames: usize) -> (usize, usize) {
        for _ in 0..frames {
            ring.push(60, |frame| frame.fill(2));
        }
        let Flushed { dropped, unsent } = ring.flush();
        (dropped, unsent)
    }

    fn every_frame_is_accounted_for() {
        // SAFETY: only the network namespace is unshared. The descriptor table stays shared.
        unsafe { unshare_unsafe(UnshareFlags::NEWNET) }.expect("this test needs root: use tests/run");
        // Turn IPv6 off, so that the kernel sends no frames of its own.
        _ = std::fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1");
        ip("link add near up type veth peer name far");
        let mut ring = Ring::new().unwrap();
        ring.bind(crate::host::interface_named("near").unwrap(), 0).unwrap();
        assert_eq!(send(&mut ring, MAX_SLICE_COPIES), (MAX_SLICE_COPIES, 0), "without a carrier");
        ip("link set far up");

        // Forty frames are more than one kick sends, so the kick ends early as it does when the device is busy. The
        // many rounds show that no frame leaks.
        for round in 1..=FRAMES / 4 {
            assert_eq!((send(&mut ring, 40), arrived()), ((0, 8), round * 32));
        }

        let before = arrived();
        ip("link set near down");
        assert_eq!(send(&mut ring, 5), (0, 5));
        assert_eq!(send(&mut ring, 2), (0, 2));
        ip("link set near up");
        assert_eq!((send(&mut ring, 3), arrived()), ((0, 0), before + 3), "nothing leaves late");
    }

    #[test]
    fn each_frame_leaves_once_or_is_reported() {
        std::thread::spawn(every_frame_is_accounted_for).join().unwrap();
    }
}
