//! What all replies that show one resource have in common.

use serde::Serialize;

use crate::bearer::BearerView;
use crate::call::CallView;
use crate::leg_view::LegView;
use crate::mapping::MappingView;
use crate::node::NodeView;
use crate::session::SessionView;

pub trait Resource: Serialize {
    /// The value of the reply's ETag.
    fn revision(&self) -> u64;
}

macro_rules! resources {
    ($($view:ty),*) => {$(
        impl Resource for $view {
            fn revision(&self) -> u64 {
                self.revision
            }
        }
    )*};
}

resources!(NodeView, CallView, LegView, SessionView, BearerView, MappingView);
