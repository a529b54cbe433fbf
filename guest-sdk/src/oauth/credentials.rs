//! The three kinds of credentials. They are distinct types, so that none passes for another.

use std::fmt;

use http::StatusCode;

use super::reply;
use crate::{Error, Fields, Request, Result, percent_encode};

/// An identifier and its secret, with the other fields of the reply that they came in.
#[derive(Clone)]
pub(super) struct Pair {
    pub(super) id: String,
    pub(super) secret: String,
    extra: Fields,
}

impl Pair {
    fn new(id: String, secret: String) -> Self {
        Self { id, secret, extra: Fields::default() }
    }

    fn parse(body: &[u8]) -> Result<Self> {
        const NAMES: [&str; 2] = ["oauth_token", "oauth_token_secret"];
        let fields = reply::fields(body)?;
        match NAMES.map(|name| fields.get(name)) {
            [None | Some(""), _] => reply::unusable("has no `oauth_token`", &fields),
            [_, None] => reply::unusable("has no `oauth_token_secret`", &fields),
            [Some(id), Some(secret)] => {
                let extra = fields.iter().filter(|(name, _)| !NAMES.contains(name)).collect();
                Ok(Self { id: id.into(), secret: secret.into(), extra })
            }
        }
    }
}

// The other fields are left out too, as some servers put further secrets there.
impl fmt::Debug for Pair {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}, ..", self.id)
    }
}

/// What identifies the application, also called the consumer key and secret.
///
/// ```
/// # use dayfly_sdk::oauth::ClientCredentials;
/// let app = ClientCredentials::new("key", "hidden");
/// assert_eq!(format!("{app:?}"), r#"ClientCredentials("key", ..)"#);
/// ```
#[derive(Clone, Debug)]
pub struct ClientCredentials(pub(super) Pair);

impl ClientCredentials {
    /// The pair that the server gave when the application was registered.
    pub fn new(key: impl Into<String>, secret: impl Into<String>) -> Self {
        Self(Pair::new(key.into(), secret.into()))
    }

    /// The identifier.
    pub fn key(&self) -> &str {
        &self.0.id
    }
}

/// What identifies one request for a user's approval, also called the request token and secret.
///
/// ```
/// # use dayfly_sdk::{oauth::TemporaryCredentials, prelude::*};
/// let temporary = TemporaryCredentials::new("t1", "hidden");
/// assert_eq!(temporary.authorize_url("https://a.example/ok"), "https://a.example/ok?oauth_token=t1");
///
/// let callback = Request::new(Method::GET, "/ready?oauth_token=t1&oauth_verifier=v1");
/// assert_eq!(temporary.verifier(&callback)?, "v1");
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct TemporaryCredentials(pub(super) Pair);

impl TemporaryCredentials {
    /// A pair that the app has kept.
    pub fn new(token: impl Into<String>, secret: impl Into<String>) -> Self {
        Self(Pair::new(token.into(), secret.into()))
    }

    /// Reads a server's reply, which is a form or a JSON object.
    ///
    /// # Errors
    ///
    /// A 502 if it lacks the token, the secret or `oauth_callback_confirmed=true`. A server
    /// without the last speaks the first OAuth 1.0, in which an attacker can take over the flow.
    pub fn parse(reply: impl AsRef<[u8]>) -> Result<Self> {
        let pair = Pair::parse(reply.as_ref())?;
        match pair.extra.get("oauth_callback_confirmed") {
            Some("true") => Ok(Self(pair)),
            _ => reply::unusable("has no `oauth_callback_confirmed=true`", &pair.extra),
        }
    }

    /// The identifier.
    pub fn token(&self) -> &str {
        &self.0.id
    }

    /// The secret, for keeping until the user returns.
    pub fn secret(&self) -> &str {
        &self.0.secret
    }

    /// Another field of the server's reply.
    pub fn extra(&self, name: &str) -> Option<&str> {
        self.0.extra.get(name)
    }

    /// The second leg: where to send the user, given the server's page, which may have a query.
    pub fn authorize_url(&self, page: &str) -> String {
        let (page, fragment) = page.split_at(page.find('#').unwrap_or(page.len()));
        let mark = if page.contains('?') { '&' } else { '?' };
        format!("{page}{mark}oauth_token={}{fragment}", percent_encode(self.token()))
    }

    /// The verifier in the request with which the user returns.
    ///
    /// # Errors
    ///
    /// A 403 if there is none, as when the user declines. A 400 if it is for other credentials, as
    /// when someone else began the flow.
    #[track_caller]
    pub fn verifier<'a>(&self, callback: &'a Request) -> Result<&'a str> {
        match callback.query("oauth_verifier") {
            None | Some("") => Err(Error::new(StatusCode::FORBIDDEN, "Access was not granted")),
            Some(verifier) if callback.query("oauth_token") == Some(self.token()) => Ok(verifier),
            Some(_) => Err(Error::new(
                StatusCode::BAD_REQUEST,
                "`oauth_token` is not the one that was sent for approval",
            )),
        }
    }
}

/// What a user has granted, for good or until revoked; also called the access token and secret.
///
/// ```
/// # use dayfly_sdk::oauth::TokenCredentials;
/// let token = TokenCredentials::parse(r#"{"oauth_token": "t", "oauth_token_secret": "s", "id": 7}"#)?;
/// assert_eq!((token.token(), token.secret(), token.extra("id")), ("t", "s", Some("7")));
/// # Ok::<(), dayfly_sdk::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct TokenCredentials(pub(super) Pair);

impl TokenCredentials {
    /// A pair that the app has kept.
    pub fn new(token: impl Into<String>, secret: impl Into<String>) -> Self {
        Self(Pair::new(token.into(), secret.into()))
    }

    /// Reads a server's reply, which is a form or a JSON object.
    ///
    /// # Errors
    ///
    /// A 502 if it lacks the token or the secret.
    pub fn parse(reply: impl AsRef<[u8]>) -> Result<Self> {
        Pair::parse(reply.as_ref()).map(Self)
    }

    /// The identifier.
    pub fn token(&self) -> &str {
        &self.0.id
    }

    /// The secret, for keeping.
    pub fn secret(&self) -> &str {
        &self.0.secret
    }

    /// Another field of the server's reply, such as the user's name.
    pub fn extra(&self, name: &str) -> Option<&str> {
        self.0.extra.get(name)
    }
}
