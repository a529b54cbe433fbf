//! A request's CGI variables.

use http::{HeaderMap, HeaderName};

use crate::header;

/// Variables in the form that WASI delivers them, so that none is copied or parsed until it is
/// asked for.
#[derive(Clone, Default)]
pub(crate) struct Env {
    /// `NAME=value` entries, each ended by a NUL.
    text: String,
    /// Where each entry starts, in rising order.
    starts: Vec<usize>,
}

impl Env {
    #[cfg(all(target_os = "wasi", target_env = "p1"))]
    pub(super) fn from_block(block: Vec<u8>, starts: Vec<usize>) -> Self {
        match String::from_utf8(block) {
            Ok(text) if starts.is_sorted() => Self { text, starts },
            Ok(text) => Self::reindex(text.as_bytes()),
            Err(error) => Self::reindex(error.as_bytes()),
        }
    }

    /// Copes with a host whose entries are out of order, or not UTF-8.
    #[cfg(any(test, all(target_os = "wasi", target_env = "p1")))]
    #[cold]
    fn reindex(block: &[u8]) -> Self {
        let mut env = Self::default();
        for entry in block.split(|&byte| byte == 0) {
            env.push(&[&String::from_utf8_lossy(entry)]);
        }
        env
    }

    fn push(&mut self, parts: &[&str]) {
        self.starts.push(self.text.len());
        self.text.extend(parts.iter().copied());
        self.text.push('\0');
    }

    /// Sets a variable, hiding any earlier value.
    pub(crate) fn set(&mut self, name: &str, value: &str) {
        self.push(&[name, "=", value]);
    }

    /// The entries, the latest first.
    /// Those that have the first letter of `name`, which spares a closer look at nearly all others.
    fn entries_like(&self, name: &str) -> impl Iterator<Item = &str> {
        let (mut end, first) = (self.text.len(), name.bytes().next().unwrap_or(b'='));
        self.starts.iter().rev().filter_map(move |&start| {
            let next = std::mem::replace(&mut end, start);
            self.text.as_bytes().get(start).filter(|byte| **byte == first)?;
            self.text.get(start..next.checked_sub(1)?)
        })
    }

    pub(crate) fn find(&self, name: &str) -> Option<&str> {
        self.entries_like(name).find_map(|entry| entry.strip_prefix(name)?.strip_prefix('='))
    }

    pub(crate) fn get(&self, name: &str) -> &str {
        self.find(name).unwrap_or_default()
    }

    /// Whether any name has one of these pairs of letters where a header's follow `HTTP_`.
    pub(crate) fn has_header_from(&self, pairs: [[u8; 2]; 2]) -> bool {
        let pair = |start: &usize| self.text.as_bytes().get(start + 5..)?.first_chunk();
        self.starts.iter().filter_map(pair).any(|pair| *pair == pairs[0] || *pair == pairs[1])
    }

    fn header_variables(&self) -> impl Iterator<Item = (&str, &str)> {
        self.entries_like("HTTP_").filter_map(|entry| entry.strip_prefix("HTTP_")?.split_once('='))
    }

    /// The two headers that a host may pass only without `HTTP_`. WAGI is the reverse: its
    /// `CONTENT_TYPE` is always empty. A length of 0 is set even if the client sent none.
    fn content_header(&self, name: &str) -> Option<&str> {
        if header::same_name(name, "content-type") {
            Some(self.get("CONTENT_TYPE")).filter(|value| !value.is_empty())
        } else if header::same_name(name, "content-length") {
            Some(self.get("CONTENT_LENGTH")).filter(|value| !matches!(*value, "" | "0"))
        } else {
            None
        }
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.header_variables()
            .find(|(known, _)| header::same_name(known, name))
            .map(|(_, value)| value)
            .or_else(|| self.content_header(name))
    }

    pub(crate) fn headers(&self) -> HeaderMap {
        let content = ["content-type", "content-length"]
            .into_iter()
            .filter_map(|name| Some((name, self.content_header(name)?)));
        let mut headers = HeaderMap::new();
        for (name, value) in self.header_variables().chain(content) {
            // What is no header name was set by the operator, and what does not fit is beyond
            // any host's limit on headers.
            if let Ok(name) = HeaderName::from_bytes(name.replace('_', "-").as_bytes())
                && !headers.contains_key(&name)
            {
                let _ = headers.try_insert(name, header::value(value.as_bytes()));
            }
        }
        headers
    }
}

#[cfg(test)]
mod tests {
    use super::Env;

    #[test]
    fn bytes_that_are_not_utf8_spoil_only_themselves() {
        let env = Env::reindex(b"A=caf\xE9\0B=x=y\0");
        assert_eq!(env.find("A"), Some("caf\u{FFFD}"));
        assert_eq!(env.find("B"), Some("x=y"));
        assert_eq!(env.find("C"), None);
    }
}
