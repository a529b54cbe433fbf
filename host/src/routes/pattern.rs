//! The text of a route: `/app` exactly, or `/app/...` and all below it.

use std::fmt;
use std::hash::{Hash, Hasher};

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::report::Problem;

const WILDCARD: &str = "/...";

/// What no client sends raw in a path, besides all that is not ASCII.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

#[derive(Clone, Debug)]
pub struct Pattern {
    text: String,
    mount: String,
    is_prefix: bool,
}

impl Pattern {
    /// Refuses a route that would not match what its author meant.
    pub fn parse(text: &str) -> Result<Self, Problem> {
        let refuse = |why: &str| Problem::error(format!("{text:?} {why}"));
        if text.contains(char::is_control) || text.trim() != text {
            return Err(refuse("holds a control character, or a space at one end"));
        }
        if !text.starts_with('/') {
            return Err(refuse("does not start with a slash").help(format!("write \"/{text}\"")));
        }
        if let Some(base) = ["/*", "/**", "/…"].iter().find_map(|end| text.strip_suffix(end)) {
            return Err(refuse("has a wildcard other than `/...`")
                .help(format!("write \"{base}{WILDCARD}\" for all paths below")));
        }
        if text.contains(['?', '#']) {
            return Err(refuse("holds `?` or `#`, but routes match the path alone"));
        }
        let base = text.strip_suffix(WILDCARD);
        let mount = utf8_percent_encode(base.unwrap_or(text), ESCAPED).to_string();
        if !mount.is_empty() && super::resolve(&mount).as_deref() != Ok(&mount) {
            return Err(refuse("can never match, as dot segments resolve before routing"));
        }
        Ok(Self { text: text.to_owned(), mount, is_prefix: base.is_some() })
    }

    /// The route as it was written.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The part of a matching path that the route accounts for. It is empty for `/...`.
    pub fn mount(&self) -> &str {
        &self.mount
    }

    pub fn is_prefix(&self) -> bool {
        self.is_prefix
    }

    /// The same for all spellings of the route.
    pub fn key(&self) -> String {
        format!("{}{}", self.mount, if self.is_prefix { WILDCARD } else { "" })
    }
}

/// Two spellings of one route are equal.
impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        (&self.mount, self.is_prefix) == (&other.mount, other.is_prefix)
    }
}

impl Eq for Pattern {}

impl Hash for Pattern {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.mount, self.is_prefix).hash(state);
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}
