//! Running the one branch that the client likes best.

use std::fmt;

use http::StatusCode;

use super::{Preferences, label};
use crate::{Error, IntoResponse, Response, Result};

/// What a handler can make, in its order of preference. Only the chosen branch runs.
///
/// ```
/// # use dayfly_sdk::{negotiate, prelude::*};
/// let req = Request::new(Method::GET, "/").with_header("Accept-Language", "fr");
/// let chosen = negotiate::language(&req).offer("en", || "Hello").offer("fr", || "Salut").choose()?;
///
/// assert_eq!(chosen, ("fr", "Salut"));
/// # Ok::<(), Error>(())
/// ```
#[must_use = "no branch runs until `respond` or `choose` is called"]
pub struct Offers<'a, T> {
    preferences: Preferences<'a>,
    names: Vec<&'a str>,
    branches: Vec<Box<dyn FnOnce() -> T + 'a>>,
    falls_back: bool,
}

impl<'a, T> Offers<'a, T> {
    pub(super) fn new(preferences: Preferences<'a>) -> Self {
        Self { preferences, names: Vec::new(), branches: Vec::new(), falls_back: false }
    }

    /// Adds an offer.
    pub fn offer(mut self, offer: &'a str, branch: impl FnOnce() -> T + 'a) -> Self {
        self.names.push(offer);
        self.branches.push(Box::new(branch));
        self
    }

    /// Gives a client that asks for none of the offers the first that it has not forbidden with
    /// `q=0`. A page in the wrong language is usually better than a 406.
    pub fn or_first(mut self) -> Self {
        self.falls_back = true;
        self
    }

    /// Runs the best branch, and returns its offer with its value. The caller sets the headers.
    ///
    /// # Errors
    ///
    /// A 406 that lists the offers, if the client takes none.
    pub fn choose(mut self) -> Result<(&'a str, T)> {
        let index = position(&self.preferences, &self.names, self.falls_back)?;
        Ok((self.names[index], self.branches.swap_remove(index)()))
    }

    /// Runs the best branch, and adds to its response's `Vary`. A 2xx also gets the offer as its
    /// `Content-Type`, `Content-Language`, charset or `Content-Encoding`.
    ///
    /// # Errors
    ///
    /// A 406 as from [`choose`](Self::choose), or the branch's own error.
    pub fn respond(self) -> Result<Response>
    where
        T: IntoResponse,
    {
        let subject = self.preferences.subject;
        let (offer, value) = self.choose()?;
        Ok(label::apply(value.into_response()?, subject, offer))
    }
}

fn position(preferences: &Preferences<'_>, names: &[&str], falls_back: bool) -> Result<usize> {
    let best = preferences.pick(&mut names.iter().copied()).map(|(index, _)| index);
    let unrated = || names.iter().position(|name| falls_back && preferences.rate(name).is_none());
    best.or_else(unrated).ok_or_else(|| {
        let header = preferences.subject.header();
        let message = format!("The {header} header allows none of: {}", names.join(", "));
        Error::new(StatusCode::NOT_ACCEPTABLE, message)
    })
}

impl<T> fmt::Debug for Offers<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Offers").field("offers", &self.names).finish_non_exhaustive()
    }
}
