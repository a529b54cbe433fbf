//! Middleware that asks for credentials.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::StatusCode;
use subtle::ConstantTimeEq;

use crate::{Error, Next, Request, Response, Result, middlewares};

/// Lets in requests whose header passes `check`. The others get a 403 that names the header.
///
/// ```
/// # use dayfly_sdk::{layers::*, prelude::*};
/// let route = post("/hook", |_| text("Thanks"))
///     .with(header_guard("X-Api-Key", |req, key| matches_secret(req, "API_KEY", key)));
/// ```
pub fn header_guard(
    name: impl AsRef<str>,
    check: impl Fn(&mut Request, &str) -> Result<bool>,
) -> impl Fn(Request, Next<'_>) -> Result<Response> {
    move |mut req, next| {
        let name = name.as_ref();
        let problem = match req.header(name).map(str::to_owned) {
            Some(value) if check(&mut req, &value)? => return Ok(next.run(req)),
            Some(_) => "is not accepted",
            None => "is required",
        };
        Err(Error::new(StatusCode::FORBIDDEN, format!("The header `{name}` {problem}")))
    }
}

/// Lets in requests whose Basic user name and password pass `check`. The others get a 401, which
/// makes a browser ask for them.
///
/// `check` may set variables for the handler. The module needs `pass_authorization = true`.
///
/// ```
/// # use dayfly_sdk::{layers::*, prelude::*};
/// let route = get("/", |_| text("In")).with(basic_auth("Staff", |req, user, password| {
///     Ok(matches_secret(req, "ADMIN_PASSWORD", password)? && user == "admin")
/// }));
/// ```
pub fn basic_auth(
    realm: impl AsRef<str>,
    check: impl Fn(&mut Request, &str, &str) -> Result<bool>,
) -> impl Fn(Request, Next<'_>) -> Result<Response> {
    move |mut req, next| {
        if let Some(pair) = credentials(&req, "Basic").and_then(decode_basic)
            && let Some((user, password)) = pair.split_once(':')
            && check(&mut req, user, password)?
        {
            return Ok(next.run(req));
        }
        Ok(challenge(req, next, "Basic", realm.as_ref(), r#", charset="UTF-8""#))
    }
}

/// Lets in requests whose Bearer token passes `check`. The others get a 401.
///
/// `check` may set variables for the handler. The module needs `pass_authorization = true`.
///
/// ```
/// # use dayfly_sdk::{layers::*, prelude::*};
/// let route = get("/", |_| text("In")).with(bearer_auth("api", |req, token| {
///     let is_writer = matches_secret(req, "WRITE_TOKEN", token)?;
///     req.set_variable("may write", is_writer);
///     Ok(is_writer || matches_secret(req, "READ_TOKEN", token)?)
/// }));
/// ```
pub fn bearer_auth(
    realm: impl AsRef<str>,
    check: impl Fn(&mut Request, &str) -> Result<bool>,
) -> impl Fn(Request, Next<'_>) -> Result<Response> {
    move |mut req, next| {
        // RFC 6750 section 3.1: a request without a token is told of no error.
        let detail = match credentials(&req, "Bearer").map(str::to_owned) {
            Some(token) if check(&mut req, &token)? => return Ok(next.run(req)),
            Some(_) => r#", error="invalid_token""#,
            None => "",
        };
        Ok(challenge(req, next, "Bearer", realm.as_ref(), detail))
    }
}

/// As [`bearer_auth`], with the verdict of a crate that checks JSON Web Tokens.
///
/// `verify` gives the claims, which the handler finds in the variable `claims`, or why the token is
/// bad, which is a 401. Its outer error is the app's own, such as a key that is missing.
///
/// ```
/// # use dayfly_sdk::{layers::*, prelude::*};
/// # fn decode(_: &str, _: &str) -> Result<String, std::fmt::Error> { Ok(String::new()) }
/// let route = get("/me", |req| Ok(req.variable::<String>("claims")?.clone()))
///     .with(bearer_claims("api", |req, token| {
///         Ok(decode(token, req.env("JWT_KEY").ok_or("JWT_KEY is not set")?))
///     }));
/// ```
pub fn bearer_claims<T: 'static, E>(
    realm: impl AsRef<str>,
    verify: impl Fn(&Request, &str) -> Result<Result<T, E>>,
) -> impl Fn(Request, Next<'_>) -> Result<Response> {
    bearer_auth(realm, move |req, token| {
        Ok(verify(req, token)?.map(|claims| req.set_variable("claims", claims)).is_ok())
    })
}

/// Lets in only the requests that the host makes by the module's `schedule`. The others get a 403.
///
/// ```
/// # use dayfly_sdk::{layers::*, prelude::*};
/// let app = App::new([post("/clean", |_| text("Cleaned")).with(scheduled_only)]);
///
/// let req = || Request::new(Method::POST, "/clean");
/// assert_eq!(app.handle(req().with_header("Dayfly-Schedule", "every 1h")).status(), 403);
/// assert_eq!(app.handle(req().with_env("DAYFLY_SCHEDULE", "every 1h")).status(), 200);
/// ```
pub fn scheduled_only(req: Request, next: Next<'_>) -> Result<Response> {
    match req.env("DAYFLY_SCHEDULE") {
        Some(_) => Ok(next.run(req)),
        None => Err(Error::new(StatusCode::FORBIDDEN, "Only the host's schedule may ask for this")),
    }
}

/// Whether `given` is the secret in a variable of the environment, less white space around that.
///
/// Unlike `==`, the time taken does not tell how much of it was right; it may tell its length.
///
/// # Errors
///
/// A 500 if the variable is unset or empty, so that a forgotten secret lets no one in, or if its
/// name starts with `HTTP_`, as those of headers do.
///
/// ```
/// # use dayfly_sdk::{layers::matches_secret, prelude::*};
/// let req = Request::new(Method::GET, "/").with_env("API_KEY", "k1");
/// assert!(matches_secret(&req, "API_KEY", "k1")?);
/// assert!(matches_secret(&req, "OTHER_KEY", "").is_err());
/// # Ok::<(), Error>(())
/// ```
#[track_caller]
pub fn matches_secret(req: &Request, variable: &str, given: &str) -> Result<bool> {
    let problem = match req.env(variable).unwrap_or_default().trim_ascii() {
        _ if variable.starts_with("HTTP_") => "is one that clients can set, with a header",
        "" => "is not set; put it in the module's `environment`",
        secret => return Ok(secret.as_bytes().ct_eq(given.as_bytes()).into()),
    };
    Err(Error::from(format!("the secret's variable `{variable}` {problem}")))
}

/// What follows the scheme in `Authorization`. It is never empty.
fn credentials<'a>(req: &'a Request, scheme: &str) -> Option<&'a str> {
    let (named, rest) = req.header("authorization")?.trim_ascii().split_once(' ')?;
    named.eq_ignore_ascii_case(scheme).then(|| rest.trim_ascii_start())
}

/// RFC 7617 section 2 forbids control characters.
fn decode_basic(encoded: &str) -> Option<String> {
    let pair = String::from_utf8(STANDARD.decode(encoded).ok()?).ok()?;
    (!pair.contains(|c: char| c.is_ascii_control())).then_some(pair)
}

fn challenge(req: Request, next: Next<'_>, scheme: &str, realm: &str, detail: &str) -> Response {
    let realm = realm.replace('\\', r"\\").replace('"', r#"\""#);
    let refuse = |_: Request, _: Next<'_>| -> Result<Response> {
        Err(Error::new(StatusCode::UNAUTHORIZED, "Valid credentials are required"))
    };
    // An inner layer's error comes back as a response, so the challenge also goes on a page that
    // `App::on_error` makes.
    middlewares([refuse])(req, next)
        .with_header("www-authenticate", format!(r#"{scheme} realm="{realm}"{detail}"#))
}
