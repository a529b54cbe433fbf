//! Holds a value to the limits that its schema publishes, and that its Rust type does not have.
//!
//! The rest of a schema is serde's to check, so a value of another type passes here. A validating
//! crate would add megabytes to a module, and compile the schema anew for each request.

use std::collections::{BTreeMap, BTreeSet};

use regex_lite::Regex;
use serde_json::{Number, Value};

/// How deep a schema may lead into itself.
const DEEPEST: usize = 300;

/// What is wrong, and where.
pub(super) struct Fault {
    pub(super) path: String,
    pub(super) reason: String,
}

type Verdict = Result<(), Fault>;

pub(super) struct Checker<'a> {
    root: &'a Value,
    regexes: BTreeMap<&'a str, Option<Regex>>,
    depth: usize,
}

impl<'a> Checker<'a> {
    /// `root` has the definitions that schemas refer to.
    pub(super) fn new(root: &'a Value) -> Self {
        Self { root, regexes: BTreeMap::new(), depth: 0 }
    }

    pub(super) fn check(&mut self, schema: &'a Value, value: &Value) -> Verdict {
        if self.depth == DEEPEST || !schema.is_object() {
            return Ok(());
        }
        self.depth += 1;
        let verdict = self.check_own(schema, value).and_then(|()| self.check_parts(schema, value));
        self.depth -= 1;
        verdict
    }

    fn check_own(&mut self, schema: &'a Value, value: &Value) -> Verdict {
        match value {
            Value::Number(number) => check_number(schema, number),
            Value::String(text) => {
                check_count(
                    schema,
                    ["minLength", "maxLength"],
                    text.chars().count(),
                    "characters",
                )?;
                let Some(pattern) = schema["pattern"].as_str() else { return Ok(()) };
                let regex = self.regexes.entry(pattern).or_insert_with(|| compile(pattern));
                ensure(regex.as_ref().is_none_or(|regex| regex.is_match(text)), || {
                    format!("match `{pattern}`")
                })
            }
            Value::Array(items) => self.check_items(schema, items),
            Value::Object(fields) => {
                check_count(schema, ["minProperties", "maxProperties"], fields.len(), "fields")?;
                fields.iter().try_for_each(|(name, field)| {
                    let own =
                        schema["properties"].get(name).unwrap_or(&schema["additionalProperties"]);
                    self.check(own, field).map_err(|fault| fault.within(name))
                })
            }
            Value::Null | Value::Bool(_) => Ok(()),
        }
    }

    fn check_items(&mut self, schema: &'a Value, items: &[Value]) -> Verdict {
        // serde would take them as a struct's fields, and so past their limits.
        ensure(!has_type(schema, "object") || has_type(schema, "array"), || "be an object".into())?;
        check_count(schema, ["minItems", "maxItems"], items.len(), "items")?;
        if schema["uniqueItems"] == true {
            let distinct: BTreeSet<_> = items.iter().map(Value::to_string).collect();
            ensure(distinct.len() == items.len(), || "have no item twice".into())?;
        }
        items.iter().enumerate().try_for_each(|(index, item)| {
            let own = schema["prefixItems"].get(index).unwrap_or(&schema["items"]);
            self.check(own, item).map_err(|fault| fault.within(&format!("[{index}]")))
        })
    }

    fn check_parts(&mut self, schema: &'a Value, value: &Value) -> Verdict {
        list(schema, "allOf")
            .chain(self.target(schema))
            .try_for_each(|part| self.check(part, value))?;
        let options: Vec<_> = list(schema, "anyOf").chain(list(schema, "oneOf")).collect();
        let mut meant: Vec<_> =
            options.iter().filter(|option| self.is_meant(option, value)).collect();
        if meant.is_empty() && value.is_array() {
            meant.extend(options.iter().filter(|option| option["type"] != "null"));
        }
        let mut first = None;
        for option in meant {
            match self.check(option, value) {
                Ok(()) => return Ok(()),
                Err(fault) => _ = first.get_or_insert(fault),
            }
        }
        first.map_or(Ok(()), Err)
    }

    fn target(&self, schema: &Value) -> Option<&'a Value> {
        let pointer = schema["$ref"].as_str()?.strip_prefix('#')?;
        self.root.pointer(&crate::percent_decode(pointer))
    }

    /// Whether serde could take `value` for this one of several options.
    fn is_meant(&self, option: &Value, value: &Value) -> bool {
        let option = self.target(option).unwrap_or(option);
        let kinds: &[_] = match value {
            Value::Null => &["null"],
            Value::Bool(_) => &["boolean"],
            Value::Number(number) if number.is_f64() => &["number"],
            Value::Number(_) => &["number", "integer"],
            Value::String(_) => &["string"],
            Value::Array(_) => &["array"],
            Value::Object(_) => &["object"],
        };
        let is_tagged_so = |(name, field): (&String, &Value)| {
            field.get("const").is_none_or(|tag| value[name] == *tag)
        };
        (option["type"].is_null() || kinds.iter().any(|kind| has_type(option, kind)))
            && list(option, "required")
                .filter_map(Value::as_str)
                .all(|name| value.get(name).is_some())
            && option["properties"].as_object().into_iter().flatten().all(is_tagged_so)
    }
}

fn compile(pattern: &str) -> Option<Regex> {
    let unchecked =
        |error: &_| crate::log(format_args!("the pattern `{pattern}` is not enforced: {error}"));
    Regex::new(pattern).inspect_err(unchecked).ok()
}

pub(super) fn has_type(schema: &Value, kind: &str) -> bool {
    schema["type"] == kind || list(schema, "type").any(|one| one == kind)
}

fn list<'a>(schema: &'a Value, keyword: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    schema[keyword].as_array().into_iter().flatten()
}

fn check_number(schema: &Value, number: &Number) -> Verdict {
    use std::cmp::Ordering::{Equal, Greater, Less};
    for (keyword, allowed, words) in [
        ("minimum", [Greater, Equal], "at least"),
        ("maximum", [Less, Equal], "at most"),
        ("exclusiveMinimum", [Greater; 2], "over"),
        ("exclusiveMaximum", [Less; 2], "under"),
    ] {
        if let Some(bound) = schema[keyword].as_number() {
            let order = match number.as_i128().zip(bound.as_i128()) {
                Some((number, bound)) => Some(number.cmp(&bound)),
                None => number.as_f64().partial_cmp(&bound.as_f64()),
            };
            ensure(order.is_some_and(|order| allowed.contains(&order)), || {
                format!("be {words} {bound}")
            })?;
        }
    }
    let Some(step) = schema["multipleOf"].as_number() else { return Ok(()) };
    let is_multiple = match number.as_i128().zip(step.as_i128()) {
        Some((number, step)) => number.checked_rem(step) == Some(0),
        // 0.3 is no exact multiple of 0.1 in binary.
        None => number
            .as_f64()
            .zip(step.as_f64())
            .is_some_and(|(a, b)| (a / b - (a / b).round()).abs() < 1e-9),
    };
    ensure(is_multiple, || format!("be a multiple of {step}"))
}

fn check_count(schema: &Value, keywords: [&str; 2], count: usize, unit: &str) -> Verdict {
    let ([least, most], count) = (keywords.map(|keyword| schema[keyword].as_u64()), count as u64);
    let (least, most) = (least.unwrap_or(0), most.unwrap_or(u64::MAX));
    ensure(count >= least, || format!("have at least {least} {unit}"))?;
    ensure(count <= most, || format!("have at most {most} {unit}"))
}

fn ensure(holds: bool, must: impl FnOnce() -> String) -> Verdict {
    if holds {
        Ok(())
    } else {
        Err(Fault { path: String::new(), reason: format!("it must {}", must()) })
    }
}

impl Fault {
    fn within(mut self, step: &str) -> Self {
        let dot = if self.path.is_empty() || self.path.starts_with('[') { "" } else { "." };
        self.path = [step, dot, &self.path].concat();
        self
    }
}
