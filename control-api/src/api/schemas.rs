//! The schemas of the API's description. Most are derived from the types that the routes use.

use floorplane_model::{
    BearerChange, BearerView, CallSpec, CallView, FloorRequest, FloorView, LegChange, LegInCallView, LegView,
    MappingSpec, MappingView, NodeSpec, NodeView, PageRequest, Problem, SessionChange, SessionView,
};
use floorplane_service::events::TYPES;
use floorplane_service::measurements::LatencyView;
use serde_json::{Map, Value, json};
use utoipa::OpenApi;

use super::batch_body::{BatchBody, BatchReply};

#[derive(OpenApi)]
#[openapi(components(schemas(
    BatchBody,
    BatchReply,
    BearerChange,
    BearerView,
    MappingSpec,
    MappingView,
    PageRequest,
    SessionChange,
    SessionView,
    CallSpec,
    CallView,
    FloorRequest,
    FloorView,
    LatencyView,
    LegChange,
    LegInCallView,
    LegView,
    NodeSpec,
    NodeView,
    Problem
)))]
struct Schemas;

/// The two schemas that are made for the body of a request to a resource. Neither has a `default`: openapi-typescript
/// makes such a field compulsory, and other generators send it, which in a merge patch would reset the field.
#[derive(Clone, Copy)]
enum Body {
    Input,
    Patch,
}

pub(super) fn all() -> Value {
    let mut schemas = json!(Schemas::openapi().components)["schemas"].take();
    for reply in ["Node", "Call", "Leg", "Session", "Bearer", "Mapping", "BatchReply"] {
        let schema = &mut schemas[reply];
        let own = match schema["allOf"].as_array().map(Vec::len) {
            Some(parts) => &mut schema["allOf"][parts - 1],
            None => schema,
        };
        let description = "Only if it is false: the change holds, and the store does not have it yet.";
        own["properties"]["durable"] = json!({"type": "boolean", "description": description});
    }
    // These have defaults only so that a request without them gets a refusal that names the field.
    for (request, field, property) in [
        ("FloorRequest", "action", schema("FloorAction")),
        ("PagingRequest", "group", json!({"type": "string", "minLength": 1, "description": "The MCPTT group ID."})),
    ] {
        schemas[request]["required"] = json!([field]);
        schemas[request]["properties"][field] = property;
    }
    for schema in members(&mut schemas) {
        schema.get_mut("properties").into_iter().flat_map(members).for_each(allow_null_for_default);
    }
    add_requests(&mut schemas);
    add_lists(&mut schemas);
    add_events(&mut schemas);
    schemas
}

pub(super) fn schema(name: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{name}")})
}

fn add_requests(schemas: &mut Value) {
    let ends_with_last_leg = json!({
        "type": ["boolean", "null"],
        "description": "The call is deleted when its last leg is. Left out, it is kept, even by a PUT.",
    });
    let call = json!({"allOf": [schema("CallSettings"), {"properties": {"ends_with_last_leg": ends_with_last_leg}}]});
    let mut take = |name| schemas.as_object_mut().and_then(|all| all.remove(name)).expect("the schema is derived");
    let [node, leg, session, bearer] = ["NodeSpec", "LegChange", "SessionChange", "BearerChange"].map(&mut take);
    add_body(schemas, &node, "Node", Body::Patch);
    let mapping = schema("MappingSettings");
    for (name, whole) in [("Call", call), ("Leg", leg), ("Session", session), ("Bearer", bearer), ("Mapping", mapping)]
    {
        add_body(schemas, &whole, name, Body::Input);
        add_body(schemas, &whole, name, Body::Patch);
    }
    // Requests use these two as they are.
    for name in ["FloorRequest", "Subchannel"] {
        members(&mut schemas[name]["properties"]).for_each(|field| remove_default(field, Body::Input));
    }
}

/// Adds a schema that has the fields of `whole` without their defaults, and returns its name.
fn add_body(schemas: &mut Value, whole: &Value, subject: &str, body: Body) -> String {
    let mut fields = fields_of(schemas, whole);
    for field in fields.values_mut() {
        remove_default(field, body);
        // An object within the body needs such a schema of its own.
        for choice in field.get_mut("oneOf").and_then(Value::as_array_mut).into_iter().flatten() {
            let Some(inner) = referred_name(choice) else { continue };
            if fields_of(schemas, choice).values().any(|field| field.get("default").is_some()) {
                let name = add_body(schemas, choice, inner.trim_end_matches("Settings"), body);
                choice["$ref"] = schema(&name)["$ref"].take();
            }
        }
    }
    let (name, description) = match body {
        Body::Input => (format!("{subject}Input"), "For a PUT. A field that is left out or null gets its default."),
        Body::Patch => {
            (format!("{subject}Patch"), "A field that is left out stays as it is, and null restores its default.")
        }
    };
    schemas[&name] = json!({"type": "object", "description": description, "properties": fields});
    name
}

/// The schema for a PUT still tells the default, in words and as `x-default`.
fn remove_default(field: &mut Value, body: Body) {
    let default = field.as_object_mut().and_then(|field| field.remove("default"));
    if let (Some(default), Body::Input) = (default, body) {
        if !default.is_null() {
            let meaning = field["description"].as_str().unwrap_or_default();
            field["description"] = format!("{meaning} The default is `{default}`.").trim_start().into();
        }
        field["x-default"] = default;
    }
}

fn add_lists(schemas: &mut Value) {
    let list = |item, next| {
        let properties = json!({"items": {"type": "array", "items": schema(item)}, "next": next});
        json!({"type": "object", "required": ["items", "next"], "properties": properties})
    };
    for item in ["Call", "Leg", "LegInCall", "Session", "Bearer", "Mapping"] {
        let next = json!({"type": ["string", "null"], "description": "The `after` of the next page, if there is one."});
        schemas[format!("{item}List")] = list(item, next);
    }
    let next = json!({"type": "integer", "format": "int64", "description": "The `after` of the next poll."});
    schemas["EventList"] = list("Event", next);
}

fn add_events(schemas: &mut Value) {
    let mut choices = Vec::new();
    let mut mapping = Map::new();
    for event_type in TYPES {
        let name = event_type.schema_name();
        choices.push(schema(&name));
        mapping.insert(event_type.name.into(), schema(&name)["$ref"].take());
        schemas[name] = event_type.schema();
    }
    schemas["Event"] = json!({
        "description": "An item of a poll, the data of a server-sent event, or the body that a webhook gets.",
        "oneOf": choices,
        "discriminator": {"propertyName": "type", "mapping": mapping},
    });
}

fn members(object: &mut Value) -> impl Iterator<Item = &mut Value> {
    object.as_object_mut().into_iter().flat_map(Map::values_mut)
}

/// The properties of an object, with those of the schemas that it refers to or is composed of.
fn fields_of(schemas: &Value, object: &Value) -> Map<String, Value> {
    let object = referred_name(object).map_or(object, |name| &schemas[name]);
    let mut fields = object["properties"].as_object().cloned().unwrap_or_default();
    for part in object["allOf"].as_array().into_iter().flatten() {
        fields.extend(fields_of(schemas, part));
    }
    fields
}

fn referred_name(reference: &Value) -> Option<&str> {
    reference["$ref"].as_str()?.rsplit('/').next()
}

/// In a request, null stands for a field's default.
fn allow_null_for_default(property: &mut Value) {
    let Some(property) = property.as_object_mut().filter(|property| property.contains_key("default")) else { return };
    if let Some(reference) = property.remove("$ref") {
        property.insert("oneOf".into(), json!([{"$ref": reference}, {"type": "null"}]));
    } else if let Some(only) = property.get_mut("type").filter(|types| types.is_string()) {
        *only = json!([only, "null"]);
    }
    // The fields of an object have their own defaults, and openapi-python-client drops a schema that repeats them here.
    if property["default"].is_object() {
        property.remove("default");
    }
}
