//! A guest's HTTP calls: only to allowed origins, and with bounded responses.

mod public;

use std::fmt;

use bytes::Bytes;
use http::header::{self, HeaderMap};
use http::{Method, StatusCode};
use url::Url;

use crate::config::Allowed;
use crate::headers::HOP_BY_HOP;
use crate::trace::Span;

const MOST_REDIRECTS: usize = 10;

/// What one module may call.
#[derive(Clone)]
pub struct Outbound {
    pub client: Client,
    pub allowed: Vec<Allowed>,
}

pub struct Call {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Payload,
}

pub enum Payload {
    Whole(Bytes),
    /// It can be sent only once, and keeps the guest's `Content-Length`.
    Streamed(Option<reqwest::Body>),
}

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    rest: reqwest::Response,
    /// How many more bytes its body may have.
    room: u64,
    /// It lasts as long as the body is read.
    span: Option<Box<Span>>,
}

impl Reply {
    /// The next piece of the body.
    pub async fn piece(&mut self) -> Result<Option<Bytes>, Error> {
        let piece = self.rest.chunk().await.map_err(|error| failure(self.rest.url(), error))?;
        let length = piece.as_ref().map_or(0, Bytes::len) as u64;
        self.span.take_if(|_| piece.is_none());
        self.room = self.room.checked_sub(length).ok_or(Error::TooLarge)?;
        Ok(piece)
    }
}

fn failure(url: &Url, error: reqwest::Error) -> Error {
    let origin = url.origin().ascii_serialization();
    match public::has_refused(&error) {
        true => Error::Private(origin),
        false => Error::Failed(format!("{origin}: {}", crate::tls::explain(&error))),
    }
}

/// Only origins are named, as the rest of a URL may hold a secret.
pub enum Error {
    Denied(String),
    Private(String),
    TooLarge,
    Failed(String),
}

/// What the guest's code cannot tell the operator.
impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an outbound call ")?;
        match self {
            Self::Denied(origin) => {
                write!(f, "was denied; to allow it, add \"{origin}\" to `allowed_hosts`")
            }
            Self::Private(origin) => write!(
                f,
                "was denied by `block_private_addresses`, as {origin} has no public address"
            ),
            Self::TooLarge => f.write_str("got too large a response; raise `http_max_response`"),
            Self::Failed(cause) => write!(f, "failed: {cause}"),
        }
    }
}

/// Shared by all modules that may reach the same addresses, for its pool of connections. It keeps no cookies.
#[derive(Clone)]
pub struct Client {
    pooled: reqwest::Client,
    /// Makes a new connection for each call.
    fresh: reqwest::Client,
    only_public: bool,
}

impl Client {
    pub fn new(only_public: bool) -> reqwest::Result<Self> {
        let keeping = |idle| {
            crate::tls::client(|builder| {
                // What a proxy dials could not be checked.
                let builder = if only_public {
                    builder.no_proxy().dns_resolver(public::Resolver)
                } else {
                    builder
                };
                builder.redirect(reqwest::redirect::Policy::none()).pool_max_idle_per_host(idle)
            })
        };
        Ok(Self { pooled: keeping(64)?, fresh: keeping(0)?, only_public })
    }

    /// A server may close an idle connection just as a call is sent on it. One that can safely be
    /// made twice is then made again (RFC 9110, 9.2.2).
    async fn execute(&self, request: reqwest::Request) -> reqwest::Result<reqwest::Response> {
        let spare = request.method().is_idempotent().then(|| request.try_clone()).flatten();
        match (self.pooled.execute(request).await, spare) {
            (Err(error), Some(again)) if error.is_request() && !error.is_connect() => {
                self.fresh.execute(again).await
            }
            (outcome, _) => outcome,
        }
    }
}

/// Returns what may call `url`, if `outbound` may.
pub fn admit<'a>(outbound: Option<&'a Outbound>, url: &Url) -> Result<&'a Outbound, Error> {
    // Also by way of a redirect, the host's own name never goes to the network.
    if url.host_str().is_some_and(|host| host.trim_end_matches('.') == super::internal::HOST) {
        return Err(Error::Failed(format!(
            "{0} is reached only directly, as http://{0}",
            super::internal::HOST
        )));
    }
    let is_http = matches!(url.scheme(), "http" | "https");
    let outbound = outbound.filter(|o| is_http && o.allowed.iter().any(|entry| entry.admits(url)));
    match outbound {
        None => Err(Error::Denied(url.origin().ascii_serialization())),
        Some(outbound) if outbound.client.only_public && public::names_private_address(url) => {
            Err(Error::Private(url.origin().ascii_serialization()))
        }
        Some(outbound) => Ok(outbound),
    }
}

impl Outbound {
    pub async fn send(&self, mut call: Call, max_body: u64) -> Result<Reply, Error> {
        let mut span = Span::for_call(Some(&mut call.headers));
        if let Some(span) = &mut span {
            // Not the rest of the URL, which may hold a secret.
            span.method(&call.method)
                .text("server.address", call.url.host_str().unwrap_or_default());
            span.number("server.port", call.url.port_or_known_default().unwrap_or(0).into());
        }
        let outcome = self.follow(call, max_body).await;
        match (&mut span, &outcome) {
            (Some(span), Ok(reply)) => _ = span.status(reply.status.as_u16(), 400),
            (Some(span), Err(_)) => span.fail("failed"),
            (None, _) => {}
        }
        outcome.map(|reply| Reply { span, ..reply })
    }

    /// Makes the call, following redirects for as long as they lead to allowed origins.
    async fn follow(&self, mut call: Call, max_body: u64) -> Result<Reply, Error> {
        let declared = call.headers.remove(header::CONTENT_LENGTH);
        // The framing is ours, and another `Host` could reach a site that is not allowed.
        for name in HOP_BY_HOP.into_iter().chain(["host", "expect"]) {
            call.headers.remove(name);
        }
        for _ in 0..=MOST_REDIRECTS {
            admit(Some(self), &call.url)?;
            let mut request = reqwest::Request::new(call.method.clone(), call.url.clone());
            *request.headers_mut() = call.headers.clone();
            let expects_body = matches!(call.method, Method::POST | Method::PUT | Method::PATCH);
            let (body, length) = match &mut call.body {
                Payload::Whole(bytes) => {
                    (Some(bytes.clone().into()), expects_body.then(|| bytes.len().into()))
                }
                Payload::Streamed(body) => (body.take(), declared.clone()),
            };
            request.headers_mut().extend(length.map(|length| (header::CONTENT_LENGTH, length)));
            *request.body_mut() = body;
            let response = self.client.execute(request).await;
            let mut response = response.map_err(|error| failure(&call.url, error))?;
            if !call.follow(&response) {
                let headers = std::mem::take(response.headers_mut());
                return Ok(Reply {
                    status: response.status(),
                    headers,
                    rest: response,
                    room: max_body,
                    span: None,
                });
            }
        }
        Err(Error::Failed(format!("more than {MOST_REDIRECTS} redirects")))
    }
}

impl Call {
    /// Becomes the call that `response` redirects to, if it does, by the Fetch standard's rules.
    fn follow(&mut self, response: &reqwest::Response) -> bool {
        let becomes_get = match response.status().as_u16() {
            301 | 302 => self.method == Method::POST,
            303 => self.method != Method::HEAD,
            307 | 308 => false,
            _ => return false,
        };
        if !becomes_get && matches!(self.body, Payload::Streamed(_)) {
            return false;
        }
        let location = response.headers().get(header::LOCATION);
        let location = location.and_then(|value| str::from_utf8(value.as_bytes()).ok());
        let Some(url) = location.and_then(|location| self.url.join(location).ok()) else {
            return false;
        };
        if becomes_get {
            (self.method, self.body) = (Method::GET, Payload::Whole(Bytes::new()));
            self.headers.remove(header::CONTENT_TYPE);
            self.headers.remove(header::CONTENT_ENCODING);
        }
        if url.origin() != self.url.origin() {
            for credential in [header::AUTHORIZATION, header::PROXY_AUTHORIZATION, header::COOKIE] {
                self.headers.remove(credential);
            }
        }
        self.url = url;
        true
    }
}
