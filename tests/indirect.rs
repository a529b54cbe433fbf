//! Calls through a table that never changes, which the host makes direct.

use crate::support::{Site, assert_mentions, entry};

/// Its table has 60 places. The first 50 hold `$callee`, and the next holds an import of another type.
fn site(body: &str) -> Site {
    let module = format!(
        r#"(module (import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32)))
           (memory (export "memory") 1) (table 60 funcref) (func $callee unreachable)
           (func $caller (export "_start") {body})
           (elem (i32.const 0) {} $exit))"#,
        "$callee ".repeat(50)
    );
    Site::new().file("m.wat", module).config(&entry("/", "m.wat", ""))
}

#[test]
fn a_backtrace_has_the_guests_own_frames_alone() {
    let no_callee = "an indirect call to a missing function, or to one of another type";
    for (place, cause, expected) in [
        (49, "unreachable", &["callee", "caller"][..]),
        (50, no_callee, &["caller"]),
        (51, no_callee, &["caller"]),
        (60, no_callee, &["caller"]),
    ] {
        let host = site(&format!("(call_indirect (i32.const {place}))")).start();
        assert_eq!(host.get("/").status, 500);
        host.await_log("in caller");
        let log = host.log();
        let frames = log.split("  in ").skip(1).map(|frame| frame.split(' ').next().unwrap());
        assert_eq!(Vec::from_iter(frames), expected, "{log}");
        assert_mentions(&log, &[cause]);
    }
}

#[test]
fn an_import_can_be_the_callee() {
    let host = site("(call_indirect (param i32) (i32.const 7) (i32.const 50))").start();
    assert_eq!(host.get("/").status, 500);
    host.await_log("exited with status 7");
}

#[test]
fn a_call_through_a_table_that_it_lacks_is_still_invalid() {
    assert_mentions(&site("(call_indirect 1 (i32.const 0))").refusal(), &["unknown table"]);
}

#[test]
fn a_lowered_limit_refuses_a_table_whose_code_is_cached() {
    let mut host = site("(call_indirect (i32.const 0))").server("max_table_elements = 60").start();
    host.stop();
    host.site.write("modules.toml", host.site.read("modules.toml").replace("= 60", "= 59"));
    let (is_ok, message) = host.site.run(&["check"]);
    assert!(!is_ok);
    assert_mentions(&message, &["raise `max_table_elements`"]);
}
