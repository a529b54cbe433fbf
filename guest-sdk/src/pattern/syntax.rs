//! The two things that a plain pattern is made of: literal text and parameters.

use super::{Extent, Problem};

/// A parameter: `<name>`, `<name..>`, or the start of `<name(regex)>`.
pub(super) struct Param<'a> {
    pub(super) name: &'a str,
    pub(super) takes: Takes,
    /// The pattern after the `>`, or for a regex from its `(`.
    pub(super) after: &'a str,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Takes {
    Segment,
    Rest,
    Regex,
}

impl<'a> Param<'a> {
    /// Reads the parameter that `pattern` starts with.
    pub(super) fn parse(pattern: &'a str) -> Result<Self, Problem> {
        let inside = pattern.strip_prefix('<').unwrap_or(pattern);
        let is_word = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
        let (name, rest) = inside.split_at(inside.bytes().take_while(is_word).count());
        let (takes, after) = if let Some(after) = rest.strip_prefix('>') {
            (Takes::Segment, after)
        } else if let Some(after) = rest.strip_prefix("..>") {
            (Takes::Rest, after)
        } else if rest.starts_with('(') {
            (Takes::Regex, rest)
        } else if rest.bytes().any(|byte| byte == b'>') {
            return Err("a parameter is `<name>`, `<name..>` or `<name(regex)>`, \
                        with a name of ASCII letters, digits and `_`"
                .into());
        } else {
            return Err("a `<` has no closing `>`; write `%3C` for a literal one".into());
        };
        if name.is_empty() {
            return Err("a parameter needs a name, as in `<id>`".into());
        }
        Ok(Self { name, takes, after })
    }

    /// Like [`parse`](Self::parse), and refuses what could never match outside a regex.
    pub(super) fn parse_plain(pattern: &'a str, extent: Extent) -> Result<Self, Problem> {
        let param = Self::parse(pattern)?;
        let problem = match param.takes {
            Takes::Segment if !param.after.is_empty() && !param.after.starts_with('/') => {
                "`<name>` takes the rest of its segment, so only `/` can follow it; \
                 `<name([^/]+)>` can stop sooner"
            }
            Takes::Rest if !param.after.is_empty() => {
                "`<name..>` takes the rest of the path, so nothing can follow it; \
                 `<name(.*)>` can stop sooner"
            }
            Takes::Rest if extent == Extent::Prefix => {
                "`<name..>` takes the rest of the path, so it belongs on a route, not a scope"
            }
            _ => return Ok(param),
        };
        Err(problem.into())
    }
}

/// One byte of a path, however it is spelt. An escaped slash is a byte, not a separator.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Unit {
    Separator,
    Byte(u8),
}

/// Reads the first unit, and the length of its spelling.
pub(super) fn first_unit(text: &[u8]) -> Option<(Unit, usize)> {
    let digit = |byte: u8| char::from(byte).to_digit(16).map(|digit| digit as u8);
    Some(match *text {
        [] => return None,
        [b'/', ..] => (Unit::Separator, 1),
        [b'%', high, low, ..] => match (digit(high), digit(low)) {
            (Some(high), Some(low)) => (Unit::Byte(high << 4 | low), 3),
            _ => (Unit::Byte(b'%'), 1),
        },
        [byte, ..] => (Unit::Byte(byte), 1),
    })
}

/// Matches the text before the pattern's first parameter, and returns what is left of both.
pub(super) fn take_literal<'pattern, 'path>(
    pattern: &'pattern str,
    path: &'path str,
) -> Option<(&'pattern str, &'path str)> {
    let (mut wanted, mut given) = (pattern.as_bytes(), path.as_bytes());
    loop {
        match (wanted, given) {
            ([] | [b'<', ..], _) => break,
            // The path has lost its trailing slash, and the parameter may be content with nothing.
            ([b'/', b'<', ..], []) => wanted = &wanted[1..],
            ([a, wanted_rest @ ..], [b, given_rest @ ..]) if *a != b'%' && *b != b'%' => {
                if a != b {
                    return None;
                }
                (wanted, given) = (wanted_rest, given_rest);
            }
            _ => {
                let ((a, a_length), (b, b_length)) = (first_unit(wanted)?, first_unit(given)?);
                if a != b {
                    return None;
                }
                (wanted, given) = (&wanted[a_length..], &given[b_length..]);
            }
        }
    }
    Some((pattern.get(pattern.len() - wanted.len()..)?, path.get(path.len() - given.len()..)?))
}
