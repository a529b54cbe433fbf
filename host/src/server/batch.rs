//! Under load, takes requests through their stages in batches.
//!
//! Parsing, running a guest and sending each have enough code to push the others out of the
//! CPU's caches. So a busy thread parses all waiting requests, then runs their guests, then sends
//! their responses. A thread with time to spare does not: yielding would only wake another.

use std::cell::Cell;
use std::task::Poll;

thread_local! {
    static REQUESTS_SINCE_IDLE: Cell<u32> = const { Cell::new(0) };
}

/// For the runtime to call when a thread runs out of work.
pub fn note_idle() {
    REQUESTS_SINCE_IDLE.set(0);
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
