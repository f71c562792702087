//! The latest replies, so that a request which is sent again is answered again and not carried out again.
//!
//! Cookies are not unique among hosts or across restarts, so a request is identified by its source and all of its bytes.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Proxies give up after five seconds by default.
const KEPT_FOR: Duration = Duration::from_secs(30);
const MAX_BYTES: usize = 16 << 20;
/// The memory that an entry takes besides its reply.
const ENTRY_BYTES: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Key(u64);

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Seen {
    /// The request is new, and has now been noted as in flight.
    Never(Key),
    InFlight,
    Answered(Arc<[u8]>),
}

#[derive(Debug, Default)]
pub(super) struct Replies {
    hasher: RandomState,
    by_request: HashMap<Key, Option<Arc<[u8]>>>,
    /// The requests that have been answered, the oldest first, each with the memory that it takes.
    by_age: VecDeque<(Instant, Key, usize)>,
    bytes: usize,
}

impl Replies {
    pub(super) fn look_up(&mut self, now: Instant, from: SocketAddr, request: &[u8]) -> Seen {
        while let Some(&(since, key, bytes)) = self.by_age.front()
            && (now.duration_since(since) >= KEPT_FOR || self.bytes > MAX_BYTES)
        {
            self.by_age.pop_front();
            self.by_request.remove(&key);
            self.bytes -= bytes;
        }
        let key = Key(self.hasher.hash_one((from, request)));
        match self.by_request.get(&key) {
            Some(reply) => reply.clone().map_or(Seen::InFlight, Seen::Answered),
            None => {
                self.by_request.insert(key, None);
                Seen::Never(key)
            }
        }
    }

    pub(super) fn keep(&mut self, now: Instant, key: Key, reply: Arc<[u8]>) {
        let bytes = ENTRY_BYTES + reply.len();
        self.bytes += bytes;
        self.by_age.push_back((now, key, bytes));
        self.by_request.insert(key, Some(reply));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FROM: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 5060);

    fn answer(replies: &mut Replies, now: Instant, request: &[u8], reply: &[u8]) {
        let Seen::Never(key) = replies.look_up(now, FROM, request) else { panic!("the request is new") };
        assert_eq!(replies.look_up(now, FROM, request), Seen::InFlight);
        replies.keep(now, key, reply.into());
    }

    #[test]
    fn a_reply_is_kept_for_its_time() {
        let (mut replies, now) = (Replies::default(), Instant::now());
        answer(&mut replies, now, b"1 offer", b"1 ok");
        let just_in_time = now + KEPT_FOR - Duration::from_millis(1);

        assert_eq!(replies.look_up(just_in_time, FROM, b"1 offer"), Seen::Answered(b"1 ok"[..].into()));
        assert!(matches!(replies.look_up(now + KEPT_FOR, FROM, b"1 offer"), Seen::Never(_)));
    }

    #[test]
    fn the_oldest_make_room() {
        let (mut replies, now) = (Replies::default(), Instant::now());
        for number in 0..4 {
            answer(&mut replies, now, &[number], &vec![0; MAX_BYTES / 4 - ENTRY_BYTES]);
        }
        assert!(matches!(replies.look_up(now, FROM, &[0]), Seen::Answered(_)));

        answer(&mut replies, now, &[4], &[]);

        assert!(matches!(replies.look_up(now, FROM, &[0]), Seen::Never(_)));
        assert!(matches!(replies.look_up(now, FROM, &[1]), Seen::Answered(_)));
    }
}
