//! The control plane's end of the workers' queues: commands go out in order, and a reply goes to whoever waits for it.

use std::collections::VecDeque;
use std::sync::Arc;

use floorplane_engine::{Event, Observation, Reply};
use floorplane_runtime::{Link, Request, Response};
use floorplane_state::{Order, Query};
use tokio::sync::oneshot;

/// One request, by its worker and its number there.
#[derive(Clone, Copy, Debug)]
struct Ticket {
    worker: usize,
    number: u64,
}

#[derive(Debug)]
struct Channel {
    link: Arc<Link>,
    /// The requests that wait for room in the worker's queue, or for another worker to answer the ticket beside them.
    /// Clients wait for their replies, which bounds it.
    backlog: VecDeque<(Request, Option<Ticket>)>,
    /// The numbers of the requests whose responses are awaited, in order.
    waiters: VecDeque<(u64, oneshot::Sender<Response>)>,
    sent: u64,
    answered: u64,
}

#[derive(Debug)]
pub(crate) struct Workers(Vec<Channel>);

/// The result of a request, once the workers have applied its commands. They apply them whether or not anyone waits.
#[derive(Debug)]
pub struct Pending<T> {
    query: Query<T>,
    /// First come the replies to the query's commands. Any others only show that a worker has applied its commands.
    responses: Vec<oneshot::Receiver<Response>>,
}

impl Workers {
    pub(crate) fn new(links: &[Arc<Link>]) -> Self {
        let channel = |link: &Arc<Link>| Channel {
            link: link.clone(),
            backlog: VecDeque::new(),
            waiters: VecDeque::new(),
            sent: 0,
            answered: 0,
        };
        Self(links.iter().map(channel).collect())
    }

    /// Queues a request. The caller wakes the worker.
    pub(crate) fn send(&mut self, worker: usize, request: Request) {
        self.queue(worker, request, None);
    }

    pub(crate) fn ask(&mut self, worker: usize, request: Request) -> oneshot::Receiver<Response> {
        self.send(worker, request);
        self.await_last(worker)
    }

    /// Sends the orders and then the query's commands. The result waits for all of them.
    pub(crate) fn run<T: 'static>(&mut self, orders: Vec<Order>, mut query: Query<T>) -> Pending<T> {
        // The reply to a join has the leg's status, which saves the command that would read it.
        let mut is_answered = query.commands.first().is_some_and(|(worker, read)| {
            orders.iter().rfind(|order| order.worker == *worker).is_some_and(|last| last.command.answers(read))
        });
        let mut unconfirmed = self.send_orders(orders);
        let mut responses = Vec::with_capacity(query.commands.len().max(1));
        for (worker, command) in std::mem::take(&mut query.commands) {
            if !std::mem::take(&mut is_answered) {
                self.send(worker, command.into());
            }
            responses.push(self.await_last(worker));
            unconfirmed.retain(|&other| other != worker);
        }
        responses.extend(unconfirmed.into_iter().map(|worker| self.await_last(worker)));
        Pending { query, responses }
    }

    /// Returns the workers that have been sent any.
    pub(crate) fn send_orders(&mut self, orders: Vec<Order>) -> Vec<usize> {
        let mut workers = Vec::new();
        let mut previous: Option<Ticket> = None;
        for Order { worker, command, follows_previous } in orders {
            // A command waits only for an older one, so two workers cannot wait for each other.
            let after = previous.filter(|previous| follows_previous && previous.worker != worker);
            previous = Some(self.queue(worker, command.into(), after));
            if !workers.contains(&worker) {
                workers.push(worker);
            }
        }
        workers
    }

    /// Takes the events that have come, up to `limit` from each worker.
    pub(crate) fn take_events(&mut self, limit: usize) -> Vec<Event> {
        self.0.iter().flat_map(|channel| std::iter::from_fn(|| channel.link.poll_event()).take(limit)).collect()
    }

    pub(crate) fn take_observations(&mut self, limit: usize) -> Vec<Observation> {
        self.0.iter().flat_map(|channel| std::iter::from_fn(|| channel.link.poll_observation()).take(limit)).collect()
    }

    pub(crate) fn deliver_responses(&mut self) {
        for channel in &mut self.0 {
            while let Some(response) = channel.link.poll_reply() {
                channel.answered += 1;
                if channel.waiters.front().is_some_and(|&(number, _)| number == channel.answered)
                    && let Some((_, waiter)) = channel.waiters.pop_front()
                {
                    _ = waiter.send(response);
                }
            }
        }
        for worker in 0..self.0.len() {
            self.flush(worker);
        }
    }

    fn await_last(&mut self, worker: usize) -> oneshot::Receiver<Response> {
        let (channel, (waiter, response)) = (&mut self.0[worker], oneshot::channel());
        channel.waiters.push_back((channel.sent, waiter));
        response
    }

    fn queue(&mut self, worker: usize, request: Request, after: Option<Ticket>) -> Ticket {
        self.0[worker].backlog.push_back((request, after));
        self.0[worker].sent += 1;
        self.flush(worker);
        Ticket { worker, number: self.0[worker].sent }
    }

    fn flush(&mut self, worker: usize) {
        while let Some(&(_, after)) = self.0[worker].backlog.front()
            && after.is_none_or(|after| self.0[after.worker].answered >= after.number)
            && let Some((request, _)) = self.0[worker].backlog.pop_front()
        {
            if let Err(request) = self.0[worker].link.queue(request) {
                self.0[worker].backlog.push_front((request, None));
                break;
            }
        }
    }
}

impl<T: 'static> Pending<T> {
    pub async fn wait(self) -> T {
        let mut replies = Vec::with_capacity(self.responses.len());
        for response in self.responses {
            replies.push(reply_of(response).await);
        }
        self.query.finish(&mut replies.into_iter(), floorplane_runtime::now())
    }
}

pub(crate) async fn reply_of(response: oneshot::Receiver<Response>) -> Reply {
    match response.await.expect("a waiter is kept until its response has come") {
        Response::Reply(reply) => reply,
        Response::Report(_) => unreachable!("a command is answered with a reply"),
    }
}
