//! Cross-origin resource sharing, as the Fetch standard defines it.

use std::fmt;
use std::rc::Rc;
use std::time::Duration;

use http::header::VARY;
use http::{Method, StatusCode};

use crate::{Error, Next, Request, Response, Result, empty};

/// The settings of [`cors`]: which other sites' scripts may read responses, and what they may send.
///
/// ```
/// # use dayfly_sdk::{layers::Cors, prelude::*};
/// # use std::time::Duration;
/// let settings = Cors::origins(["https://app.example.com"])
///     .with_methods([Method::GET, Method::PUT])
///     .with_headers(["Content-Type"])
///     .with_exposed_headers(["ETag"])
///     .with_credentials(true)
///     .with_max_age(Duration::from_secs(600));
/// ```
#[derive(Clone)]
#[must_use = "settings do nothing until they are given to `cors`"]
pub struct Cors {
    origins: Origins,
    methods: Option<String>,
    headers: Option<String>,
    exposed: String,
    credentials: bool,
    max_age: Option<Duration>,
}

#[derive(Clone)]
enum Origins {
    Any,
    Chosen(Rc<dyn Fn(&str) -> bool>),
}

impl Cors {
    /// Allows every origin.
    pub fn any_origin() -> Self {
        Self::new(Origins::Any)
    }

    /// Allows these origins, each a scheme, a host and any port but the default. `*` is all.
    pub fn origins(origins: impl IntoIterator<Item: Into<String>>) -> Self {
        let origins: Vec<String> = origins.into_iter().map(Into::into).collect();
        if origins.iter().any(|origin| origin == "*") {
            return Self::any_origin();
        }
        Self::origin_if(move |origin| {
            origins.iter().any(|known| known.trim_end_matches('/').eq_ignore_ascii_case(origin))
        })
    }

    /// Allows the origins that pass a test.
    ///
    /// ```
    /// # use dayfly_sdk::layers::Cors;
    /// Cors::origin_if(|origin| origin.starts_with("https://") && origin.ends_with(".example.com"));
    /// ```
    pub fn origin_if(allows: impl Fn(&str) -> bool + 'static) -> Self {
        Self::new(Origins::Chosen(Rc::new(allows)))
    }

    fn new(origins: Origins) -> Self {
        let exposed = String::new();
        Self { origins, methods: None, headers: None, exposed, credentials: false, max_age: None }
    }

    /// Allows these methods, in place of GET, HEAD, PUT, PATCH, POST and DELETE. Browsers allow
    /// GET, HEAD and POST regardless.
    pub fn with_methods(mut self, methods: impl IntoIterator<Item = Method>) -> Self {
        self.methods = Some(join(methods));
        self
    }

    /// Allows these request headers, in place of all that the browser asks for.
    pub fn with_headers(mut self, names: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.headers = Some(join(names));
        self
    }

    /// Lets scripts read these response headers, beside the few that they always may.
    pub fn with_exposed_headers(mut self, names: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.exposed = join(names);
        self
    }

    /// Allows requests with cookies. Together with every origin, that would let any site act as
    /// the user, so each request then gets a 500.
    pub fn with_credentials(mut self, allowed: bool) -> Self {
        self.credentials = allowed;
        self
    }

    /// Lets browsers remember the answer to a preflight for this long.
    pub fn with_max_age(mut self, max_age: Duration) -> Self {
        self.max_age = Some(max_age);
        self
    }

    /// The value of `Access-Control-Allow-Origin`.
    fn allowed_origin(&self, req: &Request) -> Option<String> {
        match &self.origins {
            // Also without `Origin`, so that one cached response serves every request.
            Origins::Any => Some("*".to_owned()),
            Origins::Chosen(allows) => {
                req.header("origin").filter(|origin| allows(origin)).map(str::to_owned)
            }
        }
    }

    fn preflight(&self, req: &Request, is_allowed: bool) -> Response {
        const ASKED: &str = "Access-Control-Request-Headers";
        let mut res = empty(StatusCode::NO_CONTENT);
        if !is_allowed {
            return res;
        }
        let methods = self.methods.as_deref().unwrap_or("GET, HEAD, PUT, PATCH, POST, DELETE");
        set_list(&mut res, "access-control-allow-methods", methods);
        // Echoed, since `*` does not cover `Authorization`, and covers nothing with credentials.
        let headers = self.headers.as_deref().or(req.header(ASKED)).unwrap_or_default();
        set_list(&mut res, "access-control-allow-headers", headers);
        if self.headers.is_none() {
            vary(&mut res, ASKED);
        }
        if let Some(age) = self.max_age {
            res.set_header("access-control-max-age", age.as_secs().to_string());
        }
        res
    }
}

/// Answers preflights, and tells browsers which origins may read the other responses.
///
/// Add it to the app or a scope, before any guard: a preflight carries no credentials, and a
/// route's middleware never sees one. It is no guard itself: a request from any origin still runs.
///
/// ```
/// # use dayfly_sdk::{layers::*, prelude::*};
/// let app = App::new([get("/", |_| text("Hi"))]).with(cors(Cors::origins(["https://a.example"])));
///
/// let res = app.handle(Request::new(Method::GET, "/").with_header("Origin", "https://a.example"));
/// assert_eq!(res.header("access-control-allow-origin"), Some("https://a.example"));
/// ```
pub fn cors(settings: Cors) -> impl Fn(Request, Next<'_>) -> Result<Response> {
    move |req, next| {
        let is_for_all = matches!(settings.origins, Origins::Any);
        if is_for_all && settings.credentials {
            let problem = "CORS cannot allow credentials from every origin; list the origins";
            return Err(Error::unlocated(problem));
        }
        let origin = settings.allowed_origin(&req);
        let is_preflight = req.method() == Method::OPTIONS
            && req.header("origin").is_some()
            && req.header("access-control-request-method").is_some();
        let mut res =
            if is_preflight { settings.preflight(&req, origin.is_some()) } else { next.run(req) };
        if let Some(origin) = origin {
            res.set_header("access-control-allow-origin", origin);
            if settings.credentials {
                res.set_header("access-control-allow-credentials", "true");
            }
            if !is_preflight {
                set_list(&mut res, "access-control-expose-headers", &settings.exposed);
            }
        }
        // Also on a refusal, or a cache would serve that to an origin that is allowed.
        if !is_for_all {
            vary(&mut res, "Origin");
        }
        Ok(res)
    }
}

fn join(items: impl IntoIterator<Item: AsRef<str>>) -> String {
    items.into_iter().map(|item| item.as_ref().to_owned()).collect::<Vec<_>>().join(", ")
}

fn set_list(res: &mut Response, name: &str, list: &str) {
    if !list.is_empty() {
        res.set_header(name, list);
    }
}

/// Adds to `Vary`, as one line, since some hosts and caches read only one.
fn vary(res: &mut Response, name: &str) {
    let lines = res.headers().get_all(VARY).iter().filter_map(|line| line.to_str().ok());
    let mut names: Vec<_> = lines.flat_map(|line| line.split(',')).map(str::trim_ascii).collect();
    if !names.iter().any(|known| *known == "*" || known.eq_ignore_ascii_case(name)) {
        names.push(name);
        let line = names.join(", ");
        res.set_header(VARY, line);
    }
}

impl fmt::Debug for Cors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cors")
            .field("methods", &self.methods)
            .field("headers", &self.headers)
            .field("credentials", &self.credentials)
            .finish_non_exhaustive()
    }
}
