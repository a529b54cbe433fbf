//! A cookie on its way to the browser.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use cookie::time::{self, OffsetDateTime};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::header;

/// What would end an attribute, or start another.
const NOT_IN_ATTRIBUTES: &AsciiSet = &CONTROLS.add(b' ').add(b';');
/// All but the `cookie-octet`s of RFC 6265 section 4.1.1, and the escape character.
const NOT_IN_VALUES: &AsciiSet = &NOT_IN_ATTRIBUTES.add(b'"').add(b',').add(b'\\').add(b'%');
/// The most bytes of name and value that browsers keep.
const MAX_SIZE: usize = 4096;
/// The end of the year 9999, the last that a cookie's date can spell.
const LAST_SECOND: u64 = 253_402_300_799;

/// A cookie for [`Response::with_cookie`](crate::Response::with_cookie). `Debug` leaves out its
/// value.
///
/// ```
/// # use dayfly_sdk::{cookies::*, prelude::*};
/// # use std::time::Duration;
/// let cookie = Cookie::new("drink", "green tea")
///     .with_http_only(true)
///     .with_same_site(SameSite::Strict)
///     .with_path("/menu")
///     .with_max_age(Duration::from_secs(60));
///
/// assert_eq!(
///     text("Noted").with_cookie(cookie).header("set-cookie"),
///     Some("drink=green%20tea; HttpOnly; SameSite=Strict; Path=/menu; Max-Age=60"),
/// );
/// ```
#[derive(Clone)]
#[must_use = "a cookie does nothing until it is put on a response"]
pub struct Cookie(cookie::Cookie<'static>);

/// Whether a browser sends a cookie with requests that another site starts.
///
/// ```
/// # use dayfly_sdk::cookies::*;
/// let cookie = Cookie::new("cart", "7").with_same_site(SameSite::Lax);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SameSite {
    /// Never.
    Strict,
    /// Only when the user navigates here with a GET.
    Lax,
    /// Always. This implies `Secure`.
    None,
}

impl Cookie {
    /// A cookie with `Path=/`, kept until the browser closes. The value may be any text: it is
    /// percent-encoded as needed.
    pub fn new(name: impl Into<String>, value: impl AsRef<str>) -> Self {
        let value = escaped(value.as_ref(), NOT_IN_VALUES);
        Self(cookie::Cookie::new(name.into(), value)).with_path("/")
    }

    /// A cookie that removes the one of this name. Give it the same path, domain and partitioning.
    pub fn removal(name: impl Into<String>) -> Self {
        Self::new(name, "").with_max_age(Duration::ZERO).with_expires(UNIX_EPOCH)
    }

    /// Sends it only to this path and those below. The path is whole, with the mount point.
    pub fn with_path(mut self, path: &str) -> Self {
        self.0.set_path(escaped(path, NOT_IN_ATTRIBUTES));
        self
    }

    /// Sends it to this domain and its subdomains, not only to the host that set it.
    pub fn with_domain(mut self, domain: &str) -> Self {
        self.0.set_domain(escaped(domain, NOT_IN_ATTRIBUTES));
        self
    }

    /// Keeps it for this long, in whole seconds. This beats [`with_expires`](Self::with_expires).
    pub fn with_max_age(mut self, age: Duration) -> Self {
        self.0.set_max_age(time::Duration::try_from(age).unwrap_or(time::Duration::MAX));
        self
    }

    /// Keeps it until this time.
    pub fn with_expires(mut self, time: SystemTime) -> Self {
        let seconds = time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs());
        let since = Duration::from_secs(seconds.min(LAST_SECOND));
        self.0.set_expires(OffsetDateTime::UNIX_EPOCH + since);
        self
    }

    /// Sends it only over HTTPS. `SameSite::None`, partitioning, and a name that starts with
    /// `__Secure-` or `__Host-` turn this on regardless, since browsers insist.
    pub fn with_secure(mut self, secure: bool) -> Self {
        self.0.set_secure(secure);
        self
    }

    /// Hides it from scripts.
    pub fn with_http_only(mut self, http_only: bool) -> Self {
        self.0.set_http_only(http_only);
        self
    }

    /// Says whether it goes with requests that another site starts.
    pub fn with_same_site(mut self, same_site: SameSite) -> Self {
        self.0.set_same_site(match same_site {
            SameSite::Strict => cookie::SameSite::Strict,
            SameSite::Lax => cookie::SameSite::Lax,
            SameSite::None => cookie::SameSite::None,
        });
        self
    }

    /// Keeps a separate one for each site that embeds this one.
    pub fn with_partitioned(mut self, partitioned: bool) -> Self {
        self.0.set_partitioned(partitioned);
        self
    }

    /// The value of `Set-Cookie`, or why a browser would drop it.
    pub(crate) fn header(mut self) -> Result<String, String> {
        let (name, value) = self.0.name_value();
        // Both kinds of name are tokens.
        if header::name(name).is_err() {
            return Err(format!("`{name}` is not a valid cookie name"));
        }
        let size = name.len() + value.len();
        if size > MAX_SIZE {
            return Err(format!("the cookie `{name}` has {size} bytes; browsers keep {MAX_SIZE}"));
        }
        let has_prefix = |prefix: &str| {
            name.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
        };
        if has_prefix("__Host-") && (self.0.path() != Some("/") || self.0.domain().is_some()) {
            return Err(format!("the cookie `{name}` must have the path `/` and no domain"));
        }
        if has_prefix("__Host-")
            || has_prefix("__Secure-")
            || self.0.same_site() == Some(cookie::SameSite::None)
        {
            self.0.set_secure(true);
        }
        Ok(self.0.to_string())
    }
}

fn escaped(text: &str, set: &'static AsciiSet) -> String {
    utf8_percent_encode(text, set).collect()
}

impl fmt::Debug for Cookie {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cookie").field("name", &self.0.name()).finish_non_exhaustive()
    }
}
