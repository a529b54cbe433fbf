//! Static sites, from a volume or embedded in the module.
//!
//! ```
//! # use dayfly_sdk::prelude::*;
//! use dayfly_sdk::site::Site;
//!
//! let app = App::new([
//!     get("/health", |_| text("Up")),
//!     Site::folder("public").with_not_found("404.html").route(),
//! ]);
//! ```
//!
//! A site answers conditional requests and byte ranges by RFC 9110. It serves nothing outside its
//! folder, follows no symbolic link, and lists no folder.

mod source;

use std::borrow::Cow;
use std::fmt;
use std::path::PathBuf;
use std::rc::Rc;

use http::StatusCode;

use crate::app::NotFound;
use crate::file::{self, Validators, answer};
use crate::{Error, Request, Response, Result, Route, get, percent_decode, redirect_local};
use source::{Entry, Source};

/// The variable in which an app hands its `not_found` to a site.
pub(crate) const NOT_FOUND: &str = "dayfly_sdk::not_found";

/// A folder of files to serve, with its settings. Nothing is read until a request needs it.
#[derive(Clone, Debug)]
#[must_use = "a site does nothing until it is made a route"]
pub struct Site {
    source: Source,
    index: Cow<'static, str>,
    not_found: Option<Cow<'static, str>>,
    cache_control: Cow<'static, str>,
    shows_dotfiles: bool,
}

impl Site {
    /// The files below a folder. A relative path starts at the volume mounted at `/`.
    pub fn folder(path: impl Into<PathBuf>) -> Self {
        Self::new(Source::Folder(path.into()))
    }

    /// The files that [`embed!`] has put in the module.
    pub fn embedded(files: Embedded) -> Self {
        Self::new(Source::Embedded(files))
    }

    fn new(source: Source) -> Self {
        Self {
            source,
            index: "index.html".into(),
            not_found: None,
            cache_control: file::CACHE_CONTROL.into(),
            shows_dotfiles: false,
        }
    }

    /// Names the file that stands for its folder, in place of `index.html`.
    pub fn with_index(self, name: impl Into<Cow<'static, str>>) -> Self {
        Self { index: name.into(), ..self }
    }

    /// Names the site's file that is sent with each 404, in place of the app's own answer.
    pub fn with_not_found(self, path: impl Into<Cow<'static, str>>) -> Self {
        Self { not_found: Some(path.into()), ..self }
    }

    /// Sets the files' `Cache-Control`, in place of `no-cache`, which has each use revalidated.
    pub fn with_cache_control(self, value: impl Into<Cow<'static, str>>) -> Self {
        Self { cache_control: value.into(), ..self }
    }

    /// Also serves files and folders whose names begin with a dot.
    pub fn with_dotfiles(self) -> Self {
        Self { shows_dotfiles: true, ..self }
    }

    /// A route for `GET` and `HEAD` on every path. Put it last, or in a [`scope`](crate::scope).
    ///
    /// A path with `%2F` or an empty segment is a 404, so that it cannot reach a file for which an
    /// earlier route has a guard.
    ///
    /// ```
    /// # use dayfly_sdk::{prelude::*, site::Site};
    /// let assets = scope("/assets", [Site::folder("build").route()]);
    /// ```
    #[track_caller]
    pub fn route(self) -> Route {
        let site = Rc::new(self);
        let same = site.clone();
        let mut route = get("/<path..>", move |mut req| {
            let not_found = req.take_variable::<NotFound>(NOT_FOUND).ok();
            let path = req.param("path");
            let found = if is_as_routed(&req, path) { site.find(&req, path)? } else { None };
            match (found, not_found.filter(|_| site.not_found.is_none())) {
                (Some(res), _) => Ok(res),
                (None, Some(not_found)) => site.source.check().and_then(|()| not_found(req)),
                (None, None) => site.missing(),
            }
        });
        route.has_path = Some(Box::new(move |path| !matches!(same.entry(path), Ok(None))));
        route
    }

    /// Answers with the file at a decoded path of the site, for a handler that picks it.
    ///
    /// # Errors
    ///
    /// A 404 if there is neither the file nor a page for that, a 412 if a precondition fails, and
    /// a 500 if the site's folder is missing or a file cannot be read.
    ///
    /// ```
    /// # use dayfly_sdk::{prelude::*, site::Site};
    /// let route = get("/reports/<year>", |req| {
    ///     Site::folder("reports").respond(&req, &format!("{}.pdf", req.param("year")))
    /// });
    /// ```
    pub fn respond(&self, req: &Request, path: &str) -> Result<Response> {
        self.find(req, path)?.map_or_else(|| self.missing(), Ok)
    }

    fn entry(&self, path: &str) -> Result<Option<Entry>> {
        let is_hidden = !self.shows_dotfiles && path.split('/').any(|name| name.starts_with('.'));
        if is_hidden { Ok(None) } else { self.source.find(path) }
    }

    fn find(&self, req: &Request, path: &str) -> Result<Option<Response>> {
        let file = match self.entry(path)? {
            Some(Entry::File(file)) => file,
            Some(Entry::Folder) => match self.source.find(&format!("{path}/{}", self.index))? {
                Some(Entry::File(index)) if ends_with_slash(req) => index,
                Some(Entry::File(_)) => return Ok(Some(add_slash(req))),
                _ => return Ok(None),
            },
            None => return Ok(None),
        };
        let validators = Validators::of(&file);
        let mut res = answer::whole(&file, &validators, &self.cache_control);
        if req.may_be_conditional() {
            answer::narrow(&mut res, req, &file, &validators)?;
        }
        Ok(Some(res))
    }

    fn missing(&self) -> Result<Response> {
        self.source.check()?;
        let Some(page) = &self.not_found else {
            return Err(Error::new(StatusCode::NOT_FOUND, "File Not Found"));
        };
        match self.source.find(page)? {
            Some(Entry::File(file)) => Ok(answer::bare(&file).with_status(StatusCode::NOT_FOUND)),
            _ => Err(Error::unlocated(format!("the site has no file {page:?} for its 404s"))),
        }
    }
}

/// Whether the file's path has the segments that routing saw. Neither `/staff%2Fpay` nor
/// `//staff/pay` matches a guarded `/staff`, though both would name a file in that folder.
fn is_as_routed(req: &Request, path: &str) -> bool {
    let sent = req.raw_path().strip_suffix('/').unwrap_or(req.raw_path());
    let mut segments = path.rsplit('/').zip(sent.rsplit('/'));
    path.is_empty()
        || segments.all(|(name, sent)| !name.is_empty() && !percent_decode(sent).contains('/'))
}

/// The path is `/` for both `/site` and `/site/`, so at the mount point only the URL can tell.
fn ends_with_slash(req: &Request) -> bool {
    (req.raw_path() != "/" && req.raw_path().ends_with('/'))
        || req.href().split('?').next().is_some_and(|url| url.ends_with('/'))
}

/// Without the slash, an index's relative links would start in the folder above.
fn add_slash(req: &Request) -> Response {
    let (path, query) = (req.raw_path().trim_end_matches('/'), req.raw_query());
    let mark = if query.is_empty() { "" } else { "?" };
    redirect_local([path, "/", mark, query].concat(), req)
        .with_status(StatusCode::MOVED_PERMANENTLY)
}

/// A folder's files inside the module, from [`embed!`], for [`Site::embedded`].
#[derive(Clone, Copy)]
pub struct Embedded(&'static include_dir::Dir<'static>);

impl fmt::Debug for Embedded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Embedded").finish_non_exhaustive()
    }
}

/// Puts a folder's files in the module when it is compiled, dotfiles too.
///
/// The path may name environment variables, and should start at `$CARGO_MANIFEST_DIR`. Cargo does
/// not notice new files by itself: have `build.rs` print `cargo::rerun-if-changed=` and the folder.
///
/// ```
/// use dayfly_sdk::site::{Site, embed};
///
/// let sources = Site::embedded(embed!("$CARGO_MANIFEST_DIR/src/site")).route();
/// ```
#[doc(inline)]
pub use crate::__embed_site as embed;

#[doc(hidden)]
#[macro_export]
macro_rules! __embed_site {
    ($path:tt) => {{
        // The inner macro's output names the crate, on which the caller need not depend.
        use $crate::site::__private::include_dir;
        static FILES: include_dir::Dir<'static> = include_dir::include_dir!($path);
        $crate::site::__private::embedded(&FILES)
    }};
}

/// For [`embed!`] alone, and no part of the API.
#[doc(hidden)]
pub mod __private {
    pub use include_dir;

    pub const fn embedded(files: &'static include_dir::Dir<'static>) -> super::Embedded {
        super::Embedded(files)
    }
}
