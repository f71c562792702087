//! Opens what a client sends under one master key.
//!
//! A packet does not carry its rollover counter, and its tag is right only with the sender's counter. After a restart,
//! a change of key or a long outage, the node may not know that counter. It then searches for it by trying a few
//! values on each packet that is not authentic with the expected one.

use std::time::Duration;

use floorplane_wire::srtp::{MasterKey, SessionKeys};
use floorplane_wire::{MAX_DATAGRAM_BYTES, RtpView, Ssrc, rtcp_sender};
use serde::{Deserialize, Serialize};

use super::window::{Window, rtp_index};
use crate::{DropReason, Instant};

/// Beyond this many SSRCs, the window of the one that has been silent longest is forgotten.
const MAX_SSRCS: usize = 32;
/// The search covers the counters below this, which is 62 days of speech at 50 packets a second.
const SEARCH_LIMIT: u32 = 4096;
const TRIES_PER_SEARCH: usize = 16;
/// These two pauses limit the work that forged packets can cause.
const PAUSE_AFTER_SEARCH: Duration = Duration::from_millis(10);
const PAUSE_AFTER_AUTHENTIC: Duration = Duration::from_millis(100);

pub(crate) type Buffer = [u8; MAX_DATAGRAM_BYTES];

#[derive(Debug)]
pub(super) struct Receiver {
    keys: SessionKeys,
    windows: Windows,
    /// The rollover counter that the search tries next, and the time before which it does not.
    next_try: u32,
    search_from: Instant,
}

/// The replay windows. In each list, the SSRC that was heard last is at the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Windows {
    rtp: Vec<Window>,
    rtcp: Vec<Window>,
}

/// A packet that has been authenticated, and decrypted into the start of the caller's buffer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Opened {
    pub(crate) length: usize,
    /// No packet with a later index has been accepted from the same SSRC.
    pub(crate) is_newest: bool,
    /// The packet is the first RTP of its SSRC, and the client has sent with another before.
    pub(crate) has_new_ssrc: bool,
}

impl Receiver {
    /// A client that changes its key may keep its rollover counter, so the search begins at that of the `previous` key.
    pub(super) fn new(master: &MasterKey, previous: Option<&Self>) -> Self {
        Self {
            keys: SessionKeys::new(master),
            windows: Windows { rtp: Vec::with_capacity(MAX_SSRCS), rtcp: Vec::with_capacity(MAX_SSRCS) },
            next_try: previous.and_then(|previous| previous.windows.rtp.last()).map_or(0, Window::rollovers),
            search_from: Instant::default(),
        }
    }

    pub(super) fn open(&mut self, now: Instant, datagram: &[u8], buffer: &mut Buffer) -> Result<Opened, DropReason> {
        if let Some(ssrc) = rtcp_sender(datagram) {
            let (length, index) = self.keys.open_rtcp(datagram, buffer).map_err(|_| DropReason::NotAuthentic)?;
            let is_newest = accept(&mut self.windows.rtcp, ssrc, index.into())?;
            return Ok(Opened { length, is_newest, has_new_ssrc: false });
        }
        let rtp = RtpView::parse(datagram).map_err(|_| DropReason::NotAuthentic)?;
        let rollovers = self.window_of(rtp.ssrc()).and_then(|window| window.rollovers_for(rtp.sequence())).unwrap_or(0);
        self.open_rtp(now, datagram, rollovers, buffer)
    }

    /// Tries further rollover counters on a datagram that [`Self::open`] has not found authentic.
    pub(super) fn search(&mut self, now: Instant, datagram: &[u8], buffer: &mut Buffer) -> Result<Opened, DropReason> {
        if now >= self.search_from && rtcp_sender(datagram).is_none() {
            self.search_from = now + PAUSE_AFTER_SEARCH;
            for _ in 0..TRIES_PER_SEARCH {
                let rollovers = self.next_try;
                self.next_try = rollovers.wrapping_add(1) % SEARCH_LIMIT;
                match self.open_rtp(now, datagram, rollovers, buffer) {
                    Err(DropReason::NotAuthentic) => {}
                    outcome => return outcome,
                }
            }
        }
        Err(DropReason::NotAuthentic)
    }

    fn open_rtp(
        &mut self,
        now: Instant,
        datagram: &[u8],
        rollovers: u32,
        buffer: &mut Buffer,
    ) -> Result<Opened, DropReason> {
        let length = self.keys.open_rtp(datagram, rollovers, buffer).map_err(|_| DropReason::NotAuthentic)?;
        let rtp = RtpView::parse(datagram)?;
        let has_new_ssrc = !self.windows.rtp.is_empty() && self.window_of(rtp.ssrc()).is_none();
        let is_newest = accept(&mut self.windows.rtp, rtp.ssrc(), rtp_index(rollovers, rtp.sequence()))?;
        self.next_try = 0;
        self.search_from = now + PAUSE_AFTER_AUTHENTIC;
        Ok(Opened { length, is_newest, has_new_ssrc })
    }

    fn window_of(&self, ssrc: Ssrc) -> Option<&Window> {
        self.windows.rtp.iter().rfind(|window| window.ssrc == ssrc)
    }

    pub(super) fn live(&self) -> Windows {
        self.windows.clone()
    }

    pub(super) fn import(&mut self, live: Windows) {
        // The lists are refilled, so that they keep their capacity.
        for (windows, live) in [(&mut self.windows.rtp, live.rtp), (&mut self.windows.rtcp, live.rtcp)] {
            windows.clear();
            windows.extend(live.into_iter().take(MAX_SSRCS));
        }
    }
}

/// Notes the index of an authentic packet, and returns whether it is the highest of its SSRC.
fn accept(windows: &mut Vec<Window>, ssrc: Ssrc, index: u64) -> Result<bool, DropReason> {
    if let Some(place) = windows.iter().rposition(|window| window.ssrc == ssrc) {
        let is_newest = windows[place].take(index).ok_or(DropReason::Replayed)?;
        windows[place..].rotate_left(1);
        return Ok(is_newest);
    }
    if windows.len() == MAX_SSRCS {
        windows.remove(0);
    }
    windows.push(Window::new(ssrc, index));
    Ok(true)
}
