//! Serving files, and guessing their types.

use std::fs;
use std::path::{Path, PathBuf};

use dayfly_sdk::guess_mime_type;
use dayfly_sdk::prelude::*;

use crate::summary;

/// Writes a file under a name that no other test uses.
fn fixture(name: &str, bytes: &[u8]) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("sdk-files");
    fs::create_dir_all(&folder).unwrap();
    let path = folder.canonicalize().unwrap().join(name);
    fs::write(&path, bytes).unwrap();
    path
}

#[test]
fn a_text_file_has_its_exact_contents_and_type() {
    let res = file(fixture("hello.txt", b"no newline"));
    assert_eq!(res.header("content-type"), Some("text/plain; charset=utf-8"));
    assert_eq!(res.header("x-content-type-options"), Some("nosniff"));
    assert_eq!(summary(res), "200 no newline");
}

#[test]
fn a_large_binary_file_is_streamed_with_its_length() {
    let bytes: Vec<u8> = (0..=250).cycle().take(200_000).collect();
    let mut res = file(fixture("large.png", &bytes));
    assert_eq!((res.body().as_bytes(), res.body().length()), (None, Some(200_000)));
    let mut sent = Vec::new();
    res.take_body().write_to(&mut sent).unwrap();
    assert!(sent == bytes);
}

#[test]
fn a_file_that_changes_size_never_contradicts_its_length() {
    let grown = file(fixture("grows", b"abc"));
    fixture("grows", b"abcdef");
    assert_eq!(grown.into_text().unwrap(), "abc");

    let shrunk = file(fixture("shrinks", b"abc"));
    fixture("shrinks", b"a");
    let error = shrunk.into_bytes().unwrap_err();
    assert_eq!(error.cause().unwrap().to_string(), "the body ended 2 bytes short of its length");
}

#[test]
fn whatever_is_not_a_file_is_a_404() {
    let path = fixture("present.txt", b"");
    let folder = path.parent().unwrap();
    let long = "x".repeat(5000);
    for name in ["missing", "", "present.txt/x", "nul\0", &long, "../sdk-files/present.txt"] {
        assert_eq!(summary(file(folder.join(name))), "404 File Not Found", "{name}");
    }
}

#[test]
#[cfg(unix)]
fn a_file_that_cannot_be_opened_is_a_500_that_names_it() {
    let path = fixture("beside-loop", b"").with_file_name("loop");
    if !path.is_symlink() {
        std::os::unix::fs::symlink("loop", &path).unwrap();
    }
    let error = file(&path).into_response().unwrap_err();
    assert_eq!(error.status(), 500);
    assert!(error.cause().unwrap().to_string().contains(path.to_str().unwrap()));
}

#[test]
fn types_are_guessed_from_the_last_extension_in_any_case() {
    for (name, kind) in [
        ("hello.txt", "text/plain"),
        ("package.json", "application/json"),
        ("INDEX.HTML", "text/html"),
        ("a.tar", "application/x-tar"),
        ("a.tar.gz", "application/gzip"),
        ("noext", "application/octet-stream"),
        ("json", "application/octet-stream"),
        ("a.css/b", "application/octet-stream"),
        ("a.bin", "application/octet-stream"),
    ] {
        assert_eq!(guess_mime_type(name), kind, "{name}");
    }
}

#[test]
fn conditions_and_ranges_are_answered_unless_the_handler_has_made_something_else_of_the_file() {
    let path = fixture("digits.txt", b"0123456789");
    let tag = file(&path).header("etag").unwrap().to_owned();
    let app = App::new([all("/<how>", move |req| match req.param("how") {
        "missing" => file(&path).with_status(StatusCode::NOT_FOUND),
        "other" => file(&path).with_body("other"),
        "tagged" => file(&path).with_header("ETag", "\"own\""),
        _ => file(&path).with_header("Cache-Control", "private"),
    })]);
    let ask = |method, path, name, value: &str| {
        app.handle(Request::new(method, path).with_header(name, value))
    };
    let known = ask(Method::GET, "/a", "If-None-Match", &tag);
    assert_eq!((known.status().as_u16(), known.header("cache-control")), (304, Some("private")));
    assert_eq!(ask(Method::GET, "/a", "If-Match", "\"old\"").status(), 412);
    assert_eq!(ask(Method::PUT, "/a", "If-Match", "\"old\"").status(), 200);
    for (path, expected) in [
        ("/a", "206 23"),
        ("/missing", "404 0123456789"),
        ("/other", "200 other"),
        ("/tagged", "200 0123456789"),
    ] {
        assert_eq!(summary(ask(Method::GET, path, "Range", "bytes=2-3")), expected);
    }
    let from_host = [("REQUEST_METHOD", "GET"), ("PATH_INFO", "/a"), ("HTTP_RANGE", "bytes=-1")];
    assert_eq!(summary(app.handle(Request::from_cgi(from_host, "").unwrap())), "206 9");
}

#[test]
fn a_file_behind_a_session_is_not_stored() {
    let (path, sessions) =
        (fixture("private.txt", b""), dayfly_sdk::session::Sessions::<u8>::in_cookie("S"));
    let app = App::new([]).with(sessions.guard(move |_| file(&path)));
    let res = app.handle(Request::new(Method::GET, "/").with_env("S", &"s".repeat(32)));
    assert_eq!(res.header("cache-control"), Some("no-store"));
}

#[test]
fn an_attachment_takes_any_name() {
    for (name, parameters) in [
        ("a b.txt", "; filename=\"a b.txt\""),
        ("../c:\\a\r\n\u{202E}.txt", "; filename=\"a.txt\""),
        ("\"€\"%", "; filename=\"____\"; filename*=UTF-8''%22%E2%82%AC%22%25"),
        ("a/..", ""),
    ] {
        let res = text("").with_attachment(name);
        assert_eq!(res.header("content-disposition").unwrap(), format!("attachment{parameters}"));
    }
}

#[test]
fn a_site_at_the_root_leaves_misses_to_the_app() {
    let folder = fixture("there.txt", b"there").with_file_name("");
    let app = App::new([dayfly_sdk::site::Site::folder(folder).route()])
        .not_found(|req| (StatusCode::NOT_FOUND, format!("No {}", req.path())));
    let ask = |method, path| summary(crate::ask(&app, method, path));
    assert_eq!(
        [ask(Method::GET, "/there.txt"), ask(Method::GET, "/x"), ask(Method::POST, "/x")],
        ["200 there", "404 No /x", "404 No /x"]
    );
    assert!(ask(Method::POST, "/there.txt").starts_with("405"));
}
