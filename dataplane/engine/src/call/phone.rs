//! Phones: members without floor control, for whom the call asks for the floor when they press a key or speak.
//!
//! The call plays the part of the phone's floor participant. So a phone gives up a revoked floor at once, and the media
//! that it sends without the floor is expected, and is not counted as dropped.

use std::time::Duration;

use floorplane_wire::{MAX_DATAGRAM_BYTES, RtpView, Ssrc};
use serde::{Deserialize, Serialize};
use thin_vec::ThinVec;

use super::delay_line::{DelayLine, MAX_DELAY};
use super::keys::{FloorKey, KeyPacket};
use super::request::{Origin, Request};
use super::{Call, Context};
use crate::fanout::Trigger;
use crate::time::{earliest, is_due};
use crate::{DropReason, Instant, LegId, Ptt, ToMixer, ToPhones, Tone};

/// A pause of this length ends a burst. It is longer than the longest delay, so the last words have left by then.
const PAUSE: Duration = Duration::from_secs(1);
const _: () = assert!(PAUSE.as_millis() > MAX_DELAY.as_millis());
/// Keys come at the rate of media, and each request may be announced to every member. So a phone may ask only once in
/// this interval, after a few presses in a row.
const REQUEST_INTERVAL: Duration = Duration::from_millis(200);
const REQUEST_ALLOWANCE: Duration = Duration::from_secs(2);

/// The call's phones, sorted by leg.
#[derive(Debug, Default)]
pub(super) struct Phones(ThinVec<Phone>);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Phone {
    leg: LegId,
    latest_key: Option<KeyPacket>,
    /// When the codec thread last recognised speech.
    spoke: Option<Instant>,
    /// Only a phone that talks by voice has this.
    line: Option<DelayLine>,
    /// When a phone that asks at the highest allowed rate would have finished making this one's requests.
    #[serde(default)]
    paced_until: Instant,
}

impl Phone {
    fn pace_request(&mut self, now: Instant) -> Result<(), DropReason> {
        let later = self.paced_until.max(now) + REQUEST_INTERVAL;
        if later > now + REQUEST_ALLOWANCE {
            return Err(DropReason::RateLimit);
        }
        self.paced_until = later;
        Ok(())
    }

    fn is_speaking(&self, now: Instant) -> bool {
        self.spoke.is_some_and(|spoke| now < spoke + PAUSE)
    }

    /// When a pause ends this request. One that call control has made does not end before the phone has spoken.
    fn pause_due(&self, request: &Request) -> Option<Instant> {
        self.spoke.filter(|&spoke| spoke >= request.since).map(|spoke| spoke + PAUSE)
    }
}

impl Phones {
    /// Adds, changes or removes a member's entry, and reserves the memory that its packets need.
    pub(super) fn set(&mut self, leg: LegId, ptt: Ptt) {
        let place = self.place(leg);
        if place.is_ok_and(|index| ptt != Ptt::Api && self.0[index].line.is_some() == (ptt == Ptt::Voice)) {
            return;
        }
        if let Ok(index) = place {
            self.0.remove(index);
        }
        if ptt != Ptt::Api {
            let mut line = (ptt == Ptt::Voice).then(DelayLine::default);
            if let Some(line) = &mut line {
                line.reserve();
            }
            let phone = Phone { leg, latest_key: None, spoke: None, line, paced_until: Instant::default() };
            self.0.insert(place.unwrap_or_else(|index| index), phone);
        }
    }

    pub(super) fn live(&self) -> Vec<Phone> {
        self.0.to_vec()
    }

    pub(super) fn import(&mut self, phones: Vec<Phone>) -> Result<(), &'static str> {
        for mut phone in phones {
            let fits = |own: &&mut Phone| {
                own.line.is_some() == phone.line.is_some() && phone.line.as_ref().is_none_or(DelayLine::is_consistent)
            };
            let own = self.get_mut(phone.leg).filter(fits).ok_or("a phone does not fit its member")?;
            if let Some(line) = &mut phone.line {
                line.reserve();
            }
            *own = phone;
        }
        Ok(())
    }

    pub(super) fn pause_due(&self, request: &Request) -> Option<Instant> {
        self.get(request.leg)?.pause_due(request)
    }

    /// Starts to forward what a phone has said while it waited for this grant.
    pub(super) fn granted(&mut self, now: Instant, request: &Request) {
        let has_spoken = self.pause_due(request).is_some();
        if let Some(line) = self.line_mut(request.leg) {
            line.keep_last(now, if has_spoken { MAX_DELAY } else { Duration::ZERO });
            line.start(now);
        }
    }

    fn delayed_due(&self, leg: LegId) -> Option<Instant> {
        self.get(leg)?.line.as_ref()?.deadline()
    }

    fn line_mut(&mut self, leg: LegId) -> Option<&mut DelayLine> {
        self.get_mut(leg)?.line.as_mut()
    }

    fn get(&self, leg: LegId) -> Option<&Phone> {
        self.0.get(self.place(leg).ok()?)
    }

    fn get_mut(&mut self, leg: LegId) -> Option<&mut Phone> {
        let index = self.place(leg).ok()?;
        self.0.get_mut(index)
    }

    fn place(&self, leg: LegId) -> Result<usize, usize> {
        self.0.binary_search_by_key(&leg, |phone| phone.leg)
    }
}

impl Call {
    pub(crate) fn ptt_of(&self, leg: LegId) -> Ptt {
        self.members.get(&leg).map_or(Ptt::Api, |member| member.ptt(&self.config))
    }

    /// Handles RTP from a phone that talks by key. The floor keys are for the call alone, and other keys are media.
    pub(super) fn handle_media_or_key(
        &mut self,
        cx: &mut Context<'_>,
        (leg, ssrc): (LegId, Ssrc),
        packet: (&[u8], Instant),
    ) -> Result<(), DropReason> {
        match (KeyPacket::read(self.format_of(leg), packet), self.talker_index(leg)) {
            (Some(key), _) => self.handle_key(cx, leg, key),
            (None, Some(index)) => self.forward_from_talker(cx, index, ssrc, packet),
            (None, None) => Ok(()),
        }
    }

    fn handle_key(&mut self, cx: &mut Context<'_>, leg: LegId, packet: KeyPacket) -> Result<(), DropReason> {
        let latest = self.phones.get(leg).and_then(|phone| phone.latest_key);
        if latest.is_some_and(|latest| packet.is_stale(&latest)) {
            return Ok(());
        }
        // A press that is refused is not noted, so its next packet tries again.
        match packet.key {
            _ if latest.is_some_and(|latest| packet.continues(&latest)) => {}
            FloorKey::Request => self.request_for_phone(cx, leg)?,
            FloorKey::Release => self.release_for_phone(cx, leg)?,
        }
        if let Some(phone) = self.phones.get_mut(leg) {
            phone.latest_key = Some(packet);
        }
        Ok(())
    }

    /// Handles RTP from a phone that talks by voice. The codec thread listens to it, and the packet waits in the phone's
    /// delay line.
    pub(super) fn handle_media_by_voice(
        &mut self,
        cx: &mut Context<'_>,
        leg: LegId,
        packet: (&[u8], Instant),
    ) -> Result<(), DropReason> {
        let member = self.member(leg);
        let talks = self.talker_index(leg).is_some();
        if !talks && !member.may_talk_as(&self.config, member.participant.class) {
            return Ok(());
        }
        if let Some(line) = self.phones.line_mut(leg) {
            let dropped = line.push(packet);
            cx.counters.count_drops(DropReason::BufferFull, if talks { dropped } else { 0 });
        }
        let has_paused = |request: &Request| request.leg == leg && is_due(self.phones.pause_due(request), cx.now);
        if self.waiting().any(has_paused) {
            self.release_for_phone(cx, leg)?;
        }
        self.feed_detector(cx, leg, packet.0)
    }

    fn feed_detector(&self, cx: &mut Context<'_>, leg: LegId, bytes: &[u8]) -> Result<(), DropReason> {
        let format = self.format_of(leg);
        let codec = format.codec.ok_or(DropReason::NoCodec)?;
        if !format.is_for_codec(RtpView::parse(bytes)?.payload_type()) {
            return Ok(());
        }
        let call = cx.call;
        let wrap = |packet| ToMixer::Phones(ToPhones::Listen { call, leg, codec, packet });
        let taps = &mut cx.fanout.taps;
        let taken = taps.mixer.as_mut().is_some_and(|mixer| mixer.offer(cx.now, bytes, wrap));
        taps.fed |= taken;
        taken.then_some(()).ok_or(DropReason::CodecOverload)
    }

    /// Handles the codec thread's news that a phone is speaking, and has been since `began`. Only speech after a pause
    /// asks for the floor, so a phone that has been denied or revoked does not ask again in mid-sentence.
    pub(crate) fn handle_voice(&mut self, cx: &mut Context<'_>, leg: LegId, began: Instant) -> Result<(), DropReason> {
        if self.ptt_of(leg) != Ptt::Voice {
            return Ok(());
        }
        let was_speaking = self.phones.get(leg).is_some_and(|phone| phone.is_speaking(cx.now));
        let asks = !was_speaking && self.talker_index(leg).is_none();
        if asks {
            self.admit_from_phone(cx, leg)?;
        }
        if let Some(phone) = self.phones.get_mut(leg) {
            phone.spoke = Some(cx.now);
        }
        if asks {
            if let Some(line) = self.phones.line_mut(leg) {
                line.keep_last(cx.now, cx.now.since(began));
            }
            self.request(cx, Request::implicit(cx.now, leg, Origin::Console));
        } else if let Some(index) = self.talker_index(leg) {
            self.restart_end_of_media(cx.now, index);
        }
        Ok(())
    }

    /// When the next delayed packet of a talker is due.
    pub(super) fn delayed_due(&self) -> Option<Instant> {
        earliest(self.talkers.iter().map(|talker| self.phones.delayed_due(talker.leg())))
    }

    pub(super) fn forward_delayed(&mut self, cx: &mut Context<'_>) {
        for index in 0..self.talkers.len() {
            let leg = self.talkers[index].leg();
            let mut buffer = [0; MAX_DATAGRAM_BYTES];
            let line = self.phones.line_mut(leg).filter(|line| is_due(line.deadline(), cx.now));
            let Some((rtp, bytes)) = line.and_then(|line| line.pop(&mut buffer)) else { continue };
            let outcome = if cx.fanout.admits_media(cx.call) {
                self.forward_from_talker(cx, index, rtp.ssrc(), (bytes, cx.now))
            } else {
                Err(DropReason::Overload)
            };
            outcome.unwrap_or_else(|reason| cx.counters.count_drops(reason, 1));
        }
    }

    fn request_for_phone(&mut self, cx: &mut Context<'_>, leg: LegId) -> Result<(), DropReason> {
        self.admit_from_phone(cx, leg)?;
        if let Some(phone) = self.phones.get_mut(leg) {
            phone.pace_request(cx.now)?;
        }
        // A user who has missed the tone can check in this way whether the floor is theirs.
        if self.talker_index(leg).is_some() {
            self.play_tone(cx, leg, Tone::Granted);
        }
        self.request(cx, Request::implicit(cx.now, leg, Origin::Console));
        Ok(())
    }

    fn release_for_phone(&mut self, cx: &mut Context<'_>, leg: LegId) -> Result<(), DropReason> {
        if self.talker_index(leg).is_none() && self.waiting().all(|request| request.leg != leg) {
            return Ok(());
        }
        if !cx.fanout.has_room(Trigger::Input) {
            return Err(DropReason::Overload);
        }
        self.release(cx, leg.into(), None, None);
        Ok(())
    }
}
