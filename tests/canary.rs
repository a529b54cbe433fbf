//! `dayfly deploy --canary`. The statistics are simulated beside their code.

use std::process::Child;

use serde_json::Value;

use crate::support::{Guest, Host, Site, VOLUME, assert_mentions, eventually, in_parallel};

fn start(keys: &str) -> Host {
    Site::of(&Guest::says("old"), keys).with_admin().start()
}

fn begin(host: &Host, guest: &Guest, share: &str, duration: &str) -> Child {
    host.site.write("new.wat", guest.wat());
    let command = host.begin(
        &["deploy", "new.wat", "--route", "/...", "--canary", share, "--for", duration],
        "out",
    );
    eventually("the canary", || host.site.read("out").contains("running until"));
    command
}

#[track_caller]
fn assert_ends(host: &Host, mut command: Child, code: i32, words: &str) {
    eventually("the command to end", || command.try_wait().unwrap().is_some());
    assert_mentions(&host.site.read("out"), &[words]);
    assert_eq!(command.wait().unwrap().code(), Some(code));
}

fn count(host: &Host, text: &str, requests: usize) -> usize {
    (0..requests).filter(|_| host.get("/").text().contains(text)).count()
}

#[test]
fn a_good_version_gets_its_share_and_is_promoted_though_the_command_has_left() {
    let mut host = start("");
    let mut command = begin(&host, &Guest::says("new"), "25%", "6s");
    command.kill().unwrap();
    command.wait().unwrap();
    // Over five standard deviations to each side.
    assert!((55..145).contains(&count(&host, "new", 400)));
    assert_mentions(
        &host.metrics(),
        &["dayfly_canary_share{route=\"/...\"} 0.25", "version=\"new\",outcome=\"failed\"} 0"],
    );
    assert_mentions(&host.order(&["status"]), &["on 25%: running until"]);
    host.await_log("promoted");
    assert_eq!(count(&host, "new", 20), 20);
    host.restart();
    assert_mentions(&host.order(&["history"]), &["promoted", "deploy", "from modules.toml"]);
    assert_eq!(count(&host, "new", 20), 20);
    host.order(&["rollback", "--route", "/..."]);
    assert_eq!(host.get("/").text(), "old");
}

#[test]
fn a_version_that_fails_in_any_way_is_rolled_back_within_fifty_requests() {
    let host = start("timeout = '500ms'");
    let before = host.site.read("modules.toml");
    for guest in [
        Guest::new().trap(),
        Guest::new().print("Status: 503\n\n"),
        Guest::new().sleep(9000),
        Guest::ok().flood(1).trap(),
    ] {
        let command = begin(&host, &guest, "50%", "1h");
        let spoilt = in_parallel(150, |_| {
            let mut connection = host.request("GET", "/").start();
            let head = connection.head();
            !connection.body(&head).is_ok_and(|body| body == b"old")
        });
        assert_ends(&host, command, 1, "rolled back, as the new version failed clearly more often");
        assert!(spoilt.iter().filter(|spoilt| **spoilt).count() <= 50);
        assert_eq!((count(&host, "old", 20), host.site.read("modules.toml")), (20, before.clone()));
    }
    assert_mentions(&host.metrics(), &["state=\"rolled_back\"} 1"]);
    assert_eq!(host.order(&["history"]).matches("rolled back").count(), 4);
}

#[test]
fn too_little_traffic_promotes_nothing() {
    let host = start("");
    let command = begin(&host, &Guest::says("new"), "50%", "1s");
    count(&host, "", 10);
    assert_ends(&host, command, 1, "not promoted, as there was too little traffic");
    assert_eq!(count(&host, "old", 20), 20);
}

#[test]
fn promote_and_rollback_end_it_early_and_no_other_deploy_comes_between() {
    let host = start("");
    for (order, code, words, serves) in
        [("rollback", 1, "rolled back", "old"), ("promote", 0, "now serves", "new")]
    {
        let command = begin(&host, &Guest::says("new"), "10%", "1h");
        assert_mentions(
            &host.admin(&["deploy", "guest.wat", "--route", "/..."]).1,
            &["has a running canary"],
        );
        host.order(&[order, "--route", "/..."]);
        assert_eq!(count(&host, serves, 50), 50);
        assert_ends(&host, command, code, words);
    }
    for (arguments, cause) in [
        (&["promote", "--route", "/..."][..], "no running canary"),
        (&["deploy", "new.wat", "--route", "/b", "--canary", "5%"], "no version to compare"),
        (&["deploy", "new.wat", "--route", "/...", "--canary", "100%"], "below 100%"),
        (&["deploy", "new.wat", "--route", "/...", "--for", "1m"], "--canary"),
    ] {
        let (succeeded, printed) = host.admin(arguments);
        assert!(!succeeded && printed.contains(cause), "{printed}");
    }
}

#[test]
fn it_follows_the_configuration_and_ends_with_the_host_or_its_old_version() {
    let mut host = start(&format!("{VOLUME}environment.KEY = 'first'"));
    let mut command = begin(&host, &Guest::ok().print_environment(), "50%", "1h");
    host.site.write("modules.toml", host.site.read("modules.toml").replace("first", "second"));
    eventually("the changed variable", || count(&host, "KEY=second", 1) == 1);
    host.deploy("/other", &Guest::ok());
    assert!(count(&host, "KEY=first", 40) == 0 && count(&host, "KEY=second", 40) > 0);

    host.restart();
    assert_eq!((count(&host, "old", 40), command.wait().unwrap().code()), (40, Some(1)));
    assert_mentions(&host.order(&["history"]), &["not promoted, as the host stopped"]);

    let command = begin(&host, &Guest::says("new"), "50%", "1h");
    host.site.write("guest.wat", Guest::says("edited").wat());
    assert_ends(&host, command, 1, "was changed meanwhile");
    assert_eq!(count(&host, "edited", 20), 20);
}

#[test]
fn a_history_from_before_canaries_opens_and_keeps_its_format() {
    let digest = format!("sha256:{}", crate::deploy::hex(&Guest::says("old")));
    let events =
        serde_json::json!([{"at": "2026-01-02T03:04:05Z", "action": "deploy", "digest": digest}]);
    let file =
        serde_json::json!({"version": 1, "routes": {"/...": {"events": events, "earlier": []}}});
    let host = Site::of(&Guest::says("old"), "")
        .file(".dayfly/history.json", file.to_string())
        .with_admin()
        .start();
    assert_ends(&host, begin(&host, &Guest::ok(), "1%", "500ms"), 1, "not promoted");
    let file: Value = serde_json::from_str(&host.site.read(".dayfly/history.json")).unwrap();
    assert_eq!((&file["version"], &file["routes"]["/..."]["events"]), (&1.into(), &events));
}
