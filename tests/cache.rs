//! Compiled code on disk.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use crate::support::{Guest, Host, Site};

const FOLDER: &str = "cache/dayfly/compiled-1";

fn start() -> Host {
    let site = Site::new().route("/a", &Guest::says("a"), "").route("/b", &Guest::says("b"), "");
    site.env("RUST_LOG", "dayfly=debug").with_admin().start()
}

fn entries(host: &Host) -> Vec<PathBuf> {
    fs::read_dir(host.site.path(FOLDER)).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// Waits until the log tells of `all` modules, and says how many of them were compiled.
fn compiled(host: &Host, all: usize) -> usize {
    let count = |text| host.log().matches(text).count();
    crate::support::eventually("the log", || {
        count("DEBUG compiled") + count("from the cache") == all
    });
    count("DEBUG compiled")
}

#[test]
fn a_restart_and_a_rollback_compile_nothing() {
    let mut host = start();
    host.deploy("/a", &Guest::says("next"));
    assert_eq!(compiled(&host, 3), 3);
    host.restart();
    host.order(&["rollback", "--route", "/a"]);
    assert_eq!((compiled(&host, 3), host.get("/a").text()), (0, "a"));
}

#[test]
fn an_entry_that_is_not_as_the_host_left_it_is_compiled_again() {
    let harms: [fn(&[PathBuf]); 4] = [
        |entries| fs::write(&entries[0], "").unwrap(),
        |entries| {
            let mut bytes = fs::read(&entries[0]).unwrap();
            bytes[5000] ^= 1;
            fs::write(&entries[0], bytes).unwrap();
        },
        |entries| fs::write(&entries[0], fs::read(&entries[1]).unwrap()).unwrap(),
        |entries| fs::set_permissions(&entries[0], Permissions::from_mode(0o666)).unwrap(),
    ];
    let mut host = start();
    for harm in harms {
        harm(&entries(&host));
        host.restart();
        assert_eq!(
            (compiled(&host, 2), host.get("/a").text(), host.get("/b").text()),
            (1, "a", "b")
        );
    }
}

#[test]
fn the_cache_is_private() {
    let host = start();
    let modes = |paths: Vec<PathBuf>| {
        paths.iter().map(|p| p.metadata().unwrap().permissions().mode() & 0o777).collect::<Vec<_>>()
    };
    assert_eq!(
        (modes(vec![host.site.path(FOLDER)]), modes(entries(&host))),
        (vec![0o700], vec![0o600; 2])
    );
}

#[test]
fn a_cache_that_cannot_be_made_is_only_a_warning() {
    let host = Site::of(&Guest::says("up"), "").args(&["--cache-dir", "guest.wat"]).start();
    assert_eq!(host.get("/").text(), "up");
    host.await_log("compiled code is not cached");
}
