//! Resources as the API shows them. What only a worker knows, such as a leg's counters, is asked for by a [`Query`].

use std::sync::Arc;

use floorplane_engine::{Command, LegStatus, MappingStatus};
use floorplane_model::{BearerView, CallView, LegSpec, LegView, MappingView, Page, Problem, SessionSpec, SessionView};

use super::paging::Paging;
use super::query::{Query, floor_state, leg_status, mapping_status};
use crate::entries::{CallEntry, Endpoint, SessionLegs};
use crate::state::State;

impl State {
    /// With `counts`, the view has the number of legs.
    pub fn read_call(&self, name: &str, counts: bool) -> Result<CallView, Problem> {
        let (name, call) = self.call(name)?;
        let CallEntry { ends_with_last_leg, revision, .. } = *call;
        let leg_count = counts.then(|| call.legs.len() + usize::from(self.links.up.contains_key(name)));
        Ok(CallView { id: name.clone(), spec: call.spec.clone(), ends_with_last_leg, leg_count, revision })
    }

    pub fn list_calls(&self, paging: &Paging, counts: bool) -> Result<Page<CallView>, Problem> {
        paging.names(&self.calls, |call| Some(call.spec.group())).try_map(|name| self.read_call(&name, counts))
    }

    pub fn read_leg(&self, names: (&str, &str)) -> Result<Query<LegView>, Problem> {
        match self.links.named(names) {
            Some(link) => Ok(Query::ready(LegView::of_link(link.name.clone(), link.spec(), link.revision))),
            None => self.leg_view(names, self.leg_spec(names)?),
        }
    }

    pub fn list_legs(&self, call: &str, paging: &Paging) -> Result<Query<Page<LegView>>, Problem> {
        let legs = self.call(call)?.1.legs.iter_from(paging.start());
        let mut page = paging.names_among(legs, |leg| Some(leg.spec.user().clone()));
        if let Some(link) = self.links.up.get(call) {
            paging.add(&mut page, &link.name, &link.user);
        }
        read_page(page, |name| self.read_leg((call, &name)))
    }

    pub fn read_session(&self, name: &str) -> Result<Query<SessionView>, Problem> {
        let (name, session) = self.session(name)?;
        let endpoint = &session.endpoint;
        let (spec, local) = (SessionSpec::from_leg(endpoint.spec.unpack()), self.ports.announced(endpoint.block));
        let view = SessionView::new(name.clone(), spec, (local, session.ssrc), session.legs.all(), endpoint.revision);
        // During a call, the worker knows a plain session only as that call's leg.
        let status = match &session.legs {
            SessionLegs::Plain(Some((call, leg))) => {
                let call = &self.calls[call];
                self.status_in_call(call, &call.legs[leg], &call.legs[leg].spec.unpack())
            }
            _ => self.status(endpoint).map(|status| (status, false)),
        };
        Ok(status.map_at(|(status, on_bearer), now| view.with_status(&status, on_bearer, now)))
    }

    pub fn list_sessions(&self, paging: &Paging) -> Result<Query<Page<SessionView>>, Problem> {
        let page = paging.names(&self.sessions, |session| Some(session.endpoint.spec.user().clone()));
        read_page(page, |name| self.read_session(&name))
    }

    pub fn read_bearer(&self, name: &str) -> Result<BearerView, Problem> {
        let entry = self.bearer(name)?;
        Ok(BearerView::new(entry.bearer.name.clone(), entry.spec.clone(), entry.revision))
    }

    pub fn list_bearers(&self, paging: &Paging) -> Result<Page<BearerView>, Problem> {
        paging.names(&self.bearers, |_| None).try_map(|name| self.read_bearer(&name))
    }

    pub fn read_mapping(&self, (call, bearer): (&str, &str)) -> Result<Query<MappingView>, Problem> {
        let call = self.call(call)?.1;
        let mapping = call.mapping(bearer)?;
        let (name, spec, revision) = (Arc::from(bearer), mapping.spec.clone(), mapping.revision);
        Ok(self.mapping_status(call, bearer).map(move |status| MappingView::new(name, spec, status, revision)))
    }

    pub fn list_mappings(&self, call: &str, paging: &Paging) -> Result<Query<Page<MappingView>>, Problem> {
        read_page(paging.names(&self.call(call)?.1.mappings, |_| None), |bearer| self.read_mapping((call, &bearer)))
    }

    /// `spec` is the leg's own.
    pub(crate) fn leg_view(&self, (call, name): (&str, &str), spec: LegSpec) -> Result<Query<LegView>, Problem> {
        let call = self.call(call)?.1;
        let (name, leg) = call.leg(name)?;
        let ssrc = spec.local_floor_ssrc().or_else(|| Some(self.session_of(&spec)?.ssrc)).unwrap_or(call.ssrc);
        let audio_ssrc = leg.id.generated_ssrc(call.ssrc);
        let status = self.status_in_call(call, leg, &spec);
        let may_grant = spec.sdp.as_ref().is_some_and(|exchange| exchange.may_grant());
        let view = LegView::new(name.clone(), spec, self.ports.announced(leg.block), ssrc, leg.revision);
        let finish = move |(status, on_bearer), talkers: &[Arc<str>], now| {
            view.with_status(&status, on_bearer, now).with_sdp(audio_ssrc, talkers)
        };
        if !may_grant {
            return Ok(status.map_at(|status, now| finish(status, &[], now)));
        }
        // The SDP answer says whether the leg's implicit request has been granted.
        let floor = Query::ask(call.home, Command::Floor(call.id, None), floor_state);
        Ok(status.zip(floor).map_at(|(status, floor), now| finish(status, &floor.talkers, now)))
    }

    pub(super) fn status(&self, endpoint: &Endpoint) -> Query<LegStatus> {
        Query::ask(self.ports.worker_of(endpoint.block), Command::ReadLeg(endpoint.id), leg_status)
    }

    /// Also tells whether the bearer on which the leg listens carries its call. A mapping on demand counts, because
    /// the next grant makes it.
    fn status_in_call(&self, call: &CallEntry, leg: &Endpoint, spec: &LegSpec) -> Query<(LegStatus, bool)> {
        match spec.bearer.as_ref().filter(|&bearer| call.mappings.contains_key(bearer)) {
            Some(bearer) => {
                self.status(leg).zip(self.mapping_status(call, bearer).map(|status| status != MappingStatus::Waiting))
            }
            None => self.status(leg).map(|status| (status, false)),
        }
    }

    fn mapping_status(&self, call: &CallEntry, bearer: &str) -> Query<MappingStatus> {
        Query::ask(call.home, Command::ReadMapping(call.id, self.bearers[bearer].bearer.id), mapping_status)
    }
}

fn read_page<T: 'static>(
    names: Page<Arc<str>>,
    read: impl FnMut(Arc<str>) -> Result<Query<T>, Problem>,
) -> Result<Query<Page<T>>, Problem> {
    let Page { items, next } = names.try_map(read)?;
    Ok(Query::all(items).map(|items| Page { items, next }))
}
