//! A line in the log for each request.

use std::time::Instant;

use crate::{Next, Request, Response, log};

/// Logs the method, path, status and time taken: `GET /shop/cart 200 0.042 ms`.
///
/// Add it first, so that it sees what all other middleware does. The query is left out, as it may
/// hold secrets. The time ends before a streamed body is written.
///
/// ```
/// # use dayfly_sdk::{layers::logging, prelude::*};
/// let app = App::new([get("/", |_| text("Hello"))]).with(logging);
/// ```
pub fn logging(req: Request, next: Next<'_>) -> Response {
    let start = Instant::now();
    let asked = format!("{} {}{}", req.method(), req.mount_point(), req.raw_path());
    let res = next.run(req);
    // Whole numbers, since the code that prints a float is large.
    let micros = start.elapsed().as_micros();
    log(format_args!(
        "{asked} {} {}.{:03} ms",
        res.status().as_str(),
        micros / 1000,
        micros % 1000
    ));
    res
}
