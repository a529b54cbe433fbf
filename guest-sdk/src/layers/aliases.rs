//! Other names for paths.

use crate::{Next, Request, Response, percent_decode};

/// Serves one path as another, without a redirect. Add it to the app, where it runs before routing.
///
/// Each pair is an alias and its target, both below the mount point. An alias that ends in `/...`
/// takes every path below it too, and the rest is added to the target. The first that matches
/// wins, and is applied once. The query stays, and the target's guards run as always.
///
/// ```
/// # use dayfly_sdk::{layers::aliases, prelude::*};
/// let app = App::new([get("/v2/<page>", |req| text(req.param("page").to_owned()))])
///     .with(aliases([("/", "/v2/home"), ("/latest/...", "/v2/...")]));
///
/// assert_eq!(app.handle(Request::new(Method::GET, "/")).into_text()?, "home");
/// assert_eq!(app.handle(Request::new(Method::GET, "/latest/news")).into_text()?, "news");
/// # Ok::<(), Error>(())
/// ```
pub fn aliases<I, A, B>(pairs: I) -> impl Fn(Request, Next<'_>) -> Response + use<I, A, B>
where
    I: IntoIterator<Item = (A, B)>,
    A: AsRef<str>,
    B: AsRef<str>,
{
    let pairs: Vec<_> = pairs.into_iter().collect();
    move |mut req, next| {
        let mut pairs = pairs.iter();
        if let Some(path) = pairs.find_map(|(a, b)| rewrite(a.as_ref(), b.as_ref(), req.raw_path()))
        {
            req.set_path(path);
        }
        next.run(req)
    }
}

fn rewrite(alias: &str, target: &str, raw_path: &str) -> Option<String> {
    let prefix = alias.strip_suffix("/...");
    let mut rest = raw_path;
    // Segment by segment, so that escapes match their characters but `%2F` is no slash.
    for wanted in prefix.unwrap_or(alias).split('/').filter(|segment| !segment.is_empty()) {
        let below = rest.strip_prefix('/')?;
        let segment;
        (segment, rest) = below.split_at(below.find('/').unwrap_or(below.len()));
        if percent_decode(segment) != percent_decode(wanted) {
            return None;
        }
    }
    let target = target.strip_suffix("/...").unwrap_or(target);
    match prefix {
        Some(_) => Some([target.trim_end_matches('/'), rest].concat()),
        None => matches!(rest, "" | "/").then(|| target.to_owned()),
    }
}
