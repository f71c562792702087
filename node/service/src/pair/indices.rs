//! A standby reserves SRTCP indices in etcd, so that it can protect messages after a failover even without etcd.

use floorplane_state::{StandbyIndexRange, State};
use floorplane_store::pair::{IndexReservation, Status};

#[derive(Debug, Default)]
pub(super) struct StandbyIndices {
    /// The epoch, and the active node's count of reserved blocks, when this node last asked for indices.
    pub(super) last_request: Option<(u64, u32)>,
    requested: Option<StandbyIndexRange>,
    /// The requested indices, once etcd has them reserved for this node and they suit the loaded keys.
    usable: Option<StandbyIndexRange>,
    last_used_block: u32,
}

impl StandbyIndices {
    /// Returns the reservation that the process `holder` should ask for now, if any.
    pub(super) fn next_request(&mut self, holder: u64, status: &Status, state: &State) -> Option<IndexReservation> {
        let epoch = status.token?.epoch;
        let is_holder = status.reservation.is_some_and(|reservation| reservation.holder == holder);
        // A standby takes the reservation from another standby only once in an epoch, or the two would never stop.
        let may_ask =
            self.last_request.is_none_or(|last| last.0 != epoch || is_holder && last.1 != state.index_blocks());
        if self.usable.is_some() || !may_ask {
            return None;
        }
        self.last_request = Some((epoch, state.index_blocks()));
        let range = state.next_standby_range(status.reservation.map(|reservation| reservation.block));
        Some(IndexReservation { block: self.requested.insert(range).block, holder })
    }

    /// Reserved indices are safe only with records from before the next reservation. So `status` must come from the
    /// same watch as the records in `state`.
    pub(super) fn update(&mut self, holder: u64, status: &Status, state: &State) {
        self.usable = self.requested.filter(|&range| {
            status.reservation == Some(IndexReservation { block: range.block, holder })
                && range.block > self.last_used_block
                && state.can_use_standby_range(range)
        });
    }

    /// Takes the indices for a failover.
    pub(super) fn take(&mut self) -> Option<StandbyIndexRange> {
        self.last_request = None;
        self.usable.take().inspect(|range| self.last_used_block = range.block)
    }
}
