//! `/openapi.json`, from the tables as they are now. It lists what the caller's token may use.

mod schemas;

use serde_json::{Map, Value, json};

use super::Gateway;
use super::access::{Access, Rights};
use super::batch::MOST_ITEMS;
use super::shape::Shape;
use schemas::{key, row, value};

pub fn document(gateway: &Gateway, rights: Rights<'_>) -> Value {
    let mut paths = Map::new();
    for resource in &gateway.resources {
        let (name, shape) = (resource.name, resource.shape());
        let (path, mut row) = row_path(name, &shape);
        if rights.reads(name) {
            row["get"] = get(name, &shape);
        }
        if rights.writes(name) {
            for (method, summary) in [
                ("patch", "Merge these fields; for a `sum` column, add a delta"),
                ("put", "Replace the row"),
                ("delete", "Delete the row"),
            ] {
                row[method] = write(name, &shape, method, summary);
            }
            paths.insert(format!("/v1/{name}"), json!({ "post": batch(name, &shape) }));
            paths.insert(format!("/v1/{name}/-/invalidate"), json!({ "post": invalidate(name, &shape) }));
        }
        paths.extend((rights.reads(name) || rights.writes(name)).then_some((path, row)));
    }
    let text = json!({ "type": "string" });
    let problem = json!({ "type": "object", "required": ["title", "status", "detail"],
        "properties": { "title": text, "status": { "type": "integer" }, "detail": text, "sqlstate": text } });
    let mut document = json!({
        "openapi": "3.1.0",
        "info": { "title": "pgflush gateway", "version": env!("CARGO_PKG_VERSION") },
        "paths": paths,
        "components": { "schemas": { "Problem": problem } },
    });
    if matches!(gateway.access, Access::Tokens(_)) {
        document["components"]["securitySchemes"] = json!({ "bearer": { "type": "http", "scheme": "bearer" } });
        document["security"] = json!([{ "bearer": [] }]);
    }
    document
}

fn problem() -> Value {
    json!({ "$ref": "#/components/schemas/Problem" })
}

/// Its form is no part of the interface.
fn token() -> Value {
    json!({ "type": "string" })
}

fn content(schema: Value) -> Value {
    json!({ "application/json": { "schema": schema } })
}

/// `problems` are the statuses that it may have beside those that any request may.
fn operation(id: String, summary: &str, mut responses: Value, problems: &[(u16, &str)]) -> Value {
    let common = [
        (400, "The request cannot be read"),
        (401, "The bearer token is missing or unknown"),
        (403, "The bearer token does not allow this"),
        (503, "Try again after `Retry-After` seconds"),
    ];
    let of_bodies = [(408, "The body came too slowly"), (413, "Past a limit"), (415, "The body is compressed")];
    for (status, description) in
        common.iter().chain(problems).chain(of_bodies.iter().filter(|_| !id.starts_with("get")))
    {
        let content = json!({ "application/problem+json": { "schema": problem() } });
        responses[status.to_string()] = json!({ "description": description, "content": content });
    }
    json!({ "operationId": id, "summary": summary, "responses": responses })
}

fn row_path(name: &str, shape: &Shape) -> (String, Value) {
    let (target, mut path, mut parameters) = (shape.target(), format!("/v1/{name}"), Vec::new());
    for (place, column) in target.key.iter().map(|column| &target.table.columns[*column]).enumerate() {
        let is_plain = column.name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        let (parameter, mut schema) =
            (if is_plain { column.name.clone() } else { format!("key{place}") }, value(&column.kind));
        if schema["type"] == "string" {
            schema["minLength"] = 1.into();
        }
        path += &format!("/{{{parameter}}}");
        parameters.push(json!({ "name": parameter, "in": "path", "required": true, "schema": schema }));
    }
    (path, json!({ "parameters": parameters }))
}

fn get(name: &str, shape: &Shape) -> Value {
    let headers = json!({
        "ETag": { "schema": { "type": "string" } },
        "Pgflush-Tier": { "description": "Which tier had the row", "schema": { "enum": ["memory", "redis", "postgres"] } },
        "Pgflush-Stale": { "description": "Present if the row may be out of date", "schema": { "type": "string" } },
        "Pgflush-Unflushed": { "description": "How many unflushed writes it shows", "schema": { "type": "integer" } },
    });
    let responses = json!({
        "200": { "description": "The row", "headers": headers, "content": content(row(shape, false)) },
        "304": { "description": "The row still has that ETag", "headers": headers },
    });
    let problems = [(404, "There is no such row"), (409, "`Pgflush-Token` names no write to this resource")];
    let mut get = operation(format!("get_{name}"), "Read the row", responses, &problems);
    get["parameters"] = json!([
        { "name": "Pgflush-Token", "in": "header", "description": "A write that the read must see", "schema": token() },
        { "name": "If-None-Match", "in": "header", "schema": { "type": "string" } },
    ]);
    get
}

fn with_wait(mut operation: Value) -> Value {
    let description = "Whether to answer only after Postgres has committed";
    operation["parameters"] =
        json!([{ "name": "wait", "in": "query", "description": description, "schema": { "type": "boolean" } }]);
    operation
}

fn with_body(mut operation: Value, schema: Value) -> Value {
    operation["requestBody"] = json!({ "required": true, "content": content(schema) });
    operation
}

fn write(name: &str, shape: &Shape, method: &str, summary: &str) -> Value {
    let headers = json!({ "Pgflush-Token": { "required": true, "schema": token() } });
    let accepted = json!({ "type": "object", "required": ["token"], "properties": { "token": token() } });
    let stored = json!({ "anyOf": [row(shape, false), { "type": "null" }] });
    let responses = json!({
        "200": { "description": "Postgres has it. The stored row, or null", "headers": headers, "content": content(stored) },
        "202": { "description": "Kafka has it", "headers": headers, "content": content(accepted) },
    });
    let problems = [(409, "The row has a later version"), (422, "Postgres refused it")];
    let write = with_wait(operation(format!("{method}_{name}"), summary, responses, &problems));
    if method == "delete" { write } else { with_body(write, row(shape, true)) }
}

fn batch(name: &str, shape: &Shape) -> Value {
    let mutation = json!({ "type": "object", "required": ["op", "key"], "additionalProperties": false,
        "properties": { "op": { "enum": ["patch", "put", "delete"] }, "key": key(shape), "value": row(shape, true) } });
    // A bad item costs only itself, so the request is valid whatever it holds.
    let item = json!({ "anyOf": [mutation, { "description": "Anything else gets a result of 400" }] });
    let accepted = json!({ "type": "object", "required": ["status", "token"],
        "properties": { "status": { "enum": [200, 202] }, "token": token() } });
    let results = json!({ "type": "object", "required": ["results"],
        "properties": { "results": { "type": "array", "items": { "anyOf": [accepted, problem()] } } } });
    let responses = json!({ "200": { "description": "A result for each, in order", "content": content(results) } });
    let batch = with_wait(operation(format!("batch_{name}"), "Send many writes, in order", responses, &[]));
    with_body(batch, json!({ "type": "array", "maxItems": MOST_ITEMS, "items": item }))
}

fn invalidate(name: &str, shape: &Shape) -> Value {
    let only = |member: &str, schema: Value| json!({ "type": "object", "required": [member], "additionalProperties": false, "properties": { member: schema } });
    let keys = only("keys", json!({ "type": "array", "maxItems": MOST_ITEMS, "items": key(shape) }));
    let responses = json!({ "204": { "description": "Dropped here, and within a second on every gateway" } });
    let invalidate = operation(format!("invalidate_{name}"), "Drop rows from every cache", responses, &[]);
    with_body(invalidate, json!({ "oneOf": [keys, only("all", json!({ "const": true }))] }))
}
