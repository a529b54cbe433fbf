//! Code that runs around handlers.

use std::fmt;

use crate::recovery::Recovery;
use crate::{IntoResponse, Request, Response, Result};

/// The rest of the way to the handler, as middleware sees it.
///
/// Middleware is any function or closure that takes a [`Request`] and a `Next`. It may answer
/// without calling [`run`](Self::run), change the request first, or change the response after.
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// fn require_header(name: &'static str) -> impl Fn(Request, Next) -> Response {
///     move |req, next| match req.header(name) {
///         Some(_) => next.run(req),
///         None => text(format!("{name} is required")).with_status(StatusCode::BAD_REQUEST),
///     }
/// }
///
/// let app = App::new([get("/", |_| text("In"))]).with(require_header("X-Tenant"));
/// assert_eq!(app.handle(Request::new(Method::GET, "/")).status(), 400);
/// ```
pub struct Next<'a> {
    layers: &'a [Middleware],
    end: &'a dyn Fn(Request) -> Response,
    recovery: &'a Recovery<'a>,
}

impl<'a> Next<'a> {
    pub(crate) fn new(
        layers: &'a [Middleware],
        end: &'a dyn Fn(Request) -> Response,
        recovery: &'a Recovery<'a>,
    ) -> Self {
        Self { layers, end, recovery }
    }

    /// Runs the inner middleware and the handler. Their errors have already become responses.
    pub fn run(self, req: Request) -> Response {
        match self.layers.split_first() {
            Some((outer, layers)) => self.recovery.settle((outer.0)(req, Next { layers, ..self })),
            None => (self.end)(req),
        }
    }
}

impl fmt::Debug for Next<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Next").finish_non_exhaustive()
    }
}

type Layer = dyn Fn(Request, Next<'_>) -> Result<Response>;

/// Middleware of any type, boxed so that different ones fit in one list for [`middlewares`].
pub struct Middleware(Box<Layer>);

impl Middleware {
    /// Boxes a function or closure.
    pub fn new<R: IntoResponse>(middleware: impl Fn(Request, Next<'_>) -> R + 'static) -> Self {
        Self(Box::new(move |req, next| middleware(req, next).into_response()))
    }
}

impl<F, R> From<F> for Middleware
where
    F: Fn(Request, Next<'_>) -> R + 'static,
    R: IntoResponse,
{
    fn from(middleware: F) -> Self {
        Self::new(middleware)
    }
}

impl fmt::Debug for Middleware {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Middleware").finish_non_exhaustive()
    }
}

/// Composes a list of middleware into one, the first outermost.
///
/// Functions with one signature go in as they are. Box anything else with [`Middleware::new`].
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// # fn logging(req: Request, next: Next) -> Response { next.run(req) }
/// # fn timing(req: Request, next: Next) -> Response { next.run(req) }
/// let region = String::from("eu-west");
///
/// let app = App::new([])
///     .with(middlewares([logging, timing]))
///     .with(middlewares([
///         Middleware::new(logging),
///         Middleware::new(move |req, next| next.run(req).with_header("X-Region", &region)),
///     ]));
/// ```
pub fn middlewares<I>(list: I) -> impl Fn(Request, Next<'_>) -> Response + use<I>
where
    I: IntoIterator<Item: Into<Middleware>>,
{
    let list: Vec<Middleware> = list.into_iter().map(Into::into).collect();
    move |req, next| {
        let rest = |req| Next { ..next }.run(req);
        Next::new(&list, &rest, next.recovery).run(req)
    }
}
