//! The floor route. The floor itself is the worker's, so every read asks the worker.

use floorplane_engine::{Command, FloorAction};

use super::{CallEntry, Registry};
use crate::workers::Pending;
use floorplane_model::{Action, FloorRequest, Role};
use floorplane_model::{Code, Problem};

impl Registry {
    /// Reads the floor, after acting on it if there is a request.
    pub(crate) fn floor(&mut self, call: &str, request: Option<FloorRequest>) -> Result<Pending, Problem> {
        let (_, call) = self.call(call)?;
        let action = request.map(|request| call.action(request)).transpose()?;
        Ok(self.workers.send(call.worker, Command::Floor(call.id, action)))
    }
}

impl CallEntry {
    fn action(&self, request: FloorRequest) -> Result<FloorAction, Problem> {
        let action = request.action.ok_or_else(|| Problem::invalid("action", "is required"))?;
        if request.priority.is_some() && action != Action::Request {
            return Err(Problem::invalid("priority", "belongs only to the action `request`"));
        }
        if !self.spec.arbitrates() {
            return Err(Problem::new(Code::Conflict, "the call has no floor control"));
        }
        let leg = || {
            let name = request.leg.as_deref().ok_or_else(|| Problem::invalid("leg", "is required"))?;
            let lacking =
                || Problem::of_field(Code::NotFound, "leg", format_args!("is `{name}`, which the call lacks"));
            let leg = self.legs.get(name).ok_or_else(lacking)?;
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
}
