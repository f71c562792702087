//! The io_uring driver: a multishot receive on every socket, and one submit for each slice.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::{Counters, MAX_SLICE_COPIES, Transmit};
use io_uring::types::{CancelBuilder, Fd, Fixed, RecvMsgOut, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};

use super::buffer_ring::{self, BufferRing};
use super::header::{CONTROL_BYTES, Control, NAME_BYTES, Name};
use super::{Driver, PAYLOAD_BYTES, Received, count_send_error};
use crate::sockets::Sockets;
use crate::{BlockSockets, Waker};

/// The submission queue is small, because the rings count against the user's limit on locked memory.
const SUBMISSIONS: u32 = 128;
const _: () = assert!(MAX_SLICE_COPIES <= SUBMISSIONS as usize);
const COMPLETIONS: u32 = 2048;
/// The `user_data` of a send. That of a multishot operation is the index of its socket, or [`WAKER`].
const SEND: u64 = u64::MAX;
/// The `user_data` of a cancellation, which has a completion only if it fails.
const CANCEL: u64 = u64::MAX - 1;
/// Stands for the worker's waker where the index of a socket is expected.
const WAKER: u32 = u32::MAX;
/// The size of `io_uring_recvmsg_out`, which is at the start of each buffer.
const OUT_BYTES: usize = 16;
const _: () = assert!(OUT_BYTES + NAME_BYTES + CONTROL_BYTES + PAYLOAD_BYTES <= buffer_ring::BUFFER_BYTES);

pub(crate) struct Uring {
    ring: IoUring,
    buffers: BufferRing,
    /// Tells the kernel how to divide each buffer. It is boxed because running receives hold its address.
    layout: Box<libc::msghdr>,
    /// The index of the worker's waker among the registered files. It comes after the sockets.
    waker: u32,
    /// How many of the pool's sockets are registered files. These are the ones that the worker started with.
    registered: usize,
    /// Completions of receives, taken off the ring and not yet handled.
    pending: Vec<cqueue::Entry>,
    /// The files whose multishot operation has ended and must be started again.
    unarmed: Vec<u32>,
    /// The sockets whose receive has ended while the driver is not listening.
    stopped: Vec<u32>,
    listens: bool,
    /// A cancellation has failed, so a receive may still be running.
    cancel_failed: bool,
    sockets: Arc<Sockets>,
    names: [Name; MAX_SLICE_COPIES],
    sends_with_options: Vec<SendWithOptions>,
}

/// The structures that a send with control messages points to.
#[derive(Clone, Copy)]
struct SendWithOptions {
    header: libc::msghdr,
    vector: libc::iovec,
    control: Control,
}

impl Uring {
    /// This must be called on the thread that will use the driver.
    pub(crate) fn new(sockets: Arc<Sockets>, waker: &Waker) -> io::Result<Self> {
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(COMPLETIONS)
            .build(SUBMISSIONS)?;
        let files: Vec<RawFd> = sockets.all().map(AsRawFd::as_raw_fd).chain([waker.as_raw_fd()]).collect();
        ring.submitter().register_files(&files)?;
        // SAFETY: nothing can fail before the buffers are in `Self`, whose `drop` unregisters them.
        let buffers = unsafe { BufferRing::register(&ring.submitter()) }?;
        // SAFETY: it is integers and pointers, for which zero is valid.
        let blank: SendWithOptions = unsafe { std::mem::zeroed() };
        let mut layout = Box::new(blank.header);
        let waker = files.len() as u32 - 1;
        layout.msg_namelen = NAME_BYTES as _;
        layout.msg_controllen = CONTROL_BYTES as _;
        let mut unarmed = Vec::with_capacity(files.len());
        unarmed.push(WAKER);
        let mut driver = Self {
            ring,
            buffers,
            layout,
            waker,
            registered: sockets.pool_len(),
            // There can be one completion for each buffer, one that ends each operation, and one for the waker.
            pending: Vec::with_capacity(usize::from(buffer_ring::COUNT) + files.len() + 1),
            unarmed,
            stopped: (0..sockets.pool_len() as u32).collect(),
            listens: false,
            cancel_failed: false,
            sockets,
            sends_with_options: vec![blank; MAX_SLICE_COPIES],
            names: [Name::default(); MAX_SLICE_COPIES],
        };
        driver.arm()?;
        Ok(driver)
    }

    /// Returns how an operation must name a socket. The table of registered files cannot grow, so the sockets of extra
    /// blocks are named by their descriptors.
    fn target(&self, socket: usize) -> (Fd, squeue::Flags) {
        match socket.checked_sub(self.sockets.pool_len()) {
            Some(bearer) => (Fd((self.registered + bearer) as RawFd), squeue::Flags::FIXED_FILE),
            None if socket < self.registered => (Fd(socket as RawFd), squeue::Flags::FIXED_FILE),
            None => (Fd(self.sockets.get(socket).as_raw_fd()), squeue::Flags::empty()),
        }
    }

    /// Starts the multishot operations that are not running. The buffers must have been returned first, or a receive
    /// that ended for lack of buffers would end again at once.
    fn arm(&mut self) -> io::Result<()> {
        while let Some(file) = self.unarmed.pop() {
            let entry = if file == WAKER {
                opcode::PollAdd::new(Fixed(self.waker), libc::POLLIN as u32).multi(true).build()
            } else {
                let (socket, flags) = self.target(file as usize);
                opcode::RecvMsgMulti::new(socket, &*self.layout, buffer_ring::GROUP).build().flags(flags)
            };
            // SAFETY: the layout and the buffers outlive the operation, which `drop` cancels.
            unsafe { self.push(&entry.user_data(file.into())) };
            if self.unarmed.is_empty() || self.ring.submission().is_full() {
                self.enter(0, None)?;
            }
        }
        Ok(())
    }

    /// Cancels every receive. Each then ends with a completion that comes after those of its datagrams.
    ///
    /// They are cancelled one by one, because the kernel finds a `user_data` by its hash. Cancelling "any" makes it
    /// search from the start for each one.
    fn cancel(&mut self) -> io::Result<()> {
        self.cancel_failed = false;
        let sockets = self.sockets.pool_len() as u64;
        for socket in 0..sockets {
            let entry = opcode::AsyncCancel::new(socket).build().flags(squeue::Flags::SKIP_SUCCESS);
            // SAFETY: a cancellation points to no memory.
            unsafe { self.push(&entry.user_data(CANCEL)) };
            if socket + 1 == sockets || self.ring.submission().is_full() {
                self.enter(0, None)?;
                self.reap(|_| {});
            }
        }
        Ok(())
    }

    /// # Safety
    ///
    /// What the entry points to must stay valid until the entry completes.
    unsafe fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: the caller guarantees that the memory stays valid.
        unsafe { self.ring.submission().push(entry) }.expect("the queue is submitted before it is full");
    }

    /// Submits all that is queued, runs the receives that are ready, and waits for `want` completions.
    fn enter(&mut self, want: usize, timeout: Option<Duration>) -> io::Result<()> {
        let timeout = timeout.map(Timespec::from);
        let args = timeout.as_ref().map_or(SubmitArgs::new(), |timeout| SubmitArgs::new().timespec(timeout));
        // Without this flag, the kernel accounts an idle worker as waiting for a disk.
        let flags = if self.ring.params().is_feature_no_iowait() { EnterFlags::NO_IOWAIT } else { EnterFlags::empty() };
        loop {
            match self.ring.submitter().submit_with_args_and_flags(want, &args, flags) {
                Err(error) if !is_transient(&error) => return Err(error),
                _ if self.ring.submission().is_empty() => return Ok(()),
                _ => {}
            }
        }
    }

    /// Empties the completion queue. Returns how many sends have completed.
    fn reap(&mut self, mut send_failed: impl FnMut(i32)) -> usize {
        let mut sends = 0;
        for completion in self.ring.completion() {
            if completion.user_data() == SEND {
                sends += 1;
                if completion.result() < 0 {
                    send_failed(-completion.result());
                }
            } else if completion.user_data() == CANCEL {
                // A receive that is not found has already ended, which is not a failure.
                self.cancel_failed |= completion.result() != -libc::ENOENT;
            } else if completion.user_data() != u64::from(WAKER)
                || !cqueue::more(completion.flags())
                || self.pending.is_empty()
            {
                self.pending.push(completion);
            }
        }
        sends
    }

    /// Whether the kernel has completions that it will post only during a system call.
    fn has_deferred_work(&mut self) -> bool {
        let queue = self.ring.submission();
        queue.taskrun() || queue.cq_overflow()
    }
}

impl Driver for Uring {
    fn receive(&mut self, timeout: Option<Duration>, mut handle: impl FnMut(Received<'_>)) -> io::Result<bool> {
        if self.cancel_failed && !self.listens && !self.has_stopped() {
            self.cancel()?;
        }
        if self.pending.is_empty() && timeout != Some(Duration::ZERO) {
            self.enter(1, timeout)?;
        } else if self.has_deferred_work() {
            self.enter(1, Some(Duration::ZERO))?;
        }
        self.reap(|_| {});
        for completion in self.pending.drain(..) {
            let file = completion.user_data() as u32;
            if let Some(id) = cqueue::buffer_select(completion.flags()) {
                let read = |buffer: &[u8]| {
                    if let Ok(out) = RecvMsgOut::parse(buffer, &self.layout)
                        && let Some(received) =
                            Received::parse(file as usize, out.name_data(), out.control_data(), out.payload_data())
                    {
                        handle(received);
                    }
                };
                // SAFETY: the id is this completion's, and draining takes each completion once.
                unsafe { self.buffers.consume(id, usize::try_from(completion.result()).unwrap_or(0), read) };
            }
            if !cqueue::more(completion.flags()) {
                if self.listens || file == WAKER { &mut self.unarmed } else { &mut self.stopped }.push(file);
            }
        }
        let drained = self.unarmed.is_empty() && !self.has_deferred_work();
        // `arm` takes files from the end of the list. The first socket that found no buffer must be the first to get
        // one, or under a flood some sockets would never be read.
        self.unarmed.reverse();
        self.arm()?;
        Ok(drained)
    }

    fn listen(&mut self, on: bool) -> io::Result<()> {
        self.listens = on;
        if on {
            // A receive whose final completion has not been handled yet is in neither list. It is started again when
            // that completion is handled.
            self.unarmed.append(&mut self.stopped);
        } else {
            self.stopped.extend(self.unarmed.extract_if(.., |file| *file != WAKER));
            self.cancel()?;
        }
        self.arm()
    }

    fn add_block(&mut self, block: &Arc<BlockSockets>) -> io::Result<()> {
        let first = self.sockets.pool_len() as u32;
        Arc::make_mut(&mut self.sockets).add_block(block.clone());
        let sockets = self.sockets.pool_len();
        // Reserve now, so that handling a packet never makes a list grow.
        self.pending.reserve(usize::from(buffer_ring::COUNT) + sockets + 2);
        self.unarmed.reserve(sockets + 1);
        self.stopped.reserve(sockets);
        if self.listens { &mut self.unarmed } else { &mut self.stopped }.extend(first..sockets as u32);
        self.arm()
    }

    fn has_stopped(&self) -> bool {
        self.stopped.len() == self.sockets.pool_len()
    }

    fn send<'a>(
        &mut self,
        transmits: impl Iterator<Item = Transmit<'a>> + Clone,
        counters: &mut Counters,
    ) -> io::Result<()> {
        let mut in_flight = 0;
        for (index, transmit) in transmits.enumerate() {
            let name_len = self.names[index].set(transmit.to);
            let name = &raw mut self.names[index];
            let bytes = transmit.bytes;
            let (socket, flags) = self.target(self.sockets.prepare(&transmit));
            let entry = if let Some(options) = self.sockets.options(&transmit) {
                let SendWithOptions { header, vector, control } = &mut self.sends_with_options[index];
                *vector = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
                header.msg_iov = vector;
                header.msg_iovlen = 1;
                header.msg_name = name.cast();
                header.msg_namelen = name_len;
                header.msg_controllen = control.set(transmit.to, options) as _;
                header.msg_control = std::ptr::from_mut(control).cast();
                opcode::SendMsg::new(socket, header).flags(libc::MSG_DONTWAIT as u32).build()
            } else {
                let send = opcode::Send::new(socket, bytes.as_ptr(), bytes.len() as u32);
                send.dest_addr(name.cast()).dest_addr_len(name_len).flags(libc::MSG_DONTWAIT).build()
            };
            // SAFETY: the slice and the headers stay untouched until every send has completed below. If the
            // submit fails instead, the ring is never entered again.
            unsafe { self.push(&entry.flags(flags).user_data(SEND)) };
            in_flight += 1;
        }
        while in_flight > 0 {
            // Sends with `MSG_DONTWAIT` complete during the submit, so this does not sleep.
            self.enter(1, None)?;
            in_flight -= self.reap(|errno| count_send_error(errno, counters));
        }
        Ok(())
    }
}

impl Drop for Uring {
    /// Cancels and unregisters everything, because a ring that is merely closed releases its buffers and sockets only
    /// some time later.
    fn drop(&mut self) {
        let submitter = self.ring.submitter();
        _ = submitter.register_sync_cancel(Some(Duration::from_secs(1).into()), CancelBuilder::any());
        _ = submitter.unregister_files();
        submitter.unregister_buf_ring(buffer_ring::GROUP).expect("the buffers are about to be freed");
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ETIME | libc::EINTR | libc::EAGAIN | libc::EBUSY))
}
