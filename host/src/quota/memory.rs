//! The memory that all instances hold together, and each module's part of it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;

/// A module may hold this many times what it leaves free: three quarters if it is alone. So
/// however many modules leak, each leaves some for the next.
const HELD_PER_FREE: u64 = 3;

pub struct Memory {
    total: u64,
    ledger: Mutex<Ledger>,
    freed: Notify,
}

#[derive(Default)]
struct Ledger {
    used: u64,
    is_awaited: bool,
}

/// One module's part. It changes only under the ledger's lock.
#[derive(Default)]
pub struct Holding(AtomicU64);

impl Memory {
    pub fn new(total: u64) -> Self {
        Self { total, ledger: Mutex::default(), freed: Notify::new() }
    }

    pub fn used(&self) -> u64 {
        self.lock().used
    }

    /// The most that one module can have.
    pub fn largest_share(&self) -> u64 {
        self.total / (HELD_PER_FREE + 1) * HELD_PER_FREE
    }

    /// Takes `more` if there is room, or if it `must`.
    pub fn try_take(&self, module: &Holding, more: u64, must: bool) -> bool {
        let mut ledger = self.lock();
        let free = self.total.checked_sub(ledger.used.saturating_add(more));
        let held = module.0.load(Relaxed).saturating_add(more);
        let granted = must || free.is_some_and(|free| held.div_ceil(HELD_PER_FREE) <= free);
        if granted {
            ledger.used += more;
            module.0.store(held, Relaxed);
        }
        ledger.is_awaited |= !granted;
        granted
    }

    /// Takes `more`, unless there is still no room after `patience`.
    pub async fn take(&self, module: &Holding, more: u64, patience: Duration) -> bool {
        let wait = async {
            loop {
                let freed = self.freed.notified();
                if self.try_take(module, more, false) {
                    return;
                }
                freed.await;
            }
        };
        self.try_take(module, more, false)
            || Box::pin(tokio::time::timeout(patience, wait)).await.is_ok()
    }

    pub fn give_back(&self, module: &Holding, less: u64) {
        let mut ledger = self.lock();
        ledger.used -= less;
        module.0.fetch_sub(less, Relaxed);
        if std::mem::take(&mut ledger.is_awaited) {
            drop(ledger);
            self.freed.notify_waiters();
        }
    }

    fn lock(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_module_can_take_three_quarters_of_what_the_others_left() {
        let (memory, modules) = (Memory::new(640), <[Holding; 3]>::default());
        let fill = |module| (0..640).filter(|_| memory.try_take(module, 1, false)).count();
        assert_eq!(modules.each_ref().map(fill), [480, 120, 30]);
        memory.give_back(&modules[0], 480);
        assert_eq!((memory.used(), fill(&modules[1])), (150, 337));
    }
}
