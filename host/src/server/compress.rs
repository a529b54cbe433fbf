//! Decides whether a response is compressed, and keeps its headers true if it is.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::request::Parts;
use http::{Method, Response, StatusCode};
use hyper::body::Body as _;

use super::body::Body;
use super::encoder::{Coding, Encoder};

/// Less fits in one packet as it is.
const SMALLEST: u64 = 1024;

pub fn apply(request: &Parts, response: &mut Response<Body>) {
    if response.status() == StatusCode::NOT_MODIFIED {
        return match_validator(request, response.headers_mut());
    }
    let length = match request.method {
        Method::HEAD => {
            list(response.headers(), header::CONTENT_LENGTH).find_map(|length| length.parse().ok())
        }
        _ => response.body().size_hint().exact(),
    };
    if length.is_some_and(|length| length < SMALLEST) || !is_compressible(response) {
        return;
    }
    vary(response.headers_mut());
    let Some(coding) = choose(&request.headers) else { return };
    let name = HeaderValue::from_static(if coding == Coding::Brotli { "br" } else { "gzip" });
    let headers = response.headers_mut();
    if headers.try_insert(header::CONTENT_ENCODING, name).is_err() {
        return;
    }
    // They describe the bytes as the guest wrote them.
    for name in ["content-length", "accept-ranges", "content-digest", "repr-digest", "content-md5"]
    {
        headers.remove(name);
    }
    weaken_etag(headers);
    if request.method != Method::HEAD {
        response.body_mut().encode(Encoder::new(coding));
    }
}

fn is_compressible(response: &Response<Body>) -> bool {
    let headers = response.headers();
    let kind =
        headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let kind = kind.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    let endings =
        ["/json", "+json", "/x-ndjson", "/xml", "+xml", "/javascript", "/yaml", "/toml", "/wasm"];
    (kind.starts_with("text/") || endings.iter().any(|ending| kind.ends_with(ending)))
        && !matches!(response.status(), StatusCode::NO_CONTENT | StatusCode::PARTIAL_CONTENT)
        && !headers.contains_key(header::CONTENT_ENCODING)
        && !headers.contains_key(header::CONTENT_RANGE)
        && !list(headers, header::CACHE_CONTROL)
            .any(|directive| directive.eq_ignore_ascii_case("no-transform"))
}

/// The coding that the client likes best, unless it likes none better (RFC 9110, 12.5.3).
fn choose(request: &HeaderMap) -> Option<Coding> {
    let stated = |wanted: &str| {
        list(request, header::ACCEPT_ENCODING).find_map(|item| {
            let (name, weight) = item.split_once(';').unwrap_or((item, "q=1"));
            let weight =
                weight.trim().strip_prefix(['q', 'Q']).and_then(|rest| rest.strip_prefix('='));
            let weight = weight
                .and_then(|weight| weight.parse::<f32>().ok())
                .filter(|q| (0.0..=1.0).contains(q));
            name.trim().eq_ignore_ascii_case(wanted).then_some(weight.unwrap_or(0.0))
        })
    };
    let [brotli, gzip, identity] =
        ["br", "gzip", "identity"].map(|name| stated(name).or(stated("*")).unwrap_or(0.0));
    let (coding, weight) =
        if brotli >= gzip { (Coding::Brotli, brotli) } else { (Coding::Gzip, gzip) };
    (weight > 0.0 && weight >= identity).then_some(coding)
}

/// A 304 has no type to judge by, but the client's weak tag shows that its copy was compressed.
fn match_validator(request: &Parts, headers: &mut HeaderMap) {
    let etag = headers.get(header::ETAG).and_then(|value| value.to_str().ok());
    let mut held = list(&request.headers, header::IF_NONE_MATCH);
    if etag.is_some() && held.any(|tag| tag.strip_prefix("W/") == etag) {
        vary(headers);
        weaken_etag(headers);
    }
}

fn vary(headers: &mut HeaderMap) {
    if !list(headers, header::VARY)
        .any(|name| name == "*" || name.eq_ignore_ascii_case("accept-encoding"))
    {
        // In one line, as some caches read only the first.
        let names: Vec<_> = list(headers, header::VARY).chain(["Accept-Encoding"]).collect();
        if let Ok(value) = HeaderValue::try_from(names.join(", ")) {
            let _ = headers.try_insert(header::VARY, value);
        }
    }
}

fn weaken_etag(headers: &mut HeaderMap) {
    if let Some(etag) =
        headers.get_mut(header::ETAG).filter(|etag| !etag.as_bytes().starts_with(b"W/"))
        && let Ok(weak) = HeaderValue::from_bytes(&[b"W/", etag.as_bytes()].concat())
    {
        *etag = weak;
    }
}

/// The items of a header that is a list.
fn list(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let lines = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    lines.flat_map(|line| line.split(',')).map(str::trim).filter(|item| !item.is_empty())
}
