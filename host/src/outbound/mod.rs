//! A guest's HTTP calls: only to allowed origins, and with bounded responses.

mod allowed;

use bytes::Bytes;
use http::header::{self, HeaderMap};
use http::{Method, StatusCode};
use url::Url;

pub use allowed::Allowed;

const MOST_REDIRECTS: usize = 10;

/// What one module may call.
#[derive(Clone)]
pub struct Outbound {
    /// Shared by all modules, for its pool of connections. It keeps no cookies.
    pub client: reqwest::Client,
    pub allowed: Vec<Allowed>,
}

pub struct Call {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Bytes,
}

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// Only origins are named, as the rest of a URL may hold a secret.
pub enum Error {
    Denied(String),
    TooLarge,
    Failed(String),
}

pub fn client() -> reqwest::Result<reqwest::Client> {
    crate::tls::client(|builder| {
        builder.redirect(reqwest::redirect::Policy::none()).pool_max_idle_per_host(64)
    })
}

/// Returns what may call `url`, if `outbound` may.
pub fn admit<'a>(outbound: Option<&'a Outbound>, url: &Url) -> Result<&'a Outbound, Error> {
    let is_http = matches!(url.scheme(), "http" | "https");
    let outbound = outbound.filter(|o| is_http && o.allowed.iter().any(|entry| entry.admits(url)));
    outbound.ok_or_else(|| Error::Denied(url.origin().ascii_serialization()))
}

impl Outbound {
    /// Makes the call, following redirects for as long as they lead to allowed origins.
    pub async fn send(&self, mut call: Call, max_body: u64) -> Result<Reply, Error> {
        // The framing is ours, and another `Host` could reach a site that is not allowed.
        for name in crate::cgi::HOP_BY_HOP.into_iter().chain(["host", "content-length", "expect"]) {
            call.headers.remove(name);
        }
        for _ in 0..=MOST_REDIRECTS {
            admit(Some(self), &call.url)?;
            let request = self.client.request(call.method.clone(), call.url.clone());
            let mut request = request.headers(call.headers.clone());
            if matches!(call.method, Method::POST | Method::PUT | Method::PATCH) {
                request = request.header(header::CONTENT_LENGTH, call.body.len());
            }
            let origin = call.url.origin();
            let failed = |error: reqwest::Error| {
                let error = anyhow::Error::from(error.without_url());
                Error::Failed(format!("{}: {}", origin.ascii_serialization(), error.root_cause()))
            };
            let mut response = request.body(call.body.clone()).send().await.map_err(failed)?;
            if call.follow(&response) {
                continue;
            }
            let mut body = Vec::new();
            while let Some(chunk) = response.chunk().await.map_err(failed)? {
                if (body.len() + chunk.len()) as u64 > max_body {
                    return Err(Error::TooLarge);
                }
                body.extend_from_slice(&chunk);
            }
            let headers = std::mem::take(response.headers_mut());
            return Ok(Reply { status: response.status(), headers, body: body.into() });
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
        let location = response.headers().get(header::LOCATION);
        let location = location.and_then(|value| str::from_utf8(value.as_bytes()).ok());
        let Some(url) = location.and_then(|location| self.url.join(location).ok()) else {
            return false;
        };
        if becomes_get {
            (self.method, self.body) = (Method::GET, Bytes::new());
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
