//! Checks who talks and who waits: the limits, the order of the queue, pre-emption and the timers.

use floorplane_engine::{CallKind, Event, EventKind, FloorMode, FloorState, Instant, RevokeCause};

use super::{Floor, Input, Oracle};
use crate::model::{Ask, Model, Rank, Way};
use crate::{Verdict, require};

/// The times from which a talker's timers run.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Burst {
    pub(super) last_heard: Instant,
    pub(super) first_heard: Option<Instant>,
    revoked: Option<Instant>,
    is_warned: bool,
}

impl Oracle {
    /// Checks the change from the previous state of the floor to `state`.
    pub(crate) fn check_floor(
        &mut self,
        now: Instant,
        model: &Model,
        call: usize,
        state: &FloorState,
        input: Input,
        events: &[Event],
    ) -> Verdict {
        self.awaits_output = true;
        let before = std::mem::take(&mut self.floors[call]);
        let events: Vec<_> = events
            .iter()
            .filter(|event| event.call.as_ref().is_some_and(|(id, _)| *id == model.call_ids[call]))
            .filter_map(|event| Some((model.named(&event.leg.as_ref()?.1), event.kind)))
            .collect();
        let talkers: Vec<_> = state.talkers.iter().map(|name| model.named(name)).collect();
        let queue: Vec<_> = state.queue.iter().map(|name| model.named(name)).collect();
        check_limits(model, call, &talkers, &queue)?;

        let input = self.with_standing_upgrade(input, &before);
        self.follow_requests(model, call, &before, input, &events)?;
        for &member in talkers.iter().chain(&queue) {
            let ((class, _), _) = self.rank(model, member);
            let has_right = model.may_talk(member) || model.may_override(member, class);
            require!(has_right, "m{member} talks or waits without the right to");
        }
        self.follow_bursts(now, model, call, &before, &talkers, &events)?;
        let after =
            Floor { talkers, queue: queue.into_iter().map(|member| (member, self.rank(model, member))).collect() };
        check_order(&before, &after, matches!(input, Input::Request(..) | Input::Join { .. }))?;
        for &(member, kind) in &events {
            match kind {
                EventKind::Granted { priority } => {
                    let rank = self.rank(model, member);
                    require!(priority == rank.1, "m{member} is granted priority {priority}, and has {rank:?}");
                    check_nobody_passed_over(model, call, (member, rank), &before, &after)?;
                }
                EventKind::Revoked(RevokeCause::PRE_EMPTED) => self.check_preemption(model, call, member, input)?,
                EventKind::Queued { .. } => {
                    self.totals.queued += 1;
                    self.members[member].just_queued = true;
                }
                _ => {}
            }
        }
        self.check_nobody_waits_needlessly(model, call, &before, &after, input)?;
        self.floors[call] = after;
        Ok(())
    }

    /// Checks that no talker has outlasted its timers.
    pub(crate) fn check_time(&self, now: Instant, model: &Model) -> Verdict {
        for (call, floor) in model.calls.iter().zip(&self.floors) {
            let timers = &call.timers;
            for &member in &floor.talkers {
                let burst = &self.members[member].burst;
                if let Some(revoked) = burst.revoked {
                    require!(now.since(revoked) <= timers.grace, "m{member} still talks after its grace");
                } else if call.kind != CallKind::Ambient {
                    let silence = timers.end_of_media.max(timers.overriding_end_of_media);
                    let length = timers.stop_talking.max(timers.overriding_stop_talking);
                    require!(now.since(burst.last_heard) <= silence, "m{member} keeps the floor in silence");
                    require!(
                        burst.first_heard.is_none_or(|first| now.since(first) <= length),
                        "m{member} talks too long"
                    );
                }
            }
        }
        Ok(())
    }

    /// A Floor Request that repeats a queued upgrade still counts as that upgrade.
    fn with_standing_upgrade(&self, input: Input, before: &Floor) -> Input {
        let Input::Request(member, ask) = input else { return input };
        match self.members[member].ask.filter(|_| before.queue.iter().any(|queued| queued.0 == member)) {
            Some(old) if old.raised_to > ask.raised_to => Input::Request(member, Ask { way: ask.way, ..old }),
            _ => input,
        }
    }

    fn rank(&self, model: &Model, member: usize) -> Rank {
        model.rank(member, self.members[member].ask.expect("whoever talks or waits has asked"))
    }

    /// Tracks the request by which each member talks or waits, and checks that nobody does so without one.
    fn follow_requests(
        &mut self,
        model: &Model,
        call: usize,
        before: &Floor,
        input: Input,
        events: &[(usize, EventKind)],
    ) -> Verdict {
        if let Input::Release(member) = input {
            self.members[member].implicit = None;
        }
        for &(member, kind) in events {
            let seen = &mut self.members[member];
            let was_queued = before.queue.iter().any(|&(queued, _)| queued == member);
            let asked_now = match input {
                Input::Request(asker, ask) if asker == member => Some(ask),
                _ if was_queued => None,
                _ => seen
                    .implicit
                    .or((model.calls[call].kind == CallKind::Ambient).then(|| Ask::plain(u8::MAX, Way::WithJoin))),
            };
            if matches!(kind, EventKind::Granted { .. } | EventKind::Queued { .. }) {
                let again = events.iter().filter(|(other, _)| *other == member).count() > 1;
                require!(asked_now.is_some() || was_queued || again, "m{member} is {kind:?} without having asked");
                seen.ask = asked_now.or(seen.ask);
            }
            if matches!(kind, EventKind::Granted { .. } | EventKind::Queued { .. } | EventKind::Denied(_)) {
                seen.implicit = None;
            }
        }
        match input {
            // An implicit request from a talker can raise the class of its burst, and no event reports that.
            Input::Request(member, ask)
                if ask.way == Way::Upgrade && before.talkers.contains(&member) && events.is_empty() =>
            {
                self.members[member].implicit = None;
                if model.rank(member, ask) > self.rank(model, member) {
                    self.members[member].ask = Some(ask);
                }
            }
            _ if !model.has_floor_control(call) => {
                model.present(call).for_each(|member| self.members[member].implicit = None)
            }
            _ => {}
        }
        Ok(())
    }

    /// Tracks bursts by their events, and checks that the events alone tell who talks.
    fn follow_bursts(
        &mut self,
        now: Instant,
        model: &Model,
        call: usize,
        before: &Floor,
        talkers: &[usize],
        events: &[(usize, EventKind)],
    ) -> Verdict {
        let mut by_events = before.talkers.clone();
        for &(member, kind) in events {
            let seen = &mut self.members[member];
            match kind {
                EventKind::Granted { .. } => {
                    self.totals.grants += 1;
                    self.totals.overlaps += u64::from(!by_events.is_empty());
                    by_events.push(member);
                    seen.burst = Burst { last_heard: now, first_heard: None, revoked: None, is_warned: false };
                    seen.unsent_grants += 1;
                    seen.just_granted = true;
                    seen.ssrc = None;
                }
                EventKind::RevokeSoon(_) => {
                    require!(!seen.burst.is_warned && seen.burst.revoked.is_none(), "m{member} is warned needlessly");
                    seen.burst.is_warned = true;
                }
                EventKind::Revoked(cause) => {
                    let warns = model.calls[call].timers.stop_talking_warning.is_some();
                    require!(
                        cause != RevokeCause::BURST_TOO_LONG || seen.burst.is_warned == warns,
                        "the warning about m{member}'s burst does not follow the call's setting"
                    );
                    seen.burst.revoked = Some(now);
                }
                EventKind::Released(_) => {
                    seen.just_talked = true;
                    by_events.retain(|&talker| talker != member);
                }
                _ => {}
            }
        }
        require!(by_events == talkers, "by its events {by_events:?} talk in c{call}, and by its floor {talkers:?}");
        if std::mem::replace(&mut self.kinds[call], model.calls[call].kind) != model.calls[call].kind {
            for &member in talkers {
                let burst = &mut self.members[member].burst;
                burst.last_heard = now;
                burst.first_heard = None;
                burst.is_warned = false;
            }
        }
        Ok(())
    }

    fn check_preemption(&mut self, model: &Model, call: usize, victim: usize, input: Input) -> Verdict {
        self.totals.preemptions += 1;
        let (member, ask) = match input {
            Input::Request(member, ask) => (member, ask),
            Input::Join { member, request_floor: true } if model.joins_urgently(member) => {
                (member, model.implicit(member, Way::WithJoin))
            }
            _ => return Err(crate::Violation(format!("m{victim} is pre-empted by {input:?}"))),
        };
        let class = model.rank(member, ask).0;
        let lost = self.rank(model, victim).0;
        require!(
            class > lost || model.calls[call].mode == FloorMode::CutIn,
            "{class:?} m{member} pre-empts {lost:?} m{victim}"
        );
        Ok(())
    }

    fn check_nobody_waits_needlessly(
        &self,
        model: &Model,
        call: usize,
        before: &Floor,
        after: &Floor,
        input: Input,
    ) -> Verdict {
        let Some(&(head, rank)) = after.queue.first() else { return Ok(()) };
        require!(!after.talkers.is_empty(), "m{head} waits for an idle floor");
        let place_is_free =
            model.calls[call].mode == FloorMode::MultiTalker && after.talkers.len() < model.max_talkers(call);
        require!(
            !place_is_free || !model.members[head].config.participant.multi_talker,
            "m{head} waits for a free place"
        );

        let just_asked = matches!(input, Input::Request(member, _) if member == head)
            && before.queue.iter().all(|queued| queued.0 != head);
        let outclasses_all = after.talkers.iter().all(|&talker| self.rank(model, talker).0 < rank.0)
            && after.queue[1..].iter().all(|(_, other)| other.0 < rank.0);
        let someone_leaves = after.talkers.iter().any(|&talker| self.members[talker].burst.revoked.is_some());
        require!(!just_asked || !outclasses_all || someone_leaves, "m{head} outclasses everyone, and pre-empts nobody");
        Ok(())
    }
}

fn check_limits(model: &Model, call: usize, talkers: &[usize], queue: &[usize]) -> Verdict {
    let config = &model.calls[call];
    let max = model.max_talkers(call);
    require!(talkers.len() <= max, "{talkers:?} talk at once, and {:?} allows {max}", config.mode);
    require!(queue.len() <= usize::from(config.queue_depth) + 5 * max, "the queue {queue:?} is over its bound");
    let all = || talkers.iter().chain(queue);
    for &member in all() {
        require!(all().filter(|&&other| other == member).count() == 1, "m{member} has two places");
    }
    Ok(())
}

/// Checks that the queue is ordered by rank and then by age, so that nobody overtakes a request of equal rank.
fn check_order(before: &Floor, after: &Floor, someone_asked: bool) -> Verdict {
    let old_place = |entry| before.queue.iter().position(|&old| old == entry);
    for pair in after.queue.windows(2) {
        let (ahead, behind) = (pair[0], pair[1]);
        let overtook = match (old_place(ahead), old_place(behind)) {
            (Some(ahead), Some(behind)) => ahead > behind,
            (None, Some(_)) => someone_asked && before.queue.iter().all(|old| old.0 != ahead.0),
            (_, None) => false,
        };
        require!(ahead.1 > behind.1 || (ahead.1 == behind.1 && !overtook), "{ahead:?} is queued ahead of {behind:?}");
    }
    Ok(())
}

fn check_nobody_passed_over(
    model: &Model,
    call: usize,
    granted: (usize, Rank),
    before: &Floor,
    after: &Floor,
) -> Verdict {
    let old_place = |entry| before.queue.iter().position(|&old| old == entry);
    for &waiting in &after.queue {
        // With several talkers, a request may pass an older one of equal rank that is not allowed to talk beside
        // others.
        let older = model.calls[call].mode == FloorMode::Single
            && old_place(waiting).zip(old_place(granted)).is_some_and(|(waiting, granted)| waiting < granted);
        let passed = old_place(waiting).is_some() && (waiting.1 > granted.1 || (waiting.1 == granted.1 && older));
        require!(!passed, "{granted:?} is granted while {waiting:?} waits");
    }
    Ok(())
}
