//! What a run wrote to stderr and how it failed, kept for the crash page of `dayfly dev`.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

#[derive(Clone, Default)]
pub struct Transcript(Arc<Mutex<Story>>);

#[derive(Default)]
pub struct Story {
    /// Capped, and without secrets, as in the log.
    pub stderr: String,
    pub failure: String,
}

impl Transcript {
    pub fn story(&self) -> MutexGuard<'_, Story> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
