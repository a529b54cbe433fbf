//! The examples of the root modules.toml, through the real host.

use std::fs;
use std::path::PathBuf;

use crate::support::Host;

fn in_repository(path: &str) -> PathBuf {
    xtask::root().join(path)
}

#[test]
fn hello_greets_by_name() {
    let host = Host::demo();
    let reply = host.get("/hello/world");
    assert_eq!((reply.status, reply.text()), (200, "Hello, world!"));
    assert_eq!(reply.header("content-type"), Some("text/plain; charset=utf-8"));
    assert_eq!(host.get("/hello").text(), "Hello!");
    assert_eq!(host.get("/hello/Zo%C3%AB%2F%2541/").text(), "Hello, Zoë/%41!");
}

#[test]
fn hello_answers_head_and_explains_misses() {
    let host = Host::demo();
    let head = host.request("HEAD", "/hello/world").send();
    assert_eq!((head.status, head.header("content-length")), (200, Some("13")));
    assert!(head.body.is_empty());

    let post = host.request("POST", "/hello/world").send();
    assert_eq!((post.status, post.header("allow")), (405, Some("GET, HEAD")));
    assert_eq!(host.get("/hello/a/b").status, 404);
}

#[test]
fn hello_is_small_and_only_regex_patterns_link_the_engine() {
    let _built = Host::demo();
    let module =
        |name| fs::read(in_repository(&format!("target/wasm32-wasip1/guest/{name}.wasm"))).unwrap();
    // One of the engine's error messages.
    let has_engine = |name| module(name).windows(11).any(|bytes| bytes == b"look-around");

    assert!(module("hello").len() <= 150 * 1024);
    assert!(has_engine("routing"));
    for name in ["hello", "files", "redirects", "variables"] {
        assert!(!has_engine(name), "{name} links the regex engine");
    }
}

#[test]
fn the_counter_never_passes_one() {
    let host = Host::demo();
    for _ in 0..3 {
        assert_eq!(host.get("/counter").text(), "This is request number 1");
    }
}

#[test]
fn echo_returns_the_exact_bytes_with_their_type() {
    let host = Host::demo();
    for length in [0, 5, 3_000_000] {
        let bytes: Vec<u8> = (0..=250).cycle().take(length).collect();
        let request = host.request("POST", "/echo").header("Content-Type", "image/x-test");
        let reply = request.body(bytes.clone()).send();
        assert_eq!((reply.status, reply.header("content-type")), (200, Some("image/x-test")));
        assert!(reply.body == bytes, "{length} bytes came back changed");
    }
}

#[test]
fn echo_wants_a_content_type() {
    assert_eq!(Host::demo().request("POST", "/echo").body("ping").send().status, 415);
}

#[test]
fn routing_takes_parameters_through_scopes() {
    let host = Host::demo();
    assert_eq!(host.get("/routing/users/ada/posts/7").text(), "Post 7 by ada");
    assert_eq!(host.request("DELETE", "/routing/users/ada/posts/7").send().status, 204);
    assert_eq!(host.get("/routing/wiki/rust/traits").text(), "Page rust/traits");
    assert_eq!(host.get("/routing/users/%3Cb%3E").text(), "<h1>&lt;b&gt;</h1>");

    let miss = host.get("/routing/users/ada/posts/seven");
    assert_eq!((miss.status, miss.text()), (404, "Nothing at /users/ada/posts/seven"));
}

#[test]
fn routing_reads_the_query_and_the_whole_url() {
    let host = Host::demo();
    assert_eq!(host.get("/routing/search?tag=%C3%A9&tag=a+b").text(), "Tagged é, a b");
    let expected = format!("You asked for http://{}/routing?a=%20", host.address);
    assert_eq!(host.get("/routing?a=%20").text(), expected);
}

#[test]
fn logging_writes_one_line_for_each_request() {
    let host = Host::demo();
    assert_eq!(host.get("/logging").status, 200);
    host.await_log("GET / -> 200");
    assert_eq!(host.get("/logging/a%0Aforged").status, 404);
    host.await_log("nforged -> 404");
}

#[test]
fn the_cause_of_a_500_is_logged_and_not_sent() {
    let host = Host::demo();
    let reply = host.get("/logging/broken");
    assert_eq!((reply.status, reply.text()), (500, "Internal Server Error"));
    host.await_log("invalid digit found in string");
    host.await_log("GET /broken -> 500");
}

#[test]
fn variables_carry_the_parsed_body_down_and_a_name_back_up() {
    let host = Host::demo();
    let post = |path, body: &'static str| host.request("POST", path).body(body).send();
    let sum = post("/variables/sum", "1 2 39");
    assert_eq!((sum.text(), sum.header("x-operation")), ("42", Some("sum")));
    assert_eq!(post("/variables/max", "-4 9 2").text(), "9");
    assert_eq!(post("/variables/max", "1 two").status, 400);
    assert_eq!(post("/variables/max", "").status, 422);
}

#[test]
fn files_come_exact_and_typed() {
    let host = Host::demo();
    for (path, name, kind) in [
        ("/files", "index.html", "text/html; charset=utf-8"),
        ("/files/dot.png", "dot.png", "image/png"),
        ("/files/notes/mayfly.txt", "notes/mayfly.txt", "text/plain; charset=utf-8"),
    ] {
        let reply = host.get(path);
        assert_eq!((reply.status, reply.header("content-type")), (200, Some(kind)));
        assert_eq!(
            reply.body,
            fs::read(in_repository("examples/files/public").join(name)).unwrap()
        );
    }
}

#[test]
fn what_is_not_a_file_in_the_volume_is_a_404() {
    let host = Host::demo();
    for name in ["missing.txt", "notes", "dot.png/x", "../Cargo.toml"] {
        assert_eq!(host.get(&format!("/files/{name}")).status, 404, "{name}");
    }
    // The host refuses these before the guest sees them.
    for name in ["..%2FCargo.toml", "a%00b"] {
        assert_eq!(host.get(&format!("/files/{name}")).status, 400, "{name}");
    }
}

#[test]
fn the_tally_counts_where_the_counter_cannot() {
    let host = Host::demo();
    for number in 1..=3 {
        assert_eq!(host.get("/tally").text(), format!("This is request number {number}"));
    }
}

#[test]
fn the_front_page_links_to_every_example() {
    let host = Host::demo();
    let page = host.get("/");
    for name in xtask::guests::examples().unwrap().iter().filter(|name| *name != "index") {
        let link = page.text().split("href=\"").find(|link| link.starts_with(&format!("/{name}")));
        let path = link.expect(name).split('"').next().unwrap();
        // That one would call port 3000, which is not this host's.
        assert!(name == "fetch" || host.get(path).status != 404, "{path}");
    }
}

#[test]
fn every_url_that_the_demo_prints_answers() {
    let host = Host::demo();
    for path in xtask::DEMO_PATHS {
        assert_eq!(host.get(path).status, 200, "{path}");
    }
}

#[test]
fn redirects_follow_the_mount_point_and_stay_on_this_host() {
    let host = Host::demo();
    for (method, path, status, location) in [
        ("GET", "/redirects/old", 302, "/redirects/new"),
        ("POST", "/redirects/form", 303, "/redirects/new"),
        ("GET", "/redirects/away", 302, "https://example.com/"),
        ("GET", "/redirects/go?to=//example.com", 302, "/redirects/example.com"),
        ("GET", "/redirects/go?to=a%0D%0AX:1", 302, "/redirects/a%0D%0AX:1"),
    ] {
        let reply = host.request(method, path).send();
        assert_eq!((reply.status, reply.header("location")), (status, Some(location)));
    }
    assert_eq!(host.get("/redirects/new").text(), "You have arrived");
}

#[test]
fn a_stream_arrives_whole() {
    let reply = Host::demo().get("/streaming");
    assert_eq!(reply.header("content-type"), Some("text/event-stream"));
    assert_eq!(reply.text(), "data: 3\n\ndata: 2\n\ndata: 1\n\n");
}
