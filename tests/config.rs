//! Loading modules.toml, and what is said when that fails.

use crate::support::{Guest, Host, Site, assert_mentions, entry};

fn hello() -> Guest {
    Guest::says("hello")
}

#[test]
fn check_prints_the_routes_and_opens_no_port() {
    let site = Site::new().route("/a/...", &hello(), "").route("/b", &hello(), "");
    let (succeeded, printed) = site.run(&["check"]);
    assert!(succeeded && !printed.contains("serving"), "{printed}");
    assert_mentions(&printed, &["/a/...", "a.wat", "/b", "b.wat"]);
    assert!(!site.config(&entry("/c", "gone.wasm", "")).run(&["check"]).0);
}

#[test]
fn all_problems_come_at_once_with_their_lines() {
    let config = r#"[[module]]
route = "/shop/..."
module = "build/shop.wasm"
timeout = "soon"

[[module]]
route = "/b"
module = "b.wat"
entrypoint = "main"
volumes = { "/" = "nowhere" }
environment = { KEY = { from_env = "DAYFLY_TEST_UNSET" } }

[[module]]
route = "/c"
"#;
    let message = Site::new().file("b.wat", hello().wat()).config(config).refusal();
    assert_mentions(
        &message,
        &[
            "route \"/shop/...\": cannot read build/shop.wasm: no such file\n  --> modules.toml:3\n  help: ",
            "timeout: \"soon\" is not a duration\n  --> modules.toml:4",
            "`main` is not exported\n  --> modules.toml:9\n  help: set `entrypoint` to one of `_start`",
            "cannot open the volume nowhere: no such file\n  --> modules.toml:10",
            "DAYFLY_TEST_UNSET is not set\n  --> modules.toml:11",
            "route \"/c\": `module` is missing\n  --> modules.toml:13",
        ],
    );
}

#[test]
fn a_module_that_would_fail_every_request_stops_the_load() {
    let modules: [(&[u8], &str); _] = [
        (b"", "is empty"),
        (b"<html>", "not WebAssembly"),
        (b"(module (func", "not valid WebAssembly text"),
        (b"\0asm\x01\0\0\0\x01\x7f", "not a valid module"),
        (b"\0asm\x0d\0\x01\0", "a component that exports nothing"),
        (br#"(module (import "env" "alert" (func)))"#, "imports `env::alert`"),
        (br#"(module (import "env" "f" (func)) (import "env" "invoke_v" (func)))"#, "Emscripten"),
        (br#"(module (import "wasi" "thread-spawn" (func)))"#, "threads are not supported"),
        (br#"(module (import "env" "memory" (memory 1 1 shared)))"#, "threads are not supported"),
        (br#"(module (memory (export "memory") 1 1 shared))"#, "threads are not supported"),
        (br#"(module (import "gojs" "runtime.wasmExit" (func)))"#, "GOOS=wasip1"),
        (b"(module (func try catch_all end))", "-wasm-use-legacy-eh=false"),
        (
            br#"(module (import "wasi_unstable" "proc_exit" (func (param i32))))"#,
            "export its memory",
        ),
        (br#"(module (func (export "_start") (param i32)))"#, "without parameters"),
        (br#"(module (memory 5000) (func (export "_start")))"#, "raise `max_memory`"),
    ];
    for (bytes, cause) in modules {
        let message =
            Site::new().file("m.wasm", bytes).config(&entry("/m", "m.wasm", "")).refusal();
        assert_mentions(&message, &["route \"/m\": m.wasm: ", cause]);
    }
}

#[test]
fn common_slips_get_the_way_to_mend_them() {
    for (config, advice) in [
        (entry("app", "guest.wat", ""), "write \"/app\""),
        (entry("/app/*", "guest.wat", ""), "write \"/app/...\""),
        (entry("/", r"build\guest.wasm", ""), "forward slashes"),
        (entry("/", r"target\release.wasm", ""), "forward slashes"),
        (entry("/", r"C:\\app\\guest.wasm", ""), "Windows path"),
        (entry("/", "guest.wat", "timeout = 30"), "with its unit"),
        (entry("/", "guest.wat", "max_concurrency = 0"), "at least 1"),
        (entry("/", "guest.wat", "").replace("[[module]]", "[module]"), "double brackets"),
        ("[[module]]\nroute = “/”".into(), "curly quotes"),
        ("[[module]]\rroute = '/'\r".into(), "CR alone"),
        ("```toml\n[[module]]\n```".into(), "Markdown fences"),
        (String::new(), "module = []"),
    ] {
        let site = Site::new().file("guest.wat", hello().wat()).file("modules.toml", config);
        assert_mentions(&site.refusal(), &[advice]);
    }
}

#[test]
fn a_syntax_error_does_not_quote_its_line() {
    let message = Site::of(&hello(), "environment = { KEY = \"hunter2 }").refusal();
    assert!(message.contains("modules.toml:4") && !message.contains("hunter2"), "{message}");
}

#[test]
fn an_unknown_key_warns_with_the_nearest_one() {
    let host = Host::of(&hello(), "max-memroy = '1MiB'\nmax_stack = '1MiB'\n[defualts]");
    assert_eq!(host.get("/").text(), "hello");
    assert_mentions(
        &host.log(),
        &["did you mean `max_memory`?", "under [server]", "did you mean `defaults`?"],
    );
}

#[test]
fn defaults_hold_unless_a_module_has_its_own() {
    let site = Site::new().route("/a", &hello(), "").route("/b", &hello(), "max_body = 2");
    let host = site.config("[defaults]\nmax_body = 1").start();
    assert_eq!(
        ["/a", "/b"].map(|path| host.request("POST", path).body("xx").send().status),
        [413, 200]
    );
}

#[test]
fn files_load_however_they_were_saved() {
    let text = entry("/", "é.wat", "").replace('\n', "\r\n");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let marked = format!("\u{FEFF}{text}");
    let (little, big) = (u16::to_le_bytes, u16::to_be_bytes);
    for bytes in [
        marked.clone().into_bytes(),
        utf16(&marked, little),
        utf16(&marked, big),
        utf16(&text, little),
    ] {
        let site = Site::new().file("é.wat", format!("\u{FEFF}{}", hello().wat()));
        assert_eq!(site.file("modules.toml", bytes).start().get("/").text(), "hello");
    }
    assert_mentions(
        &Site::new().file("modules.toml", b"\n# caf\xE9").refusal(),
        &["UTF-8", "modules.toml:2"],
    );
}

#[test]
fn paths_are_relative_to_the_file_or_else_to_the_working_directory() {
    let site = || {
        let site = Site::new().file("conf/modules.toml", entry("/", "g.wat", ""));
        site.file("g.wat", Guest::says("working directory").wat())
            .args(&["-c", "conf/modules.toml"])
    };
    let host = site().file("conf/g.wat", Guest::says("beside").wat()).start();
    assert_eq!((host.get("/").text(), host.log().contains("warning")), ("beside", false));
    let host = site().start();
    assert_eq!(host.get("/").text(), "working directory");
    host.await_log("found only in the working directory");
}

#[test]
fn a_port_in_use_is_named() {
    let first = Host::of(&hello(), "");
    let address = first.address.to_string();
    assert_mentions(
        &Site::of(&hello(), "").args(&["-l", &address]).refusal(),
        &[&address, "in use"],
    );
}

#[test]
fn modules_with_newer_proposals_run() {
    let guest = Guest::ok()
        .item("(type $box (struct (field i32))) (tag $thrown) (table 1 funcref) (table 1 externref)")
        .then("(block $caught (try_table (catch $thrown $caught) (throw $thrown)))")
        .print_number("(struct.get $box 0 (struct.new $box (i32x4.extract_lane 1 (v128.const i32x4 1 42 3 4))))");
    assert_eq!(Host::of(&guest, "").get("/").text(), "42");
}

#[test]
fn a_file_that_is_too_large_or_endless_is_refused_unread() {
    let secret = "environment = { A = { from_file = 'huge' } }";
    for (config, arguments, cause) in [
        (entry("/", "huge", ""), &[][..], "over 512.0 MiB; raise `max_module`"),
        (entry("/", "m.wat", ""), &["--env-file", "/dev/zero"], "over 1.0 MiB"),
        (entry("/", "m.wat", secret), &[], "cannot read huge: it is over 1.0 MiB"),
        (entry("/", "m.wat", ""), &["--env-file", "huge"], "over 1.0 MiB"),
        (entry("/", "m.wat", ""), &["--tls-cert", "huge", "--tls-key", "huge"], "over 1.0 MiB"),
        (String::new(), &["-c", "huge"], "over 16.0 MiB"),
        (String::new(), &["--cache", "huge"], "over 16.0 MiB"),
        (String::new(), &["push", "huge", "oci:127.0.0.1:1/a:1"], "over 1.0 GiB"),
    ] {
        let site = Site::new().file("m.wat", hello().wat()).config(&config);
        std::fs::File::create(site.path("huge")).unwrap().set_len(1 << 40).unwrap();
        let (succeeded, printed) = site.run(arguments);
        assert!(!succeeded && printed.contains(cause), "{printed}");
    }
}
