//! The SDK's client, through the `fetch` example, with a second host as the upstream.

use std::fs;
use std::net::SocketAddr;
use std::sync::LazyLock;

use tokio::net::TcpSocket;

use crate::support::{Guest, Host, Site, assert_mentions, entry, noise};

fn module(name: &str) -> Vec<u8> {
    fs::read(xtask::guests::build(name, xtask::guests::TARGET).unwrap()).unwrap()
}

/// Serves the example on `/fetch`. Not the demo, whose upstream is on a fixed port.
fn fetcher(upstream: SocketAddr, allowed: bool) -> Host {
    static FETCH: LazyLock<Vec<u8>> = LazyLock::new(|| module("fetch"));
    let mut keys = format!("environment = {{ UPSTREAM = \"http://{upstream}/news?key=k\" }}\n");
    if allowed {
        keys += &format!("allowed_hosts = [\"http://{upstream}\"]");
    }
    Site::new().file("fetch.wasm", &*FETCH).config(&entry("/fetch", "fetch.wasm", &keys)).start()
}

#[test]
fn the_request_reaches_the_upstream() {
    let upstream = Host::of(&Guest::ok().print_environment(), "");
    let reply = fetcher(upstream.address, true).get("/fetch");
    assert_eq!(reply.status, 200);
    let seen = reply.variables();
    assert_eq!((seen["REQUEST_METHOD"], seen["REQUEST_URI"]), ("GET", "/news?key=k"));
    assert_eq!(seen["HTTP_USER_AGENT"], "fetch");
}

#[test]
fn status_long_headers_and_a_long_body_come_back() {
    let (long, body) = ("v".repeat(6000), noise(10_000));
    let head = format!("Status: 404\nContent-Type: a/b\nX-Long: {long}\nSet-Cookie: a=1\n\n");
    let upstream = Host::of(&Guest::new().print(head).print(&body), "");
    let reply = fetcher(upstream.address, true).get("/fetch");
    assert_eq!((reply.status, reply.header("content-type")), (404, Some("a/b")));
    assert_eq!((reply.header("x-long"), reply.header("set-cookie")), (Some(&*long), None));
    assert_eq!(reply.body, body);
}

#[test]
fn a_denial_is_a_500_and_the_log_says_what_to_allow() {
    let upstream = Host::of(&Guest::says("reached"), "");
    let host = fetcher(upstream.address, false);
    let reply = host.get("/fetch");
    assert_eq!((reply.status, reply.text()), (500, "Internal Server Error"));
    let line = host.await_log("examples/fetch/src/main.rs");
    assert_mentions(&line, &["denied", &format!("http://{}", upstream.address), "allowed_hosts"]);
}

#[test]
fn an_upstream_that_is_down_is_a_502() {
    // Bound and not listening: it takes no connection, and no other test can take the port.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap();

    let host = fetcher(address, true);
    let reply = host.get("/fetch");
    assert_eq!((reply.status, reply.text()), (502, "Bad Gateway"));
    let line = host.await_log("examples/fetch/src/main.rs");
    assert_mentions(&line, &[&format!("GET http://{address}"), "cannot be reached"]);
}

#[test]
fn only_a_guest_with_the_client_imports_it() {
    let import = b"wasi_experimental_http";
    let imports = |name| module(name).windows(import.len()).any(|bytes| bytes == import);
    assert!(imports("fetch"));
    assert!(!imports("hello"));
}
