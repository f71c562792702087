//! The relay's loop, in which one system call submits a fan-out and waits for the next packet.
//!
//! Copies are sent straight from the buffer that the packet arrived in, and a successful send produces no completion.
//! All memory that is given to the kernel is leaked, so no operation can outlive it.

use std::alloc::{Layout, alloc_zeroed, handle_alloc_error};
use std::convert::Infallible;
use std::io;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use io_uring::types::{BufRingEntry, Fixed};
use io_uring::{IoUring, SubmissionQueue, Submitter, cqueue, opcode, squeue};
use socket2::SockAddr;

use crate::frames::{Headers, Transmitter};

/// There are few receive buffers, so that they stay in the CPU's cache. Further packets wait in their socket.
const BUFFERS: u16 = 64;
const BUFFER_BYTES: usize = 1536;
const GROUP: u16 = 0;
const COMPLETIONS: u32 = 4096;
/// The `user_data` of a send. The `user_data` of a receive is the index of its call.
const SEND: u64 = u64::MAX;

#[derive(Debug)]
pub(super) struct Call {
    pub(super) socket: UdpSocket,
    pub(super) listeners: Vec<SockAddr>,
    /// The same listeners, for AF_XDP.
    pub(super) headers: Vec<Headers>,
}

/// Relays packets until an error occurs. If there is a `transmitter`, it sends the copies and the sockets only receive.
pub(super) fn relay(calls: &'static [Call], mut transmitter: Option<Transmitter>) -> io::Result<Infallible> {
    let largest_fan_out = calls.iter().map(|call| call.listeners.len()).max().unwrap_or(1);
    let mut ring: IoUring = IoUring::builder()
        .setup_single_issuer()
        .setup_defer_taskrun()
        .setup_submit_all()
        .setup_cqsize(COMPLETIONS)
        .build(COMPLETIONS.min(largest_fan_out.max(calls.len()) as u32))?;
    let (mut submitter, queue, mut completions) = ring.split();
    submitter.register_files(&calls.iter().map(|call| call.socket.as_raw_fd()).collect::<Vec<_>>())?;
    submitter.register_ring_fd()?;
    let mut buffers = Buffers::register(&submitter)?;
    let mut submissions = Submissions { submitter, queue };

    let mut unarmed: Vec<u32> = (0..calls.len() as u32).collect();
    let mut in_use = Vec::with_capacity(BUFFERS.into());
    loop {
        for call in unarmed.drain(..) {
            submissions.push(&opcode::RecvMulti::new(Fixed(call), GROUP).build().user_data(call.into()))?;
        }
        // The first `sync` tells the kernel which completions have been read. The second fetches the new ones.
        completions.sync();
        submissions.submit(1)?;
        completions.sync();
        // A send with `MSG_DONTWAIT` has copied its bytes when the submit returns, so the buffers can be reused now.
        in_use.drain(..).for_each(|id| buffers.provide(id));

        // Failed sends are ignored here. They show as lost copies at the far end of the link.
        for received in completions.by_ref().filter(|completion| completion.user_data() != SEND) {
            let call = received.user_data() as u32;
            if !cqueue::more(received.flags()) {
                unarmed.push(call);
            }
            let len = match received.result() {
                error if error == -libc::ENOBUFS => continue,
                error @ ..0 => return Err(io::Error::from_raw_os_error(-error)),
                len => len as u32,
            };
            let Some(id) = cqueue::buffer_select(received.flags()) else { continue };
            in_use.push(id);
            if let Some(transmitter) = &mut transmitter {
                // SAFETY: the kernel has written `len` bytes to this buffer, and does not touch it until it is provided
                // again.
                let payload = unsafe { std::slice::from_raw_parts(buffers.address(id), len as usize) };
                transmitter.queue(&calls[call as usize].headers, payload)?;
                transmitter.flush()?;
                continue;
            }
            for listener in &calls[call as usize].listeners {
                let send = opcode::Send::new(Fixed(call), buffers.address(id), len)
                    .dest_addr(listener.as_ptr().cast())
                    .dest_addr_len(listener.len())
                    .flags(libc::MSG_DONTWAIT);
                submissions.push(&send.build().flags(squeue::Flags::SKIP_SUCCESS).user_data(SEND))?;
            }
        }
    }
}

struct Submissions<'a> {
    submitter: Submitter<'a>,
    queue: SubmissionQueue<'a>,
}

impl Submissions<'_> {
    fn push(&mut self, entry: &squeue::Entry) -> io::Result<()> {
        // SAFETY: this module's entries point only to the buffers and the calls, which are never freed.
        while unsafe { self.queue.push(entry) }.is_err() {
            self.submit(0)?;
        }
        Ok(())
    }

    /// Submits all that is queued, and waits for `want` completions.
    fn submit(&mut self, want: usize) -> io::Result<()> {
        self.queue.sync();
        loop {
            let outcome = self.submitter.submit_and_wait(want);
            self.queue.sync();
            match outcome {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ if self.queue.is_empty() => return Ok(()),
                _ => {}
            }
        }
    }
}

/// One allocation that holds the ring of provided buffers, followed by the buffers. Only the kernel writes to the
/// buffers.
struct Buffers {
    entries: *mut BufRingEntry,
    tail: u16,
}

impl Buffers {
    fn register(submitter: &Submitter<'_>) -> io::Result<Self> {
        let bytes = usize::from(BUFFERS) * (size_of::<BufRingEntry>() + BUFFER_BYTES);
        // The kernel needs the ring to start on a page boundary. An alignment of 64 KiB is enough for every page size
        // in use.
        let layout = Layout::from_size_align(bytes, 1 << 16).expect("the alignment is a power of two");
        // SAFETY: the layout's size is not zero.
        let entries = unsafe { alloc_zeroed(layout) }.cast::<BufRingEntry>();
        if entries.is_null() {
            handle_alloc_error(layout);
        }
        // SAFETY: the memory starts with `BUFFERS` zeroed entries, and is never freed.
        unsafe { submitter.register_buf_ring_with_flags(entries as u64, BUFFERS, GROUP, 0) }?;
        let mut buffers = Self { entries, tail: 0 };
        (0..BUFFERS).for_each(|id| buffers.provide(id));
        Ok(buffers)
    }

    fn address(&self, id: u16) -> *const u8 {
        self.entries.wrapping_add(BUFFERS.into()).cast::<u8>().wrapping_add(usize::from(id) * BUFFER_BYTES)
    }

    fn provide(&mut self, id: u16) {
        assert!(id < BUFFERS, "the kernel names only buffers that it was given");
        // SAFETY: the index is within the ring, which the kernel reads only inside this thread's system calls.
        let entry = unsafe { &mut *self.entries.add(usize::from(self.tail % BUFFERS)) };
        entry.set_addr(self.address(id) as u64);
        entry.set_len(BUFFER_BYTES as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: `entries` is the registered ring, and the one new entry has just been filled in.
        unsafe { BufRingEntry::publish_tail(self.entries, self.tail) };
    }
}
