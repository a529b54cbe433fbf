//! A guest's stderr in the host's log.

use crate::support::{Guest, Host, Site, assert_mentions};

#[test]
fn lines_are_joined_escaped_and_marked_with_their_route() {
    let guest = Guest::ok().log("one ").log("line\r\n\x1b[2Jtwo\rthree\u{202E}\nunended");
    let host = Site::new().route("/noisy", &guest, "").start();
    host.get("/noisy");
    for line in ["stderr: one line", r"stderr: \u{1b}[2Jtwo\rthree\u{202e}", "stderr: unended"] {
        let found = host.await_log(line);
        assert!(found.contains("route=/noisy") && found.ends_with(line), "{found}");
    }
}

#[test]
fn a_flood_is_cut_at_the_cap_and_the_request_goes_on() {
    let line = format!("{}\n", "x".repeat(99));
    let host =
        Host::of(&Guest::new().log(line.repeat(500)).print("Status: 200\n\n"), "max_stderr = 1000");
    assert_eq!(host.get("/").status, 200);
    assert_mentions(&host.await_log("raise `max_stderr`"), &["route=/..."]);
    assert_eq!(host.log().matches(&line).count(), 10);
}

#[test]
fn a_secret_that_the_cap_cuts_does_not_show_in_part() {
    let keys = "max_stderr = 12\nenvironment.KEY.from_env = 'KEY'";
    let host = Site::of(&Guest::ok().log("key: swordfish\n"), keys).env("KEY", "swordfish").start();
    host.get("/");
    assert!(host.await_log("stderr: key:").ends_with("key:"));
}

crate::support::also_for_components!(
    lines_are_joined_escaped_and_marked_with_their_route,
    a_flood_is_cut_at_the_cap_and_the_request_goes_on,
    a_secret_that_the_cap_cuts_does_not_show_in_part,
);
