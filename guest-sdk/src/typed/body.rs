//! Arguments from the body.

use serde::de::DeserializeOwned;

use super::handler::sent_argument;
use super::{FORM, JSON};
use crate::json::{Json, is_json, read as json};
use crate::{Request, Result, negotiate};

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

fn json_or_form<T: DeserializeOwned>(req: &Request) -> Result<T> {
    if is_json(req.header("content-type")) {
        return json(req);
    }
    // JSON is listed so that a 415 names it.
    negotiate::body(req).parser(JSON, || json(req)).parser(FORM, || req.form()).parse()
}
