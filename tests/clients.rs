//! `rate_limit` and `max_connections_per_client`.

use crate::support::{Guest, Host, Site, VOLUME, assert_mentions, eventually};

const PROXY: &str = "trusted_proxies = ['127.0.0.1']\n";

fn status_for(host: &Host, client: &str) -> u16 {
    host.request("GET", "/").header("X-Forwarded-For", client).send().status
}

#[test]
fn a_client_over_its_rate_is_told_when_to_return_and_a_reload_forgets_nothing() {
    let site = Site::new().config("[defaults]\nrate_limit = '3/h'").route("/", &Guest::ok(), "");
    let host = site
        .route("/free", &Guest::ok(), "rate_limit = false")
        .route("/b", &Guest::ok(), "")
        .with_admin()
        .start();
    assert_eq!(
        ["1.1.1.1", "1.1.1.2", "1.1.1.3", "1.1.1.4"].map(|made_up| status_for(&host, made_up)),
        [200, 200, 200, 429]
    );
    host.deploy("/", &Guest::says("new"));
    let wait: u32 = host.get("/").header("retry-after").unwrap().parse().unwrap();
    assert!((1000..=1200).contains(&wait), "{wait}");
    assert!(
        ["/b", "/free", "/free", "/free", "/free", "/healthz"]
            .iter()
            .all(|path| host.get(path).status == 200)
    );
    assert_mentions(&host.metrics(), &["dayfly_refusals_total{route=\"/\",reason=\"client\"} 2"]);
    host.await_log("over `rate_limit`");
}

#[test]
fn behind_a_trusted_proxy_each_client_and_each_slash_64_has_its_own_rate() {
    let host = Site::of(&Guest::ok(), "rate_limit = '1/h'").server(PROXY).start();
    let clients = [
        "192.0.2.1",
        "192.0.2.2",
        "::ffff:192.0.2.1",
        "192.0.2.9, 192.0.2.2",
        "2001:db8::1",
        "2001:db8::9:9:9:9",
        "2001:db8:0:1::1",
    ];
    assert_eq!(
        clients.map(|client| status_for(&host, client)),
        [200, 200, 429, 429, 200, 429, 200]
    );
}

#[test]
fn a_rate_is_read_in_its_usual_spellings() {
    for (rate, is_valid) in [
        ("'100/s'", true),
        ("'6 / min'", true),
        ("'5/10m'", true),
        ("'0/s'", false),
        ("'9'", false),
        ("9", false),
        ("'1/x'", false),
    ] {
        let (succeeded, printed) =
            Site::of(&Guest::ok(), &format!("rate_limit = {rate}")).run(&["check"]);
        assert_eq!(
            (succeeded, printed.contains("such as \"100/s\"")),
            (is_valid, !is_valid),
            "{rate}"
        );
    }
}

#[test]
fn a_client_has_only_so_many_connections_and_the_admin_api_is_apart() {
    let host =
        Site::of(&Guest::ok(), "").server("max_connections_per_client = 2").with_admin().start();
    let open = [host.connect(), host.connect()];
    let refused = host.get("/");
    assert_eq!(
        (refused.status, refused.header("retry-after"), refused.header("connection")),
        (429, Some("1"), Some("close"))
    );
    host.order(&["status"]);
    drop(open);
    eventually("a free place", || host.get("/").status == 200);
}

#[test]
fn a_trusted_proxy_has_any_number_and_its_clients_requests_count_instead() {
    let site = Site::new().route("/", &Guest::ok(), "").route("/wait", &Guest::ok().wait(), VOLUME);
    let host = site.server(&format!("{PROXY}max_connections_per_client = 1")).start();
    let mut waiting = host.request("GET", "/wait").header("X-Forwarded-For", "2001:db8::1").start();
    host.await_log("waiting");
    assert_eq!(["2001:db8::2", "192.0.2.1"].map(|client| status_for(&host, client)), [429, 200]);
    host.release();
    assert_eq!(waiting.reply().status, 200);
    eventually("a free place", || status_for(&host, "2001:db8::2") == 200);
}
