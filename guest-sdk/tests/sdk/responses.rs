//! Making and changing responses.

use dayfly_sdk::http;
use dayfly_sdk::prelude::*;

use crate::{ask, summary};

/// A response as the client would get it.
fn sent(method: Method, make: fn() -> Response) -> Response {
    ask(&App::new([all("/", move |_| make())]), method, "/")
}

#[test]
fn each_constructor_has_its_type_and_the_exact_body() {
    for (res, kind) in [
        (text("x"), "text/plain; charset=utf-8"),
        (html("x"), "text/html; charset=utf-8"),
        (json("x"), "application/json"),
        (content_type("image/png", b"x"), "image/png"),
        (stream("a/b", |out| Ok(write!(out, "x")?)), "a/b"),
    ] {
        assert_eq!(res.header("Content-Type"), Some(kind));
        assert_eq!(summary(res), "200 x");
    }
}

#[test]
fn a_body_without_a_type_is_octet_stream_and_no_body_has_no_type() {
    let bare = sent(Method::GET, || response(StatusCode::OK, HeaderMap::new(), "x"));
    assert_eq!(bare.header("content-type"), Some("application/octet-stream"));
    assert!(sent(Method::GET, || empty(StatusCode::ACCEPTED)).headers().is_empty());
}

#[test]
fn statuses_that_forbid_a_body_lose_it() {
    assert_eq!(
        summary(sent(Method::GET, || text("x").with_status(StatusCode::NO_CONTENT))),
        "204 "
    );
    assert_eq!(
        summary(sent(Method::GET, || text("x").with_status(StatusCode::NOT_MODIFIED))),
        "304 "
    );
}

#[test]
fn head_does_not_run_a_stream() {
    let res = sent(Method::HEAD, || stream("a/b", |_| panic!("the stream ran")));
    assert_eq!(res.header("content-length"), None);
    assert_eq!(summary(res), "200 ");
}

#[test]
fn headers_can_be_set_appended_removed_and_replaced() {
    let values = |res: &Response| res.headers().get_all("x-a").iter().cloned().collect::<Vec<_>>();
    let res =
        text("").with_header("X-A", "0").with_header("x-a", "1").with_appended_header("X-A", "2");
    assert_eq!(values(&res), ["1", "2"]);
    let res = res.without_header("x-A");
    assert!(values(&res).is_empty());
    assert_eq!(res.headers().len(), 1);
    assert!(res.with_headers(HeaderMap::new()).headers().is_empty());
}

#[test]
fn a_stale_length_is_dropped() {
    let res = text("abc").with_header("Content-Length", "3").with_body("abcdef");
    assert_eq!(res.header("content-length"), None);
    let res = sent(Method::GET, || text("").with_header("Content-Length", "9"));
    assert_eq!(res.header("content-length"), None);
}

#[test]
fn a_line_break_in_a_value_becomes_a_space() {
    let res = content_type("a/b\nX-Evil: 1", "").with_header("X-A", "é\r\n\tX-Evil: 2\0");
    assert_eq!(res.header("content-type"), Some("a/b X-Evil: 1"));
    assert_eq!(res.header("x-a"), Some("é  \tX-Evil: 2 "));
    assert_eq!(res.headers().len(), 2);
}

#[test]
fn a_bad_header_name_is_a_500_that_names_the_line() {
    for name in ["Content\n-Type", "", "a b", "Status"] {
        let res = text("secret").with_header(name, "x");
        let place = format!("{}:{}:", file!(), line!() - 1);
        let error = res.with_status(StatusCode::OK).into_response().unwrap_err();
        assert_eq!(error.status(), 500);
        assert!(format!("{error:?}").contains(&place), "{error:?}");
    }
}

#[test]
fn handlers_can_return_strings_statuses_and_http_responses() {
    let app = App::new([
        get("/", |_| "plain"),
        put("/", |_| StatusCode::ACCEPTED),
        post("/", |_| Ok(http::Response::builder().status(201).body("made")?)),
    ]);
    assert_eq!(summary(ask(&app, Method::GET, "/")), "200 plain");
    assert_eq!(summary(ask(&app, Method::PUT, "/")), "202 ");
    assert_eq!(summary(ask(&app, Method::POST, "/")), "201 made");
}

fn local(mount_point: &str, path: &str) -> String {
    let req = Request::new(Method::GET, "http://localhost:3000/").with_mount_point(mount_point);
    let res = redirect_local(path, &req);
    let location = res.header("location").unwrap().to_owned();
    assert_eq!(summary(res), "302 ");
    location
}

#[test]
fn a_local_redirect_is_below_the_mount_point() {
    assert_eq!(local("", "/asdf"), "/asdf");
    assert_eq!(local("", ""), "/");
    assert_eq!(local("/app", "/asdf"), "/app/asdf");
    assert_eq!(local("/app", "asdf"), "/app/asdf");
    assert_eq!(local("/app", "/"), "/app/");
    assert_eq!(local("/app", ""), "/app");
    assert_eq!(local("/app", "?page=2"), "/app?page=2");
    assert_eq!(local("/app", "/é%20 x?a=b#c"), "/app/%C3%A9%20%20x?a=b#c");
}

#[test]
fn a_local_redirect_never_names_another_host() {
    assert_eq!(local("", "//other.test"), "/other.test");
    assert_eq!(local("", "/\\other.test"), "/%5Cother.test");
    assert_eq!(local("", "/\t/other.test"), "/%09/other.test");
    assert_eq!(local("", "https://other.test"), "/https://other.test");
}

#[test]
fn an_external_redirect_keeps_its_url() {
    let res = redirect_external("https://a.test/x%20y?z=1#top");
    assert_eq!(res.header("location"), Some("https://a.test/x%20y?z=1#top"));
    assert_eq!(summary(res), "302 ");
    assert_eq!(redirect_external("/a\r\nb").header("location"), Some("/a%0D%0Ab"));
}

#[test]
fn dots_do_not_lead_a_local_redirect_out_of_the_mount_point() {
    let req = Request::new(Method::GET, "/").with_mount_point("/a/b");
    for (path, location) in [
        ("/../x", "/a/b/x"),
        ("..", "/a/b/"),
        ("/c/%2e%2E/.%2e/./x?to=../y#../z", "/a/b/x?to=../y#../z"),
        ("c/d/..", "/a/b/c/"),
        ("/..\\x", "/a/b/..%5Cx"),
        ("/.\t./x", "/a/b/.%09./x"),
    ] {
        assert_eq!(redirect_local(path, &req).header("location"), Some(location), "{path}");
    }
    let root = Request::new(Method::GET, "/");
    assert_eq!(redirect_local("/..//other.test", &root).header("location"), Some("/other.test"));
}
