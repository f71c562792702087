//! Replaces the engine with a new one, as after a crash or in a take-over.

use std::collections::BTreeMap;
use std::sync::Arc;

use floorplane_engine::{
    Bearer, BearerId, CallId, ImportError, LegConfig, MappingConfig, Occupancy, ResumeState, SessionCall,
    SessionConfig, WorkerId,
};

use super::bearers::changed;
use super::{CallConfig, Channel, Duration, MAIN_CALL, Member, TestCall, nat};
use crate::outcome::Outcome;

/// What call control has asked for, besides the first call and the legs.
#[derive(Default)]
pub(super) struct Records {
    pub(super) other_calls: BTreeMap<CallId, CallConfig>,
    /// Each member's session, with the call that it is in.
    pub(super) sessions: BTreeMap<Member, (SessionConfig, Option<Arc<SessionCall>>)>,
    /// The legs of multiplexed sessions, by their member and the number of their call.
    pub(super) multiplexed: BTreeMap<(Member, u32), (LegConfig, Arc<SessionCall>)>,
    pub(super) mappings: BTreeMap<(CallId, BearerId), MappingConfig>,
}

impl Records {
    pub(super) fn set_call_of(&mut self, member: Member, told: Option<Arc<SessionCall>>) {
        self.sessions.entry(member).and_modify(|session| session.1 = told);
    }

    /// Makes new bearers, because two processes share no memory and every subchannel starts free.
    fn renew_bearers(&mut self) {
        let mut occupancies = BTreeMap::<_, Arc<Occupancy>>::new();
        for mapping in self.mappings.values_mut() {
            let occupancy = occupancies.entry(mapping.bearer.id).or_default().clone();
            mapping.bearer = changed(&mapping.bearer, |bearer| bearer.occupancy = occupancy);
        }
    }
}

impl TestCall {
    /// Gives a new engine everything that call control has asked for, and checks that this causes no packet or event.
    /// Its calls are left in the restoring state.
    #[track_caller]
    pub(crate) fn restart(&mut self) {
        self.engine = Self::empty(WorkerId(0)).engine;
        self.records.renew_bearers();
        let Self { engine, now, records, .. } = self;
        for (&call, config) in [(&MAIN_CALL, &self.config)].into_iter().chain(&records.other_calls) {
            engine.restore_call(*now, call, config.clone());
        }
        for (member, (config, _)) in &records.sessions {
            engine.put_session(*now, member.session_id(), config);
        }
        for (member, (call, leg)) in &self.legs {
            match records.sessions.get(member) {
                None => engine.put_leg(*now, *call, member.id(), leg.clone(), false),
                Some((_, None)) => {}
                Some((_, Some(told))) => {
                    engine.reconnect(*now, member.session_id(), (*call, member.id()), leg, told.clone());
                    engine.put_member(*now, *call, (member.id(), WorkerId(0)), leg.clone(), false);
                }
            }
        }
        for (&(member, call), (leg, told)) in &records.multiplexed {
            let (id, call) = (member.leg_id_in(call), CallId(call));
            let mut leg = leg.clone();
            leg.multiplexed.as_mut().unwrap().is_restored = true;
            engine.reconnect(*now, member.session_id(), (call, id), &leg, told.clone());
            engine.put_member(*now, call, (id, WorkerId(0)), leg, false);
        }
        for (&(call, _), mapping) in &records.mappings {
            engine.put_mapping(*now, call, mapping.clone());
        }
        self.turn().assert_silent().assert_events([]);
    }

    pub(crate) fn restore_port(&mut self, member: Member, channel: Channel, port: u16) -> Outcome {
        self.engine.restore_port(self.now, member.id(), channel, nat(port));
        self.turn()
    }

    pub(crate) fn restore_subchannel(&mut self, call: u32, bearer: &Bearer, subchannel: u8) -> Outcome {
        self.engine.restore_subchannel(self.now, CallId(call), bearer.id, subchannel);
        self.turn()
    }

    pub(crate) fn resume_call(&mut self, call: u32) -> Outcome {
        self.resume_with(call, 0, Duration::ZERO)
    }

    pub(crate) fn resume_with(&mut self, call: u32, sequence: u16, age: Duration) -> Outcome {
        self.engine.resume_call(self.now, CallId(call), ResumeState { sequence, age });
        self.turn()
    }

    /// Restores the engine as a standby, with `sequence` as the first call's last Message Sequence Number.
    pub(crate) fn stand_by(&mut self, sequence: u16) {
        self.restart();
        self.engine.resume_call_on_demand(self.now, MAIN_CALL, ResumeState { sequence, age: Duration::ZERO });
    }

    pub(crate) fn serve(&mut self, sequence_offset: u16) -> Outcome {
        self.engine.serve(self.now, sequence_offset);
        self.turn()
    }

    /// Lets time pass without running any timer.
    pub(crate) fn idle_for(&mut self, duration: Duration) {
        self.now = self.now + duration;
    }

    pub(crate) fn export(&self) -> Vec<u8> {
        self.engine.export()
    }

    /// Makes a new engine continue from an export, and checks that this causes no packet or event.
    #[track_caller]
    pub(crate) fn take_over_from(&mut self, export: &[u8]) -> Result<(), ImportError> {
        self.restart();
        self.engine.import(&[export.into()])?;
        self.turn().assert_silent().assert_events([]);
        Ok(())
    }

    #[track_caller]
    pub(crate) fn take_over(&mut self) {
        let export = self.export();
        self.take_over_from(&export).unwrap();
        assert_eq!(self.export(), export, "the new engine should have all that it was given");
    }

    pub(crate) fn members(&self) -> Vec<Member> {
        self.legs.keys().copied().collect()
    }
}
