//! Attends to the proxied calls that are due.

use std::collections::HashMap;
use std::sync::Arc;

use floorplane_ng::due;
use floorplane_service::Service;
use floorplane_state::Query;

pub(super) async fn run(service: Arc<Service>) {
    let mut before = HashMap::new();
    loop {
        tokio::time::sleep(due::INTERVAL).await;
        let Some(_guard) = service.lifecycle.enter().await else { return };
        let Ok(pending) = service.query(|state| Ok(due::calls(state))) else { continue };
        let now: HashMap<_, _> = pending.wait().await.into_iter().collect();
        for (call, callees) in &now {
            // A refusal leaves the call due, so it is tried again.
            _ = service
                .transact(|transaction| due::attend(transaction, call, before.get(call), callees).map(Query::ready));
        }
        before = now;
    }
}
