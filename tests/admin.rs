//! Who may use the admin API, and what it lets them name.

use crate::support::{Guest, Host, Request, Site, TOKEN, assert_mentions};

fn site() -> Site {
    Site::of(&Guest::says("v1"), "")
}

fn call(host: &Host, method: &str, path: &str) -> Request {
    Request::new(host.announced("Admin: "), method, path)
        .header("Authorization", &format!("Bearer {TOKEN}"))
}

#[test]
fn it_does_not_start_without_a_token() {
    for token in ["", " \n"] {
        let site = site().args(&["--admin-listen", "127.0.0.1:0"]).env("DAYFLY_ADMIN_TOKEN", token);
        assert_mentions(&site.refusal(), &["needs a token", "DAYFLY_ADMIN_TOKEN"]);
    }
}

#[test]
fn the_token_may_come_from_a_file() {
    let flags = ["--admin-listen", "127.0.0.1:0", "--admin-token-file", "token"];
    let host = site().file("token", "\u{FEFF}from a file\r\n").args(&flags).start();
    host.order(&["status", "--admin-token-file", "token"]);
    assert!(!host.log().contains("from a file"));
}

#[test]
fn a_wrong_token_changes_and_shows_nothing() {
    let host = site().with_admin().start();
    for header in
        ["", "Bearer", "Bearer a token", &format!("Bearer {TOKEN}!"), &format!("Basic {TOKEN}")]
    {
        for (method, path) in [("GET", "/v1/status"), ("POST", "/v1/deploy?route=/...")] {
            let request = Request::new(host.announced("Admin: "), method, path)
                .header("Authorization", header);
            assert_eq!(request.body(Guest::says("v2").wat()).send().status, 401, "{header}");
        }
    }
    assert_eq!(host.get("/").text(), "v1");
    host.site.write("other", "wrong");
    let (succeeded, printed) = host.admin(&["status", "--admin-token-file", "other"]);
    assert!(!succeeded && printed.contains("the token is wrong"), "{printed}");
}

#[test]
fn it_is_not_on_the_public_port() {
    let host = site().with_admin().start();
    let (succeeded, printed) = host.site.run(&["status", "--admin", &host.address.to_string()]);
    assert!(!succeeded && printed.contains("not as the admin API does"), "{printed}");
}

#[test]
fn uploads_are_capped() {
    let host = site()
        .server("max_module = '1KiB'")
        .with_admin()
        .file("big.wasm", vec![0; 3 << 20])
        .start();
    let (succeeded, printed) = host.admin(&["deploy", "big.wasm", "--route", "/..."]);
    assert!(!succeeded && printed.contains("raise `max_module`"), "{printed}");
}

#[test]
fn a_client_cannot_name_anything_on_the_host() {
    let host = site().with_admin().start();
    let config = host.site.read("modules.toml");
    for (path, status) in [
        ("/v1/deploy?route=/x&volumes=/", 400),
        ("/v1/deploy?route=/x&module=/etc/passwd", 400),
        ("/v1/deploy?route=/x%22%0Avolumes%3D", 400),
        ("/v1/deploy?route=/../x", 400),
        ("/v1/rollback?route=/...&to=../../guest.wat", 404),
    ] {
        assert_eq!(
            call(&host, "POST", path).body(Guest::ok().wat()).send().status,
            status,
            "{path}"
        );
    }
    assert_eq!(host.site.read("modules.toml"), config);
}

#[test]
fn listening_beyond_loopback_without_tls_is_warned_of() {
    assert!(!site().with_admin().start().log().contains("beyond loopback"));
    let host =
        site().args(&["--admin-listen", "0.0.0.0:0"]).env("DAYFLY_ADMIN_TOKEN", TOKEN).start();
    host.await_log("beyond loopback without TLS");
}
