//! The definition of a route, apart from its handler.

use std::fmt;
use std::marker::PhantomData;

use super::handler::{Handler, List};
use super::output::{Output, answer};
use crate::{Method, Request, Result, Route, StatusCode, route};

/// A method and a pattern, with what the client sends (`In`) and what it gets (`Out`).
///
/// `In` lists the handler's arguments that come from the client, in their order: `()`, one alone,
/// or a tuple. [`Context`](super::Context), the request and [`FromRequest`](super::FromRequest)
/// types are left out. `Out` is the handler's result. Both are inferred where the endpoint is
/// not a constant.
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// use dayfly_sdk::typed::{Endpoint, Json, Path};
///
/// const RENAME: Endpoint<(Path<u32>, Json<String>), ()> =
///     Endpoint::put("/notes/<id>/title").summary("Rename a note").tags(&["notes"]);
///
/// fn rename(Path(id): Path<u32>, req: Request, Json(title): Json<String>) {
///     log(format!("{} renamed {id} to {title:?}", req.host()));
/// }
///
/// let app = App::new([
///     RENAME.to(rename),
///     Endpoint::get("/next/<n>").to(|Path(n): Path<u8>| Json(n.checked_add(1))),
/// ]);
/// ```
///
/// A handler that disagrees with its endpoint does not compile:
///
/// ```compile_fail,E0271
/// # use dayfly_sdk::typed::{Endpoint, Path};
/// const SHOW: Endpoint<Path<u32>, String> = Endpoint::get("/notes/<id>");
///
/// let route = SHOW.to(|Path(id): Path<String>| id);
/// ```
#[must_use = "an endpoint answers nothing until it has a handler"]
pub struct Endpoint<In, Out> {
    pub(crate) method: &'static Method,
    pub(crate) pattern: &'static str,
    pub(crate) notes: Notes,
    types: PhantomData<fn(In) -> Out>,
}

/// What the documentation says that types cannot. Empty text is left out.
#[derive(Clone, Copy)]
pub(crate) struct Notes {
    pub(crate) summary: &'static str,
    pub(crate) description: &'static str,
    pub(crate) operation_id: &'static str,
    pub(crate) auth_scheme: &'static str,
    pub(crate) tags: &'static [&'static str],
    pub(crate) errors: &'static [(StatusCode, &'static str)],
}

macro_rules! constructors {
    ($($name:ident $method:ident)*) => {$(
        #[doc = concat!("An endpoint for `", stringify!($method), "`, with a [`Pattern`](crate::Pattern).")]
        pub const fn $name(pattern: &'static str) -> Self {
            Self::new(const { &Method::$method }, pattern)
        }
    )*};
}

impl<In, Out> Endpoint<In, Out> {
    const fn new(method: &'static Method, pattern: &'static str) -> Self {
        let notes = Notes {
            summary: "",
            description: "",
            operation_id: "",
            auth_scheme: "",
            tags: &[],
            errors: &[],
        };
        Self { method, pattern, notes, types: PhantomData }
    }

    constructors! { get GET post POST put PUT patch PATCH delete DELETE }

    /// Sets the line that documentation shows beside the path.
    pub const fn summary(mut self, summary: &'static str) -> Self {
        self.notes.summary = summary;
        self
    }

    /// Sets the longer documentation, in Markdown.
    pub const fn description(mut self, description: &'static str) -> Self {
        self.notes.description = description;
        self
    }

    /// Sets the groups that documentation lists this under.
    pub const fn tags(mut self, tags: &'static [&'static str]) -> Self {
        self.notes.tags = tags;
        self
    }

    /// Sets the name, unique in the app, that code generators give the call.
    pub const fn operation_id(mut self, id: &'static str) -> Self {
        self.notes.operation_id = id;
        self
    }

    /// Documents the statuses of the plain [`Error`](crate::Error)s that the handler returns.
    pub const fn errors(mut self, errors: &'static [(StatusCode, &'static str)]) -> Self {
        self.notes.errors = errors;
        self
    }

    /// Documents the `Authorization` scheme that a guard asks for, such as `"bearer"` or
    /// `"basic"`. It checks nothing: the guard does.
    pub const fn documented_auth(mut self, scheme: &'static str) -> Self {
        self.notes.auth_scheme = scheme;
        self
    }

    /// Makes the route, which goes in a scope and takes middleware like any other.
    ///
    /// It is not in the OpenAPI document; `documented` makes one that is.
    #[inline(always)]
    #[track_caller]
    pub fn to<H, Args>(self, handler: H) -> Route
    where
        H: Handler<Args, Out = Out, Sent: List<Written = In>>,
        Out: Output,
    {
        self.checking(|_| Ok(()), handler)
    }

    #[inline(always)]
    #[track_caller]
    pub(crate) fn checking<H, Args>(
        self,
        check: impl Fn(&Request) -> Result<()> + 'static,
        handler: H,
    ) -> Route
    where
        H: Handler<Args, Out = Out>,
        Out: Output,
    {
        route(self.method.clone(), self.pattern, move |req| {
            answer(req, |req| check(&req).and_then(|()| handler.call(req)))
        })
    }
}

impl<In, Out> Clone for Endpoint<In, Out> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<In, Out> Copy for Endpoint<In, Out> {}

impl<In, Out> fmt::Debug for Endpoint<In, Out> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Endpoint").field(self.method).field(&self.pattern).finish()
    }
}
