//! Writes only those fields of a spec that differ from their defaults.
//!
//! The fields are compared as JSON text. Building a tree of them all would be the largest part of a commit's work.

use serde::{Serialize, Serializer};
use serde_json::Value;

use crate::body::Spec;

pub(crate) fn sparse<T: Spec, S: Serializer>(spec: &T, serializer: S) -> Result<S::Ok, S::Error> {
    let text = spec.to_json_text();
    let defaults = T::default_text();
    let mut defaults = fields(&defaults);
    // Fields are compared by their position, so a spec must not leave any out when it is serialised.
    let changed: Vec<_> = fields(&text).filter(|&field| defaults.next() != Some(field)).collect();
    let object = [b"{", &changed.join(&b',')[..], b"}"].concat();
    serde_json::from_slice::<Value>(&object).expect("an object's fields make an object").serialize(serializer)
}

/// The fields of an object that has no white space around it, each with its name.
fn fields(object: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut depth = 0;
    let mut is_in_string = false;
    let mut is_escaped = false;
    object[1..object.len() - 1].split(move |&byte| {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' => is_escaped = true,
            b'"' => is_in_string = !is_in_string,
            _ if is_in_string => {}
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth -= 1,
            b',' => return depth == 0,
            _ => {}
        }
        false
    })
}

pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::call::CallSpec;

    proptest! {
        #![proptest_config(crate::seeded::seeded(300))]

        #[test]
        fn only_the_changed_fields_are_written_whatever_their_text_holds(group in r#"[",:{}\[\]\\aä]{0,8}"#) {
            let mut changed = json!({"group": group, "counters": CallSpec::defaults()["counters"], "record": true});
            changed["counters"]["c20"] = 9.into();
            let spec: CallSpec = serde_json::from_value(changed.clone()).unwrap();

            prop_assert_eq!(sparse(&spec, serde_json::value::Serializer).unwrap(), changed);
        }
    }
}
