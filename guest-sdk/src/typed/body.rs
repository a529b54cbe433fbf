//! Arguments from the body.

use serde::de::DeserializeOwned;

use super::handler::sent_argument;
use super::{FORM, JSON};
use crate::{Error, Request, Result, StatusCode, negotiate};

/// An argument or a result: a body of JSON.
///
/// As an argument it takes `application/json`, and types such as `application/merge-patch+json`.
/// It is also what a plain handler can return.
///
/// ```
/// # use dayfly_sdk::typed::{Endpoint, Json};
/// let route = Endpoint::post("/count").to(|Json(items): Json<Vec<String>>| Json(items.len()));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Json<T>(pub T);

/// An argument: a URL-encoded body, by the rules of the [`form`](crate::form) module.
///
/// ```
/// # use dayfly_sdk::typed::{Endpoint, Form};
/// #[derive(serde::Deserialize)]
/// struct Comment {
///     body: String,
/// }
///
/// let route = Endpoint::post("/preview").to(|Form(comment): Form<Comment>| comment.body);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Form<T>(pub T);

/// An argument: [`Json`] or a [`Form`], as `Content-Type` says. A call sends JSON.
///
/// ```
/// # use dayfly_sdk::typed::{Endpoint, JsonOrForm};
/// # #[derive(serde::Deserialize)]
/// # struct Comment { body: String }
/// let route = Endpoint::post("/preview").to(|JsonOrForm(new): JsonOrForm<Comment>| new.body);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct JsonOrForm<T>(pub T);

sent_argument!(Json, json);
sent_argument!(Form, Request::form);
sent_argument!(JsonOrForm, json_or_form);

fn json<T: DeserializeOwned>(req: &Request) -> Result<T> {
    if !is_json(req.header("content-type")) {
        let message = format!("The Content-Type must be {JSON}");
        return Err(Error::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, message));
    }
    parse(req.try_body()?)
}

fn json_or_form<T: DeserializeOwned>(req: &Request) -> Result<T> {
    if is_json(req.header("content-type")) {
        return json(req);
    }
    // JSON is listed so that a 415 names it.
    negotiate::body(req).parser(JSON, || json(req)).parser(FORM, || req.form()).parse()
}

pub(super) fn is_json(content_type: Option<&str>) -> bool {
    let essence = content_type.and_then(|header| header.split(';').next()).unwrap_or_default();
    let essence = essence.trim_ascii().to_ascii_lowercase();
    essence == JSON || (essence.starts_with("application/") && essence.ends_with("+json"))
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    let mut reader = serde_json::Deserializer::from_slice(body);
    let value =
        serde_path_to_error::deserialize(&mut reader).map_err(|error| refuse(body, &error))?;
    reader.end().map_err(|error| malformed(&error))?;
    Ok(value)
}

fn refuse(body: &[u8], error: &serde_path_to_error::Error<serde_json::Error>) -> Error {
    // The error's own class will not do: a bad field can come before broken syntax, and a number
    // in place of an enum is reported as syntax.
    if let Err(error) = serde_json::from_slice::<serde::de::IgnoredAny>(body) {
        return malformed(&error);
    }
    let (path, reason) = (error.path(), error.inner());
    let message = match path.iter().next() {
        Some(_) => format!("The field `{path}` is invalid: {reason}"),
        None => format!("The body is invalid: {reason}"),
    };
    Error::new(StatusCode::UNPROCESSABLE_ENTITY, message)
}

fn malformed(error: &serde_json::Error) -> Error {
    Error::new(StatusCode::BAD_REQUEST, format!("The body is not JSON: {error}"))
}
