//! Timed requests, with as little of the client in the time as can be.
//!
//! The requests are built beforehand and the replies are checked afterwards. In between, one thread on a CPU of
//! its own only writes, polls and reads. It never sleeps, so no time goes into waking it.

use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::sockopt::{Timeout, set_socket_timeout};

use crate::interrupt;
use crate::lab::Lab;

const LONGEST_SILENCE: Duration = Duration::from_secs(10);

/// Says whether the bytes so far are a whole reply.
type Framing = fn(&[u8]) -> anyhow::Result<bool>;

/// A connected socket that has one request in flight at a time.
#[derive(Debug)]
pub(crate) struct Lane {
    socket: OwnedFd,
    requests: Vec<Vec<u8>>,
    is_whole: Framing,
}

impl Lane {
    pub(crate) fn new(socket: OwnedFd, requests: Vec<Vec<u8>>, is_whole: Framing) -> anyhow::Result<Self> {
        set_socket_timeout(&socket, Timeout::Send, Some(LONGEST_SILENCE))?;
        Ok(Self { socket, requests, is_whole })
    }

    /// Returns whether there was such a request.
    fn send(&self, index: usize) -> anyhow::Result<bool> {
        let Some(mut rest) = self.requests.get(index).map(Vec::as_slice) else { return Ok(false) };
        while !rest.is_empty() {
            rest = &rest[rustix::io::write(&self.socket, rest).context("a request cannot be sent")?..];
        }
        Ok(true)
    }
}

#[derive(Debug)]
pub(crate) struct Exchanged {
    /// From the first request to the last reply.
    pub(crate) elapsed: Duration,
    /// Lane after lane, each in the order of its requests.
    pub(crate) replies: Vec<Vec<u8>>,
}

pub(crate) fn run(lab: &Lab, lanes: &[Lane]) -> anyhow::Result<Exchanged> {
    lab.as_controller(|| {
        let mut replies: Vec<_> = lanes.iter().map(|lane| vec![Vec::new(); lane.requests.len()]).collect();
        let mut answered = vec![0; lanes.len()];
        let mut polled: Vec<_> = lanes.iter().map(|lane| PollFd::new(&lane.socket, PollFlags::IN)).collect();
        let mut buffer = vec![0; 1 << 20];

        let start = Instant::now();
        let (mut in_flight, mut last_heard) = (0, start);
        for lane in lanes {
            in_flight += usize::from(lane.send(0)?);
        }
        while in_flight > 0 {
            interrupt::check()?;
            if matches!(poll(&mut polled, Some(&Timespec::default())), Ok(0) | Err(Errno::INTR)) {
                ensure!(last_heard.elapsed() < LONGEST_SILENCE, "no reply came for {LONGEST_SILENCE:?}");
                continue;
            }
            for (place, lane) in lanes.iter().enumerate().filter(|&(place, _)| !polled[place].revents().is_empty()) {
                let len = rustix::io::read(&lane.socket, &mut buffer[..]).context("a reply cannot be read")?;
                ensure!(len > 0, "the connection was closed");
                let reply = replies[place].get_mut(answered[place]).context("there are more replies than requests")?;
                reply.extend_from_slice(&buffer[..len]);
                if (lane.is_whole)(reply)? {
                    answered[place] += 1;
                    in_flight -= usize::from(!lane.send(answered[place])?);
                }
            }
            last_heard = Instant::now();
        }
        Ok(Exchanged { elapsed: last_heard - start, replies: replies.into_iter().flatten().collect() })
    })
}
