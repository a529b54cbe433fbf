//! Choosing the route for a request.

use http::Method;

use crate::pattern::{Capture, Extent};
use crate::route::{Handler, Kind, Methods};
use crate::{Middleware, Pattern, PatternError, Route, percent_decode};

/// What answers a request, inside which middleware.
pub(crate) struct Resolved<'app> {
    pub(crate) target: Target<'app>,
    /// The middleware of each scope, then of the route, outermost first.
    pub(crate) layers: Vec<&'app [Middleware]>,
    pub(crate) params: Vec<(String, String)>,
}

pub(crate) enum Target<'app> {
    Handler(&'app Handler),
    WrongMethod(Vec<Method>),
    Nothing,
}

pub(crate) fn resolve<'app>(
    routes: &'app [Route],
    method: &Method,
    raw_path: &str,
) -> Result<Resolved<'app>, PatternError> {
    let path = raw_path.strip_suffix('/').unwrap_or(raw_path);
    let mut trail = Trail::default();
    if let Some(handler) = find(routes, method, path, &mut trail)? {
        return Ok(trail.resolve(Target::Handler(handler)));
    }

    // A second walk explains the miss, so that a hit never looks at other methods' patterns.
    let mut miss = Miss::default();
    miss.survey(routes, path, 0, &mut trail)?;
    Ok(if miss.allowed.is_empty() {
        miss.nearest.resolve(Target::Nothing)
    } else {
        miss.refusing.resolve(Target::WrongMethod(miss.allowed))
    })
}

pub(crate) fn check(routes: &[Route], errors: &mut Vec<PatternError>) {
    for route in routes {
        if let Err(problem) = route.pattern.check(extent(route)) {
            errors.push(PatternError::new(&route.pattern, route.location, problem));
        }
        if let Kind::Scope(inner) = &route.kind {
            check(inner, errors);
        }
    }
}

fn extent(route: &Route) -> Extent {
    match route.kind {
        Kind::Endpoint(..) => Extent::Whole,
        Kind::Scope(_) => Extent::Prefix,
    }
}

/// What the scopes on the way to a route have gathered.
#[derive(Clone, Default)]
struct Trail<'app, 'path> {
    layers: Vec<&'app [Middleware]>,
    captures: Vec<Capture<'app, 'path>>,
}

impl<'app, 'path> Trail<'app, 'path> {
    /// Matches a route's pattern, and returns the path that is left.
    fn enter(
        &mut self,
        route: &'app Route,
        path: &'path str,
    ) -> Result<Option<&'path str>, PatternError> {
        route
            .pattern
            .take(path, extent(route), &mut self.captures)
            .map_err(|problem| PatternError::new(&route.pattern, route.location, problem))
    }

    fn wrap_in(&mut self, route: &'app Route) {
        if !route.layers.is_empty() {
            self.layers.push(&route.layers);
        }
    }

    fn mark(&self) -> (usize, usize) {
        (self.layers.len(), self.captures.len())
    }

    fn rewind(&mut self, (layers, captures): (usize, usize)) {
        self.layers.truncate(layers);
        self.captures.truncate(captures);
    }

    fn resolve(self, target: Target<'app>) -> Resolved<'app> {
        let mut params = Vec::with_capacity(self.captures.len());
        for (name, raw) in self.captures {
            params.push((name.into_owned(), percent_decode(raw).into_owned()));
        }
        Resolved { target, layers: self.layers, params }
    }
}

/// Finds the first route that matches both method and path, leaving `trail` at it.
fn find<'app, 'path>(
    routes: &'app [Route],
    method: &Method,
    path: &'path str,
    trail: &mut Trail<'app, 'path>,
) -> Result<Option<&'app Handler>, PatternError> {
    let (mark, may_match, mut later) = (trail.mark(), Pattern::sieve(path), routes.iter());
    while let Some(route) = later.find(|route| may_match(&route.pattern)) {
        match &route.kind {
            Kind::Endpoint(methods, _) if !methods.accepts(method) => continue,
            Kind::Endpoint(_, handler) => {
                if trail.enter(route, path)?.is_some() {
                    let from_here = &routes[routes.len() - later.len() - 1..];
                    let (route, handler) =
                        explicit_head(method, route, from_here).unwrap_or((route, handler));
                    trail.wrap_in(route);
                    return Ok(Some(handler));
                }
            }
            Kind::Scope(inner) => {
                if let Some(rest) = trail.enter(route, path)? {
                    trail.wrap_in(route);
                    if let Some(handler) = find(inner, method, rest, trail)? {
                        return Ok(Some(handler));
                    }
                }
            }
        }
        trail.rewind(mark);
    }
    Ok(None)
}

/// Finds a `head` route with the pattern of a `get` route, which would otherwise hide it.
fn explicit_head<'app>(
    method: &Method,
    matched: &Route,
    siblings: &'app [Route],
) -> Option<(&'app Route, &'app Handler)> {
    if method != Method::HEAD || matches!(matched.kind, Kind::Endpoint(Methods::All, _)) {
        return None;
    }
    siblings.iter().find_map(|route| match &route.kind {
        Kind::Endpoint(methods, handler)
            if methods.names(method) && route.pattern.same_as(&matched.pattern) =>
        {
            Some((route, &**handler))
        }
        _ => None,
    })
}

/// Why no route answers, and whose middleware should hear of it.
#[derive(Default)]
struct Miss<'app, 'path> {
    allowed: Vec<Method>,
    /// Every scope with a route that matches under another method.
    refusing: Trail<'app, 'path>,
    /// The scope that took most of the path, and of those the deepest.
    nearest: Trail<'app, 'path>,
    nearness: (usize, usize),
}

impl<'app, 'path> Miss<'app, 'path> {
    fn survey(
        &mut self,
        routes: &'app [Route],
        path: &'path str,
        depth: usize,
        trail: &mut Trail<'app, 'path>,
    ) -> Result<(), PatternError> {
        let mark = trail.mark();
        for route in routes {
            if let Some(warn) = route.pattern.warn {
                warn(&route.pattern, route.location);
            }
            match (trail.enter(route, path)?, &route.kind) {
                #[cfg(feature = "site")]
                (Some(_), _)
                    if route.has_path.as_ref().is_some_and(|has| !has(&percent_decode(path))) => {}
                (Some(_), Kind::Endpoint(Methods::Listed(methods), _)) => {
                    self.refuse(methods, trail);
                }
                (Some(rest), Kind::Scope(inner)) => {
                    trail.wrap_in(route);
                    let nearness = (usize::MAX - rest.len(), depth);
                    if nearness >= self.nearness {
                        self.nearness = nearness;
                        self.nearest = trail.clone();
                    }
                    self.survey(inner, rest, depth + 1, trail)?;
                }
                _ => {}
            }
            trail.rewind(mark);
        }
        Ok(())
    }

    fn refuse(&mut self, methods: &[Method], trail: &Trail<'app, 'path>) {
        for method in methods {
            self.allow(method);
            if method == Method::GET {
                self.allow(&Method::HEAD);
            }
        }
        for &list in &trail.layers {
            if !self.refusing.layers.iter().any(|&known| std::ptr::eq(known, list)) {
                self.refusing.layers.push(list);
            }
        }
        self.refusing.captures.extend_from_slice(&trail.captures);
    }

    fn allow(&mut self, method: &Method) {
        if !self.allowed.contains(method) {
            self.allowed.push(method.clone());
        }
    }
}
