//! `max_total_memory`: what all instances may hold together.

use crate::support::{Guest, Host, Request, Site, VOLUME, assert_mentions};

/// 20 MiB, after the 256 KiB that a guest's own calls use.
const FILL: &str = "(memory.fill (i32.const 262144) (i32.const 1) (i32.const 20971520))";
const GROW: &str = "(if (i32.lt_s (memory.grow (i32.const 320)) (i32.const 0)) (then unreachable))";

fn answer(guest: Guest) -> Guest {
    guest.wait().print("Status: 200\n\n")
}

/// Has room for two such guests on `/hog`, but not for three.
fn serve(hog: String, keys: &str) -> Host {
    let site =
        Site::new().route("/hog", &Guest::ok(), &format!("{VOLUME}{keys}")).file("hog.wat", hog);
    let site = site.route("/other", &Guest::ok().then("(drop (memory.grow (i32.const 99)))"), "");
    site.server("max_total_memory = '64MiB'").with_admin().start()
}

fn starting_large(guest: &Guest) -> String {
    guest.wat().replace("(memory (export \"memory\") 4)", "(memory (export \"memory\") 324)")
}

#[test]
fn a_module_at_its_share_gets_503_and_leaves_room_for_others() {
    let growing = answer(Guest::new().then(GROW).then(FILL)).wat();
    for hog in [growing, starting_large(&answer(Guest::new().then(FILL)))] {
        let host = serve(hog, "queue_timeout = '100ms'");
        let held = [host.hold("/hog"), host.hold("/hog")];
        assert_eq!([host.get("/hog").status, host.get("/other").status], [503, 200]);
        assert_mentions(&host.await_log("raise `max_total_memory`"), &["route=/hog"]);
        host.release();
        assert_eq!(held.map(|mut connection| connection.reply().status), [200, 200]);
        let metrics = Request::new(host.announced("Admin: "), "GET", "/metrics").send();
        assert_mentions(metrics.text(), &["dayfly_memory_in_use_bytes 0\n"]);
    }
}

#[test]
fn growth_is_reserved_also_in_a_memory_that_starts_empty() {
    let grow = "(drop (memory.grow $empty (i32.const 1000)))";
    let host = serve(Guest::ok().item("(memory $empty 0)").then(grow).wat(), "");
    assert_eq!(host.get("/hog").status, 503);
}

#[test]
fn requests_wait_for_memory() {
    let guest = answer(Guest::new().log("begun\n").hog(20));
    let site = Site::new().route("/hog", &guest, &format!("{VOLUME}queue_timeout = '1m'"));
    let host = site.server("max_total_memory = '64MiB'").start();
    let (first, second) = (host.hold("/hog"), host.hold("/hog"));
    let third = host.request("GET", "/hog").start();
    crate::support::eventually("the third", || host.log().matches("begun").count() == 3);
    assert_eq!(host.log().matches("waiting").count(), 2);
    host.release();
    assert_eq!([first, second, third].map(|mut connection| connection.reply().status), [200; 3]);
}

#[test]
fn an_instance_that_writes_to_its_first_memory_only_later_is_counted_then() {
    let guest = Guest::new().wait().then(FILL).sleep(3_600_000);
    let host = serve(starting_large(&guest), "timeout = '1h'");
    let _held = [(); 6].map(|()| host.hold("/hog"));
    host.release();
    crate::support::eventually("four to be stopped", || {
        host.log().matches("raise `max_total_memory`").count() == 4
    });
}

#[test]
#[cfg(target_os = "linux")]
fn an_image_that_is_not_written_to_is_not_counted() {
    let image = format!("(data (i32.const 262144) \"{}\")", "x".repeat(8 << 20));
    let host = serve(starting_large(&answer(Guest::new().item(&image))), "");
    let held = [(); 20].map(|()| host.hold("/hog"));
    host.release();
    assert_eq!(held.map(|mut connection| connection.reply().status), [200; 20]);
}

#[test]
fn what_could_never_fit_is_refused_without_a_wait() {
    let guest = Guest::new().then(&GROW.repeat(3));
    assert_eq!(serve(guest.wat(), "queue_timeout = '1h'\ntimeout = '1h'").get("/hog").status, 503);
}

crate::support::also_for_components!(requests_wait_for_memory,);
