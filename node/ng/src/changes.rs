//! The commands that change the node's state.

use floorplane_model::{Code, LegView, Problem};
use floorplane_state::{Query, Transaction};

use crate::legs::is_for_dialog;
use crate::reply::Reply;
use crate::request::Change;
use crate::signal::Signal;
use crate::{delete, members, private_call};

pub fn change(transaction: &mut Transaction<'_>, change: Change, signal: &Signal) -> Result<Query<Reply>, Problem> {
    match change {
        Change::Offer => private_call::offer(transaction, signal).map(with_sdp),
        Change::Join => members::join(transaction, signal).map(with_sdp),
        Change::Invite => members::invite(transaction, signal).map(with_sdp),
        Change::Answer if is_for_dialog(transaction, signal) => private_call::answer(transaction, signal).map(with_sdp),
        Change::Answer => members::answer(transaction, signal).map(with_sdp),
        Change::Record => {
            transaction.patch_call(&signal.call, signal.call_fields.clone())?;
            Ok(Query::ready(Reply::of("ok", [])))
        }
        Change::Delete { .. } => match delete::delete(transaction, signal)? {
            None => Ok(Query::ready(Reply::of("ok", []))),
            Some(delete::NO_CALL) if signal.is_fatal => Err(Problem::new(Code::NotFound, delete::NO_CALL)),
            Some(warning) => Ok(Query::ready(Reply::of("ok", [("warning", warning.into())]))),
        },
    }
}

fn with_sdp(leg: Query<LegView>) -> Query<Reply> {
    leg.map(|leg| match leg.texts.local_sdp {
        Some(sdp) => Reply::of("ok", [("sdp", sdp.as_str().into())]),
        None => Reply::refusal(&Problem::new(Code::Conflict, "the leg has been set up without SDP")),
    })
}
