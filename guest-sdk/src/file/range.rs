//! The `Range` header, by RFC 9110 section 14.

use std::ops::Range;

/// Each range costs a seek and a part's headers, so a request for more gets the whole file.
const MAX_RANGES: usize = 64;

/// The spans to send, in the order asked for, with those that touch or overlap joined. There are
/// none if no range can be satisfied.
///
/// `None` means that the header is to be ignored.
pub(super) fn spans(header: &str, length: u64) -> Option<Vec<Range<u64>>> {
    let (unit, list) = header.split_once('=')?;
    let ranges = list.split(',').map(str::trim_ascii).filter(|range| !range.is_empty());
    let spans: Vec<_> =
        ranges.take(MAX_RANGES + 1).map(|range| span(range, length)).collect::<Option<_>>()?;
    // No `Content-Range` can describe a part of an empty file.
    let is_usable = unit.trim_ascii().eq_ignore_ascii_case("bytes")
        && (1..=MAX_RANGES).contains(&spans.len())
        && length > 0;
    is_usable.then(|| joined(spans))
}

/// `None` if the range is invalid, and empty if it misses the file.
fn span(range: &str, length: u64) -> Option<Range<u64>> {
    match range.split_once('-')? {
        ("", suffix) => Some(length.saturating_sub(number(suffix)?)..length),
        (first, "") => Some(number(first)?..length),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then(|| first..last.saturating_add(1).min(length))
        }
    }
}

/// A number too large to hold is still valid, and beyond the end of any file.
fn number(digits: &str) -> Option<u64> {
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| digits.parse().unwrap_or(u64::MAX))
}

/// So that no byte is sent twice. A joined span stands where the first of its pieces stood.
fn joined(spans: Vec<Range<u64>>) -> Vec<Range<u64>> {
    let mut apart: Vec<Range<u64>> = Vec::new();
    for mut span in spans.into_iter().filter(|span| !span.is_empty()) {
        let touches = |a: &Range<u64>, b: &Range<u64>| a.start <= b.end && b.start <= a.end;
        let place = apart.iter().position(|other| touches(other, &span)).unwrap_or(apart.len());
        apart.retain(|other| {
            let is_joined = touches(other, &span);
            if is_joined {
                span = span.start.min(other.start)..span.end.max(other.end);
            }
            !is_joined
        });
        apart.insert(place, span);
    }
    apart
}
