//! HTTP/2 in cleartext.

use std::io::Read;

use rustix::process::Signal;

use crate::support::{
    Connection, Guest, Host, Site, VOLUME, assert_mentions, block_on, http_client, noise,
};

fn client() -> reqwest::Client {
    http_client().http2_prior_knowledge().build().unwrap()
}

fn url(host: &Host) -> String {
    format!("http://{}/", host.address)
}

#[test]
fn the_authority_and_split_cookies_become_the_usual_variables() {
    let host = Host::of(&Guest::ok().print_environment(), "");
    let request = client().get(url(&host)).header("cookie", "a=1").header("cookie", "b=2");
    let variables = block_on(async { request.send().await.unwrap().text().await.unwrap() });
    let (authority, port) =
        (format!("HTTP_HOST={}\0", host.address), format!("SERVER_PORT={}\0", host.address.port()));
    assert_mentions(
        &variables,
        &["SERVER_PROTOCOL=HTTP/2.0\0", "HTTP_COOKIE=a=1; b=2\0", &authority, &port],
    );
}

#[test]
fn streams_on_one_connection_keep_their_bodies_apart() {
    let (host, client) = (Host::of(&Guest::ok().echo(), ""), client());
    let echo = async |length| {
        let reply = client.post(url(&host)).body(noise(length)).send().await.unwrap();
        assert!(reply.bytes().await.unwrap() == noise(length), "{length} bytes");
    };
    block_on(futures_util::future::join_all([0, 10, 100_000, 2_500_000].map(echo)));
}

#[test]
fn the_hosts_own_answers_to_head_have_no_body() {
    let host = Host::of(&Guest::new().trap(), "");
    for (path, status) in [("healthz", 200), ("", 500)] {
        block_on(async {
            let reply = client().head(url(&host) + path).send().await.unwrap();
            assert_eq!((reply.status().as_u16(), reply.bytes().await.unwrap().len()), (status, 0));
        });
    }
}

#[test]
fn a_failure_while_streaming_resets_the_stream() {
    let host = Host::of(&Guest::ok().flood(1).trap(), "");
    assert!(block_on(async { client().get(url(&host)).send().await?.bytes().await }).is_err());
}

#[test]
fn a_client_that_grants_no_window_is_cut_off() {
    let host = Site::of(&Guest::ok().flood(100_000), "timeout = '1h'")
        .server("send_timeout = '200ms'")
        .start();
    block_on(async {
        let _unread = client().get(url(&host)).send().await.unwrap();
        host.await_log("raise `send_timeout`");
    });
}

#[test]
fn draining_lets_a_stream_finish() {
    let mut host = Host::of(&Guest::says("first ").wait().print("second"), VOLUME);
    let text = block_on(async {
        let reply = client().get(url(&host)).send().await.unwrap();
        host.signal(Signal::TERM);
        host.await_log("stopping");
        host.release();
        reply.text().await.unwrap()
    });
    assert_eq!((text.as_str(), host.wait().code()), ("first second", Some(0)));
}

const HEADERS: u8 = 1;
const GOAWAY: u8 = 7;

/// Sends a GET in frames of its own, as no client shows a GOAWAY.
fn raw_get(host: &Host) -> Connection {
    let mut connection = host.connect();
    connection.send(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").send(b"\0\0\0\x04\0\0\0\0\0");
    connection.send(b"\0\0\x06\x01\x05\0\0\0\x01\x82\x86\x84\x41\x01a");
    connection
}

fn await_frame(connection: &mut Connection, kind: u8) {
    for _ in 0..20 {
        let mut head = [0; 9];
        connection.0.read_exact(&mut head).expect("the connection closed first");
        let length = u32::from_be_bytes([0, head[0], head[1], head[2]]);
        connection.0.read_exact(&mut vec![0; length as usize]).unwrap();
        if head[3] == kind {
            return;
        }
    }
    panic!("no frame of type {kind}");
}

#[test]
fn an_idle_connection_is_sent_a_goaway_and_then_closed() {
    let host = Site::of(&Guest::ok(), "").server("idle_timeout = '200ms'").start();
    let mut connection = raw_get(&host);
    await_frame(&mut connection, GOAWAY);
    connection.rest();
}

#[test]
fn old_and_new_connections_are_sent_a_goaway_during_the_drain_delay() {
    let host = Site::of(&Guest::ok(), "").server("drain_delay = '1h'\nidle_timeout = '1h'").start();
    let mut old = raw_get(&host);
    await_frame(&mut old, HEADERS);
    host.signal(Signal::TERM);
    await_frame(&mut old, GOAWAY);
    await_frame(&mut raw_get(&host), GOAWAY);
    assert_eq!(block_on(async { client().get(url(&host)).send().await }).unwrap().status(), 200);
}

#[test]
fn a_connection_over_the_limit_is_sent_away_and_its_client_served_once_there_is_room() {
    let host = Site::of(&Guest::ok(), "").server("max_connections = 1").start();
    let mut first = raw_get(&host);
    await_frame(&mut first, HEADERS);
    await_frame(&mut raw_get(&host), GOAWAY);
    block_on(async {
        let client = client();
        let status = async || client.get(url(&host)).send().await.ok().map(|r| r.status().as_u16());
        assert_eq!(status().await, Some(503));
        drop(first);
        for _ in 0..5000 {
            if status().await == Some(200) {
                return;
            }
        }
        panic!("it was refused for as long as it kept asking");
    });
}

crate::support::also_for_components!(
    a_failure_while_streaming_resets_the_stream,
    streams_on_one_connection_keep_their_bodies_apart,
);
