//! Applying the record of a link between two calls.

use std::sync::Arc;

use floorplane_engine::{Command, LegId, LinkConfig, WorkerId};
use floorplane_model::{Key, LinkRecord, Problem};

use crate::entries::CallEntry;
use crate::plan::check_new_link;
use crate::state::State;

impl State {
    pub(crate) fn put_link(&mut self, call: &Arc<str>, link: &LinkRecord) -> Result<(), Problem> {
        if !self.links.up.contains_key(call) {
            check_new_link(self, (call, &link.name), &link.upstream)?;
            self.leg_ids.claim(link.id)?;
            for name in [call, &link.upstream] {
                let end = self.calls.get_mut(name).expect("both calls have just been found");
                end.links += 1;
                end.codecs = end.codecs.changed(None, end.codec_of_link());
            }
            self.links.down.entry(link.upstream.clone()).or_default().insert(call.clone());
        }
        self.links.up.insert(call.clone(), link.clone());

        let (lower, upper) = (&self.calls[call], &self.calls[&link.upstream]);
        let end = |at: &CallEntry, name: &Arc<str>, peer: &CallEntry, upstream| {
            let config = LinkConfig { name: name.clone(), peer: (peer.id, WorkerId(peer.home as u16)), upstream };
            Command::PutLink(at.id, LegId(link.id), Box::new(config))
        };
        // The upper call gets the link first, because the lower one may send it a request at once.
        self.effects.send(upper.home, end(upper, call, lower, false));
        self.effects.send_after_previous(lower.home, end(lower, &link.name, upper, true));
        Ok(())
    }

    pub(crate) fn remove_link(&mut self, call: &Arc<str>) {
        if !self.links.up.contains_key(call) {
            return;
        }
        self.note_inverse(&Key::Link(call.clone()));
        let LinkRecord { id, upstream, .. } = self.links.up.remove(call).expect("the link has just been found");
        let below = self.links.down.get_mut(&upstream).expect("a link is listed under its upper call");
        below.remove(call);
        if below.is_empty() {
            self.links.down.remove(&upstream);
        }
        self.leg_ids.give_back(id);
        for name in [call, &upstream] {
            let end = self.calls.get_mut(name).expect("both calls outlast their link");
            end.links -= 1;
            end.codecs = end.codecs.changed(end.codec_of_link(), None);
            self.effects.send(end.home, Command::RemoveMember(end.id, LegId(id)));
        }
    }
}
