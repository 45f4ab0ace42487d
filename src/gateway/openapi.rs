//! `/openapi.json`, from the tables as they are now. It lists what the caller's token may use.

use serde_json::{Map, Value, json};

use super::Gateway;
use super::access::{Access, Rights};
use super::batch::MOST_ITEMS;
use super::reply::Token;
use super::shape::Shape;
use crate::config::UnknownFields;
use crate::model::{Kind, Limit, Role};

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
        "components": { "schemas": { "Problem": problem, "Token": { "type": "string", "pattern": Token::PATTERN } } },
    });
    if matches!(gateway.access, Access::Tokens(_)) {
        document["components"]["securitySchemes"] = json!({ "bearer": { "type": "http", "scheme": "bearer" } });
        document["security"] = json!([{ "bearer": [] }]);
    }
    document
}

fn component(name: &str) -> Value {
    json!({ "$ref": format!("#/components/schemas/{name}") })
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
        let content = json!({ "application/problem+json": { "schema": component("Problem") } });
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
        { "name": "Pgflush-Token", "in": "header", "description": "A write that the read must see", "schema": component("Token") },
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
    let headers = json!({ "Pgflush-Token": { "required": true, "schema": component("Token") } });
    let accepted = json!({ "type": "object", "required": ["token"], "properties": { "token": component("Token") } });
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
        "properties": { "status": { "enum": [200, 202] }, "token": component("Token") } });
    let results = json!({ "type": "object", "required": ["results"],
        "properties": { "results": { "type": "array", "items": { "anyOf": [accepted, component("Problem")] } } } });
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

fn key(shape: &Shape) -> Value {
    let parts = Vec::from_iter(shape.target().key.iter().map(|column| value(shape.target().kind(*column))));
    let all = json!({ "type": "array", "prefixItems": parts, "minItems": parts.len(), "maxItems": parts.len() });
    if let [only] = &parts[..] { json!({ "anyOf": [only, all] }) } else { all }
}

/// A row as it is shown, or as it is written.
fn row(shape: &Shape, is_written: bool) -> Value {
    let (target, mut properties) = (shape.target(), Map::new());
    let version = target.version.and_then(|column| shape.fields[column].as_ref()).filter(|_| is_written);
    if target.document.is_some() && version.is_none() {
        return json!({});
    }
    for (column, field) in shape.fields.iter().enumerate().filter_map(|(column, field)| Some((column, field.clone()?)))
    {
        let (role, declared) = (target.roles[column], &target.table.columns[column].declared);
        let mut schema = match role {
            _ if target.document.is_some() && role != Role::Version => continue,
            Role::Key => value(target.kind(column)),
            Role::Version if is_written => value(target.kind(column)),
            _ => json!({ "anyOf": [value(target.kind(column)), { "type": "null" }] }),
        };
        schema["description"] = declared.as_str().into();
        if matches!(role, Role::Key | Role::Generated | Role::Metadata) {
            schema["readOnly"] = true.into();
        }
        properties.insert(field, schema);
    }
    let is_open = !is_written || target.document.is_some() || target.route.unknown_fields != UnknownFields::Reject;
    json!({ "type": "object", "properties": properties, "required": Vec::from_iter(version), "additionalProperties": is_open })
}

/// The usual form of a value.
fn value(kind: &Kind) -> Value {
    let special = json!({ "enum": ["NaN", "Infinity", "-Infinity"] });
    let time = |format: &str| json!({ "anyOf": [{ "type": "string", "format": format }, { "enum": ["infinity", "-infinity"] }] });
    match *kind {
        Kind::Bool => json!({ "type": "boolean" }),
        Kind::Int { bits } => {
            json!({ "type": "integer", "minimum": i64::MIN >> (64 - bits), "maximum": i64::MAX >> (64 - bits) })
        }
        Kind::Float { .. } | Kind::Numeric { .. } => json!({ "anyOf": [{ "type": "number" }, special] }),
        Kind::Text { limit: Some(Limit::Chars(most) | Limit::Padded(most)) } if most < usize::MAX => {
            json!({ "type": "string", "pattern": "^[^\\u0000]*$", "maxLength": most })
        }
        Kind::Text { .. } | Kind::Enum | Kind::Other => json!({ "type": "string", "pattern": "^[^\\u0000]*$" }),
        Kind::Bytea => json!({ "type": "string", "format": "byte" }),
        Kind::Uuid => json!({ "type": "string", "format": "uuid" }),
        Kind::Date => time("date"),
        Kind::Timestamp { .. } => time("date-time"),
        Kind::Json => json!({}),
        Kind::Array { ref element, .. } => {
            json!({ "type": "array", "items": { "anyOf": [value(element), { "type": ["null", "array"] }] } })
        }
    }
}
