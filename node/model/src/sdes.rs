//! The SRTP keys for the hop between a client and this node, which the two exchange in SDP (RFC 4568).
//!
//! The client's key goes only to the store, to a take-over and to the workers. The node's own key also goes into the
//! reply to a request that has the client's key.

use std::sync::Arc;

use floorplane_engine::{SrtpKeys, SrtpMasterKey, SrtpSuite};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::host::Host;
use crate::problem::Problem;
use crate::sdp::{Crypto, Description};
use crate::secret::note_key_read;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sdes {
    /// The tag of the client's `a=crypto` line, which the node's line repeats.
    tag: u32,
    theirs: StoredKey,
    ours: StoredKey,
    /// Whether the leg's `local_sdp` shows the node's key. A leg is kept in serialised form even in memory, so skipping
    /// this field hides the key from every later read.
    #[serde(skip)]
    pub shows_key: bool,
}

/// A master key. It is serialised as the name of its suite, the key and salt in hex, and the MKI in hex.
#[derive(Clone, Debug, PartialEq)]
struct StoredKey(SrtpMasterKey);

impl PartialEq for Sdes {
    fn eq(&self, other: &Self) -> bool {
        (self.tag, &self.theirs, &self.ours) == (other.tag, &other.theirs, &other.ours)
    }
}

impl Sdes {
    /// The keys after the client's offer or answer, or `None` if it has no keys for this node.
    ///
    /// The node keeps its key for as long as the client does. A new key may come from another device, which must not
    /// share a key with the one before it. Only an answer cannot change the node's key, since that was in the offer.
    pub(crate) fn negotiate(
        theirs: &Description,
        earlier: Option<&Self>,
        is_answer: bool,
        host: &dyn Host,
    ) -> Result<Option<Box<Self>>, Problem> {
        if !theirs.is_hop_by_hop() {
            return Ok(None);
        }
        let line = Crypto::choose(theirs, |line| match earlier {
            Some(earlier) if (earlier.tag, earlier.ours.0.suite()) == (line.tag, line.suite) => Ok(()),
            _ if line.key.is_none() => Err("a key is `*`, as in a reply, and the leg does not have that key"),
            _ if is_answer => Err("a line answers none that the node has offered"),
            _ => Ok(()),
        })?;
        let Some(key) = line.key else { return Ok(earlier.cloned().map(Box::new)) };
        let ours = match earlier {
            Some(earlier) if is_answer || earlier.theirs.0 == key => earlier.ours.clone(),
            _ => StoredKey(random_key(line.suite, host)),
        };
        Ok(Some(Box::new(Self { tag: line.tag, theirs: StoredKey(key), ours, shows_key: true })))
    }

    /// Adds the node's `a=crypto` line to its SDP.
    pub(crate) fn add_to(&self, sdp: &str) -> String {
        let key = self.shows_key.then(|| self.ours.0.clone());
        Crypto { tag: self.tag, suite: self.ours.0.suite(), key }.add_to(sdp)
    }

    /// Whether the node's `a=crypto` line is the same with both.
    pub(crate) fn has_same_line(one: Option<&Self>, other: Option<&Self>) -> bool {
        one.map(|one| (one.tag, &one.ours)) == other.map(|other| (other.tag, &other.ours))
    }

    pub(crate) fn keys(&self) -> Arc<SrtpKeys> {
        Arc::new(SrtpKeys { theirs: self.theirs.0.clone(), ours: self.ours.0.clone() })
    }
}

fn random_key(suite: SrtpSuite, host: &dyn Host) -> SrtpMasterKey {
    let bytes = std::iter::repeat_with(|| host.random().to_ne_bytes()).flatten();
    let key = SrtpMasterKey::new(suite, &Vec::from_iter(bytes.take(suite.key_and_salt_bytes())), &[]);
    key.expect("the key has its suite's length")
}

impl Serialize for StoredKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.0.suite().name(), hex::encode(self.0.key_and_salt()), hex::encode(self.0.mki())).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for StoredKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        note_key_read();
        let (suite, key, mki) = <(String, String, String)>::deserialize(deserializer)?;
        let read = || SrtpMasterKey::new(SrtpSuite::named(&suite)?, &hex::decode(key).ok()?, &hex::decode(mki).ok()?);
        read().map(Self).ok_or_else(|| serde::de::Error::custom("an SRTP key is damaged"))
    }
}
