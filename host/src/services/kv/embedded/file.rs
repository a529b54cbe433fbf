//! Opens and closes a store's file, and notices when another has taken its place.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, TransactionBehavior};
use rustix::process::{Flock, FlockType, fcntl_getlk};

use super::readers::Readers;
use super::wal::{self, Mark};
use crate::report::cause;
use crate::services::kv::Error;
use crate::services::take_turn;

const VERSION: i32 = 1;
const SCHEMA: &str = "
    CREATE TABLE entries (key TEXT PRIMARY KEY, value BLOB NOT NULL, expires INTEGER);
    CREATE INDEX expiry ON entries (expires) WHERE expires IS NOT NULL;
    PRAGMA user_version = 1;";

pub struct OpenFile {
    connection: Connection,
    /// After `connection`, so that it closes last: closing its file drops SQLite's locks.
    identity: Arc<Identity>,
    readers: Arc<Readers>,
    max_size: Option<u64>,
}

/// Which file was opened.
pub struct Identity {
    file: File,
    pub path: PathBuf,
    inode: u64,
    /// That of the file itself, once it is known to go with its log.
    edition: OnceLock<u32>,
}

impl Identity {
    /// Whether this is still the file that was opened. Writes to one that has been deleted would
    /// be lost, and the log would spoil one that has been overwritten.
    pub fn is_current(&self) -> bool {
        fs::metadata(&self.path).is_ok_and(|file| file.ino() == self.inode)
            && self.edition.get().is_some_and(|edition| self.edition_on_disk() == Some(*edition))
    }

    fn edition_on_disk(&self) -> Option<u32> {
        Mark::read(&self.file, 0).ok()?.map(|mark| mark.edition)
    }

    fn has_foreign_log(&self) -> bool {
        wal::is_foreign(&self.file, &self.path).unwrap_or(false)
    }
}

impl OpenFile {
    pub fn open(path: &Path, readers: &Arc<Readers>) -> Result<Self, Error> {
        let unusable = |error: io::Error| {
            let (path, cause) = (path.display(), cause(&error));
            Error::Unavailable(format!("cannot open {path}: {cause}; check `--state-dir`"))
        };
        let _turn = take_turn(path).map_err(unusable)?;
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).open(path).map_err(unusable)?;
        let holder = fcntl_getlk(&file, &Flock::from(FlockType::WriteLock));
        let is_alone = holder.is_ok_and(|holder| holder.is_none());
        if is_alone {
            wal::settle(&file, path).map_err(unusable)?;
        }
        let inode = file.metadata().map_err(unusable)?.ino();
        let mut open = Self {
            connection: Connection::open(path)?,
            identity: Arc::new(Identity {
                file,
                path: path.to_owned(),
                inode,
                edition: OnceLock::new(),
            }),
            readers: readers.clone(),
            max_size: None,
        };
        open.prepare()?;
        if is_alone {
            // A full disk must not keep the store from being read.
            let _ = open.begin_edition();
        }
        if let Some(edition) = open.identity.edition_on_disk() {
            open.identity.edition.get_or_init(|| edition);
        }
        // Without them, reads wait their turn.
        let _ = readers.open(&open.identity);
        Ok(open)
    }

    fn prepare(&mut self) -> Result<(), Error> {
        let connection = &mut self.connection;
        // Another host may share the file. A write is on the disk before it is acknowledged.
        connection.busy_timeout(Duration::from_secs(2))?;
        connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")?;

        // While this lasts, no other host can start the log anew.
        let setup = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        if self.identity.has_foreign_log() {
            return Err(Error::Unavailable(format!(
                "{} was replaced while another process has it open; stop that process",
                self.identity.path.display()
            )));
        }
        match setup.pragma_query_value(None, "user_version", |row| row.get(0))? {
            0 => setup.execute_batch(SCHEMA)?,
            VERSION => {}
            other => {
                return Err(Error::Unavailable(format!("its format {other} needs a newer Dayfly")));
            }
        }
        Ok(setup.commit()?)
    }

    /// Sets the file apart from all copies that have been made of it.
    fn begin_edition(&mut self) -> Result<(), Error> {
        // Ties the log to the old edition, in case the host dies before the file has the new.
        self.write(|_| Ok(()))?;
        let edition = (RandomState::new().hash_one(0) as u32 >> 2) | (1 << 16);
        self.connection.pragma_update(None, "schema_version", edition)?;
        Ok(self.connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?)
    }

    pub fn is_current(&self) -> bool {
        self.identity.is_current()
    }

    pub fn limit_to(&mut self, max_size: u64) -> Result<(), Error> {
        if self.max_size.replace(max_size) != Some(max_size) {
            let page: u32 = self.connection.pragma_query_value(None, "page_size", |r| r.get(0))?;
            let pages = (max_size / u64::from(page)).clamp(1, u64::from(u32::MAX - 1));
            self.connection.execute_batch(&format!("PRAGMA max_page_count = {pages};"))?;
        }
        Ok(())
    }

    pub fn connection(&self) -> &Connection {
        &self.connection
    }

    /// Runs `work` as one transaction, which counts itself in the file's header.
    pub fn write<T>(&mut self, work: impl Fn(&Connection) -> Result<T, Error>) -> Result<T, Error> {
        let change = self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let outcome = work(&change)?;
        let writes: i32 = change.pragma_query_value(None, "application_id", |row| row.get(0))?;
        change.pragma_update(None, "application_id", writes.wrapping_add(1) & i32::MAX)?;
        change.commit()?;
        Ok(outcome)
    }
}

/// SQLite moves the log into the file when its last connection closes.
impl Drop for OpenFile {
    fn drop(&mut self) {
        self.readers.close();
        if !self.is_current() || self.identity.has_foreign_log() {
            let _ = self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true);
        }
    }
}
