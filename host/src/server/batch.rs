//! Under load, takes requests through their stages in batches.
//!
//! Parsing, running a guest and sending each have enough code to push the others out of the
//! CPU's caches. So a busy thread parses all waiting requests, then runs their guests, then sends
//! their responses. A thread with time to spare does not: yielding would only wake another.

use std::cell::Cell;
use std::task::Poll;
use std::time::{Duration, Instant};

use crate::machine::CORES;

thread_local! {
    static REQUESTS_SINCE_IDLE: Cell<u32> = const { Cell::new(0) };
}

/// How long a thread stays awake after a batch: this much for each request, up to the most.
const AWAKE_PER_REQUEST: Duration = Duration::from_micros(100);
const MOST_AWAKE: Duration = Duration::from_millis(2);
const SMALLEST_BATCH_TO_WAIT_AFTER: u32 = 4;

/// For the runtime to call when a thread runs out of work.
///
/// Clients that were answered together ask again together, so a gap follows each batch. A virtual
/// core that sleeps through it is lent to another machine, and comes back late and cold. So a lone
/// thread keeps polling for a moment. Among several, an idle one is already watching the sockets.
pub fn note_idle() {
    let requests = REQUESTS_SINCE_IDLE.take();
    if requests >= SMALLEST_BATCH_TO_WAIT_AFTER && *CORES == 1 {
        tokio::spawn(stay_awake(MOST_AWAKE.min(AWAKE_PER_REQUEST * requests)));
    }
}

async fn stay_awake(longest: Duration) {
    let start = Instant::now();
    while REQUESTS_SINCE_IDLE.get() == 0 && start.elapsed() < longest {
        // Whatever else wants this core goes first.
        std::thread::yield_now();
        tokio::task::yield_now().await;
    }
}

/// Counts a request, and says whether this thread is busy enough for batches.
pub fn is_worthwhile() -> bool {
    let earlier = REQUESTS_SINCE_IDLE.get();
    REQUESTS_SINCE_IDLE.set(earlier.saturating_add(1));
    earlier >= 2
}

/// Waits for the other guests of the batch, and lets the next batch of requests in.
pub use tokio::task::yield_now as before_sending;

/// Lets the tasks that are ready go first. Unlike `yield_now`, it does not poll for more.
pub fn before_running() -> impl Future<Output = ()> {
    let mut queued = false;
    std::future::poll_fn(move |cx| {
        if std::mem::replace(&mut queued, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}
