//! One answer, after each kind of work that the benchmark compares.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use dayfly_sdk::kv::Store;
use dayfly_sdk::prelude::*;
use dayfly_sdk::sql::Database;

/// Part of the memory that the module starts with.
static LARGE: [AtomicU8; 4 << 20] = [const { AtomicU8::new(0) }; _];

fn main() {
    App::new([get("/<work>", work)]).serve();
}

fn work(req: Request) -> Result<Response> {
    match req.param("work") {
        "read" => drop(
            Store::open("bench").get("key")?.ok_or(Error::new(StatusCode::NOT_FOUND, "No key"))?,
        ),
        "write" => Store::open("bench").set("key", [7; 100])?,
        "select" => {
            let name: Option<String> =
                Database::open("bench").query_one("SELECT name FROM items WHERE id = ?", [7777])?;
            return Ok(text(name.or_status(StatusCode::NOT_FOUND)?));
        }
        "heavy" => {
            LARGE.iter().step_by(4096).for_each(|byte| std::hint::black_box(byte).store(1, Relaxed))
        }
        _ => {}
    }
    Ok(text("Hello, world!"))
}
