//! The driver for hosts that do not allow io_uring. It uses epoll, `recvmmsg` and `sendmmsg`.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::{Counters, MAX_SLICE_COPIES, Transmit};
use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::io::Errno;

use super::header::{CONTROL_BYTES, Control, NAME_BYTES, Name};
use super::messages::{blank, send_many};
use super::{Driver, PAYLOAD_BYTES, Received, count_send_error};
use crate::sockets::Sockets;
use crate::{BlockSockets, Waker};

/// The most sockets that are read in one turn, and the most datagrams that are read from each.
const SOCKETS_PER_TURN: usize = 32;
const BATCH: usize = 8;
const WAKER: u64 = u64::MAX;
/// Longer waits would need `epoll_pwait2`, which older kernels and sandboxes lack.
const MAX_WAIT: Duration = Duration::from_secs(3600);

/// The buffers for receiving one datagram.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
struct Slot {
    control: [u8; CONTROL_BYTES],
    name: Name,
    payload: [u8; PAYLOAD_BYTES],
}

pub(crate) struct Epoll {
    epoll: OwnedFd,
    /// An epoll that has only the waker. The driver waits on it while it is not listening to the sockets.
    waker_only: OwnedFd,
    listens: bool,
    sockets: Arc<Sockets>,
    /// How many of the sockets have been added to the epoll.
    watched: usize,
    events: Vec<Event>,
    slots: Box<[Slot; BATCH]>,
    controls: Vec<Control>,
}

impl Epoll {
    pub(crate) fn new(sockets: Arc<Sockets>, waker: &Waker) -> io::Result<Self> {
        let epoll = epoll::create(CreateFlags::CLOEXEC)?;
        for (index, socket) in sockets.pool().enumerate() {
            epoll::add(&epoll, socket, EventData::new_u64(index as u64), EventFlags::IN)?;
        }
        let waker_only = epoll::create(CreateFlags::CLOEXEC)?;
        for epoll in [&epoll, &waker_only] {
            epoll::add(epoll, waker, EventData::new_u64(WAKER), EventFlags::IN | EventFlags::ET)?;
        }
        let slot = Slot { control: [0; CONTROL_BYTES], name: Name::default(), payload: [0; PAYLOAD_BYTES] };
        Ok(Self {
            epoll,
            waker_only,
            listens: false,
            watched: sockets.pool_len(),
            sockets,
            events: Vec::with_capacity(SOCKETS_PER_TURN),
            slots: Box::new([slot; BATCH]),
            controls: vec![Control::EMPTY; MAX_SLICE_COPIES],
        })
    }

    /// Adds the sockets of new blocks. If the kernel is short of memory for one, the next turn tries again.
    fn watch_new_sockets(&mut self) {
        while self.watched < self.sockets.pool_len() {
            let data = EventData::new_u64(self.watched as u64);
            if epoll::add(&self.epoll, self.sockets.get(self.watched), data, EventFlags::IN).is_err() {
                return;
            }
            self.watched += 1;
        }
    }

    /// Reads a batch of datagrams from one socket, and returns how many there were.
    fn read(&mut self, socket: usize, handle: &mut impl FnMut(Received<'_>)) -> usize {
        let (mut vectors, mut headers) = blank::<BATCH>();
        for ((slot, vector), header) in self.slots.iter_mut().zip(&mut vectors).zip(&mut headers) {
            *vector = libc::iovec { iov_base: slot.payload.as_mut_ptr().cast(), iov_len: PAYLOAD_BYTES };
            let header = &mut header.msg_hdr;
            header.msg_iov = vector;
            header.msg_iovlen = 1;
            header.msg_name = (&raw mut slot.name).cast();
            header.msg_namelen = NAME_BYTES as _;
            header.msg_control = slot.control.as_mut_ptr().cast();
            header.msg_controllen = CONTROL_BYTES as _;
        }
        let descriptor = self.sockets.get(socket).as_raw_fd();
        // SAFETY: each header points into a slot of its own, with that slot's sizes, and all outlive the call.
        let count = unsafe { libc::recvmmsg(descriptor, headers.as_mut_ptr(), BATCH as _, 0, std::ptr::null_mut()) };
        // An error here concerns one packet, such as one with a bad checksum, and the socket remains usable.
        let count = usize::try_from(count).unwrap_or(0);
        for (slot, header) in self.slots.iter().zip(&headers).take(count) {
            let control = &slot.control[..header.msg_hdr.msg_controllen as _];
            let payload = &slot.payload[..header.msg_len as usize];
            if let Some(received) = Received::parse(socket, &slot.name.0, control, payload) {
                handle(received);
            }
        }
        count
    }
}

impl Driver for Epoll {
    fn receive(&mut self, timeout: Option<Duration>, mut handle: impl FnMut(Received<'_>)) -> io::Result<bool> {
        let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout.min(MAX_WAIT)).ok());
        self.watch_new_sockets();
        self.events.clear();
        let epoll = if self.listens { &self.epoll } else { &self.waker_only };
        match epoll::wait(epoll, spare_capacity(&mut self.events), timeout.as_ref()) {
            Err(Errno::INTR) => return Ok(false),
            result => result?,
        };
        let mut drained = self.events.len() < SOCKETS_PER_TURN;
        for index in 0..self.events.len() {
            let source = self.events[index].data.u64();
            if source != WAKER {
                drained &= self.read(source as usize, &mut handle) < BATCH;
            }
        }
        Ok(drained)
    }

    fn listen(&mut self, on: bool) -> io::Result<()> {
        self.listens = on;
        Ok(())
    }

    fn add_block(&mut self, block: &Arc<BlockSockets>) -> io::Result<()> {
        Arc::make_mut(&mut self.sockets).add_block(block.clone());
        Ok(())
    }

    fn has_stopped(&self) -> bool {
        !self.listens
    }

    fn send<'a>(
        &mut self,
        transmits: impl Iterator<Item = Transmit<'a>> + Clone,
        counters: &mut Counters,
    ) -> io::Result<()> {
        let (mut vectors, mut headers) = blank::<MAX_SLICE_COPIES>();
        let mut names = [Name::default(); MAX_SLICE_COPIES];
        let mut sockets = [0; MAX_SLICE_COPIES];
        let mut controls = self.controls.iter_mut();
        let parts = vectors.iter_mut().zip(&mut headers).zip(names.iter_mut().zip(&mut sockets));
        let (mut next, mut end) = (0, 0);
        for (transmit, ((vector, header), (name, socket))) in transmits.zip(parts) {
            end += 1;
            *socket = self.sockets.prepare(&transmit);
            *vector =
                libc::iovec { iov_base: transmit.bytes.as_ptr().cast_mut().cast(), iov_len: transmit.bytes.len() };
            let header = &mut header.msg_hdr;
            header.msg_iov = vector;
            header.msg_iovlen = 1;
            header.msg_namelen = name.set(transmit.to);
            header.msg_name = std::ptr::from_mut(name).cast();
            if let Some(options) = self.sockets.options(&transmit)
                && let Some(control) = controls.next()
            {
                header.msg_controllen = control.set(transmit.to, options) as _;
                header.msg_control = std::ptr::from_mut(control).cast();
            }
        }

        while next < end {
            let socket = sockets[next];
            let run = sockets[next..end].iter().take_while(|&&other| other == socket).count();
            // SAFETY: the headers point into the slice and the arrays above, which outlive the call.
            let sent = unsafe { send_many(self.sockets.get(socket), &mut headers[next..next + run]) };
            // After a partial send, the next call starts at the message that failed, and so learns its error.
            next += sent.unwrap_or_else(|errno| {
                count_send_error(errno, counters);
                1
            });
        }
        Ok(())
    }
}
