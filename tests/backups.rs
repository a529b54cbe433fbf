//! The embedded store's file: closing it, copying it, and putting a copy back.

use std::fs;
use std::path::PathBuf;

use crate::stores::Script;
use crate::support::outside::shell;
use crate::support::{Host, Site, assert_mentions, in_parallel};

const FILE: &str = ".dayfly/stores/main.sqlite";

fn counter() -> Site {
    Site::of(&Script::new().increment("n", 1).0, "stores = ['main']")
}

#[track_caller]
fn count(host: &Host, numbers: std::ops::RangeInclusive<u32>) {
    numbers.for_each(|number| assert_eq!(host.get("/").text(), format!("0{number} ")));
}

fn files(host: &Host) -> Vec<String> {
    let files = fs::read_dir(host.site.path(".dayfly/stores")).unwrap();
    files.map(|file| file.unwrap().file_name().into_string().unwrap()).collect()
}

fn copy(host: &Host, from: &str, to: &str) {
    fs::copy(host.site.path(from), host.site.path(to)).unwrap();
}

fn sql(file: PathBuf, statement: &str) {
    rusqlite::Connection::open(file).unwrap().execute_batch(statement).unwrap();
}

#[test]
fn a_stopped_host_leaves_each_store_whole_in_one_file() {
    let mut host = counter().start();
    count(&host, 1..=3);
    host.stop();
    assert_eq!(files(&host), ["main.sqlite"]);

    // Also one that was left by a crash, and that no request has used since.
    host.restart();
    count(&host, 4..=4);
    host.restart();
    host.stop();
    assert_eq!(files(&host), ["main.sqlite"]);
    let file = rusqlite::Connection::open(host.site.path(FILE)).unwrap();
    assert_eq!(file.query_row("SELECT value FROM entries", [], |row| row.get(0)), Ok(*b"4"));
}

/// `back_up` copies the store, at a count of 3, to `backup`, and leaves the host running.
fn is_restored_however_the_host_ended(back_up: fn(&mut Host)) {
    let ends = [(Host::stop as fn(&mut Host), false), (Host::kill, true), (|_| {}, true)];
    for (index, (end, leaves_log)) in ends.into_iter().enumerate() {
        let mut host = counter().start();
        count(&host, 1..=3);
        back_up(&mut host);
        count(&host, 4..=6);
        end(&mut host);
        copy(&host, "backup", FILE);
        if index < 2 {
            host.restart();
        }
        count(&host, 4..=5);
        if leaves_log {
            assert_mentions(&host.await_log("was replaced"), &["main.sqlite-wal.stale-"]);
        }
        assert_eq!(files(&host).iter().any(|name| name.contains(".stale-")), leaves_log);
        host.restart();
        count(&host, 6..=6);
    }
}

#[test]
fn a_copy_of_a_stopped_store_is_restored() {
    is_restored_however_the_host_ended(|host| {
        host.stop();
        copy(host, FILE, "backup");
        host.restart();
    });
}

#[test]
fn a_vacuumed_copy_of_a_live_store_is_restored() {
    is_restored_however_the_host_ended(|host| {
        sql(host.site.path(FILE), &format!("VACUUM INTO {:?}", host.site.path("backup")));
    });
}

#[test]
#[ignore = "needs sqlite3; run `cargo xtask interop`"]
fn the_manuals_backup_is_restored() {
    is_restored_however_the_host_ended(|host| {
        let manual = include_str!("../docs/stores.md").replace("notes.sqlite", "main.sqlite");
        let command = manual.lines().find(|line| line.starts_with("sqlite3 ")).unwrap();
        // Twice, as a nightly job overwrites its last copy.
        shell(
            &host.site,
            &format!("{command}; {command}; mv main.backup backup").replace("notes.", "main."),
        );
    });
}

#[test]
fn a_plain_copy_from_before_the_last_checkpoint_is_not_mixed_with_the_log() {
    let mut host = counter().start();
    let checkpoint = |host: &Host| sql(host.site.path(FILE), "PRAGMA wal_checkpoint(TRUNCATE)");
    count(&host, 1..=3);
    checkpoint(&host);
    copy(&host, FILE, "backup");
    count(&host, 4..=6);
    checkpoint(&host);
    count(&host, 7..=7);
    host.kill();
    copy(&host, "backup", FILE);
    host.restart();
    count(&host, 4..=4);
}

#[test]
fn a_stores_own_log_is_applied_wherever_the_two_are_copied() {
    let changes =
        ["", "PRAGMA wal_checkpoint(PASSIVE)", "CREATE INDEX own ON entries (value)", "VACUUM"];
    for change in changes {
        let mut host = counter().start();
        count(&host, 1..=2);
        sql(host.site.path(FILE), change);
        count(&host, 3..=4);
        host.kill();
        let read = |name: &str| fs::read(host.site.path(name)).unwrap();
        let log = format!("{FILE}-wal");
        let other = counter().file(&log, read(&log)).file(FILE, read(FILE)).start();
        count(&other, 5..=5);
    }
}

#[test]
fn a_store_of_format_1_without_marks_opens_with_its_log() {
    for checkpoint in ["", "PRAGMA wal_checkpoint(TRUNCATE);"] {
        let site = counter().file(FILE, "");
        let file = rusqlite::Connection::open(site.path(FILE)).unwrap();
        file.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)
            .unwrap();
        file.execute_batch(&format!(
            "PRAGMA journal_mode = WAL; BEGIN;
             CREATE TABLE entries (key TEXT PRIMARY KEY, value BLOB NOT NULL, expires INTEGER);
             CREATE INDEX expiry ON entries (expires) WHERE expires IS NOT NULL;
             PRAGMA user_version = 1; COMMIT; {checkpoint}
             INSERT INTO entries VALUES ('n', x'37', NULL), ('long', zeroblob(99999), NULL);"
        ))
        .unwrap();
        drop(file);
        let host = site.start();
        count(&host, 8..=8);
        host.await_log("its last writes are taken from its -wal file");
    }
}

#[test]
fn hosts_that_open_a_new_store_together_all_get_it() {
    let shared = Site::new();
    let site = || {
        let site = (0..40).fold(Site::new(), |site, n| {
            let guest = Script::on(&format!("{n:04}")).increment("n", 1).0;
            site.route(&format!("/{n}"), &guest, &format!("stores = ['{n:04}']"))
        });
        site.env("DAYFLY_STATE_DIR", shared.path("state").to_str().unwrap())
    };
    let hosts = [site().start(), site().start()];
    for n in 0..40 {
        let mut answers =
            in_parallel(2, |index| hosts[index].get(&format!("/{n}")).text().to_owned());
        answers.sort();
        assert_eq!(answers, ["01 ", "02 "]);
    }
}
