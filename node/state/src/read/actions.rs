//! Requests that a worker carries out, and that change no record: acting on a floor, and paging a group.

use floorplane_engine::{Command, FloorAction, FloorState, Ssrc};
use floorplane_model::{Action, Code, FloorRequest, PageRequest, Problem, Role};

use super::query::{Query, floor_state};
use crate::entries::CallEntry;
use crate::state::State;

impl State {
    /// Reads a call's floor, after acting on it if there is a request.
    pub fn floor(&self, call: &str, request: Option<FloorRequest>) -> Result<Query<FloorState>, Problem> {
        let call = self.call(call)?.1;
        let action = request.map(|request| floor_action(call, request)).transpose()?;
        Ok(Query::ask(call.home, Command::Floor(call.id, action), floor_state))
    }

    pub fn page(&self, bearer: &str, request: PageRequest) -> Result<Query<()>, Problem> {
        let bearer = self.bearer(bearer)?.bearer.clone();
        let group = request.checked()?;
        if bearer.control.is_none() {
            return Err(Problem::new(Code::Conflict, "the bearer has no `control` address to page on"));
        }
        let ssrc = Ssrc(self.machine.random() as u32);
        Ok(Query::ask(self.workers_by_load()[0], Command::Page { bearer, group, ssrc }, |_| Some(())))
    }
}

fn floor_action(call: &CallEntry, request: FloorRequest) -> Result<FloorAction, Problem> {
    let action = request.action.ok_or_else(|| Problem::invalid("action", "is required"))?;
    if request.priority.is_some() && action != Action::Request {
        return Err(Problem::invalid("priority", "belongs only to the action `request`"));
    }
    if !call.spec.arbitrates() {
        return Err(Problem::new(Code::Conflict, "the call has no floor control"));
    }
    let leg = || {
        let name = request.leg.as_deref().ok_or_else(|| Problem::invalid("leg", "is required"))?;
        let lacking = || Problem::of_field(Code::NotFound, "leg", format_args!("is `{name}`, which the call lacks"));
        let leg = call.legs.get(name).ok_or_else(lacking)?;
        let spec = leg.spec.unpack();
        match (spec.role, action) {
            _ if !spec.is_connected() => Err(Problem::of_field(Code::Conflict, "leg", "has no address yet")),
            (Role::Client, _) | (Role::Downstream, Action::Revoke | Action::Cancel) => Ok(leg.id),
            _ => Err(Problem::of_field(Code::Conflict, "leg", "is a server: act at the user's own call")),
        }
    };
    Ok(match action {
        Action::Request => FloorAction::Request { leg: leg()?, priority: request.priority },
        Action::Release => FloorAction::Release(leg()?),
        Action::Revoke => FloorAction::Revoke(leg()?),
        Action::Cancel => FloorAction::Cancel(leg()?),
        Action::ClearQueue if request.leg.is_some() => {
            return Err(Problem::invalid("leg", "does not belong to `clear_queue`: use `cancel` for one leg"));
        }
        Action::ClearQueue => FloorAction::ClearQueue,
    })
}
