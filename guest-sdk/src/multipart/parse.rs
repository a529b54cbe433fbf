//! Splitting a body into parts, by RFC 7578 and RFC 2046 section 5.1.1.

use http::StatusCode;
use memchr::memmem::Finder;

use super::{File, Limits, Multipart, parameters};
use crate::{Error, Result, percent_decode};

const MAX_BOUNDARY: usize = 70;
const MAX_HEADERS: usize = 16;
const MAX_HEAD_BYTES: usize = 8 * 1024;

fn malformed(problem: &str) -> Error {
    Error::new(StatusCode::BAD_REQUEST, format!("The multipart form is malformed: {problem}"))
}

pub(super) fn boundary(type_parameters: &str) -> Result<String> {
    parameters::find(type_parameters, "boundary")
        .filter(|boundary| (1..=MAX_BOUNDARY).contains(&boundary.len()))
        .ok_or_else(|| malformed("its Content-Type needs a boundary of 1 to 70 characters"))
}

pub(super) fn form<'a>(body: &'a [u8], boundary: &str, limits: &Limits) -> Result<Multipart<'a>> {
    let delimiter = format!("\r\n--{boundary}");
    let finder = Finder::new(&delimiter);
    // Only a delimiter that opens the body has no line break before it.
    let opening = body.strip_prefix(&delimiter.as_bytes()[2..]).and_then(after_boundary);
    let mut next = opening
        .or_else(|| split(body, &finder).map(|(_preamble, next)| next))
        .ok_or_else(|| malformed("the boundary is not in the body"))?;

    let (mut fields, mut files, mut count) = (Vec::new(), Vec::new(), 0);
    while let Next::Part(rest) = next {
        count += 1;
        limits.check_parts(count)?;
        let part;
        (part, next) =
            split(rest, &finder).ok_or_else(|| malformed("it ends before its closing boundary"))?;
        let (Head { name, filename, content_type }, length) = head(&rest[..part.len() + 2])?;
        // A part without content may share its blank line with the delimiter.
        let bytes = part.get(length..).unwrap_or_default();
        match filename {
            // How browsers send a file input that was left empty.
            Some(filename) if filename.is_empty() && bytes.is_empty() => {}
            Some(filename) => {
                limits.check_file(&name, bytes)?;
                files.push(File { name, filename: base_name(&filename), content_type, bytes });
            }
            None => {
                limits.check_text(&name, bytes)?;
                let value = str::from_utf8(bytes)
                    .map_err(|_| malformed(&format!("the field `{name}` is not UTF-8")))?;
                fields.push((name, value));
            }
        }
    }
    Ok(Multipart { fields: fields.into_iter().collect(), files })
}

enum Next<'a> {
    Part(&'a [u8]),
    End,
}

/// What comes before the next delimiter, and what after.
fn split<'a>(bytes: &'a [u8], delimiter: &Finder<'_>) -> Option<(&'a [u8], Next<'a>)> {
    delimiter.find_iter(bytes).find_map(|start| {
        let next = after_boundary(&bytes[start + delimiter.needle().len()..])?;
        Some((&bytes[..start], next))
    })
}

/// `None` if the line goes on, and so is content that only begins like a delimiter.
fn after_boundary(rest: &[u8]) -> Option<Next<'_>> {
    let closing = rest.strip_prefix(b"--");
    let rest = closing.unwrap_or(rest);
    let padding = rest.iter().take_while(|byte| matches!(byte, b' ' | b'\t')).count();
    match (closing, &rest[padding..]) {
        (Some(_), [] | [b'\r' | b'\n', ..]) => Some(Next::End),
        (None, [b'\r', b'\n', part @ ..]) => Some(Next::Part(part)),
        _ => None,
    }
}

struct Head<'a> {
    name: String,
    filename: Option<String>,
    content_type: Option<&'a str>,
}

/// A part's headers, and their length with the blank line.
fn head(part: &[u8]) -> Result<(Head<'_>, usize)> {
    let (headers, length) = headers(&part[..part.len().min(MAX_HEAD_BYTES)])?;
    let header = |name: &str| {
        headers.iter().find(|(known, _)| known.eq_ignore_ascii_case(name.as_bytes())).map(|it| it.1)
    };

    let disposition = String::from_utf8_lossy(header("content-disposition").unwrap_or_default());
    let (kind, rest) = disposition.split_once(';').unwrap_or((&disposition, ""));
    if !kind.trim_ascii().eq_ignore_ascii_case("form-data") {
        return Err(malformed("a part lacks `Content-Disposition: form-data`"));
    }
    let find = |name| parameters::find(rest, name).map(|value| parameters::unescape(&value));
    let name = find("name").ok_or_else(|| malformed("a part has no name"))?;
    let filename = extended_filename(rest).or_else(|| find("filename"));
    let content_type = header("content-type")
        .and_then(|value| str::from_utf8(value).ok())
        .filter(|value| !value.is_empty() && !value.contains(char::is_control));
    Ok((Head { name, filename, content_type }, length))
}

type Header<'a> = (&'a [u8], &'a [u8]);

/// Unlike HTTP's, these may hold control characters: browsers escape only line breaks in a name.
fn headers(head: &[u8]) -> Result<(Vec<Header<'_>>, usize)> {
    let (mut headers, mut length) = (Vec::new(), 0);
    for line in head.split_inclusive(|byte| *byte == b'\n').filter(|line| line.ends_with(b"\n")) {
        length += line.len();
        if matches!(line, b"\r\n" | b"\n") {
            return Ok((headers, length));
        }
        let colon = memchr::memchr(b':', line)
            .filter(|colon| line[..*colon].iter().all(u8::is_ascii_graphic));
        let Some(colon) = colon.filter(|_| headers.len() < MAX_HEADERS) else {
            return Err(malformed("a part's headers cannot be read, or are over 16"));
        };
        headers.push((&line[..colon], line[colon + 1..].trim_ascii()));
    }
    Err(malformed("a part's headers do not end with a blank line within 8 KiB"))
}

/// `filename*=UTF-8''…`, which RFC 7578 forbids and some libraries send.
fn extended_filename(disposition: &str) -> Option<String> {
    let value = parameters::find(disposition, "filename*")?;
    let (charset, rest) = value.split_once('\'')?;
    let (_language, encoded) = rest.split_once('\'')?;
    charset.eq_ignore_ascii_case("utf-8").then(|| percent_decode(encoded).into_owned())
}

/// A name that stays inside whatever folder it is put after.
fn base_name(filename: &str) -> String {
    let last = filename.rsplit(['/', '\\']).next().unwrap_or_default();
    let name = last.replace(char::is_control, "");
    if matches!(name.as_str(), "." | "..") { String::new() } else { name }
}
