//! A database in one SQLite file, and the pool of its connections.

mod connection;
mod guard;
pub mod memory;
mod statement;

use std::collections::{BTreeMap, HashSet};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use rusqlite::OpenFlags;
use rusqlite::config::DbConfig;

use super::{Done, Error, Job, Permits, Room};
use crate::config::DatabaseLimits;
use crate::report::cause;
use crate::services::{lock, set_log_aside, take_turn, with_suffix};
use connection::Connection;
use guard::Signals;

/// A read that took less than this on a thread of its own is next tried on the request's thread.
/// The trip to the other costs more than such a read.
const QUICK: Duration = Duration::from_millis(1);
const LONGEST_QUICK: usize = 4 << 10;
const MOST_QUICK: usize = 256;

/// One for each path, whichever versions of the configuration use it.
static FILES: Mutex<BTreeMap<PathBuf, Weak<File>>> = Mutex::new(BTreeMap::new());

pub struct File {
    path: PathBuf,
    idle: Mutex<Vec<Connection>>,
    /// The texts of the reads that have been quick.
    quick: Mutex<HashSet<Arc<str>>>,
    /// A connection that does nothing, and its file's inode. Closing the last one would move the
    /// log into the file each time.
    anchor: Mutex<Option<(rusqlite::Connection, u64)>>,
}

impl File {
    pub fn at(path: &Path) -> Arc<Self> {
        let mut files = lock(&FILES);
        files.retain(|_, file| file.strong_count() > 0);
        let new = || {
            let (idle, quick, anchor) = Default::default();
            Arc::new(Self { path: path.into(), idle, quick, anchor })
        };
        let file = files.get(path).and_then(Weak::upgrade).unwrap_or_else(new);
        files.insert(path.into(), Arc::downgrade(&file));
        file
    }

    pub(super) fn inode(&self) -> Option<u64> {
        self.path.metadata().ok().map(|about| about.ino())
    }

    /// A connection without limits. It makes the file if there is none, and it blocks.
    pub fn connect(&self) -> Result<rusqlite::Connection, Error> {
        let unusable = |cause: String| {
            Error::unavailable(format!(
                "cannot open {}: {cause}; check `--state-dir`",
                self.path.display()
            ))
        };
        let mut anchor = lock(&self.anchor);
        if let Some((old, _)) = anchor.take_if(|(_, inode)| Some(*inode) != self.inode()) {
            // Writes to a file that has been deleted would be lost.
            let _ = old.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true);
            lock(&self.idle).clear();
        }
        if anchor.is_none() {
            let _turn = take_turn(&self.path).map_err(|error| unusable(cause(&error)))?;
            self.settle_log().map_err(|error| unusable(cause(&error)))?;
            let first = self.open().and_then(|first| {
                first
                    .execute_batch("PRAGMA journal_mode = WAL; SELECT 1 FROM sqlite_schema")
                    .map(|()| first)
            });
            *anchor = Some((
                first.map_err(|error| unusable(error.to_string()))?,
                self.inode().unwrap_or(0),
            ));
        }
        self.open().map_err(|error| unusable(error.to_string()))
    }

    fn open(&self) -> rusqlite::Result<rusqlite::Connection> {
        let flags = OpenFlags::default().difference(OpenFlags::SQLITE_OPEN_URI);
        let connection = rusqlite::Connection::open_with_flags(&self.path, flags)?;
        // A commit is on the disk before it is acknowledged.
        connection
            .execute_batch("PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 16777216")?;
        Ok(connection)
    }

    /// SQLite applies any log that it finds. A backup is not in WAL mode, so none can be its own.
    fn settle_log(&self) -> io::Result<()> {
        let mut header = [0; 19];
        let has_log = with_suffix(&self.path, "-wal").metadata().is_ok_and(|log| log.len() > 0);
        let is_own = || {
            std::fs::File::open(&self.path)
                .and_then(|mut file| file.read_exact(&mut header))
                .is_ok()
                && header[18] == 2
        };
        if has_log && !{ is_own }() { set_log_aside(&self.path) } else { Ok(()) }
    }

    pub(super) fn lease(self: &Arc<Self>, limits: &DatabaseLimits, permits: Permits) -> Lease {
        let idle = lock(&self.idle).pop();
        let connection =
            idle.filter(|idle| idle.limits == *limits && Some(idle.inode) == self.inode());
        let held =
            Held { file: self.clone(), limits: limits.clone(), connection, permits: Some(permits) };
        Lease(Some(Box::new(held)))
    }
}

/// Closes the files that are in use. It blocks.
pub fn close_all() {
    let files: Vec<_> = lock(&FILES).values().filter_map(Weak::upgrade).collect();
    for file in files {
        // A log may be left from a crash, in a database that no request has opened since.
        if with_suffix(&file.path, "-wal").exists() {
            drop(file.connect());
        }
        lock(&file.idle).clear();
        *lock(&file.anchor) = None;
    }
}

/// It is empty while its connection is on another thread, and if that has not come back.
pub(super) struct Lease(Option<Box<Held>>);

struct Held {
    file: Arc<File>,
    limits: DatabaseLimits,
    connection: Option<Connection>,
    permits: Option<Permits>,
}

impl Lease {
    pub fn is_lost(&self) -> bool {
        self.0.as_ref().is_none_or(|held| held.connection.is_none())
    }

    pub async fn run(&mut self, job: Job, room: &mut Room) -> Result<Done, Error> {
        if let Some(done) = self.0.as_mut().and_then(|held| held.run_inline(&job, room)) {
            return Ok(done);
        }
        let mut held = self.0.take().ok_or_else(|| Error::unavailable("its thread failed"))?;
        let signals =
            held.connection.as_ref().map_or_else(Arc::default, |open| open.signals.clone());
        let (mut cancel, mut left) = (Cancel(Some(signals.clone())), *room);
        let work = move || (held.run(&job, &mut left, signals), held, left);
        let (outcome, held, left) =
            tokio::task::spawn_blocking(work).await.map_err(Error::unavailable)?;
        (cancel.0, self.0) = (None, Some(held));
        outcome.inspect(|_| *room = left)
    }
}

/// Stops a statement whose caller has left.
struct Cancel(Option<Arc<Signals>>);

impl Drop for Cancel {
    fn drop(&mut self) {
        self.0.iter().for_each(|signals| signals.cancel());
    }
}

impl Held {
    fn run_inline(&mut self, job: &Job, room: &mut Room) -> Option<Done> {
        let (Job::Execute(statement), Some(connection)) = (job, &mut self.connection) else {
            return None;
        };
        if !connection.is_clean() || !lock(&self.file.quick).contains(&statement.sql) {
            return None;
        }
        let (start, mut left) = (Instant::now(), *room);
        let rows = connection.read_inline(statement, &mut left);
        if rows.is_none() || start.elapsed() > QUICK {
            lock(&self.file.quick).remove(&statement.sql);
        }
        rows.inspect(|_| *room = left).map(Done::Rows)
    }

    fn run(&mut self, job: &Job, room: &mut Room, signals: Arc<Signals>) -> Result<Done, Error> {
        let connection = match &mut self.connection {
            Some(connection) => connection,
            none => none.insert(Connection::open(&self.file, &self.limits, signals)?),
        };
        let start = Instant::now();
        let done = connection.run(job, room)?;
        if let Job::Execute(statement) = job
            && connection.may_be_inline()
            && statement.sql.len() <= LONGEST_QUICK
            && start.elapsed() < QUICK
        {
            let mut quick = lock(&self.file.quick);
            if quick.len() == MOST_QUICK {
                quick.clear();
            }
            quick.insert(statement.sql.clone());
        }
        Ok(done)
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        match (self.connection.take(), tokio::runtime::Handle::try_current()) {
            (Some(connection), _) if connection.is_clean() => {
                lock(&self.file.idle).push(connection)
            }
            // Closing rolls back, and a request's thread must not wait for the disk.
            (Some(connection), Ok(runtime)) => {
                let (permits, file) = (self.permits.take(), self.file.clone());
                runtime.spawn_blocking(move || drop((connection, permits, file)));
            }
            _ => {}
        }
    }
}
