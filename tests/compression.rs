//! gzip and brotli.

use std::io::{Read, Write};

use crate::support::{Guest, Host, Reply, VOLUME};

const HTML: &str = "Content-Type: text/html; charset=utf-8";

/// The guest prints the request's body.
fn answer(host: &Host, method: &str, accepted: &str, head: &str, length: usize) -> Reply {
    let output = format!("{head}\n\n{}", text(length));
    host.request(method, "/").header("Accept-Encoding", accepted).body(output).send()
}

fn text(length: usize) -> String {
    (0..).flat_map(|n| format!("line {n}\n").into_bytes()).take(length).map(char::from).collect()
}

fn decoded(reply: &Reply) -> String {
    let (mut text, body) = (String::new(), reply.body.as_slice());
    match reply.header("content-encoding") {
        Some("br") => brotli::Decompressor::new(body, 4096).read_to_string(&mut text),
        Some("gzip") => flate2::read::GzDecoder::new(body).read_to_string(&mut text),
        _ => return reply.text().into(),
    }
    .unwrap();
    text
}

#[test]
fn the_coding_follows_accept_encoding() {
    let host = Host::of(&Guest::new().echo(), "");
    for (accepted, coding) in [
        ("gzip, deflate, br, zstd", Some("br")),
        ("GZIP", Some("gzip")),
        ("br;q=0.5, gzip; q=0.8", Some("gzip")),
        ("br;q=0, *", Some("gzip")),
        ("gzip;q=0.5, identity", None),
        ("gzip;q=0", None),
        ("", None),
    ] {
        for length in [5000, 400_000] {
            let reply = answer(&host, "POST", accepted, HTML, length);
            assert_eq!(
                (reply.header("content-encoding"), reply.header("vary")),
                (coding, Some("Accept-Encoding")),
                "{accepted}"
            );
            assert!(
                decoded(&reply) == text(length)
                    && (reply.body.len() < length / 2) == coding.is_some()
            );
        }
    }
}

#[test]
fn some_responses_are_left_as_they_are() {
    let host = Host::of(&Guest::new().echo(), "");
    for (head, length) in [
        (HTML, 1023),
        ("Content-Type: image/png", 5000),
        ("Content-Type: text/plain\nStatus: 206\nContent-Range: bytes 0-4999/9000", 5000),
        ("Content-Type: text/plain\nContent-Encoding: zstd", 5000),
        ("Content-Type: text/plain\nCache-Control: public, No-Transform", 5000),
    ] {
        let reply = answer(&host, "POST", "gzip", head, length);
        assert!(reply.text() == text(length) && reply.header("vary").is_none(), "{head}");
    }
    let switched_off = Host::of(&Guest::new().echo(), "compress = false");
    assert_eq!(answer(&switched_off, "POST", "gzip", HTML, 5000).text(), text(5000));
}

#[test]
fn validators_stay_true_for_get_head_and_304() {
    let host = Host::of(&Guest::new().echo(), "");
    let head =
        "Content-Type: application/ld+json\nETag: \"v1\"\nVary: Origin\nAccept-Ranges: bytes";
    for method in ["GET", "HEAD"] {
        let reply = answer(&host, method, "gzip", head, 5000);
        let headers =
            ["content-encoding", "etag", "vary", "accept-ranges"].map(|name| reply.header(name));
        assert_eq!(
            headers,
            [Some("gzip"), Some("W/\"v1\""), Some("Origin, Accept-Encoding"), None]
        );
        assert_ne!(reply.header("content-length"), Some("5000"));
    }
    assert_eq!(answer(&host, "GET", "", head, 5000).header("etag"), Some("\"v1\""));
}

#[test]
fn a_304_has_the_vary_and_the_tag_that_the_200_would() {
    let host = Host::of(&Guest::new().echo(), "");
    let (strong, weak, vary) = ("\"v1\"", "W/\"v1\"", Some("Accept-Encoding"));
    for (accepted, condition, more, expected) in [
        ("gzip", ("If-None-Match", weak), "", (weak, vary)),
        ("", ("If-None-Match", strong), "", (strong, vary)),
        ("gzip", ("If-Modified-Since", "Sun, 06 Nov 1994 08:49:37 GMT"), "", (weak, vary)),
        ("gzip", ("If-None-Match", strong), "", (strong, None)),
        ("", ("If-None-Match", strong), "Content-Type: image/png\n", (strong, None)),
        ("gzip", ("If-None-Match", "*"), "Cache-Control: no-transform\n", (strong, None)),
    ] {
        let request = host.request("GET", "/").header("Accept-Encoding", accepted);
        let output = format!("Status: 304\nETag: {strong}\n{more}\n");
        let reply = request.header(condition.0, condition.1).body(output).send();
        assert_eq!(
            (reply.header("etag").unwrap(), reply.header("vary")),
            expected,
            "{condition:?}"
        );
    }
}

#[test]
fn lengths_and_digests_of_the_plain_body_do_not_survive() {
    let host = Host::of(&Guest::new().echo(), "");
    let head =
        format!("{HTML}\nContent-Length: 400000\nDigest: sha-256=x\nRepr-Digest: sha-256=:x:");
    let reply = answer(&host, "POST", "gzip", &head, 400_000);
    assert_eq!(
        ["content-length", "digest", "repr-digest"].map(|name| reply.header(name)),
        [None; 3]
    );
    assert!(decoded(&reply) == text(400_000));
}

#[test]
fn a_compressed_stream_still_flushes() {
    for coding in ["gzip", "br"] {
        let host = Host::of(&Guest::says("first").wait().print(" second"), VOLUME);
        let mut connection = host.request("GET", "/").header("Accept-Encoding", coding).start();
        let mut reply = connection.head();
        reply.body = connection.chunk().unwrap().unwrap();

        let mut so_far = Vec::new();
        let mut decoder: Box<dyn Write> = match coding {
            "gzip" => Box::new(flate2::write::GzDecoder::new(&mut so_far)),
            _ => Box::new(brotli::DecompressorWriter::new(&mut so_far, 4096)),
        };
        decoder.write_all(&reply.body).and_then(|()| decoder.flush()).unwrap();
        drop(decoder);
        assert_eq!(so_far, b"first");

        host.release();
        let rest = connection.body(&reply).unwrap();
        reply.body.extend(rest);
        assert_eq!(decoded(&reply), "first second");
    }
}

crate::support::also_for_components!(
    the_coding_follows_accept_encoding,
    a_compressed_stream_still_flushes,
    lengths_and_digests_of_the_plain_body_do_not_survive,
);
