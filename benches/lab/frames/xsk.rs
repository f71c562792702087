//! An AF_XDP socket that only transmits, in copy mode.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::io::Errno;
use rustix::net::xdp::{SocketAddrXdp, SocketAddrXdpFlags, XdpRingOffset, XdpUmemReg, XdpUmemRegFlags};
use rustix::net::{AddressFamily, SendFlags, SocketType, netdevice, sockopt};

/// The number of frames. Each ring has this many slots too, so neither ring can overflow.
const FRAMES: u32 = 128;
const FRAME_BYTES: usize = 2048;
/// This socket option exists since Linux 6.17. Without it, one system call sends at most 32 frames.
const XDP_MAX_TX_SKB_BUDGET: libc::c_int = 9;

#[derive(Debug)]
pub(super) struct Xsk {
    socket: OwnedFd,
    memory: Mapping,
    /// The frames that the kernel is not using. The most recently freed one is used next, because it is still in the
    /// CPU's cache.
    free: Vec<u64>,
    transmit: Ring<libc::xdp_desc>,
    completed: Ring<u64>,
}

impl Xsk {
    /// Binds a socket to the first queue of the device `link`.
    pub(super) fn bind(link: &str) -> io::Result<Self> {
        let socket = rustix::net::socket(AddressFamily::XDP, SocketType::RAW, None)?;
        let len = FRAMES as usize * FRAME_BYTES;
        let memory = Mapping::new(len, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0)?;
        let addr = memory.start as u64;
        let chunk_size = FRAME_BYTES as u32;
        let flags = XdpUmemRegFlags::empty();
        let region = XdpUmemReg { addr, len: len as u64, chunk_size, headroom: 0, flags, tx_metadata_len: 0 };
        sockopt::set_xdp_umem_reg(&socket, region)?;
        // The kernel requires a fill ring even for a socket that never receives.
        sockopt::set_xdp_umem_fill_ring_size(&socket, 1)?;
        sockopt::set_xdp_umem_completion_ring_size(&socket, FRAMES)?;
        sockopt::set_xdp_tx_ring_size(&socket, FRAMES)?;
        let offsets = sockopt::xdp_mmap_offsets(&socket)?;
        let transmit = Ring::map(&socket, offsets.tx, libc::XDP_PGOFF_TX_RING)?;
        let completed = Ring::map(&socket, offsets.cr, libc::XDP_UMEM_PGOFF_COMPLETION_RING as libc::off_t)?;
        let index = netdevice::name_to_index(std::net::UdpSocket::bind("127.0.0.1:0")?, link)?;
        rustix::net::bind(&socket, &SocketAddrXdp::new(SocketAddrXdpFlags::XDP_COPY, index, 0))?;
        let budget = FRAMES;
        // SAFETY: the pointer and the size describe `budget`, which the kernel reads only during the call.
        unsafe {
            libc::setsockopt(socket.as_raw_fd(), libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, (&raw const budget).cast(), 4)
        };
        // The frames start at different offsets within their chunks. Otherwise they would all compete for the same few
        // cache lines.
        let free = (0..u64::from(FRAMES)).map(|frame| frame * FRAME_BYTES as u64 + frame / 2 % 4 * 128).collect();
        Ok(Self { socket, memory, free, transmit, completed })
    }

    /// Calls `write` to fill a frame of `len` bytes. The frame is sent by the next [`Self::flush`] at the latest.
    pub(super) fn queue(&mut self, len: usize, write: impl FnOnce(&mut [u8])) -> io::Result<()> {
        let addr = loop {
            match self.free.pop() {
                Some(addr) => break addr,
                None => self.flush()?,
            }
        };
        assert!(addr as usize % FRAME_BYTES + len <= FRAME_BYTES, "a receive buffer is smaller than a frame");
        // SAFETY: the bytes are within one chunk of the memory, which the kernel has given back or never had.
        write(unsafe { std::slice::from_raw_parts_mut(self.memory.at(addr), len) });
        // SAFETY: the ring has a slot for every frame, so the kernel has read this one.
        unsafe { self.transmit.advance().write(libc::xdp_desc { addr, len: len as u32, options: 0 }) };
        Ok(())
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.transmit.producer().store(self.transmit.position, Ordering::Release);
        while self.transmit.consumer().load(Ordering::Acquire) != self.transmit.position {
            match rustix::net::send(&self.socket, &[], SendFlags::DONTWAIT) {
                // Dropped frames are ignored here. They show as lost copies at the far end of the link.
                Ok(_) | Err(Errno::AGAIN | Errno::BUSY | Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
        while self.completed.position != self.completed.producer().load(Ordering::Acquire) {
            // SAFETY: the kernel has published this slot, and leaves it until the store below.
            self.free.push(unsafe { self.completed.advance().read() });
        }
        self.completed.consumer().store(self.completed.position, Ordering::Release);
        Ok(())
    }
}

#[derive(Debug)]
struct Ring<T> {
    memory: Mapping,
    layout: XdpRingOffset,
    slots: PhantomData<T>,
    /// Our position in the ring. It can be ahead of the value that has been published to the kernel.
    position: u32,
}

impl<T> Ring<T> {
    fn map(socket: &OwnedFd, layout: XdpRingOffset, which: libc::off_t) -> io::Result<Self> {
        let len = layout.desc as usize + FRAMES as usize * size_of::<T>();
        let memory = Mapping::new(len, libc::MAP_SHARED, socket.as_raw_fd(), which)?;
        Ok(Self { memory, layout, slots: PhantomData, position: 0 })
    }

    fn producer(&self) -> &AtomicU32 {
        // SAFETY: `layout` has the offset of an aligned counter in this mapping, which the kernel also uses atomically.
        unsafe { AtomicU32::from_ptr(self.memory.at(self.layout.producer)) }
    }

    fn consumer(&self) -> &AtomicU32 {
        // SAFETY: the same holds as for the producer's counter.
        unsafe { AtomicU32::from_ptr(self.memory.at(self.layout.consumer)) }
    }

    /// Advances our position by one, and returns the slot at the old position.
    fn advance(&mut self) -> *mut T {
        let slot = self.memory.at::<T>(self.layout.desc).wrapping_add((self.position % FRAMES) as usize);
        self.position = self.position.wrapping_add(1);
        slot
    }
}

/// Mapped memory. A ring's mapping keeps its socket open, and with it the socket's namespace, until it is dropped.
#[derive(Debug)]
struct Mapping {
    start: *mut u8,
    len: usize,
}

// SAFETY: the value owns the memory, which belongs to no particular thread.
unsafe impl Send for Mapping {}

impl Mapping {
    fn new(len: usize, flags: libc::c_int, file: libc::c_int, offset: libc::off_t) -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        match unsafe { libc::mmap(std::ptr::null_mut(), len, access, flags | libc::MAP_POPULATE, file, offset) } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            start => Ok(Self { start: start.cast(), len }),
        }
    }

    fn at<T>(&self, offset: u64) -> *mut T {
        self.start.wrapping_add(offset as usize).cast()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: no reference into the memory outlives this value, and the kernel has pinned the pages that it uses.
        unsafe { libc::munmap(self.start.cast(), self.len) };
    }
}
