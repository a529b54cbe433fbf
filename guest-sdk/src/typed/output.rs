//! What a typed handler returns.

use std::cell::Cell;

use serde::Serialize;

use super::{JSON, Json};
use crate::{
    Error, HeaderMap, IntoResponse, Method, Request, Response, Result, StatusCode, empty,
    negotiate, text,
};

/// A result: `T` with the status 201.
///
/// ```
/// # use dayfly_sdk::typed::{Created, Endpoint, Json};
/// let route = Endpoint::post("/tickets").to(|| Created(Json(7)));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Created<T>(pub T);

/// A result: `T` as JSON or in one of its [`Render`] formats, as `Accept` prefers.
///
/// If the client takes none of them, the answer is a 406 and the handler does not run.
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// use dayfly_sdk::typed::{Endpoint, Negotiated, Render};
///
/// #[derive(serde::Serialize)]
/// struct Celsius(i32);
///
/// impl Render for Celsius {
///     const FORMATS: &[(&str, fn(&Self) -> String)] = &[("text/plain", |it| format!("{} °C", it.0))];
/// }
///
/// let app = App::new([Endpoint::get("/").to(|| Negotiated(Celsius(21)))]);
///
/// let req = Request::new(Method::GET, "/").with_header("Accept", "text/*");
/// assert_eq!(app.handle(req).into_text()?, "21 °C");
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Negotiated<T>(pub T);

/// The forms that a [`Negotiated`] value has besides JSON.
pub trait Render: 'static {
    /// Each media type with the function that writes it. In a tie JSON wins, and then the earlier.
    #[expect(clippy::type_complexity, reason = "an alias would be one more name to import")]
    const FORMATS: &[(&str, fn(&Self) -> String)];
}

/// An error that is part of the API: it is sent as JSON, documented, and given back by a call.
///
/// It does not pass through [`App::on_error`](crate::App::on_error). A handler that also uses `?`
/// on other errors returns `Result<Result<T, E>>`.
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// use dayfly_sdk::typed::{ApiError, Endpoint, Json};
///
/// #[derive(serde::Serialize)]
/// struct SoldOut {
///     back_in_days: u8,
/// }
///
/// impl ApiError for SoldOut {
///     const STATUSES: &[StatusCode] = &[StatusCode::CONFLICT];
///
///     fn status(&self) -> StatusCode {
///         StatusCode::CONFLICT
///     }
/// }
///
/// fn order() -> Result<Json<u32>, SoldOut> {
///     Err(SoldOut { back_in_days: 3 })
/// }
///
/// let app = App::new([Endpoint::post("/orders").to(order)]);
/// assert_eq!(app.handle(Request::new(Method::POST, "/orders")).status(), 409);
/// ```
pub trait ApiError {
    /// Every status that [`status`](Self::status) gives.
    const STATUSES: &[StatusCode];

    /// The status of the response. One that is not in [`STATUSES`](Self::STATUSES) makes a 500.
    fn status(&self) -> StatusCode;
}

#[diagnostic::on_unimplemented(
    message = "a typed handler cannot return `{Self}`",
    note = "return `Json<T>` of a `Serialize` type, text, a status, `()` or `Response`, \
            or a `Result` of one with `Error` or an `ApiError`"
)]
pub trait Output {
    /// The media types besides JSON, if there is a choice.
    const OFFERS: Option<fn() -> Vec<&'static str>> = None;

    fn respond(self, chosen: &str) -> Result<Response>;
}

pub(super) fn answer<Out: Output>(
    req: Request,
    handler: impl Fn(Request) -> Result<Out>,
) -> Result<Response> {
    let run = |req, chosen: &str| handler(req)?.respond(chosen);
    match Out::OFFERS {
        None => run(req, JSON),
        Some(offers) => answer_preferred(req, &offers(), &run),
    }
}

fn answer_preferred(
    req: Request,
    offers: &[&str],
    run: &dyn Fn(Request, &str) -> Result<Response>,
) -> Result<Response> {
    // The handler consumes the request while the choice still borrows its header.
    let mut wishes = Request::new(Method::GET, "/");
    if let Some(accept) = req.header("accept") {
        wishes.set_header("accept", accept);
    }
    let req = Cell::new(Some(req));
    let run = &|offer| run(req.take().expect("only one branch runs"), offer);
    let mut choice = negotiate::media_type(&wishes).offer(JSON, move || run(JSON));
    for &offer in offers {
        choice = choice.offer(offer, move || run(offer));
    }
    choice.respond()
}

impl<T: Serialize> Output for Json<T> {
    fn respond(self, _: &str) -> Result<Response> {
        self.into_response()
    }
}

impl<T: Serialize + Render> Output for Negotiated<T> {
    const OFFERS: Option<fn() -> Vec<&'static str>> =
        Some(|| T::FORMATS.iter().map(|&(media_type, _)| media_type).collect());

    fn respond(self, chosen: &str) -> Result<Response> {
        match T::FORMATS.iter().find(|&&(media_type, _)| media_type == chosen) {
            Some((_, render)) => Ok(text(render(&self.0))),
            None => Json(self.0).into_response(),
        }
    }
}

impl Output for () {
    fn respond(self, _: &str) -> Result<Response> {
        Ok(empty(StatusCode::NO_CONTENT))
    }
}

impl Output for String {
    fn respond(self, _: &str) -> Result<Response> {
        Ok(text(self))
    }
}

impl Output for &'static str {
    fn respond(self, _: &str) -> Result<Response> {
        Ok(text(self))
    }
}

impl Output for StatusCode {
    fn respond(self, _: &str) -> Result<Response> {
        Ok(empty(self))
    }
}

impl<T: Output> Output for (StatusCode, T) {
    const OFFERS: Option<fn() -> Vec<&'static str>> = T::OFFERS;

    fn respond(self, chosen: &str) -> Result<Response> {
        Ok(self.1.respond(chosen)?.with_status(self.0))
    }
}

impl Output for Response {
    fn respond(self, _: &str) -> Result<Response> {
        self.into_response()
    }
}

impl<T: Output> Output for Created<T> {
    const OFFERS: Option<fn() -> Vec<&'static str>> = T::OFFERS;

    fn respond(self, chosen: &str) -> Result<Response> {
        let res = self.0.respond(chosen)?;
        Ok(if res.status().is_success() { res.with_status(StatusCode::CREATED) } else { res })
    }
}

impl<T: Output> Output for (HeaderMap, T) {
    const OFFERS: Option<fn() -> Vec<&'static str>> = T::OFFERS;

    fn respond(self, chosen: &str) -> Result<Response> {
        let mut res = self.1.respond(chosen)?;
        res.headers_mut().extend(self.0);
        Ok(res)
    }
}

impl<T: Output> Output for Result<T> {
    const OFFERS: Option<fn() -> Vec<&'static str>> = T::OFFERS;

    fn respond(self, chosen: &str) -> Result<Response> {
        self?.respond(chosen)
    }
}

impl<T: Output, E: ApiError + Serialize> Output for Result<T, E> {
    const OFFERS: Option<fn() -> Vec<&'static str>> = T::OFFERS;

    fn respond(self, chosen: &str) -> Result<Response> {
        let error = match self {
            Ok(value) => return value.respond(chosen),
            Err(error) => error,
        };
        let status = error.status();
        if !E::STATUSES.contains(&status) {
            let name = std::any::type_name::<E>();
            return Err(Error::unlocated(format!(
                "`{name}` gave {status}, which is not in its `STATUSES`"
            )));
        }
        Ok(Json(error).into_response()?.with_status(status))
    }
}
