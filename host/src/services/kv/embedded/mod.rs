//! A store in one SQLite file. docs/stores.md describes its format.

mod entries;
mod file;
mod wal;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, MutexGuard, PoisonError};

use rusqlite::ErrorCode;
use tokio::sync::Mutex;

use super::{Answer, Error, Operation};
use file::OpenFile;

/// One for each file, whichever versions of the configuration use it. Closing any descriptor of a
/// file drops all of the process's locks on it, so a second connection could not check it safely.
static SLOTS: std::sync::Mutex<BTreeMap<PathBuf, Arc<Slot>>> =
    std::sync::Mutex::new(BTreeMap::new());

/// Callers queue here, so that a busy store takes one blocking thread and not all of them.
type Slot = Mutex<Option<OpenFile>>;

pub struct Embedded {
    path: Arc<Path>,
    max_size: u64,
    slot: Arc<Slot>,
}

impl Embedded {
    pub fn new(path: &Path, max_size: u64) -> Self {
        Self { path: path.into(), max_size, slot: slots().entry(path.into()).or_default().clone() }
    }

    pub async fn run(&self, operation: Operation) -> Result<Answer, Error> {
        let mut slot = self.slot.clone().lock_owned().await;
        let (path, max_size) = (self.path.clone(), self.max_size);
        let work = move || {
            let mut file = match slot.take().filter(OpenFile::is_current) {
                Some(file) => file,
                None => OpenFile::open(&path)?,
            };
            let outcome =
                file.limit_to(max_size).and_then(|()| entries::run(&mut file, &operation));
            // After a fault the file is opened afresh, in case it has been mended.
            *slot = Some(file).filter(|_| !matches!(outcome, Err(Error::Unavailable(_))));
            outcome
        };
        tokio::task::spawn_blocking(work)
            .await
            .map_err(|error| Error::Unavailable(error.to_string()))?
    }
}

fn slots() -> MutexGuard<'static, BTreeMap<PathBuf, Arc<Slot>>> {
    SLOTS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Closes the files of stores that no module is granted any more.
pub fn close_unused() {
    slots().retain(|_, slot| Arc::strong_count(slot) > 1);
}

/// Closes every file for good, after the operation in hand, so that each holds its whole store.
pub async fn close_all() {
    let slots = slots().clone();
    for (path, slot) in slots {
        let mut slot = slot.lock_owned().await;
        let close = move || {
            // A log may be left from a crash, in a store that no request has opened since.
            if slot.take().is_none() && wal::beside(&path).exists() {
                drop(OpenFile::open(&path));
            }
            // The lock stays taken, so that no guest that still runs opens the file again.
            std::mem::forget(slot);
        };
        let _ = tokio::task::spawn_blocking(close).await;
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => Self::Full,
            _ => Self::Unavailable(error.to_string()),
        }
    }
}
