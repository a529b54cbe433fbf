//! Runs the checks on the database that the path names.

mod checks;

use dayfly_sdk::prelude::*;
use dayfly_sdk::sql::Database;

fn main() {
    App::new([get("/<name>/<bytes>", |req| {
        checks::all(&Database::open(req.param("name").to_owned()), req.param("bytes"))
            .map(|()| "passed")
    })])
    .serve();
}
