//! The routes of an app or of a scope, which every request looks through and then drops.

use std::ops::Deref;
use std::{fmt, mem};

use crate::Route;

pub(crate) struct Routes {
    list: Vec<Route>,
    /// Whether none of them owns anything, which is usual. Dropping them is then left out.
    are_inert: bool,
}

impl FromIterator<Route> for Routes {
    fn from_iter<I: IntoIterator<Item = Route>>(routes: I) -> Self {
        let list: Vec<_> = routes.into_iter().collect();
        Self { are_inert: list.iter().all(Route::owns_nothing), list }
    }
}

impl IntoIterator for Routes {
    type Item = Route;
    type IntoIter = std::vec::IntoIter<Route>;

    fn into_iter(mut self) -> Self::IntoIter {
        mem::take(&mut self.list).into_iter()
    }
}

impl Deref for Routes {
    type Target = [Route];

    fn deref(&self) -> &[Route] {
        &self.list
    }
}

impl fmt::Debug for Routes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.list.fmt(f)
    }
}

impl Drop for Routes {
    fn drop(&mut self) {
        if self.are_inert {
            mem::take(&mut self.list).into_iter().for_each(mem::forget);
        }
    }
}
