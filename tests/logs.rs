//! `dayfly logs`.

use crate::support::{Guest, Request, Site, assert_mentions, eventually};

#[test]
fn the_log_is_shown_by_route_and_followed_and_needs_the_token() {
    let site = Site::new().route("/a", &Guest::ok().log("from a \x1b[2J\n"), "").route(
        "/b",
        &Guest::ok().log("from b\n"),
        "",
    );
    let host = site.with_admin().start();
    drop(["/a", "/b"].map(|path| host.get(path)));
    assert_mentions(&host.order(&["logs"]), &[&host.await_log("from a"), "from b"]);
    let entry: serde_json::Value =
        serde_json::from_str(&host.order(&["logs", "--route", "/a", "--json"])).unwrap();
    assert_eq!(
        (&entry["route"], &entry["message"]),
        (&"/a".into(), &"stderr: from a \x1b[2J".into())
    );
    assert_mentions(&host.admin(&["logs", "--route", "/c"]).1, &["there is no route"]);
    assert_eq!(Request::new(host.announced("Admin: "), "GET", "/v1/logs").send().status, 401);

    let mut follower = host.begin(&["logs", "--route", "/b", "--follow"], "out");
    for count in 1..4 {
        eventually("the next entry", || host.site.read("out").lines().count() == count);
        drop(["/a", "/b"].map(|path| host.get(path)));
    }
    follower.kill().unwrap();
    follower.wait().unwrap();
    assert!(!host.site.read("out").contains("from a"));
}

#[test]
fn only_the_last_few_megabytes_are_kept() {
    let noisy = Guest::ok().log(format!("{}\n", "x".repeat(999)).repeat(60));
    let site =
        Site::new().route("/first", &Guest::ok().log("first\n"), "").route("/noisy", &noisy, "");
    let host = site.with_admin().start();
    host.get("/first");
    (0..150).for_each(|_| drop(host.get("/noisy")));
    let kept = host.order(&["logs"]);
    assert!((2 << 20..4 << 20).contains(&kept.len()) && !kept.contains("first"), "{}", kept.len());
}
