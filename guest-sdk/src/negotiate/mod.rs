//! Choosing a response by `Accept` and its kin, and a parser by `Content-Type`.
//!
//! ```
//! # use dayfly_sdk::prelude::*;
//! use dayfly_sdk::negotiate;
//!
//! fn count(req: Request) -> Result<Response> {
//!     negotiate::media_type(&req)
//!         .offer("application/json", || json("3"))
//!         .offer("text/html", || html("<b>3</b>"))
//!         .respond()
//! }
//!
//! let res = count(Request::new(Method::GET, "/").with_header("Accept", "text/*, */*;q=0.1"))?;
//! assert_eq!(res.header("content-type"), Some("text/html; charset=utf-8"));
//! assert_eq!(res.header("vary"), Some("Accept"));
//! # Ok::<(), Error>(())
//! ```
//!
//! Each offer takes its quality from the most specific range that matches it, and `q=0` forbids
//! it. The highest quality wins, then the more specific range, then the earlier offer. An absent
//! header accepts all.

mod label;
mod offers;
mod parsers;
mod preferences;
mod syntax;

pub use offers::Offers;
pub use parsers::Parsers;
pub use preferences::Preferences;

use crate::Request;

/// What is negotiated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Subject {
    MediaType,
    Language,
    Charset,
    Encoding,
}

impl Subject {
    fn header(self) -> &'static str {
        match self {
            Self::MediaType => "Accept",
            Self::Language => "Accept-Language",
            Self::Charset => "Accept-Charset",
            Self::Encoding => "Accept-Encoding",
        }
    }
}

/// The media types that the client takes, from `Accept`.
///
/// A range with parameters matches only offers that have them all, except that an offer without
/// a charset counts as UTF-8.
///
/// ```
/// # use dayfly_sdk::{negotiate, prelude::*};
/// let req = Request::new(Method::GET, "/").with_header("Accept", "image/*;q=0.5, image/webp");
/// assert_eq!(negotiate::media_type(&req).best(["image/png", "image/webp"]), Some("image/webp"));
/// ```
pub fn media_type(req: &Request) -> Preferences<'_> {
    Preferences::new(Subject::MediaType, req)
}

/// The languages that the client takes, from `Accept-Language`.
///
/// The range `en` matches the offers `en` and `en-GB`. The range `en-GB` falls back to `en`,
/// unless the header rates that too.
///
/// ```
/// # use dayfly_sdk::{negotiate, prelude::*};
/// let req = Request::new(Method::GET, "/").with_header("Accept-Language", "de, en;q=0.7");
/// assert_eq!(negotiate::language(&req).best(["en", "de-AT"]), Some("de-AT"));
/// ```
pub fn language(req: &Request) -> Preferences<'_> {
    Preferences::new(Subject::Language, req)
}

/// The charsets that the client takes, from `Accept-Charset`.
///
/// ```
/// # use dayfly_sdk::{negotiate, prelude::*};
/// let req = Request::new(Method::GET, "/").with_header("Accept-Charset", "UTF-8");
/// assert_eq!(negotiate::charset(&req).best(["iso-8859-1", "utf-8"]), Some("utf-8"));
/// ```
pub fn charset(req: &Request) -> Preferences<'_> {
    Preferences::new(Subject::Charset, req)
}

/// The content codings that the client takes, from `Accept-Encoding`.
///
/// `identity` is the last resort unless the header rates it. Offer it first, so that a client
/// that sends no header gets it.
///
/// ```
/// # use dayfly_sdk::{negotiate, prelude::*};
/// let req = Request::new(Method::GET, "/").with_header("Accept-Encoding", "gzip");
/// assert_eq!(negotiate::encoding(&req).best(["identity", "br", "gzip"]), Some("gzip"));
/// ```
pub fn encoding(req: &Request) -> Preferences<'_> {
    Preferences::new(Subject::Encoding, req)
}

/// Starts a choice of [`Parsers`] for the body, by `Content-Type`.
pub fn body<T>(req: &Request) -> Parsers<'_, T> {
    Parsers::new(req.header("content-type").unwrap_or_default())
}
