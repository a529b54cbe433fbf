//! `migrations`, on SQLite. `postgres` runs the same with its own `place`.

use crate::support::{Host, Site, assert_mentions, in_parallel};

const FIRST: &str =
    "CREATE TABLE t (n INTEGER);\n-- A comment; with 'quotes\nINSERT INTO t VALUES (1);\n";

fn site(place: &str) -> Site {
    let site = crate::sql::site(&format!("migrations = 'steps'\n{place}"))
        .file("steps/9_table.sql", FIRST);
    site.file("steps/10_more.sql", "UPDATE t SET n = n * 10 + 2").file("steps/README.md", "")
}

pub fn are_applied_in_order_once_and_all_or_none(place: &str) {
    let shared = Site::new();
    let site = || site(place).env("DAYFLY_STATE_DIR", shared.path("state").to_str().unwrap());
    for _ in 0..2 {
        assert_mentions(
            &site().run(&["check"]).1,
            &["will apply steps/9_table.sql", "will apply steps/10_more.sql"],
        );
    }
    let hosts = in_parallel(4, |_| site().start());
    let applied = |host: &Host| host.log().matches("applied steps/").count();
    assert_eq!(
        (hosts[0].sql(&["SELECT n FROM t"]), hosts.iter().map(applied).sum()),
        (vec!["12".into()], 2)
    );

    let next = || site().file("steps/11_next.sql", "UPDATE t SET n = 0");
    for (file, sql, cause) in [
        (
            "12_bad.sql",
            "DELETE FROM t; SELECT nonsense",
            "12_bad.sql failed, and nothing was changed",
        ),
        ("12_bad.sql", "DELETE FROM t; COMMIT", "12_bad.sql failed"),
        ("9_table.sql", "SELECT 1", "was edited after it was applied"),
        ("2_late.sql", "SELECT 1", "give it a higher number"),
        ("011_twin.sql", "SELECT 1", "have one number"),
        ("notes.sql", "SELECT 1", "does not begin with a number"),
    ] {
        assert_mentions(&next().file(&format!("steps/{file}"), sql).refusal(), &[cause]);
        assert_eq!(hosts[0].sql(&["SELECT n FROM t"]), ["12"]);
    }

    // As another editor saves it, it is the same file. A new one is applied by a reload.
    let host = site()
        .file("steps/9_table.sql", format!("\u{FEFF}{}", FIRST.replace('\n', "\r\n")))
        .start();
    host.site.write("steps/11_next.sql", "UPDATE t SET n = n + 1");
    host.await_log("applied steps/11_next.sql");
    assert_eq!(site().start().sql(&["SELECT n FROM t"]), ["13"]);
}

#[test]
fn on_sqlite_they_are_applied_in_order_once_and_all_or_none() {
    are_applied_in_order_once_and_all_or_none("");
}

#[test]
fn a_load_that_fails_for_another_cause_applies_none() {
    let mut host = Host::spawn(site("").config(&crate::support::entry("/b", "absent.wasm", "")));
    assert_eq!(host.wait().code(), Some(1));
    assert!(!host.site.path(".dayfly/databases/app.sqlite").exists());
}
