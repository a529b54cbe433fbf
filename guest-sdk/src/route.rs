//! Declaring routes and scopes.
//!
//! The constructors are inlined shells, so that the optimiser sees each pattern's text where it
//! is written and can leave the regex engine out; see `Pattern::plain`.

use std::borrow::Cow;
use std::fmt;
use std::panic::Location;

use http::Method;

use crate::routes::Routes;
use crate::{IntoPattern, IntoResponse, Middleware, Next, Pattern, Request, Response, Result};

pub(crate) type Handler = dyn Fn(Request) -> Result<Response>;

/// A [`Pattern`] with a handler, or with further routes below it.
///
/// Made by [`get`] and its siblings, and by [`scope`].
#[must_use = "a route does nothing until it is part of an `App`"]
pub struct Route {
    pub(crate) pattern: Pattern,
    pub(crate) location: &'static Location<'static>,
    pub(crate) layers: Vec<Middleware>,
    pub(crate) kind: Kind,
    /// Whether it has a handler that holds nothing, as a plain function does.
    is_handler_empty: bool,
    #[cfg(feature = "openapi")]
    pub(crate) operation: Option<Box<crate::openapi::Operation>>,
    /// For a site, whose pattern takes every path.
    #[cfg(feature = "site")]
    pub(crate) has_path: Option<Box<PathTest>>,
}

#[cfg(feature = "site")]
type PathTest = dyn Fn(&str) -> bool;

pub(crate) enum Kind {
    Endpoint(Methods, Box<Handler>),
    Scope(Routes),
}

#[derive(Debug)]
pub(crate) enum Methods {
    All,
    Listed(Cow<'static, [Method]>),
}

impl Methods {
    pub(crate) fn names(&self, method: &Method) -> bool {
        matches!(self, Self::Listed(listed) if listed.contains(method))
    }

    pub(crate) fn accepts(&self, method: &Method) -> bool {
        matches!(self, Self::All)
            || self.names(method)
            || (method == Method::HEAD && self.names(&Method::GET))
    }
}

impl Route {
    #[track_caller]
    fn new(pattern: Pattern, kind: Kind) -> Self {
        Self {
            pattern,
            location: Location::caller(),
            layers: Vec::new(),
            kind,
            is_handler_empty: false,
            #[cfg(feature = "openapi")]
            operation: None,
            #[cfg(feature = "site")]
            has_path: None,
        }
    }

    #[inline]
    #[track_caller]
    fn endpoint<R: IntoResponse>(
        methods: Methods,
        pattern: Pattern,
        handler: impl Fn(Request) -> R + 'static,
    ) -> Self {
        let is_handler_empty = holds_nothing(&handler);
        let handler = Box::new(move |req| handler(req).into_response());
        Self { is_handler_empty, ..Self::new(pattern, Kind::Endpoint(methods, handler)) }
    }

    /// Whether dropping it would do nothing.
    pub(crate) fn owns_nothing(&self) -> bool {
        #[cfg(feature = "openapi")]
        if self.operation.is_some() {
            return false;
        }
        #[cfg(feature = "site")]
        if self.has_path.is_some() {
            return false;
        }
        self.is_handler_empty
            && self.pattern.is_borrowed()
            && self.layers.capacity() == 0
            && !matches!(self.kind, Kind::Endpoint(Methods::Listed(Cow::Owned(_)), _))
    }

    /// Adds middleware around this route or scope. The first added is outermost.
    ///
    /// It runs after routing, so it sees the path parameters. On a scope it also sees the 404s
    /// and 405s below that scope.
    ///
    /// ```
    /// # use dayfly_sdk::prelude::*;
    /// fn no_store(req: Request, next: Next) -> Response {
    ///     next.run(req).with_header("Cache-Control", "no-store")
    /// }
    ///
    /// let route = get("/balance", |_| text("12.50")).with(no_store);
    /// ```
    pub fn with<R: IntoResponse>(
        mut self,
        middleware: impl Fn(Request, Next<'_>) -> R + 'static,
    ) -> Self {
        self.layers.push(Middleware::new(middleware));
        self
    }
}

fn holds_nothing<T>(_: &T) -> bool {
    size_of::<T>() == 0 && !std::mem::needs_drop::<T>()
}

impl fmt::Debug for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut route = f.debug_struct("Route");
        route.field("pattern", &self.pattern);
        match &self.kind {
            Kind::Endpoint(methods, _) => route.field("methods", methods),
            Kind::Scope(routes) => route.field("routes", routes),
        };
        route.finish_non_exhaustive()
    }
}

macro_rules! method_routes {
    ($($(#[$doc:meta])* $name:ident => $method:ident;)*) => {$(
        $(#[$doc])*
        ///
        /// ```
        /// # use dayfly_sdk::prelude::*;
        #[doc = concat!("let route = ", stringify!($name), r#"("/notes/<id>", |req| text(req.param("id")));"#)]
        /// ```
        #[inline(always)]
        #[track_caller]
        pub fn $name<R: IntoResponse>(
            pattern: impl IntoPattern,
            handler: impl Fn(Request) -> R + 'static,
        ) -> Route {
            const METHODS: &[Method] = &[Method::$method];
            Route::endpoint(Methods::Listed(Cow::Borrowed(METHODS)), pattern.into_pattern(), handler)
        }
    )*};
}

method_routes! {
    /// A route for `GET`, which also answers `HEAD`.
    get => GET;
    /// A route for `POST`.
    post => POST;
    /// A route for `PUT`.
    put => PUT;
    /// A route for `DELETE`.
    delete => DELETE;
    /// A route for `HEAD`. It beats a [`get`] beside it with the same pattern, in either order.
    head => HEAD;
    /// A route for `PATCH`.
    patch => PATCH;
    /// A route for `OPTIONS`.
    options => OPTIONS;
    /// A route for `TRACE`.
    trace => TRACE;
}

/// A route for one method of any name.
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// let purge = route(Method::from_bytes(b"PURGE")?, "/cache", |_| StatusCode::NO_CONTENT);
/// # Ok::<(), Error>(())
/// ```
#[inline(always)]
#[track_caller]
pub fn route<R: IntoResponse>(
    method: Method,
    pattern: impl IntoPattern,
    handler: impl Fn(Request) -> R + 'static,
) -> Route {
    methods([method], pattern, handler)
}

/// A route for several methods.
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// let save = methods([Method::PUT, Method::PATCH], "/notes/<id>", |_| text("Saved"));
/// ```
#[inline(always)]
#[track_caller]
pub fn methods<R: IntoResponse>(
    methods: impl IntoIterator<Item = Method>,
    pattern: impl IntoPattern,
    handler: impl Fn(Request) -> R + 'static,
) -> Route {
    let pattern = pattern.into_pattern();
    Route::endpoint(Methods::Listed(methods.into_iter().collect()), pattern, handler)
}

/// A route for every method.
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// let route = all("/method", |req| text(req.method().as_str()));
/// ```
#[inline(always)]
#[track_caller]
pub fn all<R: IntoResponse>(
    pattern: impl IntoPattern,
    handler: impl Fn(Request) -> R + 'static,
) -> Route {
    Route::endpoint(Methods::All, pattern.into_pattern(), handler)
}

/// Routes below a common prefix, which ends at a segment: `/api` takes `/api/x`, not `/apix`.
///
/// Scopes nest, and their parameters reach the handlers inside. If nothing inside matches, the
/// routes after the scope are tried.
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// let app = App::new([scope("/users/<user>", [
///     get("/posts/<post>", |req| text(format!("{} {}", req.param("user"), req.param("post")))),
/// ])]);
///
/// assert_eq!(app.handle(Request::new(Method::GET, "/users/ada/posts/7")).into_text()?, "ada 7");
/// # Ok::<(), Error>(())
/// ```
#[inline(always)]
#[track_caller]
pub fn scope(pattern: impl IntoPattern, routes: impl IntoIterator<Item = Route>) -> Route {
    Route::new(pattern.into_pattern(), Kind::Scope(routes.into_iter().collect()))
}
