//! From `?` to a response.

use std::num::ParseIntError;

use dayfly_sdk::prelude::*;

use crate::{answer, ask, prefix, says, summary};

fn failing() -> [Route; 3] {
    [
        get("/status", |_| Error::new(StatusCode::CONFLICT, "Taken")),
        get("/other/<n>", |req| Ok(req.param("n").parse::<u8>()?.to_string())),
        get("/given/<n>", |req| {
            let number: u8 = req.param("n").parse().or_status(StatusCode::BAD_REQUEST)?;
            Ok(number.checked_sub(1).or_status(StatusCode::NOT_FOUND)?.to_string())
        }),
    ]
}

#[test]
fn an_error_with_a_status_becomes_that_response() {
    let app = App::new(failing());
    assert_eq!(answer(&app, "/status"), "409 Taken");
    assert_eq!(answer(&app, "/given/x"), "400 Bad Request");
    assert_eq!(answer(&app, "/given/0"), "404 Not Found");
    assert_eq!(answer(&app, "/given/1"), "200 0");
}

#[test]
fn any_other_error_is_a_500_that_hides_its_cause() {
    assert_eq!(answer(&App::new(failing()), "/other/x"), "500 Internal Server Error");
}

#[test]
fn display_hides_the_cause_and_debug_gives_it_with_the_line() {
    let fail = || -> Result<()> { Err(std::io::Error::other("secret"))? };
    let place = format!("500 error at {}:{}:", file!(), line!() - 1);
    let error = fail().unwrap_err();
    assert_eq!(error.to_string(), "Internal Server Error");
    let debug = format!("{error:?}");
    assert!(debug.starts_with(&place) && debug.ends_with(": secret"), "{debug}");
}

#[test]
fn middleware_sees_what_the_error_handler_made() {
    let app = App::new(failing()).with(prefix("seen")).on_error(|error, req| {
        let is_parse = error.cause().is_some_and(|cause| cause.is::<ParseIntError>());
        text(format!("{} {error} {is_parse}", req.path())).with_status(error.status())
    });
    assert_eq!(answer(&app, "/status"), "409 seen-/status Taken false");
    assert_eq!(answer(&app, "/other/x"), "500 seen-/other/x Internal Server Error true");
    assert_eq!(answer(&app, "/x"), "404 seen-/x Requested URL not found false");
    assert_eq!(ask(&app, Method::PUT, "/status").header("allow"), Some("GET, HEAD"));
}

#[test]
fn an_error_in_middleware_reaches_the_error_handler_with_the_headers() {
    let app = App::new([get("/", says(""))])
        .with(prefix("outer"))
        .with(middlewares([Middleware::new(|_, _| Error::new(StatusCode::FORBIDDEN, "No"))]))
        .on_error(|error, req| format!("{error} {:?}", req.header("Accept")));
    let req = Request::new(Method::GET, "/").with_header("Accept", "a/b");
    assert_eq!(summary(app.handle(req)), r#"200 outer-No Some("a/b")"#);
}

#[test]
fn an_error_from_the_error_handler_gets_the_default_response() {
    let app = App::new(failing()).on_error(|error, _| error);
    assert_eq!(answer(&app, "/status"), "409 Taken");
}
