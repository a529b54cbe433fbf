//! An OpenAPI 3.1 document, derived from typed handlers. Needs the Cargo feature `openapi`.
//!
//! Make routes with [`Endpoint::documented`], and derive `JsonSchema`, from version 1 of the
//! `schemars` crate, for their types. Doc comments on those become descriptions. A request makes only
//! the schemas of its own route's arguments, unless it asks for the document.
//!
//! ```
//! use dayfly_sdk::openapi::OpenApi;
//! use dayfly_sdk::prelude::*;
//! use dayfly_sdk::typed::{Endpoint, Json, Path};
//!
//! let square = Endpoint::get("/square/<n>").summary("Square a number");
//! let app = App::new([square.documented(|Path(n): Path<u8>| Json(u16::from(n).pow(2)))])
//!     .openapi(OpenApi::new("Sums", "1.0"));
//!
//! let document = app.handle(Request::new(Method::GET, "/openapi.json")).into_text()?;
//! assert!(document.contains("/square/{n}"));
//! # Ok::<(), Error>(())
//! ```

mod describe;
mod document;
mod enforce;
mod limits;
#[cfg(feature = "swagger-ui")]
mod page;
mod schemas;

use std::borrow::Cow;

use describe::{DescribeIn, DescribeOut, Sketch};

use crate::route::Kind;
use crate::typed::endpoint::Notes;
use crate::typed::handler::{Handler, List};
use crate::typed::{Endpoint, Output};
use crate::{App, Method, Pattern, Request, Route, get, json, percent_encode};

/// What the document says of the whole API, and where it is served. See [`App::openapi`].
///
/// ```
/// # use dayfly_sdk::openapi::OpenApi;
/// let api = OpenApi::new("Notes", "2.1")
///     .description("Short notes, *shared* by all.")
///     .tag("notes", "Reading and writing")
///     .path("/spec.json");
/// ```
#[derive(Clone, Debug)]
#[must_use = "nothing is served until this is given to `App::openapi`"]
pub struct OpenApi {
    title: Cow<'static, str>,
    version: Cow<'static, str>,
    description: &'static str,
    tags: Vec<(&'static str, &'static str)>,
    path: &'static str,
    page: Option<(&'static str, Page)>,
}

/// A pointer, so that the page's files are linked only into an app that serves them.
type Page = fn(&'static str, &OpenApi) -> Route;

impl OpenApi {
    /// Names the API and its own version. The document is at `/openapi.json`.
    pub fn new(title: impl Into<Cow<'static, str>>, version: impl Into<Cow<'static, str>>) -> Self {
        let (title, version) = (title.into(), version.into());
        Self {
            title,
            version,
            description: "",
            tags: Vec::new(),
            path: "/openapi.json",
            page: None,
        }
    }

    /// Sets the introduction, in Markdown.
    pub fn description(mut self, description: &'static str) -> Self {
        self.description = description;
        self
    }

    /// Describes a tag. Tags are shown in the order of these calls.
    pub fn tag(mut self, name: &'static str, description: &'static str) -> Self {
        self.tags.retain(|&(known, _)| known != name);
        self.tags.push((name, description));
        self
    }

    /// Moves the document to another path below the mount point.
    pub fn path(mut self, path: &'static str) -> Self {
        self.path = path;
        self
    }
}

impl App {
    /// Serves the document for the app's [`documented`](Endpoint::documented) routes.
    ///
    /// Its routes come before the others, and inside the app's middleware. Its server is the
    /// mount point of the request that asks for it. A route that OpenAPI cannot express, such as
    /// one in a [`regex`](crate::regex) scope, makes it a 500, and the log names the route.
    #[track_caller]
    pub fn openapi(mut self, api: OpenApi) -> Self {
        let mut entries = Vec::new();
        collect(&self.routes, &mut Vec::new(), &mut entries);
        let page = api.page.map(|(path, page)| page(path, &api));
        let document = get(Pattern::literal(api.path), move |req| {
            Ok(json(document::write(&api, &entries, &mount_point(&req))?.to_string()))
        });
        self.routes = [document].into_iter().chain(page).chain(self.routes).collect();
        self
    }
}

/// The mount point as it stands in a URL. The host leaves only some of its escapes.
fn mount_point(req: &Request) -> String {
    let encode = |segment| percent_encode(&crate::percent_decode(segment)).into_owned();
    req.mount_point().split('/').map(encode).collect::<Vec<_>>().join("/")
}

impl<In, Out> Endpoint<In, Out> {
    /// Makes the route as [`to`](Self::to) does, and lists it in the OpenAPI document.
    ///
    /// The types inside `In` and `Out` must implement `JsonSchema`. The limits that those of `In`
    /// publish, such as a `range` or a `length`, are enforced before the handler runs.
    #[inline(always)]
    #[track_caller]
    pub fn documented<H, Args>(self, handler: H) -> Route
    where
        H: Handler<Args, Out = Out, Sent: List<Written = In>>,
        In: DescribeIn,
        Out: Output + DescribeOut,
    {
        let describe = |sketch: &mut Sketch<'_>| {
            In::describe(sketch);
            Out::describe(sketch);
        };
        let mut route = self.checking(In::enforce as fn(&Request) -> _, handler);
        route.operation =
            Some(Box::new(Operation { method: self.method, notes: self.notes, describe }));
        route
    }
}

/// All that a route holds for its documentation.
#[derive(Clone, Copy)]
pub(crate) struct Operation {
    method: &'static Method,
    notes: Notes,
    describe: fn(&mut Sketch<'_>),
}

struct Entry {
    /// Of each scope, and then of the route.
    patterns: Vec<Pattern>,
    location: &'static std::panic::Location<'static>,
    operation: Operation,
}

fn collect<'a>(routes: &'a [Route], scopes: &mut Vec<&'a Pattern>, entries: &mut Vec<Entry>) {
    for route in routes {
        if let Kind::Scope(inner) = &route.kind {
            scopes.push(&route.pattern);
            collect(inner, scopes, entries);
            scopes.pop();
        } else if let Some(operation) = &route.operation {
            let patterns = scopes.iter().copied().chain([&route.pattern]).cloned().collect();
            entries.push(Entry { patterns, location: route.location, operation: **operation });
        }
    }
}
