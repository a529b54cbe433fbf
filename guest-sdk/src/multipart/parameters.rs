//! The parameters of a form's `Content-Type` and of its parts' `Content-Disposition`.
//!
//! These are not quite HTTP's. Browsers write a quote as `%22` and a backslash as it is, while
//! other clients write `\"` and `\\`.

/// The first value of a parameter, named in any case, in text such as `a=1; b="2"`.
pub(super) fn find(mut rest: &str, wanted: &str) -> Option<String> {
    loop {
        let (name, after) = rest.split_at(rest.find(['=', ';'])?);
        rest = &after[1..];
        if after.starts_with(';') {
            continue;
        }
        let (value, after) = match rest.trim_ascii_start().strip_prefix('"') {
            Some(inside) => quoted(inside)?,
            None => {
                let (value, after) = rest.split_once(';').unwrap_or((rest, ""));
                (value.trim_ascii().to_owned(), after)
            }
        };
        if name.trim_ascii().eq_ignore_ascii_case(wanted) {
            return Some(value);
        }
        rest = after;
    }
}

/// The value up to its closing quote, and what follows that.
fn quoted(inside: &str) -> Option<(String, &str)> {
    let mut value = String::new();
    let mut chars = inside.chars();
    loop {
        match chars.next()? {
            '"' => return Some((value, chars.as_str())),
            '\\' if is_escapable(chars.as_str()) => value.extend(chars.next()),
            other => value.push(other),
        }
    }
}

/// A quote at the very end closes the value, even after a backslash.
fn is_escapable(rest: &str) -> bool {
    rest.starts_with(['"', '\\']) && rest != "\""
}

/// Undoes the three escapes that browsers make in names. Any other `%` is meant as it stands.
pub(super) fn unescape(name: &str) -> String {
    name.replace("%22", "\"").replace("%0D", "\r").replace("%0A", "\n")
}
