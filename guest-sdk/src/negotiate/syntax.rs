//! Lists, parameters and weights, by RFC 9110 sections 5.6 and 12.4.2.

use std::borrow::Cow;

/// The weight of `q=1`. Weights have three decimals, so they are kept in thousandths.
pub(super) const FULL: u16 = 1000;

/// Splits at each separator that is outside quotes, trims the pieces and drops the empty ones.
pub(super) fn split(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let ends_piece = move |c| {
        match c {
            _ if is_escaped => is_escaped = false,
            '\\' if is_quoted => is_escaped = true,
            '"' => is_quoted = !is_quoted,
            _ => return c == separator && !is_quoted,
        }
        false
    };
    text.split(ends_piece).map(str::trim_ascii).filter(|piece| !piece.is_empty())
}

/// A name with its parameters, such as `text/html; level=1`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Item<'a> {
    pub(super) name: &'a str,
    parameters: &'a str,
}

impl<'a> Item<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        let (name, parameters) = text.split_once(';').unwrap_or((text, ""));
        Self { name: name.trim_ascii(), parameters }
    }

    pub(super) fn is(self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    pub(super) fn parameters(self) -> impl Iterator<Item = (&'a str, Cow<'a, str>)> {
        split(self.parameters, ';').map(|parameter| {
            let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            (name.trim_ascii(), unquote(value.trim_ascii()))
        })
    }

    pub(super) fn parameter(self, wanted: &str) -> Option<Cow<'a, str>> {
        self.parameters().find(|(name, _)| name.eq_ignore_ascii_case(wanted)).map(|(_, it)| it)
    }

    /// The item's text without one parameter.
    pub(super) fn without(self, unwanted: &str) -> String {
        let is_kept = |parameter: &&str| {
            let name = parameter.split('=').next().unwrap_or_default();
            !name.trim_ascii().eq_ignore_ascii_case(unwanted)
        };
        let kept = split(self.parameters, ';').filter(is_kept);
        std::iter::once(self.name).chain(kept).collect::<Vec<_>>().join("; ")
    }

    /// `None` if `q` is not a number from 0 to 1. Java's `q=.2` passes, and so do more decimals.
    pub(super) fn weight(self) -> Option<u16> {
        let Some(q) = self.parameter("q") else { return Some(FULL) };
        let (whole, decimals) = q.split_once('.').unwrap_or((&q, ""));
        if !decimals.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let is_whole = decimals.bytes().all(|digit| digit == b'0');
        match whole {
            "1" if is_whole => Some(FULL),
            "" if decimals.is_empty() => None,
            "0" | "" => {
                let digits = decimals.bytes().chain(*b"000").take(3);
                let weight = digits.fold(0, |sum, digit| sum * 10 + u16::from(digit - b'0'));
                // Only zero forbids, so a tiny weight must not be cut down to it.
                Some(weight.max(u16::from(!is_whole)))
            }
            _ => None,
        }
    }

    /// As a media range: how many of type and subtype it names, if it covers `media_type`.
    pub(super) fn covers(self, media_type: Item<'_>) -> Option<usize> {
        // The lone star is Java's.
        if self.is("*/*") || self.is("*") {
            return Some(0);
        }
        match self.name.strip_suffix("/*") {
            Some(kind) => {
                media_type.name.split_once('/')?.0.eq_ignore_ascii_case(kind).then_some(1)
            }
            None => self.is(media_type.name).then_some(2),
        }
    }
}

fn unquote(value: &str) -> Cow<'_, str> {
    let Some(inside) = value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) else {
        return value.into();
    };
    let mut chars = inside.chars();
    std::iter::from_fn(|| chars.next().and_then(|c| if c == '\\' { chars.next() } else { Some(c) }))
        .collect()
}
