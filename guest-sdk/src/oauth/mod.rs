//! OAuth 1.0a (RFC 5849), as a client. Needs the Cargo feature `oauth`.
//!
//! An [`OAuth`] gets credentials from a server, and signs requests with them.
//!
//! ```
//! use dayfly_sdk::client::{Client, Outbound};
//! use dayfly_sdk::oauth::{ClientCredentials, OAuth, TokenCredentials};
//! use dayfly_sdk::prelude::*;
//!
//! fn photos(app: ClientCredentials, user: TokenCredentials) -> Result<Response> {
//!     let client = OAuth::new(Client::new(), app).client(Some(user));
//!     client.send(Outbound::new(Method::GET, "https://photos.example.net/photos"))
//! }
//! ```

mod credentials;
mod reply;
mod signature;

use std::time::{SystemTime, UNIX_EPOCH};

use http::Method;

use crate::client::{Client, Outbound};
use crate::{Result, percent_encode};
use credentials::Pair;

pub use credentials::{ClientCredentials, TemporaryCredentials, TokenCredentials};
pub use signature::SignatureMethod;

/// An application's dealings with one OAuth server. `Debug` leaves out secrets.
///
/// The three-legged flow spans two requests, between which the app keeps the temporary
/// credentials, as a rule in a session:
///
/// ```
/// # use dayfly_sdk::{oauth::*, prelude::*};
/// fn begin(oauth: &OAuth) -> Result<(TemporaryCredentials, Response)> {
///     let callback = "https://printer.example.com/ready";
///     let temporary = oauth.request_temporary("https://photos.example.net/initiate", callback)?;
///     let res = redirect_external(temporary.authorize_url("https://photos.example.net/authorize"));
///     Ok((temporary, res))
/// }
///
/// fn finish(oauth: &OAuth, kept: TemporaryCredentials, req: Request) -> Result<TokenCredentials> {
///     oauth.request_token("https://photos.example.net/token", &kept, kept.verifier(&req)?)
/// }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct OAuth {
    client: Client,
    credentials: ClientCredentials,
    method: SignatureMethod,
    realm: Option<String>,
    stamp: Option<(u64, String)>,
}

impl OAuth {
    /// Sends through `client`, and signs with HMAC-SHA1.
    pub fn new(client: Client, credentials: ClientCredentials) -> Self {
        Self { client, credentials, method: SignatureMethod::HmacSha1, realm: None, stamp: None }
    }

    /// Signs with this method.
    pub fn with_signature_method(mut self, method: SignatureMethod) -> Self {
        self.method = method;
        self
    }

    /// Names a realm in each request, as some servers require.
    pub fn with_realm(mut self, realm: impl Into<String>) -> Self {
        self.realm = Some(realm.into());
        self
    }

    /// Fixes the timestamp and the nonce, for a test that compares signatures. A server accepts
    /// each such pair only once.
    pub fn with_fixed_stamp(mut self, timestamp: u64, nonce: impl Into<String>) -> Self {
        self.stamp = Some((timestamp, nonce.into()));
        self
    }

    /// The first leg: POSTs to `url` for temporary credentials. `callback` is the whole URL to
    /// which the user will return, or `oob` if they are to copy the verifier by hand.
    ///
    /// # Errors
    ///
    /// Those of [`sign`](Self::sign), [`Client::send`] and [`TemporaryCredentials::parse`], and a
    /// 502 if the server refuses.
    pub fn request_temporary(&self, url: &str, callback: &str) -> Result<TemporaryCredentials> {
        TemporaryCredentials::parse(self.post(url, None, ("oauth_callback", callback))?)
    }

    /// The third leg: POSTs to `url` to trade approved temporary credentials for lasting ones.
    ///
    /// # Errors
    ///
    /// Those of [`sign`](Self::sign), [`Client::send`] and [`TokenCredentials::parse`], and a 502
    /// if the server refuses.
    pub fn request_token(
        &self,
        url: &str,
        temporary: &TemporaryCredentials,
        verifier: &str,
    ) -> Result<TokenCredentials> {
        TokenCredentials::parse(self.post(url, Some(&temporary.0), ("oauth_verifier", verifier))?)
    }

    /// A client that [signs](Self::sign) every request: for a user, or with `None` for the
    /// application alone.
    pub fn client(&self, token: Option<TokenCredentials>) -> Client {
        let oauth = self.clone();
        Client::from_fn(move |out| oauth.client.send(oauth.sign(out, token.as_ref())?))
    }

    /// Sets `Authorization`. HMAC-SHA1 covers the method, the URL and a body of type
    /// `application/x-www-form-urlencoded`, so change none of them afterwards.
    ///
    /// # Errors
    ///
    /// A 500 if the URL is bad, if the query or form has an `oauth_` parameter of its own, or if
    /// PLAINTEXT would go without TLS to another machine.
    ///
    /// ```
    /// # use dayfly_sdk::{client::*, oauth::*, prelude::*};
    /// let oauth = OAuth::new(Client::new(), ClientCredentials::new("key", "secret"));
    /// let out = oauth.sign(Outbound::new(Method::GET, "https://example.com/"), None)?;
    /// assert!(out.header("authorization").unwrap().starts_with("OAuth "));
    /// # Ok::<(), Error>(())
    /// ```
    pub fn sign(&self, out: Outbound, token: Option<&TokenCredentials>) -> Result<Outbound> {
        self.authorize(out, token.map(|token| &token.0), None)
    }

    fn post(&self, url: &str, token: Option<&Pair>, extra: (&str, &str)) -> Result<Vec<u8>> {
        let out = self.authorize(Outbound::new(Method::POST, url), token, Some(extra))?;
        reply::accepted(self.client.send(out)?)
    }

    fn authorize(
        &self,
        out: Outbound,
        token: Option<&Pair>,
        extra: Option<(&str, &str)>,
    ) -> Result<Outbound> {
        let (timestamp, nonce) = self.stamp.clone().map_or_else(fresh_stamp, Ok)?;
        let timestamp = timestamp.to_string();
        let mut protocol = vec![("oauth_consumer_key", self.credentials.key())];
        protocol.extend(token.map(|token| ("oauth_token", &*token.id)));
        protocol.extend([
            ("oauth_signature_method", self.method.name()),
            ("oauth_timestamp", &timestamp),
            ("oauth_nonce", &nonce),
        ]);
        protocol.extend(extra);

        let secrets = [&*self.credentials.0.secret, token.map_or("", |token| &token.secret)];
        let signature = self.method.sign(&out, &protocol, secrets)?;
        protocol.push(("oauth_signature", &signature));

        // The realm is HTTP's own parameter: quoted, not percent-encoded, and not signed.
        let realm = self.realm.iter().map(|realm| {
            format!(r#"realm="{}""#, realm.replace('\\', r"\\").replace('"', r#"\""#))
        });
        let rest =
            protocol.iter().map(|(name, value)| format!(r#"{name}="{}""#, percent_encode(value)));
        let fields: Vec<_> = realm.chain(rest).collect();
        Ok(out.with_header("authorization", format!("OAuth {}", fields.join(", "))))
    }
}

fn fresh_stamp() -> Result<(u64, String)> {
    // 28 hex digits: oauthlib's servers take only 20 to 30 letters and digits by default.
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes[2..]).map_err(|error| format!("no random bytes: {error}"))?;
    let nonce = format!("{:028x}", u128::from_be_bytes(bytes));
    Ok((SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs(), nonce))
}
