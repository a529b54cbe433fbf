//! Reading requests, as Dayfly, WAGI and plain CGI servers describe them.

use std::cell::Cell;
use std::io::{self, Read};
use std::rc::Rc;

use dayfly_sdk::prelude::*;
use dayfly_sdk::{Version, http};

use crate::summary;

fn cgi(variables: &[(&str, &str)]) -> Request {
    Request::from_cgi([("REQUEST_METHOD", "GET")].iter().chain(variables).copied(), "").unwrap()
}

#[test]
fn every_part_of_a_request_is_readable() {
    let req = cgi(&[
        ("REQUEST_METHOD", "POST"),
        ("SCRIPT_NAME", "/app"),
        ("PATH_INFO", "/a b/c+d"),
        ("X_RAW_PATH_INFO", "/a%20b/c+d"),
        ("QUERY_STRING", "x=1&y=%2F"),
        ("HTTP_HOST", "example.com:8080"),
        ("SERVER_PROTOCOL", "HTTP/2.0"),
        ("REMOTE_ADDR", "192.0.2.7"),
        ("HTTPS", "on"),
        ("MODE", "live"),
    ]);
    assert_eq!(req.method(), Method::POST);
    assert_eq!((req.mount_point(), req.path(), req.raw_path()), ("/app", "/a b/c+d", "/a%20b/c+d"));
    assert_eq!((req.raw_query(), req.query("y")), ("x=1&y=%2F", Some("/")));
    assert_eq!((req.scheme(), req.host(), req.port()), ("https", "example.com", 8080));
    assert_eq!(req.origin(), "https://example.com:8080");
    assert_eq!(req.href(), "https://example.com:8080/app/a%20b/c+d?x=1&y=%2F");
    assert_eq!(req.version(), Version::HTTP_2);
    assert_eq!(req.remote_addr(), Some([192, 0, 2, 7].into()));
    assert_eq!((req.env("MODE"), req.env("MOD")), (Some("live"), None));
}

#[test]
fn a_handler_reads_parameter_query_type_and_body_together() {
    let app = App::new([scope(
        "/info",
        [get("/<param>", |req| {
            let query = (req.query("qp"), req.query_list("qpl"));
            let kind = req.header("content-type");
            Ok(format!("{} {} {query:?} {kind:?} {}", req.path(), req.param("param"), req.text()?))
        })],
    )]);
    let req = Request::new(Method::GET, "/info/paramVal?qpl=f&qp=qpVal&qpl=s")
        .with_header("Content-Type", "a/b")
        .with_body("hi");
    assert_eq!(
        summary(app.handle(req)),
        r#"200 /info/paramVal paramVal (Some("qpVal"), ["f", "s"]) Some("a/b") hi"#
    );
}

#[test]
fn queries_decode_as_browsers_encode() {
    let req = Request::new(Method::GET, "/?a=1+2%2B&%C3%A9=%E2%82%AC&&a=&ba%72e&x=y=z&=v");
    let pairs: Vec<_> = req.queries().iter().collect();
    assert_eq!(
        pairs,
        [("a", "1 2+"), ("é", "€"), ("a", ""), ("bare", ""), ("x", "y=z"), ("", "v")]
    );
    assert_eq!((req.query("a"), req.query("none")), (Some("1 2+"), None));
    assert!(req.query_list("none").is_empty());
    assert!(Request::new(Method::GET, "/?").queries().is_empty());
}

#[test]
fn headers_read_the_same_before_and_after_the_map_is_built() {
    let req = cgi(&[
        ("HTTP_X_TRACE_ID", "é=7"),
        ("HTTP_X_EMPTY", ""),
        ("CONTENT_TYPE", "a/b"),
        ("X", "1"),
    ]);
    for _ in 0..2 {
        for name in ["X-Trace-Id", "x-trace-id", "X_TRACE_ID"] {
            assert_eq!(req.header(name), Some("é=7"));
        }
        assert_eq!(req.header(http::header::CONTENT_TYPE), Some("a/b"));
        assert_eq!((req.header("X-Empty"), req.header("X")), (Some(""), None));

        let mut names: Vec<_> = req.headers().keys().map(|name| name.as_str()).collect();
        names.sort_unstable();
        assert_eq!(names, ["content-type", "x-empty", "x-trace-id"]);
    }
}

#[test]
fn wagis_empty_content_type_is_not_the_header() {
    let typed = cgi(&[("CONTENT_TYPE", ""), ("HTTP_CONTENT_TYPE", "text/csv")]);
    assert_eq!(typed.header("Content-Type"), Some("text/csv"));
    assert_eq!(typed.headers().get_all("content-type").iter().count(), 1);

    let untyped = cgi(&[("CONTENT_TYPE", ""), ("CONTENT_LENGTH", "0")]);
    assert_eq!(untyped.header("Content-Type"), None);
    assert!(untyped.headers().is_empty());
}

#[test]
fn wagis_script_name_of_a_slash_is_the_root() {
    let req = cgi(&[("SCRIPT_NAME", "/"), ("X_RAW_PATH_INFO", "/x"), ("HTTP_HOST", "a.test")]);
    assert_eq!((req.mount_point(), req.href().as_str()), ("", "http://a.test/x"));
    assert_eq!(redirect_local("/y", &req).header("location"), Some("/y"));
}

#[test]
fn wagis_wrong_port_and_missing_https_do_not_show() {
    let req = cgi(&[
        ("HTTP_HOST", "example.com"),
        ("SERVER_PORT", "3000"),
        ("X_FULL_URL", "https://example.com:3000/"),
    ]);
    assert!(req.is_secure());
    assert_eq!((req.port(), req.href().as_str()), (443, "https://example.com/"));
}

#[test]
fn an_empty_path_is_the_root_and_href_does_not_invent_a_slash() {
    let req = cgi(&[("SCRIPT_NAME", "/app"), ("X_RAW_PATH_INFO", "")]);
    assert_eq!((req.path(), req.href().as_str()), ("/", "http://localhost/app"));
}

#[test]
fn a_path_that_comes_only_decoded_is_not_decoded_again() {
    let app = App::new([get("/<a>", |req| text(req.param("a")))]);
    assert_eq!(summary(app.handle(cgi(&[("PATH_INFO", "/%41 é?")]))), "200 %41 é?");
}

#[test]
fn a_host_header_that_is_no_authority_gives_way_to_the_server_name() {
    let origin = |host| {
        cgi(&[("HTTP_HOST", host), ("SERVER_NAME", "own.test"), ("SERVER_PORT", "81")]).origin()
    };
    assert_eq!(origin("[::1]:3000"), "http://[::1]:3000");
    assert_eq!(origin("[::1]"), "http://[::1]");
    assert_eq!(origin("a.test:80"), "http://a.test");
    for bad in ["", "a.test/x", "user@a.test", "a.test:99999", "<b>"] {
        assert_eq!(origin(bad), "http://own.test:81");
    }
}

#[test]
fn a_missing_method_is_explained() {
    let error = Request::from_cgi([("PATH_INFO", "/")], "").unwrap_err();
    assert!(error.cause().unwrap().to_string().starts_with("REQUEST_METHOD is not set"));
}

#[test]
fn the_body_is_read_only_on_demand_and_then_kept() {
    struct Watched(Rc<Cell<bool>>, &'static [u8]);
    impl Read for Watched {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.set(true);
            self.1.read(buffer)
        }
    }
    let was_read = Rc::new(Cell::new(false));
    let body = Body::from_reader(Watched(was_read.clone(), b"\0\xFF\r\n"));
    let mut req = Request::new(Method::POST, "/").with_body(body);
    assert!(!was_read.get());

    assert_eq!(req.body(), b"\0\xFF\r\n");
    assert_eq!(req.text().unwrap_err().status(), 400);
    assert_eq!(Body::from(req.take_reader()).into_bytes().unwrap(), b"\0\xFF\r\n");
    assert_eq!(req.body(), b"");
}

#[test]
fn a_body_that_failed_never_passes_for_an_empty_one() {
    let mut req = Request::new(Method::POST, "/").with_body(Body::from_fn(|_| Err("cut".into())));
    assert_eq!(req.try_body().unwrap_err().status(), 500);
    assert_eq!(req.text().unwrap_err().status(), 500);
    assert!(req.take_reader().read(&mut [0]).unwrap_err().to_string().contains("cut"));
}

#[test]
fn a_request_of_the_http_crate_converts() {
    let req = http::Request::put("https://a.test:8443/x?y=1").version(Version::HTTP_10);
    let req = Request::from(req.header("X-A", "1").body("hi").unwrap());
    assert_eq!((req.method(), req.version()), (&Method::PUT, Version::HTTP_10));
    assert_eq!(req.href(), "https://a.test:8443/x?y=1");
    assert_eq!((req.header("x-a"), req.body()), (Some("1"), &b"hi"[..]));
}

#[test]
fn a_decoded_mount_point_is_escaped_again_in_the_url() {
    let req = cgi(&[("SCRIPT_NAME", "/my café%3F"), ("X_RAW_PATH_INFO", "/x")]);
    assert_eq!(req.href(), "http://localhost/my%20caf%C3%A9%3F/x");
}
