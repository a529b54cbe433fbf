//! Real programs give the same from a snapshot as in a plain run.

use crate::support::outside::shell;
use crate::support::{Site, entry};

/// The guest's answer depends on the last byte of the body.
fn compare(site: Site, module: &str, keys: &str) {
    let keys = format!("protocol = 'scgi'\n{keys}\n");
    let site = site.config(&entry("/plain", module, &keys));
    let host =
        site.config(&entry("/resumed", module, &(keys + "snapshot = true"))).sharing_code().start();
    host.await_log("`fd_read`");
    let answers = |path| {
        ["a", "b", "a"].map(|body| host.request("POST", path).body(body).send().text().to_owned())
    };
    let expected = answers("/plain");
    assert!(expected[0] != expected[1] && expected[0].lines().count() > 20, "{expected:?}");
    assert_eq!(answers("/resumed"), expected);
}

#[test]
fn rust() {
    xtask::guests::add_target(xtask::guests::TARGET).unwrap();
    let site = Site::new().file("resume.rs", include_str!("guests/resume/resume.rs"));
    // In the project's folder, so that rustup takes its toolchain.
    let (root, here) = (xtask::root(), site.path(""));
    shell(
        &site,
        &format!(
            "cd {root:?}; rustc -O -Cstrip=debuginfo --target wasm32-wasip1 --out-dir {here:?} {here:?}resume.rs"
        ),
    );
    compare(site, "resume.wasm", "");
}

#[test]
#[ignore = "needs clang, lld and wasi-libc; run `cargo xtask interop`"]
fn c() {
    let site = Site::new().file("resume.c", include_str!("guests/resume/resume.c"));
    shell(&site, "clang --target=wasm32-wasi -O2 -o resume.wasm resume.c");
    compare(site, "resume.wasm", "");
}

#[test]
#[ignore = "needs Go; run `cargo xtask interop`"]
fn go() {
    let site = Site::new().file("resume.go", include_str!("guests/resume/resume.go"));
    let go = xtask::outside::go().unwrap().join("go");
    shell(&site, &format!("GOOS=wasip1 GOARCH=wasm {go:?} build -o resume.wasm resume.go"));
    compare(site, "resume.wasm", "");
}

#[test]
#[ignore = "needs python.wasm; run `cargo xtask interop`"]
fn cpython() {
    let site = Site::new().file("data/resume.py", include_str!("guests/resume/resume.py"));
    let keys =
        "argv = 'python /app/resume.py'\nvolumes.'/app' = { path = 'data', read_only = true }";
    compare(site, xtask::outside::python_wasm().unwrap().to_str().unwrap(), keys);
}
