//! Running the one parser that fits the body's type.

use std::fmt;

use http::StatusCode;

use super::preferences::first_greatest;
use super::syntax::Item;
use crate::{Error, Result};

/// The ways in which a handler can read a body, from [`body`](super::body).
///
/// ```
/// # use dayfly_sdk::{negotiate, prelude::*};
/// let req = Request::new(Method::POST, "/")
///     .with_header("Content-Type", "Text/CSV; header=absent")
///     .with_body("a,b,c");
/// let count = negotiate::body(&req)
///     .parser("text/*", || Ok(req.text()?.lines().count()))
///     .parser("text/csv", || Ok(req.text()?.split(',').count()))
///     .parse()?;
///
/// assert_eq!(count, 3);
/// # Ok::<(), Error>(())
/// ```
#[must_use = "no parser runs until `parse` is called"]
pub struct Parsers<'a, T> {
    sent: &'a str,
    names: Vec<&'a str>,
    parsers: Vec<Box<dyn FnOnce() -> Result<T> + 'a>>,
}

impl<'a, T> Parsers<'a, T> {
    pub(super) fn new(sent: &'a str) -> Self {
        Self { sent, names: Vec::new(), parsers: Vec::new() }
    }

    /// Adds a parser for a type, or for a range such as `text/*`.
    ///
    /// Case does not matter, nor do parameters that `media_type` does not name. A body without a
    /// type is `application/octet-stream`.
    pub fn parser(mut self, media_type: &'a str, parse: impl FnOnce() -> Result<T> + 'a) -> Self {
        self.names.push(media_type);
        self.parsers.push(Box::new(parse));
        self
    }

    /// Runs the most specific parser that fits, or the first of equals.
    ///
    /// # Errors
    ///
    /// A 415 that lists the types, if none fits, or the parser's own error.
    pub fn parse(mut self) -> Result<T> {
        self.parsers.swap_remove(position(self.sent, &self.names)?)()
    }
}

fn position(sent: &str, names: &[&str]) -> Result<usize> {
    let sent = Item::new(if sent.is_empty() { crate::mime::UNKNOWN } else { sent });
    let fitting = names.iter().enumerate().filter_map(|(index, name)| {
        let range = Item::new(name);
        let parameters = range.parameters().try_fold(0, |count, (name, value)| {
            sent.parameter(name)?.eq_ignore_ascii_case(&value).then_some(count + 1)
        });
        Some(((range.covers(sent)?, parameters?), index))
    });
    first_greatest(fitting).map(|(_, index)| index).ok_or_else(|| {
        let message = format!("The Content-Type must be {}", names.join(" or "));
        Error::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, message)
    })
}

impl<T> fmt::Debug for Parsers<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Parsers").field("types", &self.names).finish_non_exhaustive()
    }
}
