//! How a guest's output becomes a response.

use crate::support::{Guest, Host, Kind, Reply, Site, VOLUME, assert_mentions, eventually};

/// Its guest prints the request's body, so that a test can choose the output.
fn parrot() -> Host {
    Host::of(&Guest::new().echo(), "")
}

fn answer(host: &Host, output: impl AsRef<[u8]>) -> Reply {
    host.request("POST", "/").body(output).send()
}

#[test]
fn status_headers_and_body_pass_through() {
    let output =
        "Status: 201 Made\r\nSet-Cookie: a=1\r\nset-cookie: b=2\r\nX-Name: é\r\n\r\n\n\r\nbody";
    let reply = answer(&parrot(), output);
    assert_eq!((reply.status, reply.text()), (201, "\n\r\nbody"));
    assert_eq!(reply.headers("set-cookie"), ["a=1", "b=2"]);
    assert_eq!((reply.header("x-name"), reply.header("status")), (Some("é"), None));
}

#[test]
fn a_location_alone_redirects() {
    let reply = answer(&parrot(), "Location: /there\n\n");
    assert_eq!((reply.status, reply.header("location")), (302, Some("/there")));
}

#[test]
fn the_guest_cannot_corrupt_the_framing() {
    let host = parrot();
    for header in ["Content-Length: 2", "Transfer-Encoding: chunked", "Connection: close"] {
        for length in [10, 300_000] {
            let output = format!("Status: 200\n{header}\n\n{}", "x".repeat(length));
            let mut connection = host.request("POST", "/").body(output).start();
            assert_eq!(connection.reply().body.len(), length, "{header}");
            assert_eq!(connection.send("GET /healthz HTTP/1.1\r\n\r\n").reply().text(), "OK");
        }
    }
}

#[test]
fn head_204_205_and_304_have_no_body_and_keep_the_connection() {
    let host = parrot();
    for (method, output, length) in [
        ("HEAD", "Status: 200\n\nfive!", Some("5")),
        ("HEAD", "Status: 200\nContent-Length: 77\n\n", Some("77")),
        ("GET", "Status: 204\n\nstray", None),
        ("GET", "Status: 205\nContent-Length: 5\n\nstray", Some("0")),
        ("GET", "Status: 304\n\nstray", None),
    ] {
        let mut connection = host.request(method, "/").body(output).start();
        assert_eq!(connection.head().header("content-length"), length, "{output:?}");
        assert_eq!(connection.send("GET /healthz HTTP/1.1\r\n\r\n").reply().text(), "OK");
    }
}

#[test]
fn malformed_output_is_a_502_with_its_cause_in_the_log() {
    let host = parrot();
    for (output, cause) in [
        ("", "wrote nothing"),
        ("hello\n", "no blank line"),
        ("X-A: b\n\n", "none of Content-Type"),
        ("Status: teapot\n\n", "Status is not a number"),
        ("Status: 200\nX-A: \x07\n\n", "x-a header"),
    ] {
        assert_eq!(answer(&host, output).status, 502);
        assert_mentions(&host.await_log(cause), &["/..."]);
    }
}

#[test]
fn exit_zero_succeeds() {
    assert_eq!(Host::of(&Guest::says("done").exit(0).print("never"), "").get("/").text(), "done");
}

#[test]
fn a_crash_is_a_500_whose_cause_only_the_log_has() {
    let named = Guest::says("partial").item("(func $culprit unreachable)").then("(call $culprit)");
    let bad_pointer =
        Guest::says("partial").then("(call $send (i32.const 1) (i32.const -8) (i32.const 16))");
    for (guest, cause) in [
        (named, "culprit"),
        (Guest::says("partial").exit(3), "status 3"),
        (bad_pointer, "out of bounds"),
    ] {
        let host = Host::of(&guest, "");
        let reply = host.get("/");
        let expected = format!(
            "500 Internal Server Error\nRequest {}\n",
            reply.header("x-request-id").unwrap()
        );
        assert_eq!((reply.status, reply.text()), (500, expected.as_str()));
        host.await_log(cause);
    }
}

#[test]
fn output_streams_while_the_guest_runs() {
    let host = Host::of(&Guest::says("first").wait().print("second"), VOLUME);
    let mut connection = host.hold("/");
    let head = connection.head();
    assert_eq!(connection.chunk().unwrap().unwrap(), b"first");
    host.release();
    assert_eq!(connection.body(&head).unwrap(), b"second");
}

#[test]
fn a_failure_while_streaming_breaks_the_transfer() {
    for version in ["1.1", "1.0"] {
        let host = Host::of(&Guest::says("first").wait().trap(), VOLUME);
        let mut connection = host.connect();
        let head = connection.send(format!("GET / HTTP/{version}\r\n\r\n")).head();
        host.release();
        assert_eq!((head.status, connection.body(&head).is_err()), (200, true), "HTTP/{version}");
    }
}

#[test]
fn a_get_is_cancelled_when_its_client_leaves() {
    for guest in [Guest::new().wait(), Guest::says("streaming").sleep(150).wait()] {
        let host = Host::of(
            &guest,
            &format!("{VOLUME}max_concurrency = 1\ntimeout = '1h'\nqueue_timeout = '1h'"),
        );
        drop(host.hold("/"));
        // The second can only start once the first has given up the one place.
        host.hold("/");
    }
}

#[test]
fn a_post_runs_to_its_end_when_its_client_leaves() {
    for start in [Guest::new(), Guest::says("streaming").sleep(150)] {
        let host = Host::of(&start.wait().sleep(500).flood(4).create_file("saved"), VOLUME);
        let connection = host.request("POST", "/").start();
        host.await_log("waiting");
        drop(connection);
        host.release();
        eventually("the guest to finish", || host.site.path("data/saved").exists());
    }
}

#[test]
fn latin_1_passes_and_skipped_lines_are_logged_without_secrets() {
    let keys = "environment = { KEY = { from_env = 'KEY' } }";
    let host = Site::of(&Guest::new().echo(), keys).env("KEY", "hunter2").start();
    let output = b"HTTP/1.0 404 Gone\nkey is hunter2\nX-Name: caf\xE9\nbad name: x\n\n";
    let mut connection =
        host.request("POST", "/").header("Connection", "close").body(output).start();
    let response = connection.rest();
    assert!(
        response.starts_with(b"HTTP/1.1 404") && response.windows(5).any(|w| w == b"caf\xE9\r")
    );
    assert_mentions(&host.await_log("skipped 2 of the lines"), &["\"key is [secret]\""]);
}

#[test]
fn a_long_download_keeps_its_length_and_is_held_to_it() {
    let host = parrot();
    let output =
        |length| format!("Status: 200\nContent-Length: {length}\n\n{}", "x".repeat(900_000));
    let reply = answer(&host, output(900_000));
    assert_eq!((reply.header("content-length"), reply.body.len()), (Some("900000"), 900_000));
    for (length, how) in [(900_001, "shorter"), (899_999, "longer")] {
        let mut connection = host.request("POST", "/").body(output(length)).start();
        let head = connection.head();
        assert!(connection.body(&head).is_err(), "{length}");
        let how = if Kind::current() == Kind::Handler { "not as long" } else { how };
        assert_mentions(&host.await_log(how), &["route=/...", "request=", "broken off"]);
    }
}

#[test]
fn a_wrong_length_is_dropped_while_the_response_is_held() {
    let host = parrot();
    assert_eq!(answer(&host, "Status: 200\nContent-Length: 99\n\nshort").text(), "short");
    host.await_log("its Content-Length of 99 was dropped");
}

#[test]
fn a_failure_after_the_last_declared_byte_still_breaks_the_transfer() {
    let start = Guest::new().print("Status: 200\nContent-Length: 4\n\nfour").wait();
    for guest in [start.clone().trap(), start.print("more")] {
        let host = Host::of(&guest, VOLUME);
        let mut connection = host.hold("/");
        let head = connection.head();
        host.release();
        assert!(connection.body(&head).is_err());
    }
}

#[test]
fn closing_stdout_ends_the_response_and_the_guest_runs_on() {
    for (start, length) in [(Guest::says("done"), 4), (Guest::ok().flood(1), 1 << 20)] {
        let host = Host::of(&start.close().wait().sleep(400).create_file("saved"), VOLUME);
        assert_eq!(host.get("/").body.len(), length);
        host.release();
        eventually("the guest to finish", || host.site.path("data/saved").exists());
    }
}

#[test]
fn a_failure_right_after_closing_stdout_still_gets_its_status() {
    assert_eq!(Host::of(&Guest::says("done").close().exit(1), "").get("/").status, 500);
    assert_eq!(Host::of(&Guest::new().close().wait(), VOLUME).get("/").status, 502);
}

crate::support::also_for_components!(
    head_204_205_and_304_have_no_body_and_keep_the_connection,
    exit_zero_succeeds,
    output_streams_while_the_guest_runs,
    a_failure_while_streaming_breaks_the_transfer,
    a_get_is_cancelled_when_its_client_leaves,
    a_post_runs_to_its_end_when_its_client_leaves,
    a_long_download_keeps_its_length_and_is_held_to_it,
    a_failure_after_the_last_declared_byte_still_breaks_the_transfer,
);

crate::support::also_for_components!(
    finishing as Handler:
    closing_stdout_ends_the_response_and_the_guest_runs_on,
);
