//! A request to another server, until it is sent.

use std::fmt;

use http::{HeaderMap, HeaderName, Method, Uri};

use crate::{Body, Result, header};

/// A request to another server: a plain value, whose every part can be read and changed until a
/// [`Client`](super::Client) sends it.
///
/// Building never fails. A mistake, such as a bad URL or header name, is an error of
/// [`send`](super::Client::send). `Debug` leaves out the path, query, header values and body, which
/// may hold secrets.
///
/// ```
/// # use dayfly_sdk::{client::*, prelude::*};
/// let mut out = Outbound::new(Method::POST, "https://api.example.com/notes")
///     .with_header("Content-Type", "text/plain")
///     .with_body("Buy milk");
///
/// let summary = format!("{} {} {}", out.method(), out.url(), out.body().len());
/// out.set_header("X-Summary", summary);
/// assert_eq!(out.header("x-summary"), Some("POST https://api.example.com/notes 8"));
/// ```
#[derive(Clone)]
#[must_use = "a request does nothing until a `Client` sends it"]
pub struct Outbound {
    method: Method,
    url: String,
    headers: HeaderMap,
    body: Vec<u8>,
    /// The first mistake made while building. This keeps the builder methods free of `Result`.
    mistake: Option<String>,
}

impl Outbound {
    /// A request with no headers and no body, for a whole `http` or `https` URL.
    ///
    /// The URL must be encoded already: pass users' text through
    /// [`percent_encode`](crate::percent_encode) or [`url_encode`](crate::url_encode).
    ///
    /// ```
    /// # use dayfly_sdk::{client::*, percent_encode, prelude::*};
    /// let url = format!("https://example.com/wiki/{}", percent_encode("AC/DC"));
    /// assert_eq!(Outbound::new(Method::GET, url).url(), "https://example.com/wiki/AC%2FDC");
    /// ```
    pub fn new(method: Method, url: impl Into<String>) -> Self {
        Self { method, url: url.into(), headers: HeaderMap::new(), body: Vec::new(), mistake: None }
    }

    /// The method.
    ///
    /// ```
    /// # use dayfly_sdk::{client::*, prelude::*};
    /// assert_eq!(Outbound::new(Method::PUT, "https://example.com/").method(), Method::PUT);
    /// ```
    pub fn method(&self) -> &Method {
        &self.method
    }

    /// Replaces the method.
    ///
    /// ```
    /// # use dayfly_sdk::{client::*, prelude::*};
    /// # let mut out = Outbound::new(Method::GET, "https://example.com/");
    /// out.set_method(Method::HEAD);
    /// assert_eq!(out.method(), Method::HEAD);
    /// ```
    pub fn set_method(&mut self, method: Method) {
        self.method = method;
    }

    /// The URL, exactly as it was given.
    ///
    /// ```
    /// # use dayfly_sdk::{client::*, prelude::*};
    /// let out = Outbound::new(Method::GET, "https://example.com?q=a+b");
    /// assert_eq!(out.url(), "https://example.com?q=a+b");
    /// ```
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Replaces the URL.
    ///
    /// ```
    /// # use dayfly_sdk::{client::*, prelude::*};
    /// let mut out = Outbound::new(Method::GET, "https://example.com/notes");
    /// out.set_url(format!("{}?page=2", out.url()));
    /// assert_eq!(out.url(), "https://example.com/notes?page=2");
    /// ```
    pub fn set_url(&mut self, url: impl Into<String>) {
        self.url = url.into();
    }

    /// The first value of a header, named in any case, if it is UTF-8.
    ///
    /// ```
    /// # use dayfly_sdk::{client::*, prelude::*};
    /// # let out = Outbound::new(Method::GET, "https://example.com/");
    /// assert_eq!(out.with_header("Accept", "text/csv").header("ACCEPT"), Some("text/csv"));
    /// ```
    pub fn header(&self, name: impl AsRef<str>) -> Option<&str> {
        // Not `header::first`: outside CGI, `a_b` and `a-b` are two headers.
        str::from_utf8(self.headers.get(name.as_ref())?.as_bytes()).ok()
    }

    /// All headers.
    ///
    /// ```
    /// # use dayfly_sdk::{client::*, prelude::*};
    /// assert!(Outbound::new(Method::GET, "https://example.com/").headers().is_empty());
    /// ```
    pub fn headers(&self) -> &HeaderMap {
        &self.headers
    }

    /// All headers, to add to or remove from.
    ///
    /// The values of a repeated header are sent as one, joined by `, `, or by `; ` for `Cookie`.
    ///
    /// ```
    /// # use dayfly_sdk::{client::*, prelude::*};
    /// # let mut out = Outbound::new(Method::GET, "https://example.com/");
    /// out.headers_mut().append("accept", "text/csv".parse()?);
    /// out.headers_mut().append("accept", "text/plain".parse()?);
    /// out.headers_mut().remove("cookie");
    /// # Ok::<(), Error>(())
    /// ```
    pub fn headers_mut(&mut self) -> &mut HeaderMap {
        &mut self.headers
    }

    /// Sets a header, replacing its earlier values.
    ///
    /// Line breaks and other control characters in the value become spaces. An invalid name, or a
    /// value that is not UTF-8, makes sending fail. Dayfly trims values, and drops `Host`,
    /// `Content-Length` and hop-by-hop headers.
    ///
    /// ```
    /// # use dayfly_sdk::{client::*, prelude::*};
    /// # let mut out = Outbound::new(Method::GET, "https://example.com/");
    /// out.set_header("X-Note", "two\nlines");
    /// assert_eq!(out.header("X-Note"), Some("two lines"));
    /// ```
    pub fn set_header(&mut self, name: impl AsRef<str>, value: impl AsRef<[u8]>) {
        match header::name(name.as_ref()) {
            Ok(name) => _ = self.headers.insert(name, header::value(value.as_ref())),
            Err(mistake) => _ = self.mistake.get_or_insert(mistake),
        }
    }

    /// Sets a header, as [`set_header`](Self::set_header) does.
    ///
    /// ```
    /// # use dayfly_sdk::{client::*, prelude::*};
    /// let out = Outbound::new(Method::GET, "https://example.com/").with_header("Accept", "*/*");
    /// ```
    pub fn with_header(mut self, name: impl AsRef<str>, value: impl AsRef<[u8]>) -> Self {
        self.set_header(name, value);
        self
    }

    /// The body.
    ///
    /// ```
    /// # use dayfly_sdk::{client::*, prelude::*};
    /// # let out = Outbound::new(Method::POST, "https://example.com/");
    /// assert_eq!(out.with_body("ping").body(), b"ping");
    /// ```
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// Replaces the body. The host takes it in one piece, so a stream is read to its end now; if
    /// that fails, so does sending.
    ///
    /// ```
    /// # use dayfly_sdk::{client::*, prelude::*};
    /// # let mut out = Outbound::new(Method::POST, "https://example.com/");
    /// # let mut req = Request::new(Method::POST, "/").with_body("upload");
    /// out.set_body(req.take_reader());
    /// assert_eq!(out.body(), b"upload");
    /// ```
    pub fn set_body(&mut self, body: impl Into<Body>) {
        self.body = body.into().into_bytes().unwrap_or_else(|error| {
            self.mistake.get_or_insert(format!("cannot read the body: {}", error.details()));
            Vec::new()
        });
    }

    /// Replaces the body, as [`set_body`](Self::set_body) does.
    ///
    /// ```
    /// # use dayfly_sdk::{client::*, prelude::*};
    /// let out = Outbound::new(Method::POST, "https://example.com/").with_body("ping");
    /// ```
    pub fn with_body(mut self, body: impl Into<Body>) -> Self {
        self.set_body(body);
        self
    }

    /// Scheme, host and port, as `allowed_hosts` spells them, or `None` if the URL is bad.
    pub(super) fn origin(&self) -> Option<String> {
        let url: Uri = self.url.parse().ok()?;
        let scheme = url.scheme_str().filter(|scheme| matches!(*scheme, "http" | "https"))?;
        let host = url.host().filter(|host| !host.is_empty())?;
        Some(match url.port() {
            Some(port) => format!("{scheme}://{host}:{port}"),
            None => format!("{scheme}://{host}"),
        })
    }

    pub(super) fn check(&self) -> Result<()> {
        let not_text =
            self.headers.iter().find(|(_, value)| str::from_utf8(value.as_bytes()).is_err());
        let mistake = if let Some(mistake) = &self.mistake {
            mistake
        } else if let Some((name, _)) = not_text {
            &format!("the value of `{name}` is not UTF-8")
        } else if self.origin().is_none() {
            "the URL must start with http:// or https://, name a host, and be percent-encoded"
        } else {
            return Ok(());
        };
        Err(format!("invalid outbound request: {mistake}").into())
    }
}

impl fmt::Debug for Outbound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outbound")
            .field("method", &self.method)
            .field("origin", &self.origin())
            .field("headers", &self.headers.keys().map(HeaderName::as_str).collect::<Vec<_>>())
            .field("body_length", &self.body.len())
            .finish_non_exhaustive()
    }
}
