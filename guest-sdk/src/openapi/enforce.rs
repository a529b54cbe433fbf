//! Checks each part of a request against the schema that is published for it.

use serde_json::{Map, Value};

use super::limits::{Checker, Fault, has_type};
use crate::form::{Item, Sent};
use crate::typed::params::Place;
use crate::{Error, Request, Result, StatusCode, json};

pub(super) fn parameters(req: &Request, place: Place, schema: &Value) -> Result<()> {
    let refuse = |fault: Fault| {
        let message = format!(
            "The {} `{}` is invalid: {}",
            place.noun(),
            place.spell(&fault.path),
            fault.reason
        );
        Error::new(StatusCode::BAD_REQUEST, message)
    };
    let cookies = if place == Place::Cookie { req.cookies() } else { Default::default() };
    let names =
        schema["properties"].as_object().into_iter().flat_map(Map::keys).map(String::as_str);
    let sent = match place {
        Place::Query => req.sent_query(),
        Place::Path if schema["type"] != "object" => {
            return positional(req, schema).map_err(refuse);
        }
        Place::Path => Sent::of_pairs(names.filter_map(|name| Some((name, req.try_param(name)?)))),
        Place::Header => Sent::of_pairs(names.filter_map(|name| Some((name, req.header(name)?)))),
        Place::Cookie => Sent::of_pairs(names.filter_map(|name| Some((name, cookies.get(name)?)))),
    };
    Checker::new(schema).check(schema, &typed(&sent, schema)).map_err(refuse)
}

fn positional(req: &Request, schema: &Value) -> Result<(), Fault> {
    let items =
        schema["prefixItems"].as_array().map_or(std::slice::from_ref(schema), Vec::as_slice);
    let captures: Vec<_> = req.params().collect();
    captures.iter().rev().zip(items.iter().rev()).try_for_each(|((name, text), item)| {
        let checked = Checker::new(schema).check(item, &scalar(text, item));
        checked.map_err(|fault| Fault { path: (*name).into(), ..fault })
    })
}

/// A body of another type, or one that is malformed, is left for the argument to refuse.
pub(super) fn body(req: &Request, schema: &Value) -> Result<()> {
    let value = if json::is_json(req.header("content-type")) {
        let mut value =
            serde_json::from_slice(json::without_mark(req.try_body()?)).unwrap_or_default();
        json::make_whole(&mut value);
        value
    } else {
        req.sent_form().map(|sent| typed(&sent, schema)).unwrap_or_default()
    };
    check_body(schema, &value)
}

#[cfg(feature = "multipart")]
pub(super) fn multipart(req: &Request, schema: &Value) -> Result<()> {
    let form = crate::typed::MultipartForm::parse(req)?;
    let mut value = typed(&Sent::of_pairs(form.fields()), schema);
    // Files count as items.
    for file in form.files() {
        if let Some(items) = value.get_mut(file.name()).and_then(Value::as_array_mut) {
            items.push(Value::Null);
        }
    }
    check_body(schema, &value)
}

fn check_body(schema: &Value, value: &Value) -> Result<()> {
    Checker::new(schema).check(schema, value).map_err(|Fault { path, reason }| {
        let subject = if path.is_empty() { "body".into() } else { format!("field `{path}`") };
        Error::new(StatusCode::UNPROCESSABLE_ENTITY, format!("The {subject} is invalid: {reason}"))
    })
}

/// A form as the JSON that its struct would be read from.
fn typed(sent: &Sent<'_>, schema: &Value) -> Value {
    let options =
        ["allOf", "anyOf", "oneOf"].into_iter().filter_map(|keyword| schema[keyword].as_array());
    let parts = std::iter::once(schema).chain(options.flatten());
    let own: Vec<_> = parts.filter_map(|part| part["properties"].as_object()).collect();
    // A list that is absent is empty, unless it is optional or has a default.
    let is_needed = |name: &str| {
        schema["required"].as_array().is_some_and(|all| all.iter().any(|one| one == name))
    };
    let lists = own
        .iter()
        .copied()
        .flatten()
        .filter(|(name, field)| field["type"] == "array" && is_needed(name));
    let mut fields: Map<_, _> =
        lists.map(|(name, _)| (name.clone(), Value::Array(Vec::new()))).collect();
    for (name, items) in &sent.texts {
        let field =
            own.iter().find_map(|own| own.get(&**name)).unwrap_or(&schema["additionalProperties"]);
        let mut texts =
            items.iter().map(|item| if let Item::Text(text) = item { &**text } else { "" });
        let is_blank = items.len() == 1 && texts.clone().all(str::is_empty);
        fields.insert(
            name.to_string(),
            match () {
                () if is_blank && has_type(field, "null") => Value::Null,
                () if has_type(field, "array") => {
                    texts.map(|text| scalar(text, &field["items"])).collect()
                }
                () => scalar(texts.next_back().unwrap_or_default(), field),
            },
        );
    }
    fields.into()
}

fn scalar(text: &str, schema: &Value) -> Value {
    let is_number = |schema| has_type(schema, "integer") || has_type(schema, "number");
    if !is_number(schema)
        && !schema["anyOf"].as_array().is_some_and(|options| options.iter().any(is_number))
    {
        return text.into();
    }
    let text = text.trim_ascii();
    let whole =
        text.parse::<u64>().map(Value::from).or_else(|_| text.parse::<i64>().map(Value::from));
    whole.or_else(|_| text.parse::<f64>().map(Value::from)).unwrap_or_default()
}
