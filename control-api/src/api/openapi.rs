//! The API's OpenAPI 3.1 description. The schemas are derived from the types that the routes use.

use floorplane_model::{
    BearerChange, BearerView, CallSpec, CallView, FloorRequest, FloorView, LegChange, LegInCallView, LegView,
    MappingSpec, MappingView, NodeSpec, NodeView, PageRequest, Problem, SessionChange, SessionView,
};
use serde_json::{Map, Value, json};
use utoipa::OpenApi;

use super::batch_body::{BatchBody, BatchReply};
use floorplane_service::measurements::LatencyView;

const WITHOUT_CONTROLS: &str = r"^[^\x00-\x1f\x7f-\x9f]+$";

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

pub(crate) fn description() -> Value {
    let mut components = json!(Schemas::openapi().components);
    for reply in ["Node", "Call", "Leg", "Session", "Bearer", "Mapping", "BatchReply"] {
        let schema = &mut components["schemas"][reply];
        let own = match schema["allOf"].as_array().map(Vec::len) {
            Some(parts) => &mut schema["allOf"][parts - 1],
            None => schema,
        };
        let description = "Only if it is false: the change holds, and the store does not have it yet.";
        own["properties"]["durable"] = json!({"type": "boolean", "description": description});
    }
    // These have defaults only so that a request without them gets a refusal that names the field.
    for (request, field, property) in [
        ("FloorRequest", "action", schema("Action")),
        ("PageRequest", "group", json!({"type": "string", "minLength": 1, "description": "The MCPTT group ID."})),
    ] {
        components["schemas"][request]["required"] = json!([field]);
        components["schemas"][request]["properties"][field] = property;
    }
    let schemas = components["schemas"].as_object_mut().into_iter().flat_map(|schemas| schemas.values_mut());
    let properties = schemas.filter_map(|schema| schema.get_mut("properties")?.as_object_mut());
    properties.flat_map(|properties| properties.values_mut()).for_each(allow_null_for_default);
    add_request_schemas(&mut components["schemas"]);
    let name = json!({"type": ["string", "null"]});
    components["schemas"]["Event"] = json!({
        "type": "object",
        "description": "The data of a server-sent event, and the body that a webhook gets. Most types have further fields.",
        "required": ["type", "time", "call", "leg"],
        "properties": {
            "type": {"type": "string", "enum": floorplane_service::events::TYPES},
            "time": {"type": "string", "format": "date-time"},
            "call": name,
            "leg": name,
        },
    });
    components["securitySchemes"] = json!({"token": {"type": "http", "scheme": "bearer"}});
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "floorplane",
            "description": "Control of an MCPTT media and floor-control node.",
            "version": env!("CARGO_PKG_VERSION"),
            "license": {"name": "Apache-2.0", "identifier": "Apache-2.0"},
        },
        "security": [{"token": []}, {}],
        "paths": paths(),
        "components": components,
    })
}

/// Adds the schema for PUT of a call, and the one for PATCH of each resource.
fn add_request_schemas(schemas: &mut Value) {
    let ends_with_last_leg = json!({
        "type": ["boolean", "null"],
        "description": "The call is deleted when its last leg is. Left out, it is kept, even by a PUT.",
    });
    let own = json!({"type": "object", "properties": {"ends_with_last_leg": ends_with_last_leg}});
    schemas["CallChange"] = json!({"allOf": [schema("CallSpec"), own], "description": "A request to create a call."});
    for (resource, whole) in [
        ("Node", "NodeSpec"),
        ("Call", "CallChange"),
        ("Leg", "LegChange"),
        ("Session", "SessionChange"),
        ("Bearer", "BearerChange"),
        ("Mapping", "MappingSpec"),
    ] {
        add_patch_schema(schemas, whole, &format!("{resource}Patch"));
    }
}

/// Adds the schema `name`, which has the fields of `whole` without their defaults. A generated client sends each
/// default that it knows of, and in a merge patch that would reset every field that its user did not name.
fn add_patch_schema(schemas: &mut Value, whole: &str, name: &str) {
    let mut fields = fields_of(schemas, &schemas[whole]);
    for field in fields.values_mut() {
        if let Some(field) = field.as_object_mut() {
            field.remove("default");
        }
        // An object is merged too, so it needs such a schema of its own. A list is replaced whole.
        for choice in field.get_mut("oneOf").and_then(Value::as_array_mut).into_iter().flatten() {
            let Some(inner) = referred_name(choice).map(str::to_owned) else { continue };
            if fields_of(schemas, choice).values().any(|field| field.get("default").is_some()) {
                let patch = format!("{}Patch", inner.trim_end_matches("Spec"));
                add_patch_schema(schemas, &inner, &patch);
                choice["$ref"] = schema(&patch)["$ref"].take();
            }
        }
    }
    let description = "A field that is left out stays as it is, and null restores its default.";
    schemas[name] = json!({"type": "object", "description": description, "properties": fields});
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

fn paths() -> Value {
    let id = |name| {
        let schema = json!({"type": "string", "minLength": 1, "maxLength": 255, "pattern": WITHOUT_CONTROLS});
        json!({"name": name, "in": "path", "required": true, "schema": schema, "description": "At most 255 bytes."})
    };
    let paging = [
        parameter(
            "limit",
            "query",
            json!({"type": "integer", "minimum": 1, "default": 100}),
            "Above 1000 it counts as 1000.",
        ),
        parameter("after", "query", json!({"type": "string"}), "The `next` of the page before."),
        parameter(
            "search",
            "query",
            json!({"type": "string", "maxLength": 255}),
            "Only those whose id, `group` or `user` holds this text, in either case. A request looks at 5000, so a \
             short or empty page may have a `next`.",
        ),
    ];
    let counts = parameter("counts", "query", json!({"type": "boolean"}), "Adds `leg_count`.");
    let list_calls = with(operation("listCalls", "Lists calls by id.", None, page("Call")), paging.clone());
    let mut call = resource("Call", "CallChange", json!([id("call")]), None);
    call["get"] = with(call["get"].take(), [counts.clone()]);
    let create =
        parameter("create", "query", json!({"type": "boolean"}), "Makes a missing call, which ends with its last leg.");
    let event_parameters = [
        parameter("call", "query", json!({"type": "string", "minLength": 1}), "Only this call's events."),
        parameter(
            "Last-Event-ID",
            "header",
            json!({"type": "string", "pattern": "^[0-9]*$"}),
            "Resumes after this event.",
        ),
    ];
    let mut application_paging =
        operation("page", "Sends Application Paging for a group.", Some("PageRequest"), Value::Null);
    application_paging["responses"] =
        json!({"204": {"description": "Sent."}, "default": application_paging["responses"]["default"]});
    application_paging["requestBody"]["required"] = true.into();
    let mut floor_action =
        operation("actOnFloor", "Acts for a leg, or empties the queue.", Some("FloorRequest"), schema("Floor"));
    floor_action["requestBody"]["required"] = true.into();
    let object = || json!({"type": "object"});
    let text = |id, summary, media_type: &str| {
        let mut operation = operation(id, summary, None, Value::Null);
        operation["responses"]["200"]["content"] = json!({media_type: {"schema": {"type": "string"}}});
        operation
    };
    json!({
        "/": {"get": text("getStatusPage", "The status page. It holds no data, and needs no token.", "text/html")},
        "/healthz": {"get": operation("getHealth", "The process is alive. Needs no token.", None, object())},
        "/readyz": {"get": operation("getReadiness", "The node takes new calls. Needs no token.", None, object())},
        "/metrics": {"get": text("getMetrics", "Prometheus metrics.", "text/plain")},
        "/openapi.json": {"get": operation("getDescription", "This description.", None, object())},
        "/v1/node": {
            "get": operation("getNode", "Reads the node.", None, schema("Node")),
            "patch": with(operation("patchNode", "Starts or stops draining.", Some("NodePatch"), schema("Node")), [if_match()]),
        },
        "/v1/node/latency": {"get": operation("getLatency", "Recent delays, and each worker's load.", None, schema("Latency"))},
        "/v1/calls": {"get": with(list_calls, [counts])},
        "/v1/calls/{call}": call,
        "/v1/calls/{call}/legs": {
            "parameters": [id("call")],
            "get": with(operation("listLegs", "Lists a call's legs by id.", None, page("Leg")), paging.clone()),
        },
        "/v1/calls/{call}/legs/{leg}": resource("Leg", "LegChange", json!([id("call"), id("leg")]), Some(create)),
        "/v1/legs": {
            "get": with(operation("listAllLegs", "Lists the legs of all calls, to find a user.", None, page("LegInCall")), paging.clone()),
        },
        "/v1/calls/{call}/floor": {
            "parameters": [id("call")],
            "get": operation("getFloor", "Who talks and who waits.", None, schema("Floor")),
            "post": floor_action,
        },
        "/v1/calls/{call}/bearers": {
            "parameters": [id("call")],
            "get": with(operation("listMappings", "Lists a call's mappings by bearer.", None, page("Mapping")), paging.clone()),
        },
        "/v1/calls/{call}/bearers/{bearer}": resource("Mapping", "MappingSpec", json!([id("call"), id("bearer")]), None),
        "/v1/bearers": {"get": with(operation("listBearers", "Lists bearers by id.", None, page("Bearer")), paging.clone())},
        "/v1/bearers/{bearer}": resource("Bearer", "BearerChange", json!([id("bearer")]), None),
        "/v1/bearers/{bearer}/page": {"parameters": [id("bearer")], "post": application_paging},
        "/v1/sessions": {"get": with(operation("listSessions", "Lists sessions by id.", None, page("Session")), paging)},
        "/v1/sessions/{session}": resource("Session", "SessionChange", json!([id("session")]), None),
        "/v1/batch": {"post": operation("batch", "Many requests, in order, each on its own.", Some("BatchBody"), schema("BatchReply"))},
        "/v1/events": {"get": with(text("getEvents", "Server-sent events, each of which is an `Event`.", "text/event-stream"), event_parameters)},
    })
}

/// The five methods of a resource whose id the controller chooses.
fn resource(name: &str, body: &str, ids: Value, on_create: Option<Value>) -> Value {
    let patch_body = format!("{name}Patch");
    let method = |verb, summary, body| operation(&format!("{verb}{name}"), summary, body, schema(name));
    let gone = json!({"description": "It is gone."});
    let mut put = with(method("put", "Creates or replaces it.", Some(body)), on_create.into_iter().chain([if_match()]));
    put["responses"]["201"] = put["responses"]["200"].clone();

    let mut patch = with(method("patch", "Changes it by a JSON merge patch.", Some(&patch_body)), [if_match()]);
    if matches!(name, "Leg" | "Session") {
        put = with_bare_sdp(put);
        patch = with_bare_sdp(patch);
    }

    let mut post = put.clone();
    post["operationId"] = format!("post{name}").into();
    post["summary"] = "As PUT, or as the method that is named.".into();
    // A POST may stand for a PATCH, so its schema has no defaults. If it stands for a PUT, the node fills them in.
    post["requestBody"] = patch["requestBody"].clone();
    post["responses"]["204"] = gone.clone();
    let named = parameter(
        "method",
        "query",
        json!({"type": "string", "enum": ["PUT", "PATCH", "DELETE"]}),
        "The method meant.",
    );

    let release = [
        parameter("disconnect", "query", json!({"type": "boolean"}), "False sends sessions no Disconnect."),
        parameter(
            "cause",
            "query",
            json!({"type": "integer", "minimum": 0, "maximum": 65535}),
            "The Reason Cause of Disconnect.",
        ),
    ];
    let release = release.into_iter().filter(|_| matches!(name, "Call" | "Leg"));
    let mut delete = with(method("delete", "Deletes it, if it exists.", None), release.chain([if_match()]));
    delete["responses"] = json!({"204": gone, "default": delete["responses"]["default"]});
    json!({
        "parameters": ids,
        "get": method("get", "Reads it. The ETag is its revision.", None),
        "put": put,
        "post": with(post, [named]),
        "patch": patch,
        "delete": delete,
    })
}

/// Lets the body of the operation be SDP, in which case its reply is SDP too.
fn with_bare_sdp(mut operation: Value) -> Value {
    let text = json!({"schema": {"type": "string"}});
    for media_type in ["application/sdp", "multipart/mixed"] {
        operation["requestBody"]["content"][media_type] = text.clone();
    }
    for status in ["200", "201"] {
        if let Some(response) = operation["responses"].get_mut(status) {
            response["content"]["application/sdp"] = text.clone();
        }
    }
    let fields = json!({"type": "object", "additionalProperties": {"type": "string"}});
    with(operation, [parameter("fields", "query", fields, "Beside a body of SDP: the plain fields, each by its name.")])
}

fn operation(id: &str, summary: &str, body: Option<&str>, reply: Value) -> Value {
    let mut operation = json!({
        "operationId": id,
        "summary": summary,
        "parameters": [],
        "responses": {
            "200": {"description": "Done.", "content": {"application/json": {"schema": reply}}},
            "default": {"description": "Refused.", "content": {"application/problem+json": {"schema": schema("Problem")}}},
        },
    });
    if let Some(body) = body {
        operation["requestBody"] = json!({"content": {"application/json": {"schema": schema(body)}}});
    }
    operation
}

fn with(mut operation: Value, parameters: impl IntoIterator<Item = Value>) -> Value {
    if let Some(list) = operation["parameters"].as_array_mut() {
        list.extend(parameters);
    }
    operation
}

fn parameter(name: &str, location: &str, schema: Value, description: &str) -> Value {
    json!({"name": name, "in": location, "schema": schema, "description": description})
}

fn if_match() -> Value {
    parameter("If-Match", "header", json!({"type": "string"}), "Refuses the change unless this is the revision.")
}

fn schema(name: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{name}")})
}

fn page(name: &str) -> Value {
    json!({
        "type": "object",
        "required": ["items", "next"],
        "properties": {"items": {"type": "array", "items": schema(name)}, "next": {"type": ["string", "null"]}},
    })
}
