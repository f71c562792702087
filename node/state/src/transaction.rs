//! A request's changes, which hold all together or not at all.

use std::ops::Deref;

use floorplane_engine::{CallRelease, Command, Event, Signalling};
use floorplane_model::{
    BearerView, Body, CallSpec, CallView, Dialog, IfMatch, Key, LegChange, LegSpec, LegView, MappingView, Part,
    Problem, SessionView,
};

use crate::effects::Order;
use crate::plan::{self, Method, Plan, WriteRequest};
use crate::read::Query;
use crate::source::Source;
use crate::state::State;

/// Each method plans one change and applies it. A later step sees the earlier ones, and reads the state through `Deref`.
#[derive(Debug)]
pub struct Transaction<'a> {
    state: &'a mut State,
    /// How many orders were waiting when the transaction began.
    earlier_orders: usize,
    /// The orders that are sent only if the transaction fails.
    on_failure: Vec<Order>,
    has_succeeded: bool,
}

/// The outcome of a PUT or a PATCH.
#[derive(Debug)]
pub struct Written<T> {
    pub is_new: bool,
    pub view: Query<T>,
}

impl State {
    /// Runs `work` as one transaction. If it returns an error or panics, the inverse of its changes is applied, and none
    /// of its commands is sent.
    pub fn transact<T>(&mut self, work: impl FnOnce(&mut Transaction<'_>) -> Result<T, Problem>) -> Result<T, Problem> {
        self.inverse = Some(Vec::new());
        let earlier_orders = self.effects.orders.len();
        let mut transaction = Transaction { state: self, earlier_orders, on_failure: Vec::new(), has_succeeded: false };
        let outcome = work(&mut transaction);
        transaction.has_succeeded = outcome.is_ok();
        outcome
    }

    /// Deletes the call or the leg that the event says has expired or has refused its Connect. Returns whether the event
    /// still holds.
    pub fn expire(&mut self, event: &Event) -> bool {
        let Some(plan) = plan::delete::for_event(self, event) else { return false };
        self.transact(|transaction| transaction.apply(plan)).is_ok()
    }
}

impl Transaction<'_> {
    pub fn write_node(&mut self, request: WriteRequest<'_>) -> Result<(), Problem> {
        self.apply(plan::call::write_node(self, request)?)
    }

    pub fn write_call(&mut self, name: &str, request: WriteRequest<'_>) -> Result<Written<CallView>, Problem> {
        let is_new = !self.calls.contains_key(name);
        self.apply(plan::call::write(self, name, request)?)?;
        Ok(Written { is_new, view: Query::ready(self.read_call(name, false)?) })
    }

    /// With `create_call`, a PUT creates the leg's call if that is missing.
    pub fn write_leg(
        &mut self,
        names: (&str, &str),
        request: WriteRequest<'_>,
        create_call: bool,
    ) -> Result<Written<LegView>, Problem> {
        let is_link = self.links.named(names).is_some();
        if is_link || request.body.sets("link") {
            self.apply(plan::link::write(self, names, request)?)?;
            return Ok(Written { is_new: !is_link, view: self.read_leg(names)? });
        }
        let legs_before = self.leg_ids.in_use();
        let (plan, spec) = plan::leg::write(self, names, request, create_call)?;
        self.apply(plan)?;
        Ok(Written { is_new: self.leg_ids.in_use() > legs_before, view: self.leg_view(names, spec)? })
    }

    /// Creates a leg, or changes the one that is `old`. With `call`, its call is created or changed in the same step.
    pub fn put_leg(
        &mut self,
        names: (&str, &str),
        change: LegChange,
        old: Option<&LegSpec>,
        call: Option<CallSpec>,
    ) -> Result<Query<LegView>, Problem> {
        let (plan, spec) = plan::leg::put(self, names, change, old, call)?;
        self.apply(plan)?;
        // The view is made from the plan's spec, because the state keeps no keys of the SDP that is passed on.
        self.leg_view(names, spec)
    }

    /// Checks a change of the leg that is `old`, and does not make it.
    pub fn check_leg(
        &self,
        names: (&str, &str),
        change: LegChange,
        old: &LegSpec,
        call: CallSpec,
    ) -> Result<(), Problem> {
        plan::leg::put(self, names, change, Some(old), Some(call)).map(drop)
    }

    pub fn rename_leg(&mut self, names: (&str, &str), name: &str) -> Result<(), Problem> {
        self.apply(plan::leg::rename(self, names, name)?)
    }

    /// Sets these fields of a call that exists.
    pub fn patch_call(&mut self, name: &str, body: Body) -> Result<(), Problem> {
        self.apply(plan::call::write(
            self,
            name,
            WriteRequest { method: Method::Patch, body, if_match: IfMatch(None) },
        )?)
    }

    pub fn set_dialog(&mut self, call: &str, dialog: Dialog) -> Result<(), Problem> {
        self.apply(plan::call::set_dialog(self, call, dialog)?)
    }

    pub fn write_session(&mut self, name: &str, request: WriteRequest<'_>) -> Result<Written<SessionView>, Problem> {
        let is_new = !self.sessions.contains_key(name);
        self.apply(plan::session::write(self, name, request)?)?;
        Ok(Written { is_new, view: self.read_session(name)? })
    }

    pub fn write_bearer(&mut self, name: &str, request: WriteRequest<'_>) -> Result<Written<BearerView>, Problem> {
        let is_new = !self.bearers.contains_key(name);
        self.apply(plan::bearer::write(self, name, request)?)?;
        Ok(Written { is_new, view: Query::ready(self.read_bearer(name)?) })
    }

    pub fn write_mapping(
        &mut self,
        names @ (call, bearer): (&str, &str),
        request: WriteRequest<'_>,
    ) -> Result<Written<MappingView>, Problem> {
        let is_new = !self.call(call)?.1.mappings.contains_key(bearer);
        self.apply(plan::mapping::write(self, names, request)?)?;
        Ok(Written { is_new, view: self.read_mapping(names)? })
    }

    /// Deletes a resource and all that depends on it. It is no error if there is none. `release` says what the clients
    /// of sessions are told when their legs go.
    pub fn delete(&mut self, mut key: Key, if_match: IfMatch<'_>, release: CallRelease) -> Result<(), Problem> {
        if let Key::Call(call, Part::Leg(leg)) = &key
            && self.links.named((call, leg)).is_some()
        {
            key = Key::Link(call.clone());
        }
        if let Some(record) = self.record(&key) {
            if_match.check(record.revision())?;
            self.apply(plan::delete::resource(self, key, release))?;
        }
        Ok(())
    }

    /// Tells a leg's worker how its SIP exchange stands. While another client may be sending to the leg's ports, the
    /// worker is slower to learn a NAT's port there. A refusal is told only if the transaction fails.
    pub fn note_signalling(&mut self, (call, name): (&str, &str), signalling: Signalling) {
        let Some(leg) = self.calls.get(call).and_then(|call| call.legs.get(name)) else { return };
        let (worker, command) = (self.ports.worker_of(leg.block), Command::NoteSignalling(leg.id, signalling));
        if matches!(signalling, Signalling::Refused(_)) {
            self.on_failure.push(Order { worker, command, follows_previous: false });
        } else {
            self.state.effects.send(worker, command);
        }
    }

    /// A plan is refused only if the machine has changed since it was made, as when a network interface has gone.
    fn apply(&mut self, plan: Plan) -> Result<(), Problem> {
        self.state.apply(&plan.changes, plan.source()).pop().map_or(Ok(()), |(_, problem)| Err(problem))
    }
}

impl Deref for Transaction<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        self.state
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        self.state.ports.add_bound_blocks();
        let inverse = self.state.take_inverse();
        if self.has_succeeded {
            self.state.mark_changed(inverse);
        } else {
            self.state.apply(&inverse, Source::Undo);
            self.state.effects.orders.truncate(self.earlier_orders);
            self.state.effects.orders.append(&mut self.on_failure);
        }
    }
}
