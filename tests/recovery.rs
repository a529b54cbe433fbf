//! The state folder after a crash, and from other releases.

use std::time::Duration;

use rustix::process::Signal;

use crate::deploy::hex;
use crate::support::{Guest, Request, Site, TOKEN, entry};

const ROLLBACK: [&str; 3] = ["rollback", "--route", "/..."];

/// A state folder in format 1, as a crash leaves it when `v3` is pending and `live` is configured.
fn interrupted(live: &str) -> Site {
    let [v1, v2, v3] = ["v1", "v2", "v3"].map(|name| hex(&Guest::says(name)));
    let event = |action, hex| {
        format!(
            r#"{{"at": "2026-01-02T03:04:05Z", "action": "{action}", "digest": "sha256:{hex}"}}"#
        )
    };
    let events = format!("{}, {}", event("file", &v1), event("deploy", &v2));
    let history = format!(
        r#"{{"version": 1,
            "routes": {{"/...": {{"events": [{events}], "earlier": ["sha256:{v1}"]}}}},
            "pending": {{"route": "/...",
              "record": {{"events": [{events}, {}], "earlier": ["sha256:{v1}", "sha256:{v2}"]}}}}}}"#,
        event("deploy", &v3)
    );
    let path = |name| format!(".dayfly/modules/{}.wasm", hex(&Guest::says(name)));
    let site = ["v1", "v2", "v3"]
        .iter()
        .fold(Site::new(), |site, name| site.file(&path(name), Guest::says(name).wat()));
    site.file(".dayfly/history.json", history).config(&entry("/...", &path(live), "")).with_admin()
}

#[test]
fn a_pending_change_counts_exactly_if_the_configuration_has_it() {
    for (live, before) in [("v2", "v1"), ("v3", "v2")] {
        let host = interrupted(live).start();
        assert!(host.order(&["status"]).contains("2026-01-02T03:04:05Z"));
        host.order(&ROLLBACK);
        assert_eq!(host.get("/").text(), before);
    }
}

#[test]
fn a_history_that_cannot_be_read_is_left_alone() {
    for (history, reason) in [(r#"{"version": 2}"#, "needs a newer Dayfly"), ("{", "restore it")] {
        let host = interrupted("v2").file(".dayfly/history.json", history).start();
        let (succeeded, printed) = host.admin(&ROLLBACK);
        assert!(!succeeded && printed.contains(reason), "{printed}");
        assert_eq!(
            (host.get("/").text(), host.site.read(".dayfly/history.json").as_str()),
            ("v2", history)
        );
        assert_eq!(std::fs::read_dir(host.site.path(".dayfly/modules")).unwrap().count(), 3);
    }
}

#[test]
fn a_kill_at_any_moment_of_a_deploy_leaves_the_old_state_or_the_new() {
    let mut host = Site::of(&Guest::says("first"), "").with_admin().start();
    host.deploy("/...", &Guest::says("old"));
    // Homes in on the moment of the change, however fast this machine is.
    let (mut delay, mut outcomes) = (Duration::from_millis(10), Vec::new());
    for round in 0..40 {
        let new = format!("new {round}");
        let deploy = Request::new(host.announced("Admin: "), "POST", "/v1/deploy?route=/...");
        let _unanswered = deploy
            .header("Authorization", &format!("Bearer {TOKEN}"))
            .body(Guest::says(&new).wat())
            .start();
        std::thread::sleep(delay);
        host.signal(Signal::KILL);
        host.restart();

        let landed = host.get("/").text() == new;
        assert_eq!(host.order(&["history"]).contains(&hex(&Guest::says(&new))[..12]), landed);
        if landed {
            host.order(&ROLLBACK);
        }
        assert_eq!(host.get("/").text(), "old");
        delay = delay.mul_f32(if landed { 0.85 } else { 1.3 }).min(Duration::from_secs(3));
        outcomes.push(landed);
    }
    assert!(outcomes.contains(&true) && outcomes.contains(&false), "{outcomes:?}");
    host.order(&ROLLBACK);
    assert_eq!(host.get("/").text(), "first");
}
