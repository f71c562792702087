//! The buffers that the kernel receives datagrams into, and the ring through which it is given them.
//!
//! ```text
//! one allocation:   | COUNT ring entries | buffer 0 | buffer 1 | ... |
//! ```
//!
//! A buffer belongs to the kernel from the moment its entry is published until a completion names it.

use std::alloc::{Layout, alloc_zeroed, dealloc, handle_alloc_error};
use std::io;
use std::ptr::NonNull;

use io_uring::Submitter;
use io_uring::types::BufRingEntry;

/// The number of buffers, which also limits how many datagrams one call to receive can return.
pub(super) const COUNT: u16 = 256;
pub(super) const GROUP: u16 = 0;
pub(super) const BUFFER_BYTES: usize = 1600;

const RING_BYTES: usize = COUNT as usize * size_of::<BufRingEntry>();
/// The ring must start on a page boundary. An alignment of 64 KiB satisfies every page size in use.
const LAYOUT: Layout = match Layout::from_size_align(RING_BYTES + COUNT as usize * BUFFER_BYTES, 1 << 16) {
    Ok(layout) => layout,
    Err(_) => panic!("the alignment is a power of two"),
};

pub(super) struct BufferRing {
    memory: NonNull<u8>,
    tail: u16,
}

impl BufferRing {
    /// # Safety
    ///
    /// The group must be unregistered before the result is dropped.
    pub(super) unsafe fn register(submitter: &Submitter<'_>) -> io::Result<Self> {
        // SAFETY: the layout's size is not zero.
        let memory = NonNull::new(unsafe { alloc_zeroed(LAYOUT) }).unwrap_or_else(|| handle_alloc_error(LAYOUT));
        let mut ring = Self { memory, tail: 0 };
        // SAFETY: the memory holds `COUNT` zeroed entries, and the caller keeps it while it is registered.
        unsafe { submitter.register_buf_ring_with_flags(memory.as_ptr() as u64, COUNT, GROUP, 0) }?;
        (0..COUNT).for_each(|id| ring.provide(id));
        Ok(ring)
    }

    /// Calls `read` with the contents of a buffer, and then gives the buffer back to the kernel.
    ///
    /// # Safety
    ///
    /// `id` must come from a completion on this ring, and each completion may be used only once.
    pub(super) unsafe fn consume(&mut self, id: u16, len: usize, read: impl FnOnce(&[u8])) {
        // SAFETY: the range is within one initialised buffer, which the completion has made ours.
        read(unsafe { std::slice::from_raw_parts(self.buffer(id), len.min(BUFFER_BYTES)) });
        self.provide(id);
    }

    fn buffer(&self, id: u16) -> *mut u8 {
        assert!(id < COUNT, "the kernel names only buffers that it was given");
        self.memory.as_ptr().wrapping_add(RING_BYTES + usize::from(id) * BUFFER_BYTES)
    }

    fn provide(&mut self, id: u16) {
        let entries = self.memory.as_ptr().cast::<BufRingEntry>();
        // SAFETY: the index is within the ring. With one of `COUNT` buffers in our hands, the entry at the
        // tail has been consumed, and the kernel reads the ring only inside this thread's system calls.
        let entry = unsafe { &mut *entries.add(usize::from(self.tail % COUNT)) };
        entry.set_addr(self.buffer(id) as u64);
        entry.set_len(BUFFER_BYTES as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: `entries` is the registered ring, and the one new entry has just been filled in.
        unsafe { BufRingEntry::publish_tail(entries, self.tail) };
    }
}

impl Drop for BufferRing {
    fn drop(&mut self) {
        // SAFETY: allocated with this layout, and by the terms of `register` no longer known to the kernel.
        unsafe { dealloc(self.memory.as_ptr(), LAYOUT) };
    }
}
