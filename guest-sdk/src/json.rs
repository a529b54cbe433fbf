//! Bodies of JSON.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{Error, IntoResponse, Request, Response, Result, StatusCode};

pub(crate) const MEDIA_TYPE: &str = "application/json";

/// A body of JSON: the result of any handler, or an argument of a typed one.
///
/// As an argument it takes `application/json`, and types such as `application/merge-patch+json`.
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// let app = App::new([post("/", |_| (StatusCode::CREATED, Json([1, 2])))]);
///
/// assert_eq!(app.handle(Request::new(Method::POST, "/")).into_text()?, "[1,2]");
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Json<T>(pub T);

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Result<Response> {
        let unwritable =
            |error| Error::unlocated(format!("cannot write the result as JSON: {error}"));
        serde_json::to_vec(&self.0).map(crate::json).map_err(unwritable)
    }
}

#[cfg(feature = "json")]
impl Request {
    /// The body as JSON. Needs the Cargo feature `json`.
    ///
    /// # Errors
    ///
    /// A 415 if the body has another type, a 400 if it is not JSON, and a 422 that names a field
    /// which does not fit.
    ///
    /// ```
    /// # use dayfly_sdk::prelude::*;
    /// let route = post("/sum", |req| Ok(Json(req.json::<Vec<f64>>()?.iter().sum::<f64>())));
    /// ```
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        read(self)
    }
}

pub(crate) fn read<T: DeserializeOwned>(req: &Request) -> Result<T> {
    if !is_json(req.header("content-type")) {
        let message = format!("The Content-Type must be {MEDIA_TYPE}");
        return Err(Error::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, message));
    }
    let body = without_mark(req.try_body()?);
    let mut reader = serde_json::Deserializer::from_slice(body);
    match serde_path_to_error::deserialize(&mut reader) {
        Ok(value) => reader.end().map(|()| value).map_err(|error| malformed(body, &error)),
        Err(error) => match serde_json::from_slice(body) {
            Ok(mut loose) if error.inner().to_string().contains("floating point") => {
                make_whole(&mut loose);
                serde_path_to_error::deserialize(loose).map_err(|error| refuse(body, &error))
            }
            _ => Err(refuse(body, &error)),
        },
    }
}

/// To JSON and its schemas `30.0` is an integer, and to serde it is not.
pub(crate) fn make_whole(value: &mut Value) {
    const EXACT: f64 = (1_u64 << f64::MANTISSA_DIGITS) as f64;
    match value {
        Value::Array(items) => items.iter_mut().for_each(make_whole),
        Value::Object(fields) => fields.values_mut().for_each(make_whole),
        _ => {
            if let Some(number) =
                value.as_f64().filter(|number| number.fract() == 0.0 && number.abs() < EXACT)
            {
                *value = (number as i64).into();
            }
        }
    }
}

pub(crate) fn is_json(content_type: Option<&str>) -> bool {
    let essence = content_type.and_then(|header| header.split(';').next()).unwrap_or_default();
    let essence = essence.trim_ascii().to_ascii_lowercase();
    essence == MEDIA_TYPE || (essence.starts_with("application/") && essence.ends_with("+json"))
}

/// Windows tools begin a file with a byte-order mark, which RFC 8259 lets a reader ignore.
pub(crate) fn without_mark(body: &[u8]) -> &[u8] {
    body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(body)
}

fn refuse(body: &[u8], error: &serde_path_to_error::Error<serde_json::Error>) -> Error {
    // The error's own class will not do: a bad field can come before broken syntax, and a number
    // in place of an enum is reported as syntax.
    let is_text = str::from_utf8(body).is_ok();
    match serde_json::from_slice::<serde::de::IgnoredAny>(body) {
        Err(error) => return malformed(body, &error),
        Ok(_) if !is_text => return malformed(body, error.inner()),
        Ok(_) => {}
    }
    let (path, reason) = (error.path(), error.inner());
    let message = match path.iter().next() {
        Some(_) => format!("The field `{path}` is invalid: {reason}"),
        None => format!("The body is invalid: {reason}"),
    };
    Error::new(StatusCode::UNPROCESSABLE_ENTITY, message)
}

fn malformed(body: &[u8], error: &serde_json::Error) -> Error {
    // Without a mark, UTF-16 shows in the zero half of its first character.
    let message = match str::from_utf8(body).is_err() || matches!(body, [0, _, ..] | [_, 0, ..]) {
        true => "The body is not JSON: it must be UTF-8".into(),
        false => format!("The body is not JSON: {error}"),
    };
    Error::new(StatusCode::BAD_REQUEST, message)
}
