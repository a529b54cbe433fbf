//! What a guest learns of a request.

use std::collections::BTreeMap;

use crate::support::{Guest, Host, Site, noise};

fn environment(keys: &str) -> Host {
    Host::of(&Guest::ok().print_environment(), keys)
}

#[test]
fn the_environment_is_exactly_what_cgi_defines() {
    let host = Site::new().route("/shop/...", &Guest::ok().print_environment(), "").start();
    let request = host.request("PUT", "/shop/x/../caf%C3%A9/a+b?q=%20&r");
    let mut connection =
        request.header("Host", "shop.test:81").header("Content-Type", "a/b").body("abc").start();
    let port = connection.0.get_ref().local_addr().unwrap().port().to_string();
    let expected = BTreeMap::from([
        ("AUTH_TYPE", ""),
        ("CONTENT_LENGTH", "3"),
        ("CONTENT_TYPE", "a/b"),
        ("GATEWAY_INTERFACE", "CGI/1.1"),
        ("HTTP_CONTENT_LENGTH", "3"),
        ("HTTP_CONTENT_TYPE", "a/b"),
        ("HTTP_HOST", "shop.test:81"),
        ("PATH_INFO", "/café/a+b"),
        ("PATH_TRANSLATED", "/café/a+b"),
        ("QUERY_STRING", "q=%20&r"),
        ("REMOTE_ADDR", "127.0.0.1"),
        ("REMOTE_HOST", "127.0.0.1"),
        ("REMOTE_PORT", &port),
        ("REMOTE_USER", ""),
        ("REQUEST_METHOD", "PUT"),
        ("REQUEST_URI", "/shop/caf%C3%A9/a+b?q=%20&r"),
        ("SCRIPT_NAME", "/shop"),
        ("SERVER_NAME", "shop.test"),
        ("SERVER_PORT", "81"),
        ("SERVER_PROTOCOL", "HTTP/1.1"),
        ("SERVER_SOFTWARE", "WAGI/1"),
        ("X_FULL_URL", "http://shop.test:81/shop/caf%C3%A9/a+b?q=%20&r"),
        ("X_MATCHED_ROUTE", "/shop/..."),
        ("X_RAW_PATH_INFO", "/caf%C3%A9/a+b"),
    ]);
    let reply = connection.reply();
    let mut variables = reply.variables();
    assert_eq!((variables.remove("X_REQUEST_ID").map(str::len), variables), (Some(16), expected));
}

#[test]
fn name_and_port_come_from_the_target_then_host_then_the_listener() {
    let host = environment("");
    let listener = format!("127.0.0.1 {}", host.address.port());
    for (head, expected) in [
        ("GET / HTTP/1.1\r\nHost: a.test", "a.test 80"),
        ("GET / HTTP/1.1\r\nHost: [::1]:8443", "[::1] 8443"),
        ("GET / HTTP/1.1\r\nHost: [::1]", "[::1] 80"),
        ("GET http://b.test:82/ HTTP/1.1\r\nHost: a.test", "b.test 82"),
        ("GET / HTTP/1.0", &listener),
    ] {
        let reply = host.connect().send(format!("{head}\r\n\r\n")).reply();
        let variables = reply.variables();
        assert_eq!(format!("{} {}", variables["SERVER_NAME"], variables["SERVER_PORT"]), expected);
    }
}

#[test]
fn a_host_header_that_is_no_host_is_refused() {
    let host = environment("");
    for name in
        ["a.test/x", "me@a.test", "a.test:http", "a.test:70000", "a b", "[x]", "a\r\nHost: b"]
    {
        assert_eq!(host.request("GET", "/").header("Host", name).send().status, 400, "{name}");
    }
}

#[test]
fn repeats_merge_and_other_bytes_become_utf_8() {
    let head = b"GET /%FF HTTP/1.1\r\nA: 1\r\nCookie: x=1\r\nA: 2\r\nCookie: y=2\r\nB: \xC3\xA9\xFF\r\n\r\n";
    let reply = environment("").connect().send(head).reply();
    let values =
        ["HTTP_A", "HTTP_COOKIE", "HTTP_B", "PATH_INFO"].map(|name| reply.variables()[name]);
    assert_eq!(values, ["1, 2", "x=1; y=2", "é\u{FFFD}", "/\u{FFFD}"]);
}

#[test]
fn credentials_and_look_alikes_are_withheld() {
    let names = [
        "Authorization",
        "Proxy-Authorization",
        "Proxy",
        "Connection",
        "X_Role",
        "X.Role",
        "X~Role",
    ];
    for (keys, passed) in [
        ("", vec!["HTTP_HOST"]),
        ("pass_authorization = true", vec!["HTTP_AUTHORIZATION", "HTTP_HOST"]),
    ] {
        let host = environment(keys);
        let reply =
            names.iter().fold(host.request("GET", "/"), |r, name| r.header(name, "x")).send();
        let seen: Vec<_> =
            reply.variables().into_keys().filter(|n| n.starts_with("HTTP_")).collect();
        assert_eq!(seen, passed);
    }
}

#[test]
fn cgi_beats_configuration_which_beats_headers() {
    let host = environment(r#"environment = { HTTP_X_ROLE = "guest", PATH_INFO = "/no", N = 7 }"#);
    let reply = host.request("GET", "/yes").header("X-Role", "admin").send();
    assert_eq!(
        ["HTTP_X_ROLE", "PATH_INFO", "N"].map(|name| reply.variables()[name]),
        ["guest", "/yes", "7"]
    );
    host.await_log("PATH_INFO is ignored");
}

#[test]
fn an_encoded_nul_cannot_forge_a_variable() {
    assert_eq!(environment("").get("/a%00ADMIN=1").status, 400);
}

#[test]
fn arguments_are_the_path_and_the_raw_pieces_of_the_query() {
    let host = Host::of(&Guest::ok().print_arguments(), "");
    assert_eq!(host.get("/a%20b?x=%2F&&y").strings(), ["/a%20b", "x=%2F", "", "y"]);
    assert_eq!(host.get("/a?").strings(), ["/a", ""]);
    assert_eq!(host.get("/a").strings(), ["/a"]);
}

#[test]
fn bodies_arrive_exactly_from_memory_and_from_disk() {
    let host = Host::of(&Guest::ok().echo(), "");
    for length in [0, 1, 65_536, 1 << 20, (1 << 20) + 1, 3_500_000] {
        let body = noise(length);
        assert!(host.request("POST", "/").body(&body).send().body == body, "{length} bytes");
    }
}

#[test]
fn a_chunked_body_gets_its_length() {
    let request =
        "POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n4\r\nbcde\r\n0\r\n\r\n";
    let reply = environment("").connect().send(request).reply();
    let variables = reply.variables();
    assert_eq!((variables["CONTENT_LENGTH"], variables.get("HTTP_TRANSFER_ENCODING")), ("5", None));
}

#[test]
fn a_coding_that_the_host_cannot_remove_is_refused() {
    let host = environment("");
    for codings in ["gzip, chunked", "gzip\r\nTransfer-Encoding: chunked"] {
        let request = format!("POST / HTTP/1.1\r\nTransfer-Encoding: {codings}\r\n\r\n0\r\n\r\n");
        assert_eq!(host.connect().send(request).reply().status, 501);
    }
    host.await_log("other than chunked");
}

#[test]
fn options_for_the_whole_server_is_answered_by_the_host() {
    let host = Host::of(&Guest::new().trap(), "");
    assert_eq!(
        ["OPTIONS", "GET"].map(|method| host.request(method, "*").send().status),
        [200, 400]
    );
}

#[test]
fn expect_continue_is_answered_only_for_a_body_that_fits() {
    let host = Host::of(&Guest::ok().echo(), "max_body = 4");
    let head = |length| {
        format!("POST / HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: {length}\r\n\r\n")
    };
    let mut connection = host.connect();
    assert_eq!(connection.send(head(4)).head().status, 100);
    assert_eq!(connection.send("four").reply().text(), "four");
    assert_eq!(connection.send(head(5)).head().status, 413);
}

#[test]
fn half_a_body_never_runs_the_guest() {
    let host = Host::of(&Guest::ok().log("it ran\n"), "");
    host.connect().send("POST / HTTP/1.1\r\nContent-Length: 10\r\n\r\nhalf");
    host.await_log("cut short");
    assert!(!host.log().contains("it ran"));
}

crate::support::also_for_components!(
    bodies_arrive_exactly_from_memory_and_from_disk,
    expect_continue_is_answered_only_for_a_body_that_fits,
    half_a_body_never_runs_the_guest,
);

crate::support::also_for_components!(
    cgi as Command:
    repeats_merge_and_other_bytes_become_utf_8,
    credentials_and_look_alikes_are_withheld,
    a_chunked_body_gets_its_length,
);
