//! Handlers with typed arguments and results. Needs the Cargo feature `typed`.
//!
//! An [`Endpoint`] says what a client sends and gets back. The same one makes the route, its URLs,
//! calls to it (with the `client` feature) and its documentation (with `openapi`).
//!
//! ```
//! use dayfly_sdk::prelude::*;
//! use dayfly_sdk::typed::{Endpoint, Json, Path};
//!
//! const DOUBLE: Endpoint<Path<u16>, Json<u32>> = Endpoint::get("/double/<n>");
//!
//! fn double(Path(n): Path<u16>) -> Json<u32> {
//!     Json(u32::from(n) * 2)
//! }
//!
//! let app = App::new([DOUBLE.to(double)]);
//!
//! let url = DOUBLE.url("", Path(21))?;
//! assert_eq!(app.handle(Request::new(Method::GET, url)).into_text()?, "42");
//! assert_eq!(app.handle(Request::new(Method::GET, "/double/x")).status(), 400);
//! # Ok::<(), Error>(())
//! ```
//!
//! A handler takes up to eight arguments, in any order. The first that fails answers, with an
//! ordinary [`Error`](crate::Error) that names the field.
//!
//! | Argument | Fails with |
//! |---|---|
//! | [`Path`], [`Query`], [`Headers`], [`Cookies`] | 400 |
//! | [`Json`], [`Form`], [`JsonOrForm`] | 415 for another type, 400 if malformed, 422 for a bad field |
//! | `MultipartForm`, with the feature `multipart` | The same, and 413 over a limit |
//! | [`Context`] | 500 if none of that type was supplied |
//! | [`Request`](crate::Request), or a type that implements [`FromRequest`] | |
//!
//! | Result | Answers |
//! |---|---|
//! | [`Json`], `String`, `&'static str` | 200 |
//! | [`Negotiated`] | 200 in the type that the client prefers, or 406 |
//! | `()` | 204 |
//! | [`Created`] | 201 |
//! | `StatusCode`, `(StatusCode, T)` | That status, alone or with `T` |
//! | `(HeaderMap, T)` | As `T`, with these headers |
//! | [`Response`](crate::Response) | Anything |
//! | `Result<T>` | As `T`, or as any handler's error |
//! | `Result<T, E>`, where `E` is an [`ApiError`] | As `T`, or `E` as JSON |

mod body;
#[cfg(feature = "client")]
mod call;
mod context;
pub(crate) mod endpoint;
pub(crate) mod handler;
mod output;
pub(crate) mod params;
mod shape;
#[cfg(feature = "multipart")]
mod upload;
mod url;

pub use crate::json::Json;
pub use body::{Form, JsonOrForm};
#[cfg(feature = "client")]
pub use call::UnexpectedResponse;
pub use context::{Context, context};
pub use endpoint::Endpoint;
pub use handler::FromRequest;
#[cfg(feature = "openapi")]
pub(crate) use output::Output;
pub use output::{ApiError, Created, Negotiated, Render};
pub use params::{Cookies, Headers, Path, Query};
#[cfg(feature = "multipart")]
pub use upload::MultipartForm;

pub(crate) use crate::form::MEDIA_TYPE as FORM;
pub(crate) use crate::json::MEDIA_TYPE as JSON;
