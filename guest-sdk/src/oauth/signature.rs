//! Signatures, as RFC 5849 section 3.4 makes them.

use std::net::IpAddr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use http::Uri;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode};
use sha1::Sha1;

use crate::client::Outbound;
use crate::{Error, Result, percent_encode};

/// What section 3.6 escapes.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// How a request proves that its sender has the secrets.
///
/// ```
/// # use dayfly_sdk::{client::Client, oauth::*};
/// let oauth = OAuth::new(Client::new(), ClientCredentials::new("key", "secret"))
///     .with_signature_method(SignatureMethod::Plaintext);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SignatureMethod {
    /// `HMAC-SHA1`, over the method, the URL and the parameters.
    HmacSha1,
    /// `PLAINTEXT`, which sends the secrets themselves, and so only over TLS or to this machine.
    Plaintext,
}

impl SignatureMethod {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::HmacSha1 => "HMAC-SHA1",
            Self::Plaintext => "PLAINTEXT",
        }
    }

    /// `secrets` are the client's and the token's.
    pub(super) fn sign(
        self,
        out: &Outbound,
        protocol: &[(&str, &str)],
        secrets: [&str; 2],
    ) -> Result<String> {
        let bad_url = || unsignable("its URL must be a whole, percent-encoded http or https one");
        let url: Uri = out.url().parse().map_err(|_| bad_url())?;
        let base_uri = base_uri(&url).ok_or_else(bad_url)?;
        let parameters = parameters(out, &url, protocol)?;
        let key = secrets.map(percent_encode).join("&");
        match self {
            Self::HmacSha1 => {
                let method = out.method().as_str().to_ascii_uppercase();
                let base = [&*method, &base_uri, &parameters].map(percent_encode).join("&");
                let mac = Hmac::<Sha1>::new_from_slice(key.as_bytes())
                    .expect("HMAC takes a key of any length");
                Ok(STANDARD.encode(mac.chain_update(base).finalize().into_bytes()))
            }
            Self::Plaintext if is_private(&url) => Ok(key),
            Self::Plaintext => Err(unsignable("PLAINTEXT reveals the secrets, so it needs https")),
        }
    }
}

fn unsignable(why: &str) -> Error {
    Error::unlocated(format!("cannot sign the request: {why}"))
}

fn is_private(url: &Uri) -> bool {
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    url.scheme_str() == Some("https")
        || host.eq_ignore_ascii_case("localhost")
        || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

/// Section 3.4.1.2.
fn base_uri(url: &Uri) -> Option<String> {
    let scheme = url.scheme_str()?;
    let port = match (scheme, url.port_u16()) {
        ("http", None | Some(80)) | ("https", None | Some(443)) => String::new(),
        ("http" | "https", Some(port)) => format!(":{port}"),
        _ => return None,
    };
    let host = url.host().filter(|host| !host.is_empty())?.to_ascii_lowercase();
    Some(format!("{scheme}://{host}{port}{}", url.path()))
}

/// Section 3.4.1.3.
fn parameters(out: &Outbound, url: &Uri, protocol: &[(&str, &str)]) -> Result<String> {
    let media_type = out.header("content-type").and_then(|value| value.split(';').next());
    let is_form = media_type.is_some_and(|media_type| {
        media_type.trim_ascii().eq_ignore_ascii_case("application/x-www-form-urlencoded")
    });
    let mut all: Vec<_> = pairs(url.query().unwrap_or_default().as_bytes()).collect();
    if is_form {
        all.extend(pairs(out.body()));
    }
    // Section 3.5 allows protocol parameters in only one place, and here that is the header.
    if let Some((name, _)) = all.iter().find(|(name, _)| name.starts_with("oauth_")) {
        return Err(unsignable(&format!(
            "its query or form has `{name}`, a name that OAuth reserves"
        )));
    }
    all.extend(protocol.iter().map(|&(name, value)| (name.into(), percent_encode(value).into())));
    all.sort_unstable();
    Ok(all.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("&"))
}

/// The pairs of a form, encoded anew. Not `url_decode`, which would alter bytes that are not UTF-8.
fn pairs(form: &[u8]) -> impl Iterator<Item = (String, String)> {
    form.split(|&byte| byte == b'&').filter(|pair| !pair.is_empty()).map(|pair| {
        let mut parts = pair.splitn(2, |&byte| byte == b'=').map(recode);
        (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
    })
}

fn recode(part: &[u8]) -> String {
    let spaced: Vec<_> = part.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    let decoded: Vec<_> = percent_decode(&spaced).collect();
    percent_encoding::percent_encode(&decoded, RESERVED).collect()
}

#[cfg(test)]
mod tests {
    use super::{base_uri, pairs};

    #[test]
    fn base_uris_are_those_of_section_3_4_1_2() {
        for (url, expected) in [
            ("http://EXAMPLE.COM:80/r%20v/X?id=123", "http://example.com/r%20v/X"),
            ("https://www.example.net:8080/?q=1", "https://www.example.net:8080/"),
        ] {
            assert_eq!(base_uri(&url.parse().unwrap()).unwrap(), expected);
        }
    }

    #[test]
    fn bytes_that_are_not_utf8_are_signed_as_they_are() {
        assert_eq!(pairs(b"a=%e9+%7E").collect::<Vec<_>>(), [("a".into(), "%E9%20~".into())]);
    }
}
