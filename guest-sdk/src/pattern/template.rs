//! Patterns in reverse: from parameters to a path.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::syntax::{Param, Takes};
use super::{Extent, Pattern, Problem, Syntax, expression};
use crate::{percent_decode, percent_encode};

/// What RFC 3986 keeps out of a path, but for `%`: a pattern's text may hold escapes.
const NOT_IN_TEXT: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'<')
    .add(b'>')
    .add(b'?')
    .add(b'[')
    .add(b'\\')
    .add(b']')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');
const NOT_IN_VALUES: &AsciiSet = &NOT_IN_TEXT.add(b'%');

impl Pattern {
    /// A pattern for just this path, which never links the regex engine.
    #[cfg(feature = "openapi")]
    pub(crate) fn literal(path: &'static str) -> Self {
        let text = if path.contains('<') { path.replace('<', "%3C").into() } else { path.into() };
        Self { text, syntax: Syntax::Plain(None), initial: None, warn: None }
    }

    /// The path with `write`'s text for each parameter. It is empty for the root.
    fn expand<'a>(
        &'a self,
        mut write: impl FnMut(&'a str, Takes) -> Result<String, Problem>,
    ) -> Result<String, Problem> {
        if matches!(self.syntax, Syntax::Regex(_)) {
            return Err("a whole regex has no one path; use `<name(regex)>`".into());
        }
        let mut rest = self.trimmed();
        let mut path = String::from(if rest.is_empty() { "" } else { "/" });
        while let Some(start) = rest.find('<') {
            path.extend(utf8_percent_encode(&rest[..start], NOT_IN_TEXT));
            let param = Param::parse(&rest[start..])?;
            path.push_str(&write(param.name, param.takes)?);
            rest = param.after;
            if param.takes == Takes::Regex {
                let (_, after) = expression::split_group(rest)?;
                rest = after.strip_prefix('>').ok_or("`<name(regex)` needs a closing `>`")?;
            }
        }
        path.extend(utf8_percent_encode(rest, NOT_IN_TEXT));
        Ok(path)
    }

    /// The path with `{name}` for each parameter, and those names in order.
    pub(crate) fn template(&self) -> Result<(String, Vec<&str>), Problem> {
        let mut names = Vec::new();
        let template = self.expand(|name, _| {
            names.push(name);
            Ok(format!("{{{name}}}"))
        })?;
        Ok((template, names))
    }

    /// The path from which matching would capture just these values, one for each parameter.
    pub(crate) fn fill(&self, values: &[String]) -> Result<String, Problem> {
        let mut left = values.iter();
        let mut path = self.expand(|name, takes| match (left.next(), takes) {
            (None, _) => Err(format!("`{name}` has no value").into()),
            (Some(value), Takes::Segment) if value.is_empty() => {
                Err(format!("`{name}` is empty").into())
            }
            (Some(value), Takes::Segment) => Ok(percent_encode(value).into_owned()),
            // A regex sees escapes, so there are as few as can be.
            (Some(value), _) => Ok(utf8_percent_encode(value, NOT_IN_VALUES).collect()),
        })?;
        // Matching drops a last slash, and a first pair would name a host.
        if values.last().is_some_and(|value| value.ends_with('/')) && path.ends_with('/') {
            path.replace_range(path.len() - 1.., "%2F");
        }
        if path.starts_with("//") {
            path.replace_range(1..2, "%2F");
        }
        // Clients resolve these away, escaped or not, and would ask for another route.
        if path.split('/').any(|segment| matches!(segment, "." | "..")) {
            return Err("`.` and `..` cannot be segments of a URL".into());
        }
        let mut captures = Vec::new();
        let sent = path.strip_suffix('/').unwrap_or(&path);
        let matches = self.take(sent, Extent::Whole, &mut captures)?.is_some()
            && values
                .iter()
                .all(|value| captures.iter().any(|(_, raw)| percent_decode(raw) == **value));
        if matches { Ok(path) } else { Err("the values do not match the pattern".into()) }
    }
}
