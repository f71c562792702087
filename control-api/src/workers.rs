//! The control plane's end of the workers' queues: commands out in order, and each reply to its waiter.

use std::collections::VecDeque;
use std::sync::Arc;

use floorplane_engine::{Event, FloorState, LegStatus};
use floorplane_runtime::{Command, Link, Reply, Report};
use tokio::sync::oneshot;

#[derive(Debug)]
struct Channel {
    link: Arc<Link>,
    /// Commands that found the worker's queue full. Requests wait for their replies, which bounds it.
    backlog: VecDeque<Command>,
    /// One for each command that has no reply yet.
    waiters: VecDeque<oneshot::Sender<Reply>>,
}

#[derive(Debug)]
pub(crate) struct Workers(Vec<Channel>);

/// A reply that is on its way. The command is applied whether or not anyone waits for it.
#[derive(Debug)]
pub(crate) struct Pending(oneshot::Receiver<Reply>);

impl Workers {
    pub(crate) fn new<'a>(links: impl Iterator<Item = &'a Arc<Link>>) -> Self {
        Self(
            links
                .map(|link| Channel { link: link.clone(), backlog: VecDeque::new(), waiters: VecDeque::new() })
                .collect(),
        )
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn send(&mut self, worker: usize, command: Command) -> Pending {
        let channel = &mut self.0[worker];
        let (waiter, reply) = oneshot::channel();
        channel.waiters.push_back(waiter);
        channel.backlog.push_back(command);
        channel.flush();
        Pending(reply)
    }

    /// Takes the events that have come, up to a number from each worker.
    pub(crate) fn take_events(&mut self, limit: usize) -> Vec<Event> {
        self.0.iter().flat_map(|channel| std::iter::from_fn(|| channel.link.poll_event()).take(limit)).collect()
    }

    pub(crate) fn deliver_replies(&mut self) {
        for channel in &mut self.0 {
            while let Some(reply) = channel.link.poll_reply() {
                _ = channel.waiters.pop_front().expect("a worker replies only to commands").send(reply);
            }
            channel.flush();
        }
    }
}

impl Channel {
    fn flush(&mut self) {
        while let Some(command) = self.backlog.pop_front() {
            if let Err(command) = self.link.send(command) {
                return self.backlog.push_front(command);
            }
        }
    }
}

impl Pending {
    pub(crate) async fn done(self) {
        self.reply().await;
    }

    pub(crate) async fn leg(self) -> LegStatus {
        let Reply::Leg(status) = self.reply().await else {
            unreachable!("a leg's command is answered with its status")
        };
        status
    }

    pub(crate) async fn floor(self) -> FloorState {
        let Reply::Floor(state) = self.reply().await else {
            unreachable!("a floor command is answered with the floor")
        };
        state
    }

    pub(crate) async fn report(self) -> Box<Report> {
        let Reply::Report(report) = self.reply().await else { unreachable!("a report comes back") };
        report
    }

    async fn reply(self) -> Reply {
        self.0.await.expect("a waiter is kept until its reply has come")
    }
}
