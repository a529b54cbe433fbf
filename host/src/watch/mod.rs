//! Reloads what was read from files when one of them has changed.

mod inputs;

use std::sync::Arc;
use std::thread;
use std::time::Duration;

pub use inputs::{Inputs, Stamp};

const INTERVAL: Duration = Duration::from_millis(200);
/// Files must stay as they are for this long, so that one still being written is left alone.
const REST: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trigger {
    Files,
    Signal,
    Registry,
}

pub trait Watched: Send + Sync {
    /// The files as they are now, if that may not be how they were last read.
    fn changed_files(&self) -> Option<Inputs>;

    /// Reads the files again. If that fails, the last good version stays. It may block.
    fn reload(&self, trigger: Trigger);
}

pub fn watch(watched: Arc<dyn Watched>) -> std::io::Result<()> {
    let watcher = move || {
        loop {
            thread::sleep(INTERVAL);
            let Some(mut files) = watched.changed_files() else { continue };
            thread::sleep(REST);
            while files.have_changed() {
                files = files.again();
                thread::sleep(REST);
            }
            watched.reload(Trigger::Files);
        }
    };
    thread::Builder::new().name("watch".into()).spawn(watcher).map(drop)
}
