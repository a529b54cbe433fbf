//! URL-encoded forms and queries, to and from structs.
//!
//! ```
//! # use dayfly_sdk::prelude::*;
//! #[derive(serde::Deserialize)]
//! struct Order {
//!     size: u8,
//!     note: Option<String>,
//!     toppings: Vec<String>,
//!     to_go: bool,
//! }
//!
//! let req = Request::new(Method::POST, "/")
//!     .with_header("Content-Type", "application/x-www-form-urlencoded")
//!     .with_body("size=12&note=&toppings=olive&toppings=basil");
//! let order: Order = req.form()?;
//!
//! assert_eq!((order.size, order.note, order.to_go), (12, None, false));
//! assert_eq!(order.toppings, ["olive", "basil"]);
//! # Ok::<(), Error>(())
//! ```
//!
//! | Field | Absent | Empty | Repeated |
//! |---|---|---|---|
//! | `Option<T>` | `None` | `None` | As `T` |
//! | `Option<bool>` | `None` | `None` for `flag=`, and `Some(true)` for `?flag` | The last counts |
//! | `bool` | `false` | `true`, as in `?verbose` | The last counts |
//! | `Vec<T>`, a set | Empty | One item | Every item, in order |
//! | Text, a number, an enum | An error | An error, except for text | An error |

mod error;
mod read;
mod sent;
mod value;

use http::StatusCode;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use error::FormError;
#[cfg(feature = "openapi")]
pub(crate) use sent::Item;
pub(crate) use sent::Sent;

use crate::{Error, Request, Result};

pub(crate) const MEDIA_TYPE: &str = "application/x-www-form-urlencoded";

/// Reads a struct or a map from a query or a URL-encoded body.
///
/// # Errors
///
/// If a field is missing or does not fit its type. `?` makes that a 500; for what a client sent,
/// use [`Request::form`] or [`Request::query_as`].
///
/// ```
/// #[derive(Debug, serde::Deserialize)]
/// struct Page {
///     number: u32,
/// }
///
/// assert_eq!(dayfly_sdk::form::decode::<Page>("number=2").unwrap().number, 2);
/// assert_eq!(dayfly_sdk::form::decode::<Page>("number=x").unwrap_err().field(), Some("number"));
/// ```
pub fn decode<T: DeserializeOwned>(encoded: impl AsRef<[u8]>) -> Result<T, FormError> {
    Sent::decode(encoded.as_ref(), None).read()
}

/// Writes a struct or a map as a query or a URL-encoded body. A list repeats its key, and `None`
/// is left out.
///
/// # Errors
///
/// If the value is nested, which a form cannot be.
///
/// ```
/// #[derive(serde::Serialize)]
/// struct Search {
///     q: &'static str,
///     page: Option<u32>,
///     tag: Vec<u8>,
/// }
///
/// let search = Search { q: "tea & cake", page: None, tag: vec![1, 2] };
/// assert_eq!(dayfly_sdk::form::encode(&search).unwrap(), "q=tea+%26+cake&tag=1&tag=2");
/// ```
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<String, FormError> {
    serde_html_form::to_string(value).map_err(serde::de::Error::custom)
}

impl Request {
    /// The URL-encoded body as a struct, by the rules of the [`form`](crate::form) module.
    ///
    /// # Errors
    ///
    /// A 415 if the body has another type, and a 422 that names a missing or invalid field.
    ///
    /// ```
    /// # use dayfly_sdk::prelude::*;
    /// #[derive(serde::Deserialize)]
    /// struct Comment {
    ///     body: String,
    /// }
    ///
    /// let route = post("/comments", |req| Ok(text(req.form::<Comment>()?.body)));
    /// ```
    pub fn form<T: DeserializeOwned>(&self) -> Result<T> {
        self.sent_form()?.read().map_err(|error| error.answer(StatusCode::UNPROCESSABLE_ENTITY))
    }

    /// The query as a struct, by the rules of the [`form`](crate::form) module.
    ///
    /// # Errors
    ///
    /// A 400 that names a missing or invalid field.
    ///
    /// ```
    /// # use dayfly_sdk::prelude::*;
    /// #[derive(serde::Deserialize)]
    /// struct Paging {
    ///     page: Option<u32>,
    /// }
    ///
    /// assert_eq!(Request::new(Method::GET, "/?page=3").query_as::<Paging>()?.page, Some(3));
    /// # Ok::<(), Error>(())
    /// ```
    pub fn query_as<T: DeserializeOwned>(&self) -> Result<T> {
        self.sent_query().read().map_err(|error| error.answer(StatusCode::BAD_REQUEST))
    }

    pub(crate) fn sent_form(&self) -> Result<Sent<'_>> {
        let mut parameters =
            self.parameters_of(MEDIA_TYPE)?.split(';').filter_map(|one| one.split_once('='));
        let charset =
            parameters.find(|(name, _)| name.trim_ascii().eq_ignore_ascii_case("charset"));
        let charset = charset.map(|(_, value)| value.trim_ascii().trim_matches('"'));
        Ok(Sent::decode(self.try_body()?, charset))
    }

    pub(crate) fn sent_query(&self) -> Sent<'_> {
        Sent::decode(self.raw_query().as_bytes(), None)
    }

    /// What follows the media type in `Content-Type`, or a 415 if the type is another.
    pub(crate) fn parameters_of(&self, media_type: &str) -> Result<&str> {
        let header = self.header("content-type").unwrap_or_default();
        let (sent, parameters) = header.split_once(';').unwrap_or((header, ""));
        if !sent.trim_ascii().eq_ignore_ascii_case(media_type) {
            let message = format!("The Content-Type must be {media_type}");
            return Err(Error::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, message));
        }
        Ok(parameters)
    }
}
