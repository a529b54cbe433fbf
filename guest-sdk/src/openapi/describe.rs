//! What each argument and result adds to its operation.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde_json::{Map, Value, json};

use super::enforce;
use super::schemas::{Schemas, forbid_null, may_be_absent};
use crate::typed::handler::for_tuples;
use crate::typed::params::Place;
use crate::typed::{
    ApiError, Cookies, Created, FORM, Form, Headers, JSON, Json, JsonOrForm, Negotiated, Path,
    Query, Render,
};
use crate::{HeaderMap, Request, Response, Result, StatusCode};

/// An operation in the making.
#[derive(Debug)]
pub struct Sketch<'a> {
    schemas: &'a mut Schemas,
    /// It starts with one for each capture, in order.
    pub(super) parameters: Vec<Value>,
    captures: usize,
    pub(super) body: Map<String, Value>,
    pub(super) responses: BTreeMap<String, Value>,
}

impl<'a> Sketch<'a> {
    pub(super) fn new(schemas: &'a mut Schemas, captures: &[&str]) -> Self {
        let as_text = |name: &&str| parameter(Place::Path, name, json!({"type": "string"}), true);
        let parameters = captures.iter().map(as_text).collect();
        Self {
            schemas,
            parameters,
            captures: captures.len(),
            body: Map::new(),
            responses: BTreeMap::new(),
        }
    }

    fn add_parameters(&mut self, place: Place, schema: &Value) {
        self.add_error(StatusCode::BAD_REQUEST, MALFORMED);
        if let Some(fields) = schema["properties"].as_object() {
            for (name, field) in fields {
                let is_listed =
                    schema["required"].as_array().is_some_and(|all| all.contains(&json!(name)));
                let is_required = is_listed && !may_be_absent(field);
                self.put(parameter(place, &place.spell(name), field.clone(), is_required));
            }
        } else if place == Place::Path && schema["type"] != "object" {
            let items = schema["prefixItems"]
                .as_array()
                .map_or(std::slice::from_ref(schema), Vec::as_slice);
            for (known, item) in
                self.parameters[..self.captures].iter_mut().rev().zip(items.iter().rev())
            {
                *known = parameter(
                    place,
                    known["name"].as_str().unwrap_or_default(),
                    item.clone(),
                    true,
                );
            }
        } else if place == Place::Query && schema["additionalProperties"].is_object() {
            // By default an object's fields are spread over the query, and its name is not sent.
            self.put(parameter(place, "query", schema.clone(), false));
        }
    }

    fn put(&mut self, new: Value) {
        let is_same = |known: &&mut Value| known["name"] == new["name"] && known["in"] == new["in"];
        match self.parameters.iter_mut().find(is_same) {
            Some(known) => *known = new,
            None if new["in"] == "path" => {}
            None => self.parameters.push(new),
        }
    }

    fn add_form(&mut self, media_type: &str, mut schema: Value) {
        let (mut encoding, mut optional) = (Map::new(), Vec::new());
        for (name, field) in
            schema.get_mut("properties").and_then(Value::as_object_mut).into_iter().flatten()
        {
            forbid_null(field);
            optional.extend(may_be_absent(field).then(|| json!(name)));
            // That is the default, but without it Swagger UI joins a list with commas.
            if field["type"] == "array" && field["items"]["format"] != "binary" {
                encoding.insert(name.clone(), json!({"style": "form", "explode": true}));
            }
        }
        if let Some(Value::Array(required)) = schema.get_mut("required") {
            required.retain(|name| !optional.contains(name));
        }
        self.add_body(media_type, schema);
        if !encoding.is_empty() {
            self.body[media_type]["encoding"] = encoding.into();
        }
    }

    fn add_body(&mut self, media_type: &str, schema: Value) {
        self.body.insert(media_type.to_owned(), json!({"schema": schema}));
        self.add_error(StatusCode::BAD_REQUEST, MALFORMED);
        self.add_error(StatusCode::UNSUPPORTED_MEDIA_TYPE, "The body has another type");
        self.add_error(
            StatusCode::UNPROCESSABLE_ENTITY,
            "A field of the body is missing or invalid",
        );
    }

    pub(super) fn add_error(&mut self, status: StatusCode, description: &str) {
        self.add_text(status, "text/plain");
        self.response(status)["description"] = description.into();
    }

    fn add_text(&mut self, status: StatusCode, media_type: &str) {
        self.response(status)["content"][media_type] = json!({"schema": {"type": "string"}});
    }

    fn add_json<T: JsonSchema>(&mut self, status: StatusCode) {
        let schema = self.schemas.returned::<T>();
        self.response(status)["content"][JSON] = json!({"schema": schema});
    }

    fn response(&mut self, status: StatusCode) -> &mut Value {
        let named = || json!({"description": status.canonical_reason().unwrap_or("Other")});
        self.responses.entry(status.as_str().to_owned()).or_insert_with(named)
    }

    fn move_success(&mut self, to: &str, description: &str) {
        for status in ["200", "204"] {
            if let Some(mut response) = self.responses.remove(status) {
                response["description"] = description.into();
                self.responses.insert(to.to_owned(), response);
            }
        }
    }
}

const MALFORMED: &str = "The request is malformed; the message says where";

fn parameter(place: Place, name: &str, mut schema: Value, is_required: bool) -> Value {
    forbid_null(&mut schema);
    let location = match place {
        Place::Path => "path",
        Place::Query => "query",
        Place::Header => "header",
        Place::Cookie => "cookie",
    };
    let mut parameter =
        json!({"name": name, "in": location, "required": is_required || place == Place::Path});
    if let Some(description) =
        schema.as_object_mut().and_then(|schema| schema.remove("description"))
    {
        parameter["description"] = description;
    }
    parameter["schema"] = schema;
    parameter
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be documented",
    note = "derive `schemars::JsonSchema` for the types inside it"
)]
pub trait DescribeIn {
    fn describe(sketch: &mut Sketch<'_>);

    /// Holds a request to the limits that `describe` publishes.
    fn enforce(req: &Request) -> Result<()>;
}

impl DescribeIn for () {
    fn describe(_: &mut Sketch<'_>) {}

    fn enforce(_: &Request) -> Result<()> {
        Ok(())
    }
}

macro_rules! parameters {
    ($($wrapper:ident $place:ident)*) => {$(
        impl<T: JsonSchema> DescribeIn for $wrapper<T> {
            fn describe(sketch: &mut Sketch<'_>) {
                sketch.add_parameters(Place::$place, &Schemas::inline::<T>());
            }

            fn enforce(req: &Request) -> Result<()> {
                enforce::parameters(req, Place::$place, &Schemas::inline::<T>())
            }
        }
    )*};
}
parameters!(Path Path Query Query Headers Header Cookies Cookie);

impl<T: JsonSchema> DescribeIn for Json<T> {
    fn describe(sketch: &mut Sketch<'_>) {
        let schema = sketch.schemas.sent::<T>();
        sketch.add_body(JSON, schema);
    }

    fn enforce(req: &Request) -> Result<()> {
        enforce::body(req, &Schemas::inline::<T>())
    }
}

impl<T: JsonSchema> DescribeIn for Form<T> {
    fn describe(sketch: &mut Sketch<'_>) {
        sketch.add_form(FORM, Schemas::inline::<T>());
    }

    fn enforce(req: &Request) -> Result<()> {
        Json::<T>::enforce(req)
    }
}

impl<T: JsonSchema> DescribeIn for JsonOrForm<T> {
    fn describe(sketch: &mut Sketch<'_>) {
        <Json<T> as DescribeIn>::describe(sketch);
        Form::<T>::describe(sketch);
    }

    fn enforce(req: &Request) -> Result<()> {
        Json::<T>::enforce(req)
    }
}

#[cfg(feature = "multipart")]
impl<T: JsonSchema> DescribeIn for crate::typed::MultipartForm<T> {
    fn describe(sketch: &mut Sketch<'_>) {
        sketch.add_form("multipart/form-data", Schemas::inline::<T>());
        sketch.add_error(StatusCode::PAYLOAD_TOO_LARGE, "The form is too large");
    }

    fn enforce(req: &Request) -> Result<()> {
        enforce::multipart(req, &Schemas::inline::<T>())
    }
}

macro_rules! tuple {
    ($($name:ident $value:ident)*) => {
        impl<$($name: DescribeIn),*> DescribeIn for ($($name,)*) {
            fn describe(sketch: &mut Sketch<'_>) {
                $($name::describe(sketch);)*
            }

            fn enforce(req: &Request) -> Result<()> {
                $($name::enforce(req)?;)*
                Ok(())
            }
        }
    };
}
for_tuples!(tuple);

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be documented",
    note = "derive `schemars::JsonSchema` for the types inside it"
)]
pub trait DescribeOut {
    fn describe(sketch: &mut Sketch<'_>);
}

impl DescribeOut for () {
    fn describe(sketch: &mut Sketch<'_>) {
        sketch.response(StatusCode::NO_CONTENT);
    }
}

impl DescribeOut for String {
    fn describe(sketch: &mut Sketch<'_>) {
        sketch.add_text(StatusCode::OK, "text/plain");
    }
}

impl DescribeOut for &'static str {
    fn describe(sketch: &mut Sketch<'_>) {
        String::describe(sketch);
    }
}

impl DescribeOut for StatusCode {
    fn describe(sketch: &mut Sketch<'_>) {
        <(Self, ())>::describe(sketch);
    }
}

impl<T: DescribeOut> DescribeOut for (StatusCode, T) {
    fn describe(sketch: &mut Sketch<'_>) {
        T::describe(sketch);
        sketch.move_success("default", "The status that the handler chooses");
    }
}

impl DescribeOut for Response {
    fn describe(sketch: &mut Sketch<'_>) {
        sketch.responses.insert("default".to_owned(), json!({"description": "Any response"}));
    }
}

impl<T: JsonSchema> DescribeOut for Json<T> {
    fn describe(sketch: &mut Sketch<'_>) {
        sketch.add_json::<T>(StatusCode::OK);
    }
}

impl<T: JsonSchema + Render> DescribeOut for Negotiated<T> {
    fn describe(sketch: &mut Sketch<'_>) {
        sketch.add_json::<T>(StatusCode::OK);
        for (media_type, _) in T::FORMATS {
            sketch.add_text(StatusCode::OK, media_type.split(';').next().unwrap_or(media_type));
        }
        sketch.add_error(StatusCode::NOT_ACCEPTABLE, "`Accept` allows none of the types");
    }
}

impl<T: DescribeOut> DescribeOut for Created<T> {
    fn describe(sketch: &mut Sketch<'_>) {
        T::describe(sketch);
        sketch.move_success("201", "Created");
    }
}

impl<T: DescribeOut> DescribeOut for (HeaderMap, T) {
    fn describe(sketch: &mut Sketch<'_>) {
        T::describe(sketch);
    }
}

impl<T: DescribeOut> DescribeOut for Result<T> {
    fn describe(sketch: &mut Sketch<'_>) {
        T::describe(sketch);
    }
}

impl<T: DescribeOut, E: ApiError + JsonSchema> DescribeOut for Result<T, E> {
    fn describe(sketch: &mut Sketch<'_>) {
        T::describe(sketch);
        for &status in E::STATUSES {
            sketch.add_json::<E>(status);
        }
    }
}
