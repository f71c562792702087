//! The API's OpenAPI 3.1 description, apart from its schemas.

use floorplane_service::events::MAX_EVENTS_PER_READ;
use serde_json::{Value, json};

use super::poll::MAX_WAIT_S;
use super::schemas::{self, schema};

const WITHOUT_CONTROLS: &str = r"^[^\x00-\x1f\x7f-\x9f]+$";

/// Each tag has its name, its description and the beginnings of its paths. A path gets the first tag that fits it.
const TAGS: [(&str, &str, &[&str]); 8] = [
    ("legs", "The clients in a call.", &["/v1/legs", "/v1/calls/{call}/legs"]),
    ("floor", "Who talks and who waits in a call.", &["/v1/calls/{call}/floor"]),
    ("bearers", "MBMS bearers, and the mappings of calls to them.", &["/v1/bearers", "/v1/calls/{call}/bearers"]),
    ("calls", "A call is one floor and its rules.", &["/v1/calls"]),
    ("sessions", "Pre-established sessions.", &["/v1/sessions"]),
    ("events", "What has happened in the calls.", &["/v1/events"]),
    ("batches", "Many requests in one.", &["/v1/batch"]),
    ("node", "The node's state, health and metrics.", &["/"]),
];

pub(crate) fn description() -> Value {
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "floorplane",
            "description": "Control of an MCPTT media and floor-control node.",
            "version": env!("CARGO_PKG_VERSION"),
            "license": {"name": "Apache-2.0", "identifier": "Apache-2.0"},
        },
        "security": [{"token": []}, {}],
        "tags": TAGS.map(|(name, description, _)| json!({"name": name, "description": description})),
        "paths": with_tags(paths()),
        "components": {"schemas": schemas::all(), "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    })
}

fn with_tags(mut paths: Value) -> Value {
    for (path, methods) in paths.as_object_mut().into_iter().flatten() {
        let tag = TAGS.iter().find(|(.., starts)| starts.iter().any(|start| path.starts_with(start)));
        let (tag, ..) = tag.expect("the last tag fits every path");
        for (_, operation) in methods.as_object_mut().into_iter().flatten().filter(|(key, _)| *key != "parameters") {
            operation["tags"] = json!([tag]);
        }
    }
    paths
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
    let list_calls = with(operation("listCalls", "Lists calls by id.", None, schema("CallList")), paging.clone());
    let mut call = resource("Call", json!([id("call")]), None);
    call["get"] = with(call["get"].take(), [counts.clone()]);
    let create =
        parameter("create", "query", json!({"type": "boolean"}), "Makes a missing call, which ends with its last leg.");
    let of_call = parameter("call", "query", json!({"type": "string", "minLength": 1}), "Only this call's events.");
    let poll_parameters = [
        of_call.clone(),
        parameter(
            "after",
            "query",
            json!({"type": "integer", "format": "int64", "minimum": 0}),
            "The `next` of the poll before, the id of an event, or 0 for all that are kept. Without it, the poll \
             begins now.",
        ),
        parameter(
            "limit",
            "query",
            json!({"type": "integer", "minimum": 1, "default": 100}),
            &format!("Above {MAX_EVENTS_PER_READ} it counts as {MAX_EVENTS_PER_READ}."),
        ),
        parameter(
            "wait_s",
            "query",
            json!({"type": "integer", "minimum": 0, "maximum": MAX_WAIT_S, "default": 0}),
            "How long the node may wait for an event, if there is none yet.",
        ),
    ];
    let poll = operation("pollEvents", "The next events, oldest first.", None, schema("EventList"));
    let event_parameters = [
        of_call,
        parameter(
            "Last-Event-ID",
            "header",
            json!({"type": "string", "pattern": "^[0-9]*$"}),
            "Resumes after this event.",
        ),
    ];
    let mut application_paging =
        operation("page", "Sends Application Paging for a group.", Some("PagingRequest"), Value::Null);
    application_paging["responses"] =
        json!({"204": {"description": "Sent."}, "default": application_paging["responses"]["default"]});
    application_paging["requestBody"]["required"] = true.into();
    let mut floor_action =
        operation("actOnFloor", "Acts for a leg, or empties the queue.", Some("FloorRequest"), schema("FloorState"));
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
            "get": with(operation("listLegs", "Lists a call's legs by id.", None, schema("LegList")), paging.clone()),
        },
        "/v1/calls/{call}/legs/{leg}": resource("Leg", json!([id("call"), id("leg")]), Some(create)),
        "/v1/legs": {
            "get": with(operation("listAllLegs", "Lists the legs of all calls, to find a user.", None, schema("LegInCallList")), paging.clone()),
        },
        "/v1/calls/{call}/floor": {
            "parameters": [id("call")],
            "get": operation("getFloor", "Who talks and who waits.", None, schema("FloorState")),
            "post": floor_action,
        },
        "/v1/calls/{call}/bearers": {
            "parameters": [id("call")],
            "get": with(operation("listMappings", "Lists a call's mappings by bearer.", None, schema("MappingList")), paging.clone()),
        },
        "/v1/calls/{call}/bearers/{bearer}": resource("Mapping", json!([id("call"), id("bearer")]), None),
        "/v1/bearers": {"get": with(operation("listBearers", "Lists bearers by id.", None, schema("BearerList")), paging.clone())},
        "/v1/bearers/{bearer}": resource("Bearer", json!([id("bearer")]), None),
        "/v1/bearers/{bearer}/page": {"parameters": [id("bearer")], "post": application_paging},
        "/v1/sessions": {"get": with(operation("listSessions", "Lists sessions by id.", None, schema("SessionList")), paging)},
        "/v1/sessions/{session}": resource("Session", json!([id("session")]), None),
        "/v1/batch": {"post": operation("batch", "Many requests, in order, each on its own.", Some("BatchBody"), schema("BatchReply"))},
        "/v1/events": {"get": with(text("getEvents", "Server-sent events, each of which is an `Event`.", "text/event-stream"), event_parameters)},
        "/v1/events/poll": {"get": with(poll, poll_parameters)},
    })
}

/// The five methods of a resource whose id the controller chooses.
fn resource(name: &str, ids: Value, on_create: Option<Value>) -> Value {
    let put_body = format!("{name}Input");
    let patch_body = format!("{name}Patch");
    let method = |verb, summary, body| operation(&format!("{verb}{name}"), summary, body, schema(name));
    let gone = json!({"description": "It is gone."});
    let mut put =
        with(method("put", "Creates or replaces it.", Some(&put_body)), on_create.into_iter().chain([if_match()]));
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
