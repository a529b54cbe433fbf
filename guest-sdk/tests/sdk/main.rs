//! The SDK through its public API, natively. One binary, so that it is linked once.

#![cfg(not(target_family = "wasm"))]

mod client;
mod cookies;
mod encoding;
mod errors;
mod files;
mod form;
mod json;
mod kv;
mod layers;
mod limits;
mod middleware;
mod multipart;
mod negotiate;
mod oauth;
mod openapi;
mod patterns;
mod properties;
mod requests;
mod responses;
mod routing;
mod session;
mod site;
mod sql;
mod typed;
mod typed_calls;
mod uploads;

use dayfly_sdk::prelude::*;

fn ask(app: &App, method: Method, url: &str) -> Response {
    app.handle(Request::new(method, url))
}

/// The status and the body of a GET, as `200 body`.
fn answer(app: &App, url: &str) -> String {
    summary(ask(app, Method::GET, url))
}

fn summary(res: Response) -> String {
    format!("{} {}", res.status().as_u16(), res.into_text().unwrap())
}

fn says(body: &'static str) -> impl Fn(Request) -> Response {
    move |_| text(body)
}

/// Middleware that puts `label-` before the body, to show who ran and in what order.
fn prefix(label: &'static str) -> impl Fn(Request, Next) -> Result<Response> {
    move |req, next| {
        let mut res = next.run(req);
        let body = String::from_utf8(res.take_body().into_bytes()?)?;
        Ok(res.with_body(format!("{label}-{body}")))
    }
}

const NOT_FOUND: &str = "404 Requested URL not found";
