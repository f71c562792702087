//! A SIP proxy's commands for the members of a group, where this node is the other end of each exchange.
//!
//! They act as a PATCH does, so a re-INVITE keeps what has been set over HTTP since the join.

use floorplane_engine::{CallRelease, Command, Signalling};

use super::dialog::DialogRules;
use super::legs::PendingLeg;
use super::{CallEntry, Key, Registry};
use crate::ng::Signal;
use crate::workers::Pending;
use floorplane_model::{CallSpec, Kind, LegChange, LegSpec, Remote, Source};
use floorplane_model::{Code, Problem};

/// What a query finds.
pub(crate) struct Summary {
    pub(crate) call: CallSpec,
    pub(crate) leg_count: usize,
    pub(crate) floor: Pending,
    /// The two parties of a private call, or the member who was named.
    pub(crate) legs: Vec<PendingLeg>,
}

impl Registry {
    pub(crate) fn has_call(&self, name: &str) -> bool {
        self.calls.contains_key(name)
    }

    /// The leg's `local_sdp` is the answer.
    pub(crate) fn join(&mut self, signal: &Signal) -> Result<PendingLeg, Problem> {
        self.put_member(signal, signal.member()?, Some(signal.remote()?), Source::OurAnswer)
    }

    /// The leg's `local_sdp` is our offer. One who has answered already stays as it is.
    pub(crate) fn invite(&mut self, signal: &Signal) -> Result<PendingLeg, Problem> {
        self.put_member(signal, signal.member()?, None, Source::OurOffer)
    }

    /// For a private call too.
    pub(crate) fn answer(&mut self, signal: &Signal) -> Result<PendingLeg, Problem> {
        let (_, call) = self.call(&signal.call)?;
        if call.is_for_dialog(signal) {
            return self.pass_answer(signal);
        }
        let name = call.named(signal).map_or_else(|| signal.member(), Ok)?;
        call.leg(name)?;
        self.put_member(signal, name, Some(signal.remote()?), Source::OurOffer)
    }

    /// Removes the member who is named, or ends a private call. Says why, if it does neither.
    pub(crate) fn hang_up(&mut self, signal: &Signal, ends_group: bool) -> Result<Pending, &'static str> {
        const NO_CALL: &str = "there is no such call";
        let farewell = CallRelease::Disconnect { cause: None };
        if self.calls.get(&*signal.call).is_some_and(|call| call.dialog.is_some()) {
            self.will_change(|| Key::call(&signal.call));
        }
        let call = self.calls.get_mut(&*signal.call).ok_or(NO_CALL)?;
        let (named, for_dialog) = (call.named(signal), call.is_for_dialog(signal));
        let ends = match &mut call.dialog {
            _ if ends_group => true,
            Some(dialog) if for_dialog => dialog.ends_with(signal).map(|()| true)?,
            // One that has been replayed over HTTP after a restart.
            None if call.spec.kind == Kind::Private && call.legs.len() <= 2 && signal.leg.is_none() => {
                named.is_some() || (signal.from_tag.is_none() && signal.to_tag.is_none())
            }
            _ => false,
        };
        if ends {
            return self.remove_call(&signal.call, farewell).ok_or(NO_CALL);
        }
        let left = named.and_then(|name| self.remove_leg(&signal.call, name, farewell));
        left.ok_or("no leg of the call is named, and only the flag mc-end ends a group")
    }

    pub(crate) fn summarise(&mut self, signal: &Signal) -> Result<Summary, Problem> {
        let (_, call) = self.call(&signal.call)?;
        let names: Vec<String> = match &call.dialog {
            Some(dialog) => dialog.parties.iter().map(|name| name.to_string()).collect(),
            None => call.named(signal).into_iter().map(Into::into).collect(),
        };
        let (spec, leg_count, home, id) = (call.spec.clone(), call.legs.len(), call.worker, call.id);
        let legs = names.iter().filter_map(|name| self.read_leg(&signal.call, name).ok()).collect();
        Ok(Summary { call: spec, leg_count, floor: self.workers.send(home, Command::Floor(id, None)), legs })
    }

    /// The call as it is to be. `fresh` is the one to start from if there is none.
    pub(super) fn call_for(&self, signal: &Signal, fresh: impl FnOnce() -> CallSpec) -> Result<CallSpec, Problem> {
        let current = self.calls.get(&*signal.call).map_or_else(fresh, |call| call.spec.clone());
        let call =
            if signal.call_fields.is_empty() { current } else { signal.call_fields.clone().apply(Some(&current))? };
        call.checked(&signal.call.as_str().into())
    }

    /// Whether an offer for a leg asks for the floor. An implicit request counts when the leg is new, and when its call
    /// is raised to an emergency or imminent peril (TS 24.380 §14.3.5). An offer that is repeated asks for nothing.
    pub(super) fn offer_requests_floor(
        &self,
        (call_name, call): (&str, &CallSpec),
        change: &LegChange,
        remote: &Remote,
        old: Option<&LegSpec>,
    ) -> bool {
        let raised = self.calls.get(call_name).is_some_and(|before| call.is_more_urgent_than(&before.spec));
        let implicit = (old.is_none() || raised) && remote.asks_for_floor() && change.spec.may_request(call);
        change.request_floor.unwrap_or(implicit) && (raised || !remote.repeats(old))
    }

    fn put_member(
        &mut self,
        signal: &Signal,
        name: &str,
        remote: Option<Remote>,
        source: Source,
    ) -> Result<PendingLeg, Problem> {
        let names = (&*signal.call, name);
        if self.calls.get(names.0).and_then(|call| call.dialog.as_ref()).is_some_and(|dialog| dialog.has_party(name)) {
            return Err(Problem::new(Code::Conflict, format!("`{name}` is a party of a private call, not a member")));
        }
        let (old, is_invitation) = (self.leg_spec(names), remote.is_none());
        let protected = match &remote {
            Some(remote) => remote.description.is_protected(),
            None => signal.protocol.as_ref().is_some_and(|name| name.to_ascii_uppercase().contains("SAVP")),
        };
        let call = self.call_for(signal, || CallSpec::group_call(protected))?;
        let mut fresh = LegSpec::of_user(signal.from_tag.as_deref().unwrap_or(name));
        (fresh.invite, fresh.network) = (is_invitation, signal.networks[usize::from(is_invitation)].clone());
        let mut change = LegChange::parse(signal.leg_fields.clone(), old.as_ref().or(Some(&fresh)))?;
        change.ipv4 = signal.ipv4;
        // An invitation's source is that of the caller.
        if !is_invitation && let Some(ip) = signal.nat_ip()? {
            change.spec.nat_ip = Some(ip);
        }
        change.request_floor = Some(match &remote {
            Some(offer) if source == Source::OurAnswer => {
                self.offer_requests_floor((names.0, &call), &change, offer, old.as_ref())
            }
            Some(answer) => change.request_floor == Some(true) && !answer.repeats(old.as_ref()),
            None => change.request_floor == Some(true) && old.is_none(),
        });
        let is_answer = !is_invitation && source == Source::OurOffer;
        let source = Some(source).filter(|_| !is_invitation);
        let remote = remote.or_else(|| old.as_ref()?.remote());
        self.negotiate((names.0, &call), &mut change, remote, old.as_ref(), source)?;
        let without = || Problem::new(Code::Conflict, "the leg has addresses or a session in place of SDP");
        let exchange = change.spec.sdp.as_mut().ok_or_else(without)?;
        exchange.lapses = exchange.remote.is_none();
        if is_invitation && old.as_ref().is_some_and(LegSpec::is_connected) {
            self.note_signalling(names, Signalling::AwaitsAnswer);
        }
        let leg = self.put_signalled_leg(names, change, old, call)?;
        if is_answer {
            self.note_signalling(names, Signalling::Answered);
        }
        Ok(leg)
    }
}

impl CallEntry {
    /// A private call may have members besides its two parties, such as a recorder.
    fn is_for_dialog(&self, signal: &Signal) -> bool {
        let named = signal.leg.as_deref().or(self.named(signal));
        self.dialog.as_ref().is_some_and(|dialog| named.is_none_or(|name| dialog.has_party(name)))
    }

    /// The leg that a command names. The tags of a member's own requests are the other way round from ours to it.
    fn named<'a>(&self, signal: &'a Signal) -> Option<&'a str> {
        let names = if signal.leg.is_some() { [&signal.leg, &None] } else { [&signal.from_tag, &signal.to_tag] };
        names.into_iter().filter_map(Option::as_deref).find(|&name| self.legs.contains_key(name))
    }
}
