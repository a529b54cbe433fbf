//! Patterns that need a regex: translated, compiled and run when a request reaches them. A check
//! keeps what it compiles.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Write;

use regex_lite::Regex;

use super::class::Repeated;
use super::syntax::{Param, Takes, Unit, first_unit};
use super::{Capture, Extent, Problem};

/// Compiles a pattern and, given a path, matches it as `Pattern::take` does.
pub(super) type Engine = for<'pattern, 'path> fn(
    &'pattern str,
    Option<&'path str>,
    Extent,
    &mut Vec<Capture<'pattern, 'path>>,
) -> Result<Option<&'path str>, Problem>;

/// The [`Engine`] for a plain pattern, from its first `<name(regex)>` on.
pub(super) fn tail<'pattern, 'path>(
    mut pattern: &'pattern str,
    path: Option<&'path str>,
    extent: Extent,
    captures: &mut Vec<Capture<'pattern, 'path>>,
) -> Result<Option<&'path str>, Problem> {
    let first = Param::parse_plain(pattern, extent)?;
    let (regex, after) = split_group(first.after)?;
    let fills_segment = |after: &&str| after.is_empty() || after.starts_with('/');
    let shortcut = Repeated::parse(regex).zip(after.strip_prefix('>').filter(fills_segment));
    if let (Some(path), Some((class, after))) = (path, &shortcut) {
        let (segment, rest) = path.split_at(path.find('/').unwrap_or(path.len()));
        if !class.matches(segment) {
            return Ok(None);
        }
        captures.push((Cow::Borrowed(first.name), segment));
        return super::walk(after, rest, extent, Some(tail), captures);
    }

    let mut source = String::new();
    while !pattern.is_empty() {
        pattern = if pattern.starts_with('<') {
            push_param(&mut source, &Param::parse_plain(pattern, extent)?)?
        } else {
            push_literal(&mut source, pattern)
        };
    }
    let rest = apply(&source, path, extent, captures)?;
    // Requests take the shortcut, and then need the regexes that come after it.
    shortcut.map_or(Ok(()), |(_, after)| super::check_plain(after, extent, Some(tail)))?;
    Ok(rest)
}

/// The [`Engine`] for a pattern made by `regex`.
pub(super) fn whole<'pattern, 'path>(
    pattern: &'pattern str,
    path: Option<&'path str>,
    extent: Extent,
    captures: &mut Vec<Capture<'pattern, 'path>>,
) -> Result<Option<&'path str>, Problem> {
    let pattern = pattern.strip_prefix('^').unwrap_or(pattern);
    let (pattern, anchor) = match pattern.strip_suffix("/$") {
        Some(_) => pattern.split_at(pattern.len() - 1),
        None => (pattern, ""),
    };
    let mut rest =
        pattern.strip_suffix(r"\/").or_else(|| pattern.strip_suffix('/')).unwrap_or(pattern);

    let mut prefix = literal_prefix(rest);
    let mut source = String::from(if rest.starts_with('/') { "(?:" } else { "/?(?:" });
    let mut depth = 0_usize;
    while !rest.is_empty() {
        if rest.starts_with('<') {
            rest = push_param(&mut source, &Param::parse(rest)?)?;
            continue;
        }
        let (token, after) = split_token(rest);
        if token.starts_with('(') {
            depth += 1;
        } else if token == ")" {
            depth = depth.checked_sub(1).ok_or("a `)` has no opening `(`")?;
        } else if token == "|" && depth == 0 {
            prefix = "";
        }
        source.push_str(token);
        rest = after;
    }
    source.push(')');
    source.push_str(anchor);

    // The root has lost its only slash.
    let path = path.map(|path| if path.is_empty() { "/" } else { path });
    if path.is_some_and(|path| !path.starts_with(prefix)) {
        return Ok(None);
    }
    apply(&source, path, extent, captures)
}

/// Text that every match starts with, unless the regex has alternatives at its top level.
fn literal_prefix(regex: &str) -> &str {
    if !regex.starts_with('/') {
        return "";
    }
    let is_literal = |byte: &u8| byte.is_ascii_alphanumeric() || b"/-_".contains(byte);
    let length = regex.bytes().take_while(is_literal).count();
    let last_is_optional = regex[length..].starts_with(['?', '*', '{']);
    &regex[..length - usize::from(last_is_optional)]
}

thread_local! {
    /// Not a `HashMap`, whose random seed would make a snapshot pause here.
    static CHECKED: RefCell<BTreeMap<String, Regex>> = const { RefCell::new(BTreeMap::new()) };
}

/// Matches `path`, or else compiles `source` for the requests to come.
fn apply<'path>(
    source: &str,
    path: Option<&'path str>,
    extent: Extent,
    captures: &mut Vec<Capture<'_, 'path>>,
) -> Result<Option<&'path str>, Problem> {
    let end = match extent {
        Extent::Whole => "$",
        Extent::Prefix => "(?:/|$)",
    };
    let source = ["^(", source, ")", end].concat();
    CHECKED.with_borrow_mut(|checked| {
        if let Some(regex) = checked.get(&source) {
            return Ok(path.and_then(|path| run(regex, path, captures)));
        }
        let regex = Regex::new(&source).map_err(|error| format!("in the regex, {error}"))?;
        let Some(path) = path else {
            checked.insert(source, regex);
            return Ok(None);
        };
        Ok(run(&regex, path, captures))
    })
}

fn run<'path>(
    regex: &Regex,
    path: &'path str,
    captures: &mut Vec<Capture<'_, 'path>>,
) -> Option<&'path str> {
    let groups = regex.captures(path)?;
    let first = captures.len();
    for (group, name) in groups.iter().zip(regex.capture_names()) {
        let Some(name) = name else { continue };
        let name = name
            .strip_prefix(OURS)
            .and_then(|name| name.split_once('.'))
            .map_or(name, |(_, name)| name);
        let name = Cow::Owned(name.to_owned());
        match group {
            Some(group) => captures.push((name, group.as_str())),
            // Of two with one name the later wins, and that should be the one that matched.
            None => captures.insert(first, (name, "")),
        }
    }
    Some(&path[groups.get(1)?.end()..])
}

/// Starts the names of the groups made for parameters. A number follows, as names may repeat.
const OURS: &str = "_param";

/// Translates a parameter, and returns the pattern after it.
fn push_param<'a>(source: &mut String, param: &Param<'a>) -> Result<&'a str, Problem> {
    let (regex, after) = match param.takes {
        Takes::Segment => ("[^/]+", param.after),
        Takes::Rest => (".*", param.after),
        Takes::Regex => {
            let (regex, after) = split_group(param.after)?;
            (regex, after.strip_prefix('>').ok_or("`<name(regex)` needs a closing `>`")?)
        }
    };
    let number = source.len();
    let _ = write!(source, "(?<{OURS}{number}.{}>{regex})", param.name);
    Ok(after)
}

/// Translates one literal character into a regex for all its spellings, and returns the rest.
fn push_literal<'a>(source: &mut String, pattern: &'a str) -> &'a str {
    let mut buffer = [0; 4];
    let (bytes, length): (&[u8], _) = match first_unit(pattern.as_bytes()) {
        Some((Unit::Byte(byte), length)) if pattern.starts_with('%') => {
            buffer[0] = byte;
            (&buffer[..1], length)
        }
        Some((Unit::Byte(_), _)) => {
            let length = pattern.ceil_char_boundary(1);
            (&pattern.as_bytes()[..length], length)
        }
        _ => {
            // As in `take_literal`, a parameter after the end of the path may match nothing.
            source.push_str(if pattern.starts_with("/<") { "(?:/|$)" } else { "/" });
            return &pattern[1..];
        }
    };
    source.push_str("(?:(?i:");
    for byte in bytes {
        let _ = write!(source, "%{byte:02X}");
    }
    source.push(')');
    // A bare `%` in the path is a percent sign only where it cannot be the start of an escape.
    let rest = &pattern[length..];
    let digit_may_follow = rest.starts_with('<')
        || matches!(first_unit(rest.as_bytes()), Some((Unit::Byte(b), _)) if b.is_ascii_hexdigit());
    if let Ok(text) = str::from_utf8(bytes)
        && text != "/"
        && !(text == "%" && digit_may_follow)
    {
        source.push('|');
        source.push_str(&regex_lite::escape(text));
    }
    source.push(')');
    rest
}

/// Splits `(inside)after` at the parenthesis that closes the first.
pub(super) fn split_group(regex: &str) -> Result<(&str, &str), Problem> {
    let mut depth = 1;
    let mut rest = &regex[1..];
    while !rest.is_empty() {
        let (token, after) = split_token(rest);
        if token.starts_with('(') {
            depth += 1;
        } else if token == ")" {
            depth -= 1;
        }
        if depth == 0 {
            return Ok((&regex[1..regex.len() - rest.len()], after));
        }
        rest = after;
    }
    Err("the `(` of `<name(regex)>` has no closing `)`".into())
}

/// Splits off an escape, a class, the opening of a named group or else one character, so that
/// the `(`, `)`, `|` and `<` inside the first three are not taken for syntax.
fn split_token(regex: &str) -> (&str, &str) {
    let length = match regex.as_bytes() {
        [b'\\', ..] => 2,
        [b'[', ..] => class_length(regex.as_bytes()),
        [b'(', b'?', b'<', ..] => 3,
        [b'(', b'?', b'P', b'<', ..] => 4,
        _ => 1,
    };
    regex.split_at(regex.ceil_char_boundary(length))
}

fn class_length(class: &[u8]) -> usize {
    let mut at = if class.starts_with(b"[^") { 2 } else { 1 };
    // A `]` in first place is a member.
    at += usize::from(class.get(at) == Some(&b']'));
    let mut depth = 1;
    while depth > 0 && at < class.len() {
        match class[at] {
            b'\\' => at += 1,
            // As in `[[:alpha:]]`.
            b'[' => depth += 1,
            b']' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
    at
}

#[cfg(test)]
mod tests {
    use crate::prelude::*;

    #[test]
    fn a_check_keeps_the_regexes_that_requests_need() {
        let app = App::new([get(r"/<year(\d+)>/<kind(post|page)>", |req| {
            text(req.param("kind").to_owned())
        })]);
        app.check().unwrap();
        // One that takes another word, to show that no request compiles its own.
        super::CHECKED.with_borrow_mut(|checked| {
            for (source, regex) in checked {
                *regex = super::Regex::new(&source.replace("page", "kept")).unwrap();
            }
        });
        assert_eq!(app.handle(Request::new(Method::GET, "/2020/kept")).status(), StatusCode::OK);
    }
}
