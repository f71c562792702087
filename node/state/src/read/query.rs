//! A value that needs the replies of workers.

use std::fmt;

use floorplane_engine::{Command, FloorState, Instant, LegStatus, MappingStatus, Reply};

type Replies<'a> = &'a mut dyn Iterator<Item = Reply>;

/// Send each command to its worker, and pass their replies to [`finish`](Self::finish) in the same order.
pub struct Query<T> {
    pub commands: Vec<(usize, Command)>,
    finish: Box<dyn FnOnce(Replies<'_>, Instant) -> T + Send>,
}

impl<T: 'static> Query<T> {
    pub fn ready(value: T) -> Self
    where
        T: Send,
    {
        Self { commands: Vec::new(), finish: Box::new(|_, _| value) }
    }

    pub fn finish(self, replies: Replies<'_>, now: Instant) -> T {
        (self.finish)(replies, now)
    }

    pub fn map<U>(self, map: impl FnOnce(T) -> U + Send + 'static) -> Query<U> {
        self.map_at(|value, _| map(value))
    }

    pub fn zip<U: 'static>(mut self, mut other: Query<U>) -> Query<(T, U)> {
        self.commands.append(&mut other.commands);
        let (first, second) = (self.finish, other.finish);
        Query { commands: self.commands, finish: Box::new(|replies, now| (first(replies, now), second(replies, now))) }
    }

    pub fn all(mut queries: Vec<Self>) -> Query<Vec<T>> {
        let commands = queries.iter_mut().flat_map(|query| std::mem::take(&mut query.commands)).collect();
        let finish = |replies: Replies<'_>, now| queries.into_iter().map(|query| query.finish(replies, now)).collect();
        Query { commands, finish: Box::new(finish) }
    }

    /// As [`map`](Self::map), for a function that also needs the time at which the replies have come.
    pub(crate) fn map_at<U>(self, map: impl FnOnce(T, Instant) -> U + Send + 'static) -> Query<U> {
        let finish = self.finish;
        Query { commands: self.commands, finish: Box::new(|replies, now| map(finish(replies, now), now)) }
    }

    pub(crate) fn ask(worker: usize, command: Command, read: fn(Reply) -> Option<T>) -> Self {
        let finish = move |replies: Replies<'_>, _| {
            replies.next().and_then(read).expect("a command is answered with the reply of its kind")
        };
        Self { commands: vec![(worker, command)], finish: Box::new(finish) }
    }
}

impl<T> fmt::Debug for Query<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Query").field("commands", &self.commands).finish_non_exhaustive()
    }
}

pub(super) fn leg_status(reply: Reply) -> Option<LegStatus> {
    if let Reply::Leg(status) = reply { Some(status) } else { None }
}

pub(super) fn mapping_status(reply: Reply) -> Option<MappingStatus> {
    if let Reply::Mapping(status) = reply { Some(status) } else { None }
}

pub(super) fn floor_state(reply: Reply) -> Option<FloorState> {
    if let Reply::Floor(state) = reply { Some(state) } else { None }
}
