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
    assert_eq!(res.header("content-type"), Some("text/plain"));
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
