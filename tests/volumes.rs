//! The folders that a guest is given.

use std::fs;
use std::os::unix::fs::symlink;

use crate::support::{Guest, Host, Site, VOLUME, assert_mentions};

const NOT_PERMITTED: &str = "63";

#[test]
fn a_guest_reads_its_volume_and_nothing_outside() {
    let site = Site::new().file("data/inside", "public").file("outside", "private");
    symlink(site.path("outside"), site.path("data/link")).unwrap();
    let absolute = site.path("outside").display().to_string();
    let guest = ["inside", "../outside", "link", &absolute]
        .iter()
        .fold(Guest::ok(), |guest, name| guest.print_file(name).print(" "));
    let reply = site.route("/read", &guest, VOLUME).start().get("/read");
    assert_eq!(reply.text(), format!("public {NOT_PERMITTED} {NOT_PERMITTED} {NOT_PERMITTED} "));
}

#[test]
fn only_a_writable_volume_takes_a_new_file() {
    let read_only = r#"volumes = { "/" = { path = "data", read_only = true } }"#;
    for (keys, errno) in [(VOLUME, "0"), (read_only, NOT_PERMITTED)] {
        let host = Host::of(&Guest::ok().create_file("new"), keys);
        assert_eq!(host.get("/").text(), errno);
        assert_eq!(host.site.path("data/new").exists(), errno == "0");
    }
}

#[test]
fn descriptors_follow_the_order_of_the_file() {
    let site = Site::of(&Guest::ok().print_file("name"), r#"volumes = { "/z" = "z", "/a" = "a" }"#);
    assert_eq!(site.file("z/name", "z").file("a/name", "a").start().get("/").text(), "z");
}

#[test]
fn a_volume_that_vanishes_fails_requests_until_it_is_back() {
    let host = Host::of(&Guest::ok().print_file("name"), VOLUME);
    fs::remove_dir(host.site.path("data")).unwrap();
    assert_eq!(host.get("/").status, 500);
    assert_mentions(&host.await_log("it failed"), &["cannot open the volume data"]);
    host.site.write("data/name", "back");
    assert_eq!(host.get("/").text(), "back");
}
