//! Conditional requests, by RFC 9110 section 13.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::Method;

use super::File;
use crate::Request;

/// What tells one version of a file from another.
pub(crate) struct Validators {
    pub(super) tag: String,
    /// In whole seconds, and never in the future.
    pub(super) date: Option<SystemTime>,
    /// Whether that second is over, so that no other version can get the same date.
    is_date_strong: bool,
}

pub(super) enum Verdict {
    Send,
    NotModified,
    /// The header whose condition does not hold.
    Failed(&'static str),
}

impl Validators {
    pub(crate) fn of(file: &File) -> Self {
        let (tag, modified) = (file.tag(), file.modified);
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let seconds = modified.map(|modified| modified.as_secs().min(now));
        let date = seconds.map(|seconds| UNIX_EPOCH + Duration::from_secs(seconds));
        Self { tag, date, is_date_strong: seconds.is_some_and(|seconds| seconds < now) }
    }

    /// In the order of section 13.2.2, where a tag's condition replaces that of a date.
    pub(super) fn judge(&self, req: &Request) -> Verdict {
        match req.header("if-match") {
            Some(list) if !self.is_listed(list, Comparison::Strong) => {
                return Verdict::Failed("If-Match");
            }
            None if self.is_newer(req.header("if-unmodified-since")) == Some(true) => {
                return Verdict::Failed("If-Unmodified-Since");
            }
            _ => {}
        }
        let is_read = matches!(*req.method(), Method::GET | Method::HEAD);
        let is_known = match req.header("if-none-match") {
            Some(list) => self.is_listed(list, Comparison::Weak),
            None => is_read && self.is_newer(req.header("if-modified-since")) == Some(false),
        };
        match (is_known, is_read) {
            (false, _) => Verdict::Send,
            (true, true) => Verdict::NotModified,
            (true, false) => Verdict::Failed("If-None-Match"),
        }
    }

    /// Whether the part that the client has, by its `If-Range`, is of this very version.
    pub(super) fn allow_range(&self, req: &Request) -> bool {
        req.header("if-range").map(str::trim_ascii).is_none_or(|known| {
            known == self.tag || (self.is_date_strong && parse_date(known) == self.date)
        })
    }

    /// `None` unless both dates are there and valid.
    fn is_newer(&self, header: Option<&str>) -> Option<bool> {
        Some(self.date? > parse_date(header?)?)
    }

    fn is_listed(&self, list: &str, comparison: Comparison) -> bool {
        // Another's tag may hold a comma, but no quote, so no piece of one can pass for ours.
        list.trim_ascii() == "*"
            || list.split(',').map(str::trim_ascii).any(|tag| match comparison {
                Comparison::Strong => tag == self.tag,
                Comparison::Weak => tag.strip_prefix("W/").unwrap_or(tag) == self.tag,
            })
    }
}

/// Section 8.8.3.2.
#[derive(Clone, Copy)]
enum Comparison {
    Strong,
    Weak,
}

fn parse_date(text: &str) -> Option<SystemTime> {
    httpdate::parse_http_date(text).ok()
}
