//! An ordered map that takes little memory while it has few entries.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::ops::{Bound, Index, RangeBounds};

use either::Either;

/// A map with more entries than this becomes a tree.
const MAX_FEW: usize = 8;

/// A `BTreeMap` allocates room for eleven entries at once, and a private call has two members. This map begins as a
/// sorted vector without spare room. Its methods are those of a `BTreeMap`.
#[derive(Debug)]
pub struct SmallMap<K, V>(Entries<K, V>);

#[derive(Debug)]
enum Entries<K, V> {
    Few(Vec<(K, V)>),
    #[expect(clippy::box_collection, reason = "the map is then no larger than the vector")]
    Many(Box<BTreeMap<K, V>>),
}

impl<K, V> Default for SmallMap<K, V> {
    fn default() -> Self {
        Self(Entries::Few(Vec::new()))
    }
}

impl<K: Ord, V> SmallMap<K, V> {
    pub fn len(&self) -> usize {
        match &self.0 {
            Entries::Few(few) => few.len(),
            Entries::Many(many) => many.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get_key_value<Q: Ord + ?Sized>(&self, key: &Q) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
    {
        match &self.0 {
            Entries::Few(few) => few.iter().find(|(own, _)| own.borrow() == key).map(|(key, value)| (key, value)),
            Entries::Many(many) => many.get_key_value(key),
        }
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.get_key_value(key).map(|(_, value)| value)
    }

    pub fn contains_key<Q: Ord + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.get(key).is_some()
    }

    pub fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        match &mut self.0 {
            Entries::Few(few) => few.iter_mut().find(|(own, _)| own.borrow() == key).map(|(_, value)| value),
            Entries::Many(many) => many.get_mut(key),
        }
    }

    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let few = match &mut self.0 {
            Entries::Few(few) => few,
            Entries::Many(many) => return many.insert(key, value),
        };
        match few.binary_search_by(|(own, _)| own.cmp(&key)) {
            Ok(index) => return Some(std::mem::replace(&mut few[index].1, value)),
            Err(index) if few.len() < MAX_FEW => {
                few.reserve_exact(1);
                few.insert(index, (key, value));
            }
            Err(_) => self.0 = Entries::Many(Box::new(few.drain(..).chain([(key, value)]).collect())),
        }
        None
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        match &mut self.0 {
            Entries::Few(few) => few.iter().position(|(own, _)| own.borrow() == key).map(|index| few.remove(index).1),
            Entries::Many(many) => many.remove(key),
        }
    }

    /// The entries from `start` on, in the order of their keys.
    pub fn iter_from<Q: Ord + ?Sized>(&self, start: Bound<&Q>) -> impl Iterator<Item = (&K, &V)> + use<'_, K, V, Q>
    where
        K: Borrow<Q>,
    {
        match &self.0 {
            Entries::Few(few) => {
                let first = few.partition_point(|(own, _)| !(start, Bound::Unbounded).contains(own.borrow()));
                Either::Left(few[first..].iter().map(|(key, value)| (key, value)))
            }
            Entries::Many(many) => Either::Right(many.range((start, Bound::Unbounded))),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.iter_from::<K>(Bound::Unbounded)
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.iter().map(|(key, _)| key)
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.iter().map(|(_, value)| value)
    }
}

impl<K: Ord + Borrow<Q>, Q: Ord + ?Sized, V> Index<&Q> for SmallMap<K, V> {
    type Output = V;

    fn index(&self, key: &Q) -> &V {
        self.get(key).expect("a map is indexed only by a key that it has")
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn it_behaves_as_a_tree_at_every_size(changes in prop::collection::vec((0..16_u8, any::<Option<u8>>()), 0..80)) {
            let mut map = SmallMap::default();
            let mut model = BTreeMap::new();
            for (key, value) in changes {
                prop_assert_eq!(map.get_mut(&key), model.get_mut(&key));
                match value {
                    Some(value) => prop_assert_eq!(map.insert(key, value), model.insert(key, value)),
                    None => prop_assert_eq!(map.remove(&key), model.remove(&key)),
                }

                prop_assert_eq!(map.len(), model.len());
                prop_assert_eq!(map.get_key_value(&key), model.get_key_value(&key));
                prop_assert!(map.iter().eq(&model));
                prop_assert!(map.iter_from(Bound::Excluded(&key)).eq(model.range(key + 1..)));
            }
        }
    }
}
