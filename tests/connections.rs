//! Clients that keep, hog, stall or half close their connections.

use std::io::{Read, Write};
use std::net::Shutdown;

use crate::support::{Guest, Host, Site, eventually};

const GET: &str = "GET / HTTP/1.1\r\nHost: a\r\n\r\n";

fn with_limits(keys: &str) -> Host {
    Site::of(&Guest::says("hi"), "").server(keys).start()
}

#[test]
fn pipelined_requests_are_answered_in_order() {
    let host = Host::of(&Guest::ok().print_arguments(), "");
    let mut connection = host.connect();
    connection.send("GET /1 HTTP/1.1\r\n\r\nGET /2 HTTP/1.1\r\n\r\nGET /3 HTTP/1.1\r\n\r\n");
    for path in ["/1", "/2", "/3"] {
        assert_eq!(connection.reply().strings(), [path]);
    }
}

#[test]
fn more_clients_at_once_than_a_batch_holds_each_get_their_own_answer() {
    let host = Host::of(&Guest::ok().print_arguments(), "");
    let mut crowd: Vec<_> = (0..300).map(|_| host.connect()).collect();
    for round in 0..3 {
        for (n, connection) in crowd.iter_mut().enumerate() {
            connection.send(format!("GET /{round}/{n} HTTP/1.1\r\n\r\n"));
        }
        for (n, connection) in crowd.iter_mut().enumerate() {
            assert_eq!(connection.reply().strings(), [format!("/{round}/{n}")]);
        }
    }
}

#[test]
fn http_1_0_gets_a_stream_without_chunks() {
    let reply =
        Host::of(&Guest::ok().flood(1), "").connect().send("GET / HTTP/1.0\r\n\r\n").reply();
    assert_eq!((reply.header("transfer-encoding"), reply.body.len()), (None, 1 << 20));
}

#[test]
fn a_client_that_closes_its_sending_side_gets_its_answer() {
    let host = with_limits("");
    let mut connection = host.connect();
    connection.send(GET).0.get_ref().shutdown(Shutdown::Write).unwrap();
    assert_eq!(connection.reply().text(), "hi");
}

#[test]
fn oversized_request_headers_are_a_431() {
    let host = with_limits("max_request_headers = '2KiB'");
    let status =
        |length| host.request("GET", "/").header("X-Long", &"x".repeat(length)).send().status;
    assert_eq!([status(1900), status(2100), status(500_000)], [200, 431, 431]);
    host.await_log("raise `max_request_headers`");
}

#[test]
fn trickled_headers_are_cut_off() {
    let host = with_limits("header_timeout = '200ms'");
    let mut connection = host.connect();
    connection.send(GET).reply();
    connection.send("GET / HTTP/1.1\r\nX-Slow: ");
    eventually("the host to hang up", || connection.0.get_mut().write_all(b"x").is_err());
    host.await_log("raise `header_timeout`");
}

#[test]
fn silent_and_idle_connections_are_closed() {
    let host = with_limits("header_timeout = '500ms'\nidle_timeout = '100ms'");
    let (mut silent, mut idle) = (host.connect(), host.connect());
    idle.send(GET).reply();
    assert_eq!((silent.rest(), idle.rest()), (vec![], vec![]));
}

#[test]
fn a_slow_guest_is_not_taken_for_a_slow_client() {
    let site = Site::of(&Guest::says("a").sleep(900).print("b"), "");
    let host = site
        .server("header_timeout = '300ms'\nidle_timeout = '100ms'\nsend_timeout = '100ms'")
        .start();
    assert_eq!(host.get("/").text(), "ab");
}

#[test]
fn a_stalled_body_is_a_408() {
    let host = with_limits("body_timeout = '100ms'");
    assert_eq!(
        host.connect().send("POST / HTTP/1.1\r\nContent-Length: 9\r\n\r\nab").reply().status,
        408
    );
    host.await_log("raise `body_timeout`");
}

#[test]
fn a_client_that_stops_reading_is_cut_off() {
    let host = Site::of(&Guest::ok().flood(100_000), "timeout = '1h'")
        .server("send_timeout = '100ms'")
        .start();
    let _unread = host.request("GET", "/").start();
    host.await_log("raise `send_timeout`");
}

#[test]
fn connections_over_the_limit_get_a_503_until_one_closes() {
    let host = with_limits("max_connections = 2");
    let mut open = [host.connect(), host.connect()];
    open.iter_mut().for_each(|connection| assert_eq!(connection.send(GET).reply().status, 200));
    assert_eq!(host.get("/").status, 503);
    host.await_log("raise `max_connections`");
    drop(open);
    eventually("a free connection", || host.get("/").status == 200);
}

#[test]
fn running_out_of_descriptors_does_not_end_the_host() {
    let host = Site::of(&Guest::says("hi"), "").preamble("ulimit -n 40").start();
    let crowd: Vec<_> = (0..80).map(|_| host.connect()).collect();
    host.await_log("cannot accept a connection");
    drop(crowd);
    eventually("the host to recover", || host.get("/").status == 200);
}

#[test]
fn a_client_that_reads_slowly_but_steadily_is_not_cut_off() {
    let host = Site::of(&Guest::ok().flood(20), "").server("send_timeout = '2s'").start();
    let mut connection = host.connect();
    connection.send("GET / HTTP/1.0\r\n\r\n").head();
    // Far less in each timeout than the third of a socket's buffer at which a writer is woken.
    for _ in 0..100 {
        connection.0.read_exact(&mut [0; 12 << 10]).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
    assert_eq!(connection.rest().len(), (20 << 20) - (1200 << 10));
}
