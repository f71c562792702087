//! The control plane's end of the workers' queues: commands out in order, and each reply to its waiter.

use std::collections::VecDeque;
use std::sync::Arc;

use floorplane_engine::{Command, Event, FloorState, ImportError, LegStatus, MappingStatus, Reply};
use floorplane_runtime::{Link, Report, Request, Response};
use tokio::sync::oneshot;

/// A command, by its worker and its number there.
#[derive(Clone, Copy, Debug)]
struct Ticket {
    worker: usize,
    number: u64,
}

#[derive(Debug)]
struct Channel {
    link: Arc<Link>,
    /// Commands that wait for room in the worker's queue, or behind one that waits for another worker.
    /// Requests wait for their replies, which bounds it.
    backlog: VecDeque<(Request, Option<Ticket>)>,
    /// One for each command that has no reply yet.
    waiters: VecDeque<oneshot::Sender<Response>>,
    replies: u64,
}

#[derive(Debug)]
pub(crate) struct Workers {
    channels: Vec<Channel>,
    /// How many callers have more commands to come.
    corks: usize,
}

/// The replies to one change, which are on their way. It is applied whether or not anyone waits for them.
#[derive(Debug)]
pub(crate) struct Pending {
    /// The one whose reply is wanted.
    first: (Ticket, oneshot::Receiver<Response>),
    /// Of the others, the last on each worker.
    rest: Vec<(Ticket, oneshot::Receiver<Response>)>,
}

impl Workers {
    pub(crate) fn new<'a>(links: impl Iterator<Item = &'a Arc<Link>>) -> Self {
        let channel = |link: &Arc<Link>| Channel {
            link: link.clone(),
            backlog: VecDeque::new(),
            waiters: VecDeque::new(),
            replies: 0,
        };
        Self { channels: links.map(channel).collect(), corks: 0 }
    }

    /// Commands are queued without waking their workers, until the next [`Self::uncork`].
    pub(crate) fn cork(&mut self) {
        self.corks += 1;
    }

    pub(crate) fn uncork(&mut self) {
        self.corks -= 1;
        self.channels.iter().for_each(|channel| channel.link.wake());
    }

    pub(crate) fn len(&self) -> usize {
        self.channels.len()
    }

    /// Whether they have recorders.
    pub(crate) fn record(&self) -> bool {
        self.channels.iter().all(|channel| channel.link.records())
    }

    pub(crate) fn send(&mut self, worker: usize, command: impl Into<Request>) -> Pending {
        self.queue(worker, command.into(), None)
    }

    /// The worker gets the command only when the first of `earlier` has been applied. A command only ever
    /// waits for an older one, so two workers cannot wait for each other.
    pub(crate) fn send_after(&mut self, earlier: Pending, worker: usize, command: Command) -> Pending {
        let gate = Some(earlier.first.0).filter(|gate| gate.worker != worker);
        earlier.and(self.queue(worker, command.into(), gate))
    }

    pub(crate) fn send_to_all<R: Into<Request>>(&mut self, command: impl Fn() -> R) -> Vec<Pending> {
        (0..self.len()).map(|worker| self.send(worker, command())).collect()
    }

    /// Ends when every worker has applied this command, and so all before it.
    pub(crate) fn tell_all(&mut self, command: impl Fn() -> Command) -> Pending {
        self.send_to_all(command).into_iter().reduce(Pending::and).expect("there is a worker")
    }

    /// Takes the events that have come, up to a number from each worker.
    pub(crate) fn take_events(&mut self, limit: usize) -> Vec<Event> {
        self.channels.iter().flat_map(|channel| std::iter::from_fn(|| channel.link.poll_event()).take(limit)).collect()
    }

    pub(crate) fn deliver_replies(&mut self) {
        for channel in &mut self.channels {
            while let Some(reply) = channel.link.poll_reply() {
                channel.replies += 1;
                _ = channel.waiters.pop_front().expect("a worker replies only to commands").send(reply);
            }
        }
        (0..self.len()).for_each(|worker| self.flush(worker));
    }

    fn queue(&mut self, worker: usize, command: Request, gate: Option<Ticket>) -> Pending {
        let channel = &mut self.channels[worker];
        let (waiter, reply) = oneshot::channel();
        channel.waiters.push_back(waiter);
        channel.backlog.push_back((command, gate));
        let ticket = Ticket { worker, number: channel.replies + channel.waiters.len() as u64 };
        self.flush(worker);
        Pending { first: (ticket, reply), rest: Vec::new() }
    }

    fn flush(&mut self, worker: usize) {
        while let Some(&(_, gate)) = self.channels[worker].backlog.front()
            && gate.is_none_or(|gate| self.channels[gate.worker].replies >= gate.number)
            && let Some((command, _)) = self.channels[worker].backlog.pop_front()
        {
            if let Err(command) = self.channels[worker].link.queue(command) {
                self.channels[worker].backlog.push_front((command, None));
                break;
            }
        }
        if self.corks == 0 {
            self.channels[worker].link.wake();
        }
    }
}

impl Pending {
    /// Also waits for a later change.
    pub(crate) fn and(mut self, later: Self) -> Self {
        for waiter in [later.first].into_iter().chain(later.rest) {
            self.rest.retain(|(ticket, _)| ticket.worker != waiter.0.worker || ticket.number > waiter.0.number);
            self.rest.push(waiter);
        }
        self
    }

    pub(crate) async fn done(self) {
        self.response().await;
    }

    pub(crate) async fn leg(self) -> LegStatus {
        let Reply::Leg(status) = self.reply().await else {
            unreachable!("a leg's command is answered with its status")
        };
        status
    }

    pub(crate) async fn mapping(self) -> MappingStatus {
        let Reply::Mapping(status) = self.reply().await else {
            unreachable!("a mapping's command is answered with its status")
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
        let Response::Report(report) = self.response().await else { unreachable!("a report comes back") };
        report
    }

    pub(crate) async fn exported(self) -> Vec<u8> {
        let Reply::Exported(bytes) = self.reply().await else { unreachable!("an export is answered with its bytes") };
        bytes
    }

    pub(crate) async fn imported(self) -> Result<(), ImportError> {
        let Reply::Imported(outcome) = self.reply().await else { unreachable!("an import tells how it went") };
        outcome
    }

    async fn reply(self) -> Reply {
        let Response::Reply(reply) = self.response().await else { unreachable!("a command gets a reply") };
        reply
    }

    async fn response(self) -> Response {
        for (_, other) in self.rest {
            _ = other.await;
        }
        self.first.1.await.expect("a waiter is kept until its reply has come")
    }
}
