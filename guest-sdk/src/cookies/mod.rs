//! Cookies, with all their attributes. Needs the Cargo feature `cookies`.
//!
//! Read them with [`Request::cookie`], and send them with [`Response::with_cookie`].
//!
//! ```
//! use dayfly_sdk::cookies::Cookie;
//! use dayfly_sdk::prelude::*;
//!
//! fn visit(req: Request) -> Response {
//!     let greeting = if req.cookie("seen").is_some() { "Welcome back" } else { "Welcome" };
//!     text(greeting).with_cookie(Cookie::new("seen", "yes"))
//! }
//!
//! let res = visit(Request::new(Method::GET, "/"));
//! assert_eq!(res.header("set-cookie"), Some("seen=yes; Path=/"));
//! ```

mod set;

use std::borrow::Cow;

use http::header::COOKIE;

use crate::{Fields, Request, Response, percent_decode};

pub use set::{Cookie, SameSite};

/// Cookies. Needs the Cargo feature `cookies`.
impl Request {
    /// A cookie's value, unquoted and percent-decoded. Names are case-sensitive.
    ///
    /// Of two with one name the first is given, which browsers make the one with the longer path.
    ///
    /// ```
    /// # use dayfly_sdk::prelude::*;
    /// let req = Request::new(Method::GET, "/").with_header("Cookie", "a=1; drink=green%20tea");
    /// assert_eq!(req.cookie("drink").as_deref(), Some("green tea"));
    /// ```
    pub fn cookie(&self, name: &str) -> Option<Cow<'_, str>> {
        self.cookies_named(name).next()
    }

    /// Every cookie, in order, decoded as by [`cookie`](Self::cookie).
    ///
    /// ```
    /// # use dayfly_sdk::prelude::*;
    /// let req = Request::new(Method::GET, "/").with_header("Cookie", "a=1; b=2; a=3");
    /// assert_eq!(req.cookies().list("a"), ["1", "3"]);
    /// ```
    pub fn cookies(&self) -> Fields {
        self.raw_cookies().map(|(name, value)| (name, percent_decode(value))).collect()
    }

    pub(crate) fn cookies_named<'a>(&'a self, name: &str) -> impl Iterator<Item = Cow<'a, str>> {
        let named = self.raw_cookies().filter(move |&(known, _)| known == name);
        named.map(|(_, value)| percent_decode(value))
    }

    // Names are never decoded: `%5F_Host-id` would pass for `__Host-id`, which browsers protect.
    fn raw_cookies(&self) -> impl Iterator<Item = (&str, &str)> {
        let lines = self.headers().get_all(COOKIE).iter();
        lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';')).filter_map(|pair| {
            let (name, value) = str::from_utf8(pair).ok()?.split_once('=')?;
            let (name, value) = (name.trim_ascii(), value.trim_ascii());
            let unquoted = value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
            (!name.is_empty()).then_some((name, unquoted.unwrap_or(value)))
        })
    }
}

/// Cookies. Needs the Cargo feature `cookies`.
impl Response {
    /// Adds a `Set-Cookie` header, keeping the earlier ones.
    ///
    /// A cookie that browsers would drop without a word makes the response a 500, and logs the
    /// caller's line: one whose name is no token, with over 4096 bytes of name and value, or named
    /// `__Host-…` with a domain or a path other than `/`.
    ///
    /// ```
    /// # use dayfly_sdk::{cookies::Cookie, prelude::*};
    /// let mut res = text("Saved");
    /// res.set_cookie(Cookie::new("theme", "dark"));
    /// ```
    #[track_caller]
    pub fn set_cookie(&mut self, cookie: Cookie) {
        match cookie.header() {
            Ok(line) => self.append_header("set-cookie", line),
            Err(problem) => *self = Self::failed(crate::Error::from(problem)),
        }
    }

    /// Adds a `Set-Cookie` header, as [`set_cookie`](Self::set_cookie) does.
    ///
    /// ```
    /// # use dayfly_sdk::{cookies::Cookie, prelude::*};
    /// let res = text("Forgotten").with_cookie(Cookie::removal("theme"));
    /// ```
    #[track_caller]
    pub fn with_cookie(mut self, cookie: Cookie) -> Self {
        self.set_cookie(cookie);
        self
    }
}
