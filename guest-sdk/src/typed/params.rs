//! Arguments from the path, the query, headers and cookies, all read by the rules of forms.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::de::DeserializeOwned;

use super::handler::sent_argument;
use super::shape::Shape;
use crate::form::{FormError, Sent};
use crate::{Error, Request, Result, StatusCode};

/// An argument: the path's captures, decoded.
///
/// A struct takes them by name. One value takes the last and a tuple the last few, so a scope's
/// captures do not shift them.
///
/// ```
/// # use dayfly_sdk::typed::{Endpoint, Path};
/// let route = Endpoint::get("/<shelf>/<book>")
///     .to(|Path((shelf, book)): Path<(String, u32)>| format!("{book} on {shelf}"));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Path<T>(pub T);

/// An argument: the query as a struct, by the rules of the [`form`](crate::form) module.
///
/// ```
/// # use dayfly_sdk::typed::{Endpoint, Query};
/// #[derive(serde::Deserialize)]
/// struct Search {
///     q: String,         // required
///     page: Option<u32>, // optional
///     exact: bool,       // a flag: `?exact`
///     tag: Vec<String>,  // `?tag=a&tag=b`
/// }
///
/// let route = Endpoint::get("/search").to(|Query(search): Query<Search>| search.q);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Query<T>(pub T);

/// An argument: headers as a struct, whose fields name them in any case and with `_` for `-`.
///
/// A header is one value, which is not split at commas.
///
/// ```
/// # use dayfly_sdk::typed::{Endpoint, Headers};
/// #[derive(serde::Deserialize)]
/// struct Trace {
///     x_request_id: String,
///     x_attempt: Option<u8>,
/// }
///
/// let route = Endpoint::get("/").to(|Headers(trace): Headers<Trace>| trace.x_request_id);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Headers<T>(pub T);

/// An argument: cookies as a struct. Of two with one name, the first is taken.
///
/// ```
/// # use dayfly_sdk::typed::{Cookies, Endpoint, Json};
/// #[derive(serde::Deserialize)]
/// struct Looks {
///     theme: Option<String>,
/// }
///
/// let route = Endpoint::get("/theme").to(|Cookies(looks): Cookies<Looks>| Json(looks.theme));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cookies<T>(pub T);

sent_argument!(Path, path);
sent_argument!(Query, query);
sent_argument!(Headers, headers);
sent_argument!(Cookies, cookies);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Place {
    Path,
    Query,
    Header,
    Cookie,
}

impl Place {
    /// A field's name as it is sent.
    pub(crate) fn spell(self, field: &str) -> Cow<'_, str> {
        match self {
            Self::Header => field.to_ascii_lowercase().replace('_', "-").into(),
            _ => field.into(),
        }
    }

    pub(crate) fn noun(self) -> &'static str {
        match self {
            Self::Path => "path parameter",
            Self::Query => "query parameter",
            Self::Header => "header",
            Self::Cookie => "cookie",
        }
    }

    fn refuse(self, error: &FormError, name: Option<&str>) -> Error {
        let noun = self.noun();
        let mut message = error.to_string();
        if let Some(field) = error.field() {
            let named = format!("{noun} `{}`", self.spell(name.unwrap_or(field)));
            message = message.replacen(&format!("field `{field}`"), &named, 1);
        }
        Error::new(StatusCode::BAD_REQUEST, message)
    }

    /// Reads the first of each name. A struct is shown only its own fields, since browsers and
    /// proxies add headers and cookies that `deny_unknown_fields` would refuse.
    fn read<T: DeserializeOwned>(self, sent: &[(&str, &str)]) -> Result<T, FormError> {
        let pairs: BTreeMap<_, _> = match Shape::of::<T>() {
            Shape::Struct(fields) => {
                let find = |&field| {
                    let name = self.spell(field);
                    sent.iter().find(|(key, _)| *key == name).map(|&(_, value)| (field, value))
                };
                fields.iter().filter_map(find).collect()
            }
            _ => sent.iter().rev().copied().collect(),
        };
        Sent::of_pairs(pairs).read()
    }
}

fn query<T: DeserializeOwned>(req: &Request) -> Result<T> {
    req.sent_query().read().map_err(|error| Place::Query.refuse(&error, None))
}

fn headers<T: DeserializeOwned>(req: &Request) -> Result<T> {
    let text = |(name, value): (_, &http::HeaderValue)| {
        (http::HeaderName::as_str(name), String::from_utf8_lossy(value.as_bytes()).into_owned())
    };
    let sent: Vec<_> = req.headers().iter().map(text).collect();
    let sent: Vec<_> = sent.iter().map(|(name, value)| (*name, value.as_str())).collect();
    Place::Header.read(&sent).map_err(|error| Place::Header.refuse(&error, None))
}

fn cookies<T: DeserializeOwned>(req: &Request) -> Result<T> {
    let cookies = req.cookies();
    let sent: Vec<_> = cookies.iter().collect();
    Place::Cookie.read(&sent).map_err(|error| Place::Cookie.refuse(&error, None))
}

fn path<T: DeserializeOwned>(req: &Request) -> Result<T> {
    let mut captures: Vec<_> = req.params().collect();
    let count = match Shape::of::<T>() {
        Shape::Single => 1,
        Shape::Tuple(count) => count,
        Shape::Struct(_) | Shape::Map => {
            // Of two with one name the later counts, as for `Request::param`.
            captures.reverse();
            return Place::Path.read(&captures).map_err(|error| match error.field() {
                Some(name) if req.try_param(name).is_none() => {
                    Error::unlocated(format!("the matched patterns have no parameter `<{name}>`"))
                }
                _ => Place::Path.refuse(&error, None),
            });
        }
    };
    let Some(start) = captures.len().checked_sub(count) else {
        let found = captures.len();
        return Err(Error::unlocated(format!(
            "`Path` takes {count} parameters, and the matched patterns have {found}"
        )));
    };
    let captures = &captures[start..];
    positional(captures).map_err(|error| {
        // A tuple is read from the left, so the shortest start that fails alike ends at the culprit.
        let fails_alike =
            |&last: &usize| positional::<T>(&captures[..=last]).err().as_ref() == Some(&error);
        Place::Path.refuse(&error, (0..count).find(fails_alike).map(|index| captures[index].0))
    })
}

/// Reads values as the one, repeated field of a form.
fn positional<T: DeserializeOwned>(captures: &[(&str, &str)]) -> Result<T, FormError> {
    #[derive(serde::Deserialize)]
    struct Lone<T> {
        path: T,
    }
    Sent::of_pairs(captures.iter().map(|&(_, value)| ("path", value)))
        .read()
        .map(|Lone { path }| path)
}
