//! Tests that no wake-up is lost between a control plane and a worker that both sleep whenever they can.

use std::mem::MaybeUninit;
use std::sync::Arc;
use std::thread;

use rustix::event::{Timespec, epoll};

use super::{COMMANDS, Link, Waker};
use floorplane_engine::{Command, Reply};

use crate::Response;

const TIMEOUT: Timespec = Timespec { tv_sec: 20, tv_nsec: 0 };

/// Returns a function that sleeps until the waker is woken. It waits edge-triggered, as the real users do.
fn sleeper(waker: &Waker) -> impl Fn() + use<> {
    let poll = epoll::create(epoll::CreateFlags::CLOEXEC).unwrap();
    epoll::add(&poll, waker, epoll::EventData::new_u64(0), epoll::EventFlags::IN | epoll::EventFlags::ET).unwrap();
    move || {
        let woken = || epoll::wait(&poll, &mut [MaybeUninit::uninit()], Some(&TIMEOUT)).map(|(ready, _)| ready.len());
        assert_eq!(rustix::io::retry_on_intr(woken), Ok(1), "a wake-up is lost");
    }
}

/// Follows the order of the worker's loop: reset the waker, check the queue, sleep, work, and wake the control plane.
fn work(link: &Link, mut left: usize) {
    let sleep = sleeper(&link.worker_waker);
    let has_command = || !link.commands.is_empty() && !link.replies.is_full();
    while left > 0 {
        link.worker_waker.reset();
        if !has_command() {
            sleep();
        }
        while has_command() && link.commands.pop().is_some() {
            link.replies.push(Response::Reply(Reply::Done)).unwrap();
            link.control_waker.wake();
            left -= 1;
        }
    }
}

/// Each worker has up to `window` commands outstanding, and all of them wake the same control plane.
fn exchange(workers: usize, window: usize, commands: usize) {
    let waker = Arc::new(Waker::new().unwrap());
    let links: Vec<_> = (0..workers).map(|_| Link::new(waker.clone()).unwrap()).collect();
    let sleep = sleeper(&waker);
    let mut counts = vec![(0, 0); workers];
    thread::scope(|scope| {
        links.iter().for_each(|link| _ = scope.spawn(move || work(link, commands)));
        loop {
            waker.reset();
            for (link, (sent, answered)) in links.iter().zip(&mut counts) {
                *answered += std::iter::from_fn(|| link.poll_reply()).count();
                while *sent < commands.min(*answered + window) && link.queue(Command::Barrier.into()).is_ok() {
                    link.wake();
                    *sent += 1;
                }
            }
            if counts.iter().all(|&(_, answered)| answered == commands) {
                break;
            }
            sleep();
        }
    });
}

/// With one command at a time, no later wake-up can hide a lost one.
#[test]
fn one_command_at_a_time_always_wakes_both_sides() {
    exchange(1, 1, 50_000);
}

#[test]
fn several_workers_share_a_waker() {
    exchange(3, 2, 20_000);
}

#[test]
fn a_worker_that_has_no_room_for_replies_is_woken_when_there_is() {
    exchange(2, 3 * COMMANDS, 200_000);
}
