//! The exchange, against a host that follows the specification of the imports.

use std::cell::{Cell, RefCell};

use super::*;

const HANDLE: u32 = 5;

#[derive(Default)]
struct Fake {
    status: u16,
    headers: String,
    body: Vec<u8>,
    /// An import, and the code that it returns.
    fault: Option<(&'static str, u32)>,
    sent: RefCell<String>,
    read: Cell<usize>,
    closed: RefCell<Vec<u32>>,
}

impl Fake {
    fn answering(headers: &str, body: &[u8]) -> Self {
        Self { status: 200, headers: headers.into(), body: body.into(), ..Self::default() }
    }

    fn failing(import: &'static str, code: u32) -> Self {
        Self { fault: Some((import, code)), ..Self::answering("", b"") }
    }

    fn enter(&self, import: &str) -> Result<(), u32> {
        self.fault.filter(|(faulty, _)| *faulty == import).map_or(Ok(()), |(_, code)| Err(code))
    }
}

impl Imports for Fake {
    fn req(&self, url: &str, method: &str, headers: &[u8], body: &[u8]) -> Result<(u16, u32), u32> {
        self.enter("req")?;
        let (headers, body) = (str::from_utf8(headers).unwrap(), str::from_utf8(body).unwrap());
        self.sent.replace(format!("{method} {url}\n{headers}\n{body}"));
        Ok((self.status, HANDLE))
    }

    fn headers_get_all(&self, handle: u32, buffer: &mut [u8]) -> Result<usize, u32> {
        assert_eq!(handle, HANDLE);
        self.enter("headers_get_all")?;
        buffer.get_mut(..self.headers.len()).ok_or(4_u32)?.copy_from_slice(self.headers.as_bytes());
        Ok(self.headers.len())
    }

    fn body_read(&self, handle: u32, buffer: &mut [u8]) -> Result<usize, u32> {
        assert_eq!(handle, HANDLE);
        self.enter("body_read")?;
        let rest = &self.body[self.read.get()..];
        // A short read is not the end.
        let count = rest.len().min(buffer.len()).min(3000);
        buffer[..count].copy_from_slice(&rest[..count]);
        self.read.update(|read| read + count);
        Ok(count)
    }

    fn close(&self, handle: u32) {
        self.closed.borrow_mut().push(handle);
    }
}

fn get() -> Outbound {
    Outbound::new(Method::GET, "https://a.test/")
}

#[test]
fn every_part_of_the_request_reaches_the_host() {
    let host = Fake::answering("", b"");
    let out = Outbound::new(Method::PUT, "http://a.test/b?c").with_header("X-A", " é:1 ");
    _ = exchange(&host, &out.with_body("hi")).unwrap();
    assert_eq!(host.sent.take(), "PUT http://a.test/b?c\nx-a:é:1\n\nhi");
}

#[test]
fn a_line_break_cannot_start_another_header() {
    let host = Fake::answering("", b"");
    _ = exchange(&host, &get().with_header("a", "1\r\nb:2\nc")).unwrap();
    assert_eq!(host.sent.take(), "GET https://a.test/\na:1  b:2 c\n\n");
}

#[test]
fn repeated_request_headers_are_merged() {
    let (host, mut out) = (Fake::answering("", b""), get());
    for (name, value) in [("accept", "a"), ("cookie", "x=1"), ("accept", "b"), ("cookie", "y=2")] {
        out.headers_mut().append(name, value.parse().unwrap());
    }
    _ = exchange(&host, &out).unwrap();
    assert_eq!(host.sent.take(), "GET https://a.test/\naccept:a, b\ncookie:x=1; y=2\n\n");
}

#[test]
fn the_response_keeps_its_status_and_repeated_headers() {
    let headers = "set-cookie:a=1\nlocation: http://b.test:81/\nset-cookie:b=2\nx-empty:\n";
    let res = exchange(&Fake { status: 404, ..Fake::answering(headers, b"") }, &get()).unwrap();
    assert_eq!(res.status(), 404);
    assert_eq!(res.headers().get_all("set-cookie").iter().collect::<Vec<_>>(), ["a=1", "b=2"]);
    assert_eq!(res.header("location"), Some("http://b.test:81/"));
    assert_eq!(res.header("x-empty"), Some(""));
}

#[test]
fn hop_by_hop_headers_and_the_length_are_dropped() {
    let headers = "connection:close, X-Hop\nx-hop:1\nkeep-alive:timeout=5\nupgrade:h2c\n\
                   transfer-encoding:chunked\ncontent-length:2\ncontent-encoding:gzip\n";
    let res = exchange(&Fake::answering(headers, b"hi"), &get()).unwrap();
    assert_eq!(res.headers().keys().collect::<Vec<_>>(), ["content-encoding"]);
}

#[test]
fn the_answer_to_head_keeps_its_length() {
    let head = Outbound::new(Method::HEAD, "https://a.test/");
    let res = exchange(&Fake::answering("content-length:99\n", b""), &head).unwrap();
    assert_eq!(res.header("content-length"), Some("99"));
}

#[test]
fn headers_and_bodies_outgrow_the_first_buffer() {
    for length in [0, 1, 4093, 4094, 4096, 4097, 300_000] {
        let value = "v".repeat(length);
        let body: Vec<_> = (0..length).map(|index| (index % 251) as u8).collect();
        let host = Fake::answering(&format!("a:{value}\n"), &body);
        let res = exchange(&host, &get()).unwrap();
        assert_eq!(host.closed.take(), [HANDLE]);
        assert_eq!(res.header("a"), Some(&*value));
        assert_eq!(res.into_bytes().unwrap(), body);
    }
}

#[test]
fn the_handle_is_closed_once_whatever_fails() {
    for (host, status) in [
        (Fake::failing("headers_get_all", 12), 500),
        (Fake::failing("headers_get_all", 4), 502),
        (Fake::failing("body_read", 11), 502),
        (Fake::answering("no colon\n", b""), 502),
        (Fake::answering("bad name:1\n", b""), 502),
        (Fake { status: 99, ..Fake::default() }, 502),
    ] {
        assert_eq!(exchange(&host, &get()).unwrap_err().status(), status);
        assert_eq!(host.closed.take(), [HANDLE]);
    }
}

#[test]
fn each_code_has_a_status_and_a_cause_without_secrets() {
    let out = Outbound::new(Method::GET, "https://me:secret@a.test:8443/secret?secret");
    for (code, status, words) in [
        (1, 500, "handle"),
        (2, 500, "exports no memory"),
        (3, 500, "could not write"),
        (4, 500, "too small"),
        (5, 500, "no such header"),
        (6, 500, "not UTF-8"),
        (7, 500, "add \"https://a.test:8443\" to this module's `allowed_hosts`"),
        (8, 500, "method"),
        (9, 500, "encode a header"),
        (10, 500, "parse the URL"),
        (11, 502, "cannot be reached"),
        (12, 500, "internal failure"),
        (13, 503, "http_max_concurrency"),
        (14, 500, "unknown code 14"),
    ] {
        let host = Fake::failing("req", code);
        let error = exchange(&host, &out).unwrap_err();
        let cause = error.cause().unwrap().to_string();
        assert_eq!(error.status(), status, "{cause}");
        assert_eq!(Some(error.message()), error.status().canonical_reason());
        assert!(cause.starts_with("GET https://a.test:8443: ") && cause.contains(words), "{cause}");
        assert!(!cause.contains("secret"), "{cause}");
        assert!(host.closed.take().is_empty(), "no handle was opened");
    }
}
