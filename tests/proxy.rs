//! Behind a proxy: forwarded headers, virtual hosts and readiness.

use rustix::process::Signal;

use crate::support::{Guest, Host, Request, Site, VOLUME, assert_mentions, entry, eventually};

fn seen(host: &Host, forwarded_for: &str) -> String {
    let request =
        host.request("GET", "/a").header("Host", "inner:3000").header("X-Request-Id", "from-proxy");
    let request =
        request.header("X-Forwarded-For", forwarded_for).header("X-Forwarded-Proto", "https");
    let reply = request.header("X-Forwarded-Host", "forged.test, outer.test").send();
    let variables = reply.variables();
    let believed_id = variables["X_REQUEST_ID"] == "from-proxy";
    let [address, url, port] =
        ["REMOTE_ADDR", "X_FULL_URL", "SERVER_PORT"].map(|name| variables[name]);
    format!("{address} {url} {port} {:?} {believed_id}", variables.get("HTTPS"))
}

#[test]
fn forwarded_headers_are_believed_only_from_a_trusted_proxy() {
    let start = |keys| Site::of(&Guest::ok().print_environment(), "").server(keys).start();
    for keys in ["", "trusted_proxies = ['10.0.0.0/8']"] {
        assert_eq!(
            seen(&start(keys), "192.0.2.7"),
            "127.0.0.1 http://inner:3000/a 3000 None false"
        );
    }
    let host = start("trusted_proxies = ['127.0.0.1', '10.0.0.0/8']");
    for (chain, client) in [
        ("192.0.2.7", "192.0.2.7"),
        ("198.51.100.1, 192.0.2.7, 10.1.2.3", "192.0.2.7"),
        ("[2001:db8::1]:443", "2001:db8::1"),
        ("192.0.2.7, nonsense", "127.0.0.1"),
    ] {
        assert_eq!(
            seen(&host, chain),
            format!("{client} https://outer.test/a 443 Some(\"on\") true")
        );
    }
    assert_mentions(
        &Site::of(&Guest::ok(), "").server("trusted_proxies = ['nginx']").refusal(),
        &["not an IP address"],
    );
}

#[test]
fn a_hosts_own_routes_come_before_those_for_all() {
    let mut site = Site::new();
    for (name, route, keys) in [
        ("any", "/...", ""),
        ("exact", "/x", ""),
        ("a", "/...", "host = 'A.test'"),
        ("b", "/b", "host = 'b.test'"),
    ] {
        site = site.file(name, Guest::says(name).wat()).config(&entry(route, name, keys));
    }
    let host = site.file("next", Guest::says("next").wat()).with_admin().start();
    let get = |name, path| host.request("GET", path).header("Host", name).send().text().to_owned();
    let answers =
        [get("a.TEST.:81", "/x"), get("b.test", "/b"), get("b.test", "/x"), get("c.test", "/b")];
    assert_eq!(answers, ["a", "b", "exact", "any"]);

    for name in ["a.test", "new.test"] {
        host.order(&["deploy", "next", "--route", "/...", "--host", name, "--check", "/x"]);
    }
    assert_eq!(
        [get("a.test", "/"), get("new.test", "/"), get("c.test", "/")],
        ["next", "next", "any"]
    );
    host.order(&["rollback", "--route", "/...", "--host", "a.test"]);
    assert_eq!([get("a.test", "/"), get("new.test", "/")], ["a", "next"]);
    assert_mentions(&Site::of(&Guest::ok(), "host = 'a.test:80'").refusal(), &["not a host name"]);
}

#[test]
fn a_draining_host_is_unready_but_alive_and_still_serves_for_its_delay() {
    let host =
        Site::of(&Guest::says("served"), VOLUME).server("drain_delay = '1h'").with_admin().start();
    let statuses = |path| {
        [host.address, host.announced("Admin: ")]
            .map(|to| Request::new(to, "GET", path).send().status)
    };
    assert_eq!(statuses("/readyz"), [200, 200]);
    host.signal(Signal::TERM);
    eventually("the host to be unready", || statuses("/readyz") == [503, 503]);
    assert_eq!((statuses("/healthz"), host.get("/").text()), ([200, 200], "served"));
}

#[test]
fn a_module_may_keep_readyz_for_itself() {
    assert_eq!(
        Site::new().route("/readyz", &Guest::says("mine"), "").start().get("/readyz").text(),
        "mine"
    );
}
