//! Carrying out a request that has come by HTTP.

use std::sync::Arc;

use floorplane_service::{Durability, Receipt};
use futures_util::FutureExt;
use http::Method;

use super::batch;
use super::dispatch::{Reply, Request, dispatch, now, refused};
use super::target::Route;
use crate::control::Control;

/// Makes the request's change at once. The future only waits for the workers and the store.
pub(crate) fn execute(control: &Arc<Control>, request: Request<'_>) -> Reply {
    if request.route == Route::Batch && request.method == Method::POST && !request.query.has("method") {
        let reply = request.query.finish().and_then(|()| batch::execute(control.clone(), request.body));
        return reply.unwrap_or_else(|problem| now(problem.into()));
    }
    match dispatch(control, request).unwrap_or_else(refused) {
        (reply, Receipt::Known(Durability::Saved)) => reply,
        (reply, receipt) => async move { reply.await.after(receipt.durability().await) }.boxed(),
    }
}
