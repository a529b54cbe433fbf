//! A body that is sent while it is written: server-sent events, a fifth of a second apart.
//!
//! ```text
//! $ curl -N localhost:3000/streaming
//! data: 3
//!
//! data: 2
//!
//! data: 1
//! ```

use std::thread::sleep;
use std::time::Duration;

use dayfly_sdk::prelude::*;
use dayfly_sdk::sse::events;

fn main() {
    App::new([get("/", countdown)]).serve();
}

fn countdown(_: Request) -> Response {
    events(|out| {
        for number in (1..=3).rev() {
            out.send(number.to_string())?;
            sleep(Duration::from_millis(200));
        }
        Ok(())
    })
}
