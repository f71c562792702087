//! Fields that come as text, in a query or as ng keys, and are read as if they had come in JSON.

use serde_json::Value;

use crate::body::{Body, Spec};
use crate::call::CallSpec;
use crate::leg::LegSpec;
use crate::problem::{Code, Problem};

/// The fields that are numbers or flags, but have no default value that shows their type.
const NUMBERS: [&str; 12] = [
    "dtmf_payload_type",
    "expires_s",
    "floor_ssrc",
    "keepalive_s",
    "line",
    "local.floor_ssrc",
    "location.latitude",
    "location.longitude",
    "max_heard",
    "payload_type",
    "rtcp_port",
    "ssrc",
];
const FLAGS: [&str; 1] = ["request_floor"];
/// The flags of a session that a leg does not have. A session's fields are otherwise read as those of a leg.
const SESSION_FLAGS: [&str; 1] = ["multiplex"];
/// The fields of a leg's request that are objects.
const OBJECTS: [&str; 4] = ["local", "connect", "floor_key", "location"];

pub fn parse_flag(text: &str) -> Option<bool> {
    match &*text.to_ascii_lowercase() {
        "true" | "1" | "yes" | "on" => Some(true),
        "false" | "0" | "no" | "off" => Some(false),
        _ => None,
    }
}

/// The default value of a field, which may be in an inner object, as `floor.mode` is.
fn default_of<T: Spec>(field: &str) -> Option<Value> {
    let plain = field.split('.').try_fold(&*T::defaults(), |value, name| value.get(name)).cloned();
    plain.filter(|value| !value.is_object())
}

pub fn is_call_field(field: &str) -> bool {
    default_of::<CallSpec>(field).is_some()
}

pub fn is_leg_field(field: &str) -> bool {
    let in_object = field.split_once('.').is_some_and(|(object, _)| OBJECTS.contains(&object));
    in_object || field == "floor_key" || FLAGS.contains(&field) || default_of::<LegSpec>(field).is_some()
}

impl Body {
    /// Sets a field from text. `None` is a name without a value, which sets a flag. Empty text means the default.
    pub fn set_text<T: Spec>(&mut self, field: &str, text: Option<&str>) -> Result<(), Problem> {
        let default = default_of::<T>(field).unwrap_or_default();
        let is_flag = default.is_boolean() || FLAGS.contains(&field) || SESSION_FLAGS.contains(&field);
        let value = match text {
            None if is_flag => true.into(),
            None if default.is_null() && !is_leg_field(field) && !is_call_field(field) => {
                return Err(Problem::of_field(Code::UnknownField, field, "is not a known field"));
            }
            None => return Err(Problem::invalid(field, "needs a value")),
            // An unset variable in a script must not remove a leg's protection.
            Some("") if field == "floor_key" => return Ok(()),
            Some("") => Value::Null,
            Some(text) if is_flag => {
                parse_flag(text).ok_or_else(|| Problem::invalid(field, "must be true or false"))?.into()
            }
            Some(text) if default.is_number() || NUMBERS.contains(&field) => {
                text.parse::<u64>().map_err(|_| Problem::invalid(field, "must be a whole number from 0 up"))?.into()
            }
            Some(text) => text.into(),
        };
        self.set(field, value);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use utoipa::PartialSchema;

    use super::*;
    use crate::leg_change::LegChange;

    #[test]
    fn each_field_of_a_leg_gets_the_type_that_the_description_has_for_it() {
        let parts = serde_json::to_value([LegSpec::schema(), LegChange::schema()]).unwrap();
        let own = parts[1]["allOf"].as_array().unwrap().iter().filter_map(|part| part["properties"].as_object());
        let fields: Vec<_> = own.chain(parts[0]["properties"].as_object()).flatten().collect();
        assert!(fields.len() > 20);
        for (field, schema) in fields {
            let mut body = Body::default();
            body.set_text::<LegSpec>(field, Some("1")).unwrap();
            let (value, types) = (body.take::<Value>(field).unwrap().unwrap(), schema["type"].to_string());
            assert_eq!(
                (value.is_number(), value.is_boolean()),
                (types.contains("integer"), types.contains("boolean")),
                "{field}"
            );
        }
    }
}
