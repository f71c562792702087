//! An allocator that zeroes freed memory, once the process has been given a key.
//!
//! A key passes through the buffers of libraries for HTTP, TLS, JSON and the store. Clearing memory in the allocator
//! covers all of them.

use std::alloc::{GlobalAlloc, Layout};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

static WIPES: AtomicBool = AtomicBool::new(false);

#[derive(Debug)]
pub struct Wiping<A>(pub A);

/// Starts zeroing freed memory, if [`Wiping`] is the global allocator. It also turns core dumps off.
pub fn wipe_freed_memory() {
    if !WIPES.swap(true, Relaxed) {
        _ = setrlimit(Resource::Core, Rlimit { current: Some(0), ..getrlimit(Resource::Core) });
        // The limit does not apply to a dump that is piped to a program. This setting leaves all memory out of such a
        // dump (core(5)).
        _ = std::fs::write("/proc/self/coredump_filter", "0");
    }
}

// SAFETY: each block comes from the inner allocator, and goes back to it with the layout that it was given for.
unsafe impl<A: GlobalAlloc> GlobalAlloc for Wiping<A> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller upholds the contract of `GlobalAlloc`.
        unsafe { self.0.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller upholds the contract of `GlobalAlloc`.
        unsafe { self.0.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if WIPES.load(Relaxed) {
            // SAFETY: the caller owns the block, which is this long.
            unsafe { block.write_bytes(0, layout.size()) };
            // Without this, the compiler could remove a write that nothing reads.
            std::hint::black_box(block);
        }
        // SAFETY: the caller upholds the contract of `GlobalAlloc`.
        unsafe { self.0.dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        if !WIPES.load(Relaxed) {
            // SAFETY: the caller upholds the contract of `GlobalAlloc`.
            return unsafe { self.0.realloc(block, layout, new_size) };
        }
        // SAFETY: the caller vouches for the new size with this alignment. Two live blocks do not overlap, and both
        // are as long as the copy.
        unsafe {
            let new = self.alloc(Layout::from_size_align_unchecked(new_size, layout.align()));
            if !new.is_null() {
                new.copy_from_nonoverlapping(block, layout.size().min(new_size));
                self.dealloc(block, layout);
            }
            new
        }
    }
}

#[cfg(test)]
mod tests {
    use std::alloc::System;

    use super::*;

    /// An allocator that never frees, so that a test can read a block after it was given back.
    struct Leaking;

    // SAFETY: its blocks are the system's, and are never reused.
    unsafe impl GlobalAlloc for Leaking {
        unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
            // SAFETY: the caller upholds the contract of `GlobalAlloc`.
            unsafe { System.alloc(layout) }
        }

        unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
    }

    #[test]
    fn a_block_that_is_moved_or_freed_is_cleared() {
        let allocator = Wiping(Leaking);
        let small = Layout::new::<u64>();
        let large = Layout::new::<[u64; 2]>();
        wipe_freed_memory();
        // SAFETY: each block is used within its layout, and lasts until it is given back to the system.
        unsafe {
            let first = allocator.alloc(small).cast::<u64>();
            first.write(u64::MAX);
            let second = allocator.realloc(first.cast(), small, large.size()).cast::<u64>();
            assert_eq!((first.read(), second.read()), (0, u64::MAX));
            allocator.dealloc(second.cast(), large);
            assert_eq!(second.read(), 0);
            System.dealloc(first.cast(), small);
            System.dealloc(second.cast(), large);
        }
    }
}
