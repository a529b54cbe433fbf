//! Which module a path reaches.

use crate::support::{Guest, Host, Site, assert_mentions, entry};

/// Each route's guest prints its environment.
fn serving(routes: &[&str]) -> Host {
    let site = Site::new().file("env.wat", Guest::ok().print_environment().wat());
    routes.iter().fold(site, |site, route| site.config(&entry(route, "env.wat", ""))).start()
}

#[test]
fn exact_beats_the_longest_prefix_in_any_order() {
    let mut routes = ["/...", "/a/...", "/a/b/...", "/a/b", "/", "/café/..."];
    for _ in 0..2 {
        let host = serving(&routes);
        for (path, expected) in [
            ("/", ["/", "/", ""]),
            ("/ab", ["/...", "", "/ab"]),
            ("/a", ["/a/...", "/a", ""]),
            ("/a/", ["/a/...", "/a", "/"]),
            ("/a/b", ["/a/b", "/a/b", ""]),
            ("/a/b/", ["/a/b/...", "/a/b", "/"]),
            ("/a/b/%2E%2e/c", ["/a/...", "/a", "/c"]),
            ("/a%2Fb", ["/...", "", "/a/b"]),
            ("/caf%C3%A9/x", ["/café/...", "/caf%C3%A9", "/x"]),
        ] {
            let reply = host.get(path);
            let found =
                ["X_MATCHED_ROUTE", "SCRIPT_NAME", "PATH_INFO"].map(|n| reply.variables()[n]);
            assert_eq!(found, expected, "{path}");
        }
        routes.reverse();
    }
}

#[test]
fn no_path_climbs_out_of_its_route() {
    let host = serving(&["/open/..."]);
    let statuses =
        ["/open/../x", "/open/.%2E/x", "/open/..%2Fx", "/x/../open"].map(|p| host.get(p).status);
    assert_eq!(statuses, [404, 404, 400, 200]);
}

#[test]
fn the_host_answers_healthz() {
    assert_eq!(serving(&["/..."]).get("/healthz?probe").text(), "OK");
}

#[test]
fn an_order_that_wagi_read_otherwise_is_pointed_out() {
    assert_mentions(
        &serving(&["/a/...", "/a/b"]).log(),
        &["route \"/a/b\"", "WAGI", "modules.toml:7"],
    );
    assert!(!serving(&["/a/b", "/a/..."]).log().contains("warning"));
}

#[test]
fn the_first_of_two_equal_routes_is_kept() {
    let site = Site::of(&Guest::says("first"), "").file("second.wat", Guest::says("second").wat());
    let host = site.config(&entry("/...", "second.wat", "")).start();
    assert_eq!(host.get("/").text(), "first");
    host.await_log("it is ignored, as line 2 has it too");
}
