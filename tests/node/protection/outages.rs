//! Protected messages while the store is down.

use std::fs;

use rustix::process::Resource;

use super::{Srtp, index_of};
use crate::state::{State, await_saved};
use crate::support::host::with_own_mounts;
use crate::support::*;

/// How many messages are sent during an outage. It is far more than one small block of reserved indices. The unit tests
/// cover a whole day's messages.
const MESSAGES: usize = 27_000;

/// Sends paging messages on a bearer, which is the quickest way to make the node send many messages under one key.
pub(crate) struct Pager {
    bearer: crate::support::bearer::Bmsc,
    srtp: Srtp,
    last_index: u32,
}

impl Pager {
    pub(crate) fn new(node: &Node, name: &str, number: u8) -> Self {
        let bearer = node.bearer(name, number, 1);
        let srtp = Srtp::new(number);
        node.api.patch(&bearer.path, json!({"control_key": srtp.key()})).expect(200);
        Self { bearer, srtp, last_index: 0 }
    }

    /// Pages once. Checks that libsrtp2 accepts the message, and that its index is higher than all earlier ones.
    #[track_caller]
    pub(crate) fn page(&mut self, node: &Node) {
        self.bearer.drain(self.bearer.plan.control);
        node.api.post(&format!("{}/page", self.bearer.path), json!({"group": "fire"})).assert_status(204);
        let packet = self.bearer.next(self.bearer.plan.control);
        self.srtp.open(&packet);
        assert!(index_of(&packet) > self.last_index, "{} follows {}", index_of(&packet), self.last_index);
        self.last_index = index_of(&packet);
    }

    #[track_caller]
    pub(crate) fn page_often(&mut self, node: &Node) {
        let page = json!({"method": "POST", "path": format!("{}/page", self.bearer.path), "body": {"group": "fire"}});
        for _ in 0..3 {
            node.api.post("/v1/batch", json!({"requests": vec![&page; MESSAGES / 3]})).expect(200);
        }
        assert_eq!(node.drops("no_index"), 0);
        self.page(node);
    }
}

#[test]
fn a_key_that_comes_during_an_outage_goes_on_through_it_and_a_crash_repeats_nothing() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    node.process.set_limit(Resource::Fsize, Some(0));

    let mut pager = Pager::new(&node, "north", 1);
    pager.page_often(&node);

    node.kill_and_restart();
    // The bearer was never saved, so the controller creates it again with the same key.
    let mut again = Pager { last_index: pager.last_index, ..Pager::new(&node, "north", 1) };
    again.page(&node);
}

#[test]
fn restarts_during_an_outage_neither_silence_a_key_nor_repeat_an_index() {
    with_own_mounts(|| {
        let state = State::new();
        let mut node = Node::start_with(&[state.option()]);
        let mut pager = Pager::new(&node, "north", 1);
        pager.page(&node);
        node.kill();
        let file = format!("{}/calls.redb", state.option().1);
        Process::output(tool("mount").args(["--bind", "-o", "ro", &file, &file]));

        for _ in 0..2 {
            node.restart(&[]);
            assert_eq!(node.metric("store_up", ""), 0);
            pager.page(&node);
            node.take_over(&[]);
            pager.page(&node);
            node.kill();
        }

        Process::output(tool("umount").arg(&file));
        node.restart(&[]);
        await_saved(&node);
        pager.page(&node);
        let names = fs::read_dir(state.option().1).unwrap().map(|entry| entry.unwrap().file_name());
        assert_eq!(names.filter(|name| name.to_string_lossy().starts_with("restarts")).count(), 0);
    });
}
