//! Changes to files go live by themselves.

use std::fs;
use std::os::unix::fs::symlink;

use rustix::process::Signal;

use crate::support::{Guest, Host, Site, VOLUME, assert_mentions, entry, eventually};

fn version(name: &str) -> String {
    Guest::says(name).wat()
}

#[test]
fn a_module_goes_live_however_it_is_written() {
    let host =
        Site::new().file("out/m.wat", version("v0")).config(&entry("/", "out/m.wat", "")).start();
    let (site, module) = (&host.site, host.site.path("out/m.wat"));

    site.write("out/m.wat", version("v1"));
    host.await_text("/", "v1");

    site.write("next", version("by rename"));
    fs::rename(site.path("next"), &module).unwrap();
    host.await_text("/", "by rename");

    site.write("built", version("as cargo links it"));
    fs::remove_file(&module).unwrap();
    fs::hard_link(site.path("built"), &module).unwrap();
    host.await_text("/", "as cargo links it");

    // As `cp -p` and rsync do: the same size, and the old time put back.
    let time = fs::metadata(&module).unwrap().modified().unwrap();
    site.write("out/m.wat", version("as rsync links it"));
    fs::File::open(&module).unwrap().set_modified(time).unwrap();
    host.await_text("/", "as rsync links it");

    fs::remove_dir_all(site.path("out")).unwrap();
    host.await_log("cannot read out/m.wat");
    site.write("out/m.wat", version("in a new folder"));
    host.await_text("/", "in a new folder");
}

#[test]
fn a_swapped_link_goes_live_as_under_kubernetes() {
    let mut site = Site::new();
    for name in ["one", "two"] {
        site = site.file(&format!("{name}/m.wat"), version(name));
        site = site.file(&format!("{name}/modules.toml"), entry(&format!("/{name}"), "m.wat", ""));
    }
    for (target, link) in [
        ("one", "..data"),
        ("..data/modules.toml", "modules.toml"),
        ("..data/m.wat", "m.wat"),
        ("two", "..next"),
    ] {
        symlink(target, site.path(link)).unwrap();
    }
    let host = site.start();
    fs::rename(host.site.path("..next"), host.site.path("..data")).unwrap();
    host.await_text("/two", "two");
    assert_eq!(host.get("/one").status, 404);
}

#[test]
fn a_changed_secret_goes_live() {
    let site =
        Site::of(&Guest::ok().print_environment(), "environment = { KEY = { from_file = 'key' } }");
    let host = site.file("key", "old").start();
    host.site.write("key", "new");
    eventually("the new key", || host.get("/").variables()["KEY"] == "new");
}

#[test]
fn a_broken_change_is_logged_once_and_the_next_good_one_goes_live() {
    let host = Host::of(&Guest::says("good"), "");
    let config = host.site.read("modules.toml");
    for (file, content, cause) in [
        ("guest.wat", &version("half")[..300], "not valid WebAssembly text"),
        ("modules.toml", "[[module]]\nroute = ", "not valid TOML"),
        ("modules.toml", "", "there is no [[module]]"),
    ] {
        host.site.write(file, content);
        host.await_log(cause);
        assert_eq!(host.get("/").text(), "good");
        // Written again, and given the time to be looked at again.
        host.site.write(file, content);
        std::thread::sleep(std::time::Duration::from_millis(700));
        assert_eq!(host.log().matches(cause).count(), 1);
    }
    host.site.write("guest.wat", version("better"));
    host.site.write("modules.toml", config);
    host.await_text("/", "better");
}

#[test]
fn only_what_changed_is_compiled() {
    let site = Site::new().route("/a", &Guest::says("a"), "").route("/b", &Guest::says("b"), "");
    let host = site.route("/same", &Guest::says("b"), "").env("RUST_LOG", "dayfly=debug").start();
    host.site.write("a.wat", version("new"));
    host.await_log("now serving");
    assert_eq!(
        (host.log().matches("DEBUG compiled").count(), host.log().contains("from the cache")),
        (3, false)
    );
}

#[test]
fn without_watching_only_sighup_reloads() {
    let host = Site::of(&Guest::says("old"), "").args(&["--no-watch"]).start();
    host.site.write("guest.wat", version("new"));
    std::thread::sleep(std::time::Duration::from_millis(700));
    assert_eq!(host.get("/").text(), "old");
    host.signal(Signal::HUP);
    host.await_text("/", "new");
}

#[test]
fn a_request_in_flight_keeps_its_version_and_its_place() {
    let keys = format!("{VOLUME}max_concurrency = 1\nmax_queue = 0");
    let host = Host::of(&Guest::new().wait().print("Status: 200\n\nold"), &keys);
    let mut in_flight = host.hold("/");
    host.site.write("guest.wat", version("new"));
    host.await_log("now serving");
    assert_eq!(host.get("/").status, 503);
    host.release();
    assert_eq!((in_flight.reply().text(), host.get("/").text()), ("old", "new"));
}

#[test]
fn a_changed_host_limit_is_said_to_need_a_restart() {
    let host = Host::of(&Guest::ok(), "");
    host.site
        .write("modules.toml", host.site.read("modules.toml") + "[server]\nmax_instances = 500");
    host.await_log("need a restart");
}

#[test]
fn a_volume_that_holds_the_configuration_is_warned_of() {
    let log = Host::of(&Guest::ok(), r#"volumes = { "/" = "." }"#).log();
    assert_mentions(&log, &["lets the guest rewrite", "read_only"]);
    let site = Site::new().route("/a", &Guest::ok(), VOLUME);
    symlink("../a.wat", site.path("data/b.wat")).unwrap();
    assert_mentions(
        &site.config(&entry("/b", "data/b.wat", "")).start().log(),
        &["rewrite data/b.wat"],
    );
    assert!(!Host::of(&Guest::ok(), VOLUME).log().contains("warning"));
}
