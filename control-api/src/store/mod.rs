//! Where calls are kept across restarts: records under keys, written in atomic commits.
//!
//! ```text
//! request ─► registry ─journal─► keeper ─commit─► Store (sealed, over redb in a directory or over a pair's etcd)
//! start   ◄─ restore ◄─ contents ◄──────── read ──┘
//! ```

mod contents;
mod keeper;
mod restore;

pub(crate) use contents::{BadRecord, Contents, set_aside};
pub(crate) use floorplane_store::{Directory, SET_ASIDE, Store, StoreDown, StoreError, StoreSettings, Write};
pub(crate) use keeper::{Held, Keeper, Totals};
pub(crate) use restore::{adopt, check_ports, in_steps, restore};
