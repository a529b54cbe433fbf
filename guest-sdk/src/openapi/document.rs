//! Putting the document together.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::describe::Sketch;
use super::schemas::{Schemas, bound_integers};
use super::{Entry, OpenApi, Operation};
use crate::{Error, Result};

pub(super) fn write(api: &OpenApi, entries: &[Entry], mount_point: &str) -> Result<Value> {
    let mut document = json!({
        "openapi": "3.1.0",
        "info": {"title": api.title, "version": api.version},
        "servers": [{"url": if mount_point.is_empty() { "/" } else { mount_point }}],
        "paths": {},
    });
    put_text(&mut document["info"], "description", api.description);
    if !api.tags.is_empty() {
        let tag = |&(name, text): &(&str, &str)| json!({"name": name, "description": text});
        document["tags"] = api.tags.iter().map(tag).collect();
    }

    let mut schemas = Schemas::new();
    let mut ids = Vec::new();
    let mut spellings = BTreeMap::new();
    for entry in entries {
        let fail =
            |why| Error::unlocated(format!("{}: cannot document the route: {why}", entry.location));
        let (path, captures) = template(entry).map_err(fail)?;
        // OpenAPI forbids paths that differ only in the names of their parameters.
        let unnamed: Vec<_> = path.split(['{', '}']).step_by(2).collect();
        let known = spellings.entry(unnamed.join("{}")).or_insert_with(|| path.clone());
        if *known != path {
            return Err(fail(format!("name its parameters as in `{known}`")));
        }
        let Operation { method, notes, .. } = entry.operation;
        let slot = &mut document["paths"][path][method.as_str().to_ascii_lowercase()];
        // Of two routes with one path and method, the first answers.
        if !slot.is_null() {
            continue;
        }
        if !notes.operation_id.is_empty() && ids.contains(&notes.operation_id) {
            return Err(fail(format!("another has the operation id `{}`", notes.operation_id)));
        }
        ids.push(notes.operation_id);
        *slot = operation(&entry.operation, Sketch::new(&mut schemas, &captures));
        if !notes.auth_scheme.is_empty() {
            document["components"]["securitySchemes"][notes.auth_scheme] =
                json!({"type": "http", "scheme": notes.auth_scheme});
        }
    }
    let schemas = schemas.finish(&mut document["paths"]);
    if !schemas.is_empty() {
        document["components"]["schemas"] = schemas.into();
    }
    bound_integers(&mut document);
    Ok(document)
}

/// The whole path with `{name}` for each capture, and those names.
fn template(entry: &Entry) -> Result<(String, Vec<&str>), String> {
    let (mut path, mut captures) = (String::new(), Vec::new());
    for pattern in &entry.patterns {
        let (part, names) = pattern.template()?;
        path.push_str(&part);
        for name in names {
            if captures.contains(&name) {
                return Err(format!("two parameters are named `{name}`"));
            }
            captures.push(name);
        }
    }
    if path.is_empty() {
        path.push('/');
    }
    Ok((path, captures))
}

fn operation(Operation { notes, describe, .. }: &Operation, mut sketch: Sketch<'_>) -> Value {
    describe(&mut sketch);
    for &(status, description) in notes.errors {
        sketch.add_error(status, description);
    }
    let mut operation = json!({"responses": sketch.responses});
    put_text(&mut operation, "summary", notes.summary);
    put_text(&mut operation, "description", notes.description);
    put_text(&mut operation, "operationId", notes.operation_id);
    if !notes.tags.is_empty() {
        operation["tags"] = notes.tags.into();
    }
    if !notes.auth_scheme.is_empty() {
        operation["security"] = json!([{notes.auth_scheme: []}]);
    }
    if !sketch.parameters.is_empty() {
        operation["parameters"] = sketch.parameters.into();
    }
    if !sketch.body.is_empty() {
        operation["requestBody"] = json!({"required": true, "content": sketch.body});
    }
    operation
}

fn put_text(object: &mut Value, key: &str, text: &str) {
    if !text.is_empty() {
        object[key] = text.into();
    }
}
