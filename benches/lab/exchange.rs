//! Sends requests and times them, with as little of the client's own work in the time as possible.
//!
//! The requests are built beforehand and the replies are checked afterwards. In between, one thread on a CPU of its own
//! only writes, polls and reads. It never sleeps, so no time goes into waking it.

use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::sockopt::{Timeout, set_socket_timeout};

use crate::interrupt;
use crate::lab::Lab;

const TIMEOUT: Duration = Duration::from_secs(10);

/// A function that says whether the bytes received so far are a complete reply.
type Framing = fn(&[u8]) -> anyhow::Result<bool>;

/// A connected socket that has one request in flight at a time.
#[derive(Debug)]
pub(crate) struct Connection {
    socket: OwnedFd,
    requests: Vec<Vec<u8>>,
    is_complete: Framing,
}

impl Connection {
    pub(crate) fn new(socket: OwnedFd, requests: Vec<Vec<u8>>, is_complete: Framing) -> anyhow::Result<Self> {
        set_socket_timeout(&socket, Timeout::Send, Some(TIMEOUT))?;
        Ok(Self { socket, requests, is_complete })
    }

    /// Sends the request with this index. Returns `false` if the connection has no such request.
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
    /// The time from the first request to the last reply.
    pub(crate) elapsed: Duration,
    /// The replies of the first connection in the order of its requests, then those of the second, and so on.
    pub(crate) replies: Vec<Vec<u8>>,
}

pub(crate) fn run(lab: &Lab, connections: &[Connection]) -> anyhow::Result<Exchanged> {
    lab.as_controller(|| {
        let mut replies: Vec<_> =
            connections.iter().map(|connection| vec![Vec::new(); connection.requests.len()]).collect();
        let mut answered = vec![0; connections.len()];
        let mut polled: Vec<_> =
            connections.iter().map(|connection| PollFd::new(&connection.socket, PollFlags::IN)).collect();
        let mut buffer = vec![0; 1 << 20];

        let start = Instant::now();
        let mut in_flight = 0;
        let mut last_heard = start;
        for connection in connections {
            in_flight += usize::from(connection.send(0)?);
        }
        while in_flight > 0 {
            interrupt::check()?;
            if matches!(poll(&mut polled, Some(&Timespec::default())), Ok(0) | Err(Errno::INTR)) {
                ensure!(last_heard.elapsed() < TIMEOUT, "no reply came for {TIMEOUT:?}");
                continue;
            }
            for (index, connection) in
                connections.iter().enumerate().filter(|&(index, _)| !polled[index].revents().is_empty())
            {
                let len = rustix::io::read(&connection.socket, &mut buffer[..]).context("a reply cannot be read")?;
                ensure!(len > 0, "the connection was closed");
                let reply = replies[index].get_mut(answered[index]).context("there are more replies than requests")?;
                reply.extend_from_slice(&buffer[..len]);
                if (connection.is_complete)(reply)? {
                    answered[index] += 1;
                    in_flight -= usize::from(!connection.send(answered[index])?);
                }
            }
            last_heard = Instant::now();
        }
        Ok(Exchanged { elapsed: last_heard - start, replies: replies.into_iter().flatten().collect() })
    })
}
