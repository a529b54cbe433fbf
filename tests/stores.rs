//! The `dayfly_kv_v1` imports, on the embedded store and on Redis.

use std::net::{Shutdown, TcpListener, TcpStream};

use crate::support::outside::{Server, shell};
use crate::support::{Guest, Host, Site, assert_mentions, eventually, in_parallel};

const IMPORTS: &str = r#"
(import "dayfly_kv_v1" "get" (func $get (param i32 i32 i32 i32 i32) (result i32)))
(import "dayfly_kv_v1" "set" (func $set (param i32 i32 i32 i32 i32 i32 i64) (result i32)))
(import "dayfly_kv_v1" "delete" (func $delete (param i32 i32 i32 i32) (result i32)))
(import "dayfly_kv_v1" "list" (func $list (param i32 i32 i32 i32 i32 i32 i32 i32) (result i32)))
(import "dayfly_kv_v1" "increment" (func $increment (param i32 i32 i32 i32 i64 i32) (result i32)))
(import "dayfly_kv_v1" "swap" (func $swap (param i32 i32 i32 i32 i32 i32 i32 i32 i64) (result i32)))
(import "dayfly_kv_v1" "take" (func $take (param i32)))"#;

/// A guest that calls the store `main`, and prints each call's code, its result and a space.
#[derive(Clone)]
pub struct Script(pub Guest, String);

impl Script {
    pub fn new() -> Self {
        Self::on("main")
    }

    pub fn on(store: &str) -> Self {
        Self(Guest::ok().import(IMPORTS), store.into())
    }

    /// `result` runs if the call succeeds.
    fn call(self, function: &str, texts: &[&str], rest: &str, result: &str) -> Self {
        let texts: Vec<_> =
            [self.1.as_str()].iter().chain(texts).map(|text| text.as_bytes()).collect();
        let call = format!("(call $number (local.tee $i (call ${function} {{}} {rest})))");
        Self(
            self.0
                .with(&texts, &format!("{call} (if (i32.eqz (local.get $i)) (then {result}))"))
                .print(" "),
            self.1.clone(),
        )
    }

    const TAKE: &str = "(call $take (global.get $buffer)) (call $send (i32.const 1) (global.get $buffer) (i32.load (i32.const 200)))";

    fn get(self, key: &str) -> Self {
        self.call("get", &[key], "{} (i32.const 200)", Self::TAKE)
    }

    fn set(self, key: &str, value: &str, lifetime: u64) -> Self {
        self.call("set", &[key, value], &format!("{{}} {{}} (i64.const {lifetime})"), "")
    }

    fn delete(self, key: &str) -> Self {
        self.call("delete", &[key], "{}", "")
    }

    fn list(self, prefix: &str, after: &str, limit: u32) -> Self {
        self.call(
            "list",
            &[prefix, after],
            &format!("{{}} {{}} (i32.const {limit}) (i32.const 200)"),
            Self::TAKE,
        )
    }

    pub fn increment(self, key: &str, by: i64) -> Self {
        let rest = format!("{{}} (i64.const {by}) (i32.const 200)");
        self.call("increment", &[key], &rest, "(call $number (i32.load (i32.const 200)))")
    }

    fn swap(self, key: &str, expected: Option<&str>, value: Option<&str>, lifetime: u64) -> Self {
        let side =
            |text: Option<&str>| if text.is_some() { "{}" } else { "(i32.const 0) (i32.const -1)" };
        let texts: Vec<_> = [Some(key), expected, value].into_iter().flatten().collect();
        self.call(
            "swap",
            &texts,
            &format!("{{}} {} {} (i64.const {lifetime})", side(expected), side(value)),
            "",
        )
    }

    fn sleep(self, milliseconds: u64) -> Self {
        Self(self.0.sleep(milliseconds), self.1)
    }

    fn serve(&self, settings: &str) -> Host {
        Site::of(&self.0, &format!("stores = ['main']\n[stores.main]\n{settings}")).start()
    }
}

/// What every kind of store must do.
fn keeps_the_contract(settings: &str) {
    let new = Script::new;
    for (script, expected) in [
        (
            new()
                .get("a")
                .set("a", "é\0\n", 0)
                .get("a")
                .set("a", "", 0)
                .get("a")
                .delete("a")
                .delete("a")
                .get("a"),
            "1 0 0é\0\n 0 0 0 0 1 ",
        ),
        (
            new().increment("n", 5).increment("n", -2).get("n").increment("n", i64::MAX).get("n"),
            "05 03 03 5 03 ",
        ),
        (
            new()
                .set("x", "+1", 0)
                .increment("x", 1)
                .set("x", "01", 0)
                .increment("x", 1)
                .set("x", "9", 0)
                .increment("x", 1),
            "0 5 0 5 0 010 ",
        ),
        (
            new()
                .swap("s", Some(""), Some("1"), 0)
                .swap("s", None, Some(""), 0)
                .swap("s", None, Some("2"), 0)
                .swap("s", Some(""), Some("3"), 0)
                .get("s")
                .swap("s", Some("3"), None, 0)
                .get("s"),
            "1 0 1 0 03 0 1 ",
        ),
        (
            new()
                .set("t1", "1", 300)
                .increment("t1", 1)
                .swap("t2", None, Some("v"), 300)
                .set("t3", "v", 1)
                .set("t3", "v", 0)
                .set("t4", "v", u64::MAX)
                .sleep(400)
                .get("t1")
                .list("t", "", 9),
            "0 02 0 0 0 0 1 0t3\0t4\0 ",
        ),
        (
            new()
                .set("p/b", "", 0)
                .set("p/é", "", 0)
                .set("p/a", "", 0)
                .set("p*[", "", 0)
                .set("q", "", 0)
                .list("p/", "", 2)
                .list("p/", "p/b", 2)
                .list("p*", "", 9)
                .list("p%", "", 9),
            "0 0 0 0 0 0p/a\0p/b\0 0p/é\0 0p*[\0 0 ",
        ),
        (
            new().get("").get("a\0b").get(&"k".repeat(513)).get(&"k".repeat(512)).set(
                "v",
                &"v".repeat(101),
                0,
            ),
            "3 3 3 1 4 ",
        ),
    ] {
        assert_eq!(script.serve(&format!("max_value = 100\n{settings}")).get("/").text(), expected);
    }
    let host = new().increment("shared", 1).serve(&format!("timeout = '1m'\n{settings}"));
    in_parallel(8, |_| (0..25).for_each(|_| assert!(host.get("/").text().starts_with('0'))));
    assert_eq!(host.get("/").text(), "0201 ");
}

#[test]
fn the_embedded_store_keeps_the_contract() {
    keeps_the_contract("");
}

#[test]
#[ignore = "needs redis-server; run `cargo xtask interop`"]
fn redis_keeps_the_contract() {
    let redis = Server::redis();
    keeps_the_contract(&format!("url = 'redis://{}'", redis.address));
    assert_eq!(
        shell(
            &redis.site,
            &format!("redis-cli -p {} get dayfly:1:main:shared", redis.address.port())
        ),
        "201\n"
    );
}

#[test]
fn an_acknowledged_write_survives_a_kill() {
    let mut host = Site::of(&Script::new().increment("n", 1).0, "stores = ['main']").start();
    for count in 1..=5 {
        assert_eq!(host.get("/").text(), format!("0{count} "));
        host.restart();
    }
}

#[test]
fn writes_that_share_a_transaction_succeed_and_fail_each_by_itself() {
    let keys = "stores = ['main']";
    let count = Script::new().increment("n", 1).get("n").0;
    let refused = Script::new()
        .set("text", "x", 0)
        .increment("text", 1)
        .set("big", &"v".repeat(100_000), 0)
        .0;
    let site = Site::new().route("/count", &count, keys).route("/refused", &refused, keys);
    let mut host = site.config("[stores.main]\nmax_size = '80KiB'").start();
    let counts = in_parallel(16, |_| {
        let count = |_| {
            assert_eq!(host.get("/refused").text(), "0 5 6 ");
            let numbers: Vec<u32> =
                host.get("/count").text().split_whitespace().flat_map(str::parse).collect();
            assert!(numbers[1] >= numbers[0], "a read missed the write before it: {numbers:?}");
            numbers[0]
        };
        (0..20).map(count).collect::<Vec<_>>()
    });
    let mut counts = counts.concat();
    counts.sort_unstable();
    assert_eq!(counts, Vec::from_iter(1..=320));
    host.restart();
    assert_eq!(host.get("/count").text(), "0321 0321 ");
}

#[test]
fn a_read_does_not_wait_for_a_write() {
    let site = Site::new().route("/get", &Script::new().get("a").0, "stores = ['main']");
    let write = Script::new().set("a", "b", 0).0;
    let host = site.route("/set", &write, "stores = ['main']").start();
    assert_eq!(host.get("/set").text(), "0 ");
    let other = rusqlite::Connection::open(host.site.path(".dayfly/stores/main.sqlite")).unwrap();
    other.execute_batch("BEGIN IMMEDIATE").unwrap();
    let mut waiting = host.request("GET", "/set").start();
    // The write gives up after two seconds, and only then would a read behind it be answered.
    (0..20).for_each(|_| assert_eq!(host.get("/get").text(), "0b "));
    drop(other);
    assert_eq!(waiting.reply().text(), "0 ");
}

#[test]
fn modules_share_the_stores_that_they_are_granted_and_reach_no_other() {
    let guest = Script::new().increment("n", 1).0;
    let site = Site::new().route("/a", &guest, "stores = ['main']").route(
        "/b",
        &guest,
        "stores = ['other', 'main']",
    );
    let host = site.route("/c", &guest, "stores = ['other']").start();
    assert_eq!(
        ["/a", "/b", "/c"].map(|path| host.get(path).text().to_owned()),
        ["01 ", "02 ", "2 "]
    );
    assert_mentions(&host.await_log("denied a store"), &["route=/c", "add \"main\" to `stores`"]);
}

#[test]
fn a_full_store_refuses_writes_until_there_is_room() {
    let value = "v".repeat(50_000);
    let script =
        Script::new().set("a", &value, 0).set("b", &value, 0).delete("a").set("b", "small", 0);
    let host = script.serve("max_size = '80KiB'");
    assert_eq!(host.get("/").text(), "0 6 0 0 ");
    host.await_log("raise `max_size` under [stores.main]");
}

#[test]
fn what_has_expired_makes_room_in_a_full_store() {
    let small = (0..150)
        .fold(Script::new(), |script, n| script.set(&n.to_string(), &"v".repeat(300), 1500));
    let site = Site::new().route("/small", &small.0, "stores = ['main']");
    let site = site.route(
        "/large",
        &Script::new().set("large", &"v".repeat(50_000), 0).0,
        "stores = ['main']",
    );
    let host = site.config("[stores.main]\nmax_size = '80KiB'").start();
    host.get("/small");
    eventually("room for a large value", || host.get("/large").text() == "0 ");
}

#[test]
fn a_store_whose_file_is_deleted_starts_anew_and_keeps_what_follows() {
    let mut host = Script::new().increment("n", 1).serve("");
    host.get("/");
    std::fs::remove_dir_all(host.site.path(".dayfly")).unwrap();
    assert_eq!(host.get("/").text(), "01 ");
    host.restart();
    assert_eq!(host.get("/").text(), "02 ");
}

#[test]
fn a_file_in_format_1_opens_and_one_in_a_later_format_is_left_alone() {
    let host = Script::new().get("kept").get("expired").serve("");
    host.site.write(".dayfly/stores/main.sqlite", "");
    let file = rusqlite::Connection::open(host.site.path(".dayfly/stores/main.sqlite")).unwrap();
    file.execute_batch(
        "CREATE TABLE entries (key TEXT PRIMARY KEY, value BLOB NOT NULL, expires INTEGER);
         INSERT INTO entries VALUES ('kept', x'6869', 32503680000000), ('expired', x'', 1);
         PRAGMA user_version = 2;",
    )
    .unwrap();
    assert_eq!(host.get("/").text(), "7 7 ");
    host.await_log("needs a newer Dayfly");
    file.execute_batch("PRAGMA user_version = 1").unwrap();
    assert_eq!(host.get("/").text(), "0hi 1 ");
}

#[test]
fn a_store_that_is_silent_or_gone_is_an_error_and_its_password_stays_secret() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let url =
        format!("url = 'redis://:hunter2@{}'\ntimeout = '200ms'", silent.local_addr().unwrap());
    let host = Script::new().get("a").serve(&url);
    assert_eq!(host.get("/").text(), "7 ");
    host.await_log("no answer within");
    drop(silent);
    eventually("a refused connection", || {
        host.get("/").text() == "7 " && host.log().contains("refused")
    });
    assert!(!host.log().contains("hunter2"));
}

#[test]
fn faulty_store_settings_are_named() {
    for (keys, cause) in [
        ("stores = ['../up']", "lower-case letters"),
        ("stores = ['a']\n[stores.a]\nurl = 'postgres://hunter2'", "is not like redis://"),
        ("stores = ['a']\n[stores.a]\nurl = { from_env = 'DAYFLY_TEST_UNSET' }", "is not set"),
    ] {
        let message = Site::of(&Guest::ok(), keys).refusal();
        assert!(message.contains(cause) && !message.contains("hunter2"), "{message}");
    }
    assert_mentions(
        &Host::of(&Guest::ok(), "stores = ['a']\n[stores.b]").log(),
        &["no module has \"b\""],
    );
}

#[test]
#[ignore = "needs redis-server; run `cargo xtask interop`"]
fn a_connection_to_redis_that_was_dropped_in_silence_costs_no_call() {
    let (redis, relay) = (Server::redis(), TcpListener::bind("127.0.0.1:0").unwrap());
    let host = Script::new()
        .increment("n", 1)
        .serve(&format!("url = 'redis://{}'", relay.local_addr().unwrap()));
    let mut forgotten = Vec::new();
    for count in 1..=3 {
        let mut call = host.request("GET", "/").start();
        let (client, server) =
            (relay.accept().unwrap().0, TcpStream::connect(redis.address).unwrap());
        std::thread::scope(|scope| {
            scope.spawn(|| std::io::copy(&mut &client, &mut &server));
            scope.spawn(|| std::io::copy(&mut &server, &mut &client));
            let reply = call.reply();
            // Ends the relaying, and tells the host nothing.
            client.shutdown(Shutdown::Read).unwrap();
            server.shutdown(Shutdown::Both).unwrap();
            assert_eq!(reply.text(), format!("0{count} "));
        });
        forgotten.push(client);
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
}
