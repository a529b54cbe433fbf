//! Ready middleware. Needs the Cargo feature `middleware`.
//!
//! Each goes to [`App::with`](crate::App::with) or [`Route::with`](crate::Route::with), like any
//! other.
//!
//! ```
//! use dayfly_sdk::layers::{Cors, aliases, bearer_auth, cors, logging, matches_secret};
//! use dayfly_sdk::prelude::*;
//!
//! let app = App::new([
//!     get("/status", |_| text("Up")),
//!     scope("/admin", [post("/flush", |_| text("Flushed"))])
//!         .with(bearer_auth("admin", |req, token| matches_secret(req, "ADMIN_TOKEN", token))),
//! ])
//! .with(logging)
//! .with(cors(Cors::any_origin()))
//! .with(aliases([("/health", "/status")]));
//!
//! assert_eq!(app.handle(Request::new(Method::GET, "/health")).status(), 200);
//! assert_eq!(app.handle(Request::new(Method::POST, "/admin/flush")).status(), 401);
//! ```

mod aliases;
mod cors;
mod csrf;
mod guards;
mod https;
mod logging;

pub use aliases::aliases;
pub use cors::{Cors, cors};
pub use csrf::{Csrf, csrf};
pub use guards::{
    basic_auth, bearer_auth, bearer_claims, header_guard, matches_secret, scheduled_only,
};
pub use https::{Https, https_only};
pub use logging::logging;
