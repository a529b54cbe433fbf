//! JSON Schemas for the types in a document.

use std::collections::BTreeMap;

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value};

const SHARED: &str = "#/components/schemas/";
/// Where references to what clients send point, until [`Schemas::finish`] has named those.
const PENDING: &str = "#/sent/";

/// A type can be read and written differently: a field with a default need not be sent, but is
/// always returned. So each direction has its own generator.
#[derive(Debug)]
pub(super) struct Schemas {
    sent: SchemaGenerator,
    returned: SchemaGenerator,
}

fn settings(path: &'static str) -> SchemaSettings {
    SchemaSettings::draft2020_12().with(|settings| settings.definitions_path = path.into())
}

/// Says of each integer what its Rust type can hold. schemars does so only for the smallest types.
pub(super) fn bound_integers(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(bound_integers),
        Value::Object(fields) => {
            let (least, most): (i64, u64) = match fields.get("format").and_then(Value::as_str) {
                Some("int32") => (i32::MIN.into(), i32::MAX as u64),
                Some("int64") => (i64::MIN, i64::MAX as u64),
                Some("int") => (isize::MIN as i64, isize::MAX as u64),
                Some("uint32") => (0, u32::MAX.into()),
                Some("uint64") => (0, u64::MAX),
                Some("uint") => (0, usize::MAX as u64),
                _ => return fields.values_mut().for_each(bound_integers),
            };
            fields.entry("minimum").or_insert(least.into());
            fields.entry("maximum").or_insert(most.into());
        }
        _ => {}
    }
}

impl Schemas {
    pub(super) fn new() -> Self {
        Self {
            sent: settings(PENDING).for_deserialize().into_generator(),
            returned: settings(SHARED).for_serialize().into_generator(),
        }
    }

    pub(super) fn sent<T: JsonSchema>(&mut self) -> Value {
        self.sent.subschema_for::<T>().to_value()
    }

    pub(super) fn returned<T: JsonSchema>(&mut self) -> Value {
        self.returned.subschema_for::<T>().to_value()
    }

    /// A schema that stands by itself, to be taken apart into parameters or to check a value with.
    /// Only a type that holds itself has references.
    pub(super) fn inline<T: JsonSchema>() -> Value {
        let settings = settings("/$defs").with(|settings| {
            (settings.inline_subschemas, settings.meta_schema) = (true, None);
        });
        let mut schema = settings.into_generator().into_root_schema_for::<T>();
        schema.remove("title");
        schema.to_value()
    }

    /// The named schemas, with the references in `paths` pointed at them. A type that differs by
    /// direction is there twice, as `Name` and `NameInput`.
    pub(super) fn finish(mut self, paths: &mut Value) -> Map<String, Value> {
        let sent = self.sent.take_definitions(true);
        let mut all = self.returned.take_definitions(true);
        let mut renamed = BTreeMap::new();
        let settled = |schema: &Value, renamed: &BTreeMap<String, String>| {
            let mut schema = schema.clone();
            repoint(&mut schema, renamed);
            schema
        };
        // Renaming one type makes those that hold it differ too.
        while let Some((name, _)) = sent.iter().find(|&(name, schema)| {
            !renamed.contains_key(name)
                && all.get(name).is_some_and(|other| *other != settled(schema, &renamed))
        }) {
            let mut free = format!("{name}Input");
            while all.contains_key(&free) || sent.contains_key(&free) {
                free.push('_');
            }
            renamed.insert(name.clone(), free);
        }
        for (name, schema) in &sent {
            all.insert(renamed.get(name).unwrap_or(name).clone(), settled(schema, &renamed));
        }
        repoint(paths, &renamed);
        all
    }
}

fn repoint(value: &mut Value, renamed: &BTreeMap<String, String>) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| repoint(item, renamed)),
        Value::Object(fields) => {
            if let Some(Value::String(target)) = fields.get_mut("$ref")
                && let Some(name) = target.strip_prefix(PENDING)
            {
                *target = [SHARED, renamed.get(name).map_or(name, String::as_str)].concat();
            }
            fields.values_mut().for_each(|field| repoint(field, renamed));
        }
        _ => {}
    }
}

/// In a form an absent flag is false, and an absent list is empty.
pub(super) fn may_be_absent(field: &Value) -> bool {
    field["type"] == "boolean"
        || field["type"] == "array" && field["minItems"].as_u64().unwrap_or(0) == 0
}

/// An optional parameter is left out, and never `null`.
pub(super) fn forbid_null(schema: &mut Value) {
    let Some(schema) = schema.as_object_mut() else { return };
    for key in ["type", "enum", "anyOf"] {
        if let Some(Value::Array(options)) = schema.get_mut(key) {
            options.retain(|option| match key {
                "type" => option != "null",
                "enum" => !option.is_null(),
                _ => option["type"] != "null",
            });
            if let ("type", [only]) = (key, options.as_slice()) {
                schema[key] = only.clone();
            }
        }
    }
    if schema.get("default").is_some_and(Value::is_null) {
        schema.remove("default");
    }
}
