//! The response for a file: all of it, parts of it, or word that the client has it.

use std::hash::{BuildHasher, RandomState};
use std::io::{Cursor, Read};
use std::ops::Range;

use http::{Method, StatusCode};

use super::conditions::{Validators, Verdict};
use super::range;
use super::source::File;
use crate::{Body, Error, Request, Response, Result, content_type, empty, header, text};

pub(super) fn file(req: &Request, file: &File, cache_control: &str) -> Result<Response> {
    let validators = Validators::new(file.tag(), file.modified);
    let mut res = match validators.judge(req) {
        Verdict::Failed(header) => {
            let message = format!("The file does not meet the {header} condition");
            return Err(Error::new(StatusCode::PRECONDITION_FAILED, message));
        }
        Verdict::NotModified => empty(StatusCode::NOT_MODIFIED),
        Verdict::Send => {
            let range = req.header("range");
            let range =
                range.filter(|_| req.method() == Method::GET && validators.allow_range(req));
            let mut res = match range.and_then(|range| range::spans(range, file.length)).as_deref()
            {
                None => whole(file),
                Some([]) => return Ok(unsatisfiable(file)),
                Some([span]) => one_part(file, span),
                Some(spans) => many_parts(file, spans),
            };
            res.put_header("accept-ranges", b"bytes");
            if let Some(date) = validators.date {
                res.put_header("last-modified", httpdate::fmt_http_date(date).into_bytes());
            }
            res
        }
    };
    res.put_header("etag", validators.tag.into_bytes());
    res.put_header("cache-control", header::cleaned(cache_control.as_bytes()));
    Ok(res)
}

pub(super) fn whole(file: &File) -> Response {
    content(file, 0..file.length)
}

fn content(file: &File, span: Range<u64>) -> Response {
    let length = span.end - span.start;
    let mut res = content_type(media_type(file), Body::sized(file.reader(span), length));
    // Else a browser may run an uploaded file of unknown type as a page or a script.
    res.put_header("x-content-type-options", b"nosniff");
    res
}

fn media_type(file: &File) -> String {
    let charset = if file.media_type.starts_with("text/") { "; charset=utf-8" } else { "" };
    [file.media_type, charset].concat()
}

fn content_range(file: &File, span: &Range<u64>) -> String {
    format!("bytes {}-{}/{}", span.start, span.end - 1, file.length)
}

fn one_part(file: &File, span: &Range<u64>) -> Response {
    let mut res = content(file, span.clone()).with_status(StatusCode::PARTIAL_CONTENT);
    res.put_header("content-range", content_range(file, span).into_bytes());
    res
}

/// `multipart/byteranges`, by RFC 9110 section 14.6.
fn many_parts(file: &File, spans: &[Range<u64>]) -> Response {
    // Random, so that no file can be made to hold it.
    let boundary = format!("{:016x}", RandomState::new().hash_one(()));
    let closing = format!("--{boundary}--\r\n");
    let mut length = closing.len() as u64;
    let mut body: Box<dyn Read> = Box::new(Cursor::new(closing));
    for span in spans.iter().rev() {
        let head = format!(
            "--{boundary}\r\nContent-Type: {}\r\nContent-Range: {}\r\n\r\n",
            media_type(file),
            content_range(file, span),
        );
        length += head.len() as u64 + (span.end - span.start) + 2;
        let part = Cursor::new(head).chain(file.reader(span.clone())).chain(&b"\r\n"[..]);
        body = Box::new(part.chain(body));
    }
    content_type(format!("multipart/byteranges; boundary={boundary}"), Body::sized(body, length))
        .with_status(StatusCode::PARTIAL_CONTENT)
}

/// A response and no [`Error`], since it needs a header.
fn unsatisfiable(file: &File) -> Response {
    let mut res = text(format!("The range is outside the file's {} bytes", file.length));
    res.put_header("content-range", format!("bytes */{}", file.length).into_bytes());
    res.with_status(StatusCode::RANGE_NOT_SATISFIABLE)
}
