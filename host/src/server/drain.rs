//! The two steps in which the host stops taking requests.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tokio::sync::Notify;

#[derive(Default)]
pub struct Drain {
    begun: AtomicBool,
    closing: AtomicBool,
    notice: Notify,
}

impl Drain {
    /// From now on, each response tells its client to close the connection.
    pub fn begin(&self) {
        self.begun.store(true, SeqCst);
    }

    /// Connections close as soon as they are idle.
    pub fn close(&self) {
        self.closing.store(true, SeqCst);
        self.notice.notify_waiters();
    }

    pub fn has_begun(&self) -> bool {
        self.begun.load(SeqCst)
    }

    pub fn is_closing(&self) -> bool {
        self.closing.load(SeqCst)
    }

    /// Wakes its task at `close`. It does not see one that came before this call.
    pub fn closing(&self) -> impl Future<Output = ()> {
        self.notice.notified()
    }
}
