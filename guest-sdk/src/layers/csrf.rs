//! Refusing what another site makes a user's browser send.

use http::StatusCode;

use crate::{Error, Next, Request, Response, Result};

/// The settings of [`csrf`].
#[derive(Clone, Debug, Default)]
#[must_use = "settings do nothing until they are given to `csrf`"]
pub struct Csrf {
    trusted: Vec<String>,
}

impl Csrf {
    /// Trusts the app's own origin alone.
    pub fn new() -> Self {
        Self::default()
    }

    /// Also trusts this origin: a scheme, a host, and any port but the default.
    pub fn with_origin(mut self, origin: impl Into<String>) -> Self {
        self.trusted.push(origin.into());
        self
    }

    fn admits(&self, req: &Request) -> bool {
        let origin = req.header("origin");
        let is = |known: &str| origin.is_some_and(|origin| known.eq_ignore_ascii_case(origin));
        match req.header("sec-fetch-site") {
            _ if self.trusted.iter().any(|known| is(known.trim_end_matches('/'))) => true,
            Some(site) => matches!(site, "same-origin" | "none"),
            // Browsers send that header only over HTTPS and to localhost. A proxy may have ended TLS.
            None => {
                origin.is_none()
                    || is(&req.origin())
                    || is(&req.origin().replacen("http:", "https:", 1))
            }
        }
    }
}

/// Gives a 403 to a request that a page of another origin has made a browser send, unless its
/// method is GET, HEAD, OPTIONS or TRACE. Those must change nothing.
///
/// It goes by the headers `Sec-Fetch-Site` and `Origin`, which no page can set. So forms need no
/// token, and clients that are not browsers pass.
///
/// ```
/// # use dayfly_sdk::{layers::*, prelude::*};
/// let app = App::new([post("/pay", |_| "Paid")]).with(csrf(Csrf::new()));
///
/// let forged = Request::new(Method::POST, "/pay").with_header("Sec-Fetch-Site", "cross-site");
/// assert_eq!(app.handle(forged).status(), 403);
/// ```
pub fn csrf(settings: Csrf) -> impl Fn(Request, Next<'_>) -> Result<Response> {
    move |req, next| match req.method().is_safe() || settings.admits(&req) {
        true => Ok(next.run(req)),
        false => {
            Err(Error::new(StatusCode::FORBIDDEN, "Requests from other sites are not accepted"))
        }
    }
}
