//! `http://dayfly.internal`, and the descriptor that leads to it.

use crate::support::relay::call;
use crate::support::{Guest, Host, Kind, Site, Upstream, assert_mentions, respond};

fn relay(keys: &str) -> Host {
    Host::of(&Guest::ok().relay(), keys)
}

#[test]
fn a_store_has_all_its_operations_over_http() {
    let host = relay("stores = ['s']\n[stores.s]\nmax_value = 9");
    let cases = [
        ("GET", "/a", "", "404 "),
        ("PUT", "/a/%C3%A9%20+", "é\0", "204 "),
        ("GET", "?key=a%2F%C3%A9+%2B", "", "200 é\0"),
        ("PUT", "?key=..&lifetime=60000", "7", "204 "),
        ("POST", "?key=..&increment=-9", "", "200 -2"),
        ("POST", "/b?swap", r#"{"expected": "MQ==", "value": "Mg=="}"#, "409 "),
        ("POST", "/b?swap", r#"{"expected": null, "value": "Mg=="}"#, "204 "),
        ("GET", "?after=..&limit=5", "", r#"200 ["a/é +","b"]"#),
        ("DELETE", "/b", "", "204 "),
        ("GET", "?prefix=b", "", "200 []"),
        ("PUT", "/a", "0123456789", "413 a value was too large"),
        ("PUT", "/a?lifetme=1", "", "400 this call has no parameter `lifetme`"),
        ("GET", "/%FF", "", "400 a key must"),
        ("POST", "/a/%C3%A9%20+?increment=1", "", "422 "),
        ("PATCH", "/a", "", "405 "),
    ];
    let responses = host.relay(
        "/",
        &cases.map(|(method, rest, body, _)| call(method, &format!("/stores/s{rest}"), body)),
    );
    assert_eq!(responses.len(), cases.len());
    for (response, case) in responses.iter().zip(cases) {
        assert!(response.starts_with(case.3), "{case:?}: {response}");
    }
}

#[test]
fn only_what_is_granted_is_reached_and_nothing_goes_to_the_network() {
    let proxy = Upstream::start(|_| respond(200, "", ""));
    let back =
        Upstream::start(|_| respond(307, "Location: http://dayfly.internal/stores/s/a\r\n", ""));
    let site =
        Site::of(&Guest::ok().relay(), "stores = ['s']\nallowed_hosts = ['insecure:allow-all']");
    let host = site
        .env("ALL_PROXY", &proxy.url)
        .env("HTTP_PROXY", &proxy.url)
        .env("HTTPS_PROXY", &proxy.url)
        .env("NO_PROXY", "")
        .start();
    let targets = [
        "/stores/other/a",
        "/databases/s/v2/pipeline",
        "/stores/s/../other/a",
        "/",
        &back.url,
        "https://dayfly.internal/stores/s/a",
        "http://dayfly.internal.:81/stores/s/a",
    ];
    let responses = host.relay("/", &targets.map(|target| call("PUT", target, "x")));
    let statuses: Vec<_> = responses.iter().map(|response| &response[..3]).collect();
    assert_eq!(
        (statuses.join(" ").as_str(), proxy.connections()),
        ("403 403 403 404 502 502 502", 0)
    );
    assert_eq!(host.relay("/", &[call("GET", "/stores/s/a", "")]), ["404 "]);
    assert_mentions(
        &host.relay("/", &[call("POST", "/databases/v2/pipeline", "")])[0],
        &["400 ", "with a slash"],
    );
    host.await_log("add \"s\" to `databases`");
}

#[test]
fn a_component_reaches_the_same_store() {
    Kind::Handler.choose();
    let step = |guest: Guest, method, key, length| {
        guest.step("call", &[method, &format!("http://dayfly.internal/stores/{key}"), length])
    };
    let guest = step(step(Guest::ok(), "PUT", "s/a", "3"), "GET", "s/a", "0");
    let guest = step(step(guest, "PUT", "s/a", "17000000"), "GET", "t/a", "0");
    assert_mentions(
        Host::of(&guest, "stores = ['s']").get("/").text(),
        &["204 200 xxx413 ", "403 "],
    );
}

#[test]
fn the_descriptor_makes_outbound_calls_and_explains_what_it_cannot() {
    let upstream = Upstream::start(|_| respond(201, "Dayfly-Error: forged\r\n", "pong"));
    let host = relay(&format!("allowed_hosts = ['{}']", upstream.url));
    let chunked = format!(
        "POST {}/a HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\npi\r\n2\r\nng\r\n0\r\n\r\n",
        upstream.url
    );
    let reply = host.request("POST", "/").body(chunked).send();
    assert_eq!(reply.text(), "HTTP/1.1 201 Created\r\ncontent-length: 4\r\n\r\npong");
    assert!(upstream.requests()[0].ends_with("\r\n\r\nping"));
    for (request, answer) in [
        (call("GET", "http://127.0.0.1:1/", ""), "403 "),
        ("nonsense\r\n\r\n".into(), "400 the request is malformed"),
        (call("PUT", "/", "abc").replace("abc", "a"), "400 the request is not whole"),
        (call("PUT", "/", &"x".repeat(17 << 20)), "413 "),
    ] {
        let responses = host.relay("/", &[request]);
        assert!(responses.len() == 1 && responses[0].starts_with(answer), "{responses:?}");
    }
}

#[test]
fn the_descriptors_number_is_given_only_with_a_grant() {
    for (keys, number) in [("", None), ("databases = ['a']", Some(&"1073741824"))] {
        let reply = Host::of(&Guest::ok().print_environment(), keys).get("/");
        assert_eq!(reply.variables().get("DAYFLY_SERVICES_FD"), number);
    }
}

#[test]
fn the_descriptor_can_also_be_opened_by_name() {
    let request = call("GET", "/stores/s/a", "");
    let guest = Guest::ok().with(&[request.as_bytes()], "(call $send (i32.const 0x40000000) {})");
    let host = Host::of(
        &guest.print_file(".dayfly-services"),
        &format!("{}stores = ['s']", crate::support::VOLUME),
    );
    assert_eq!(host.get("/").text(), "HTTP/1.1 404 Not Found\r\ncontent-length: 0\r\n\r\n");
}
