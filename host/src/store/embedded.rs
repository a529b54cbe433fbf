//! A store in one SQLite file. docs/stores.md describes its format.

use std::fs::DirBuilder;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rusqlite::{Connection, ErrorCode, OptionalExtension, TransactionBehavior, params};
use tokio::sync::Mutex;

use super::{Answer, Error, Operation};

const VERSION: i64 = 1;
const SCHEMA: &str = "
    CREATE TABLE entries (key TEXT PRIMARY KEY, value BLOB NOT NULL, expires INTEGER);
    CREATE INDEX expiry ON entries (expires) WHERE expires IS NOT NULL;
    PRAGMA user_version = 1;";

/// A connection, and the inode of its file.
type Open = (Connection, Option<u64>);

pub struct Embedded {
    path: Arc<PathBuf>,
    max_size: u64,
    /// Callers queue here, so that a busy store takes one blocking thread and not all of them.
    connection: Arc<Mutex<Option<Open>>>,
}

impl Embedded {
    pub fn new(path: &Path, max_size: u64) -> Self {
        Self { path: Arc::new(path.to_owned()), max_size, connection: Arc::default() }
    }

    pub async fn run(&self, operation: Operation) -> Result<Answer, Error> {
        let mut slot = self.connection.clone().lock_owned().await;
        let (path, max_size) = (self.path.clone(), self.max_size);
        let work = move || {
            // Writes to a file that has been deleted would be acknowledged, and lost.
            let inode = || path.metadata().ok().map(|file| file.ino());
            let known = slot.take().filter(|(_, opened)| *opened == inode());
            let (mut connection, opened) = match known {
                Some(known) => known,
                None => (open(&path, max_size)?, inode()),
            };
            let mut outcome = apply(&mut connection, &operation);
            if matches!(outcome, Err(Error::Full))
                && connection.execute("DELETE FROM entries WHERE expires <= ?1", [now()])? > 0
            {
                outcome = apply(&mut connection, &operation);
            }
            // After a fault the file is opened afresh, in case it has been mended.
            *slot = Some((connection, opened))
                .filter(|_| !matches!(outcome, Err(Error::Unavailable(_))));
            outcome
        };
        tokio::task::spawn_blocking(work)
            .await
            .map_err(|error| Error::Unavailable(error.to_string()))?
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

fn open(path: &Path, max_size: u64) -> Result<Connection, Error> {
    if let Some(folder) = path.parent() {
        DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(|error| {
            let cause = crate::report::cause(&error);
            Error::Unavailable(format!(
                "cannot make {}: {cause}; set `--state-dir`",
                folder.display()
            ))
        })?;
    }
    let mut connection = Connection::open(path)?;
    // Another host may share the file. A write is on the disk before it is acknowledged.
    connection.busy_timeout(Duration::from_secs(2))?;
    connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")?;

    let setup = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    match setup.pragma_query_value(None, "user_version", |row| row.get(0))? {
        0 => setup.execute_batch(SCHEMA)?,
        VERSION => {}
        other => {
            return Err(Error::Unavailable(format!("its format {other} needs a newer Dayfly")));
        }
    }
    setup.commit()?;
    let page: u32 = connection.pragma_query_value(None, "page_size", |row| row.get(0))?;
    let pages = (max_size / u64::from(page)).clamp(1, u64::from(u32::MAX - 1));
    connection.execute_batch(&format!("PRAGMA max_page_count = {pages};"))?;
    Ok(connection)
}

fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64
}

fn apply(connection: &mut Connection, operation: &Operation) -> Result<Answer, Error> {
    let reads = matches!(operation, Operation::Get { .. } | Operation::List { .. });
    let behaviour =
        if reads { TransactionBehavior::Deferred } else { TransactionBehavior::Immediate };
    let transaction = connection.transaction_with_behavior(behaviour)?;
    let entries = Entries { connection: &transaction, now: now() };
    if !reads {
        entries.sweep()?;
    }
    let answer = entries.apply(operation)?;
    transaction.commit()?;
    Ok(answer)
}

/// The entries as they are at one moment. Times are milliseconds since 1970.
struct Entries<'a> {
    connection: &'a Connection,
    now: i64,
}

impl Entries<'_> {
    fn apply(&self, operation: &Operation) -> Result<Answer, Error> {
        let expiry =
            |lifetime: Option<Duration>| lifetime.map(|life| self.now + life.as_millis() as i64);
        match operation {
            Operation::Get { key } => {
                Ok(self.get(key)?.map_or(Answer::No, |(value, _)| Answer::Value(value)))
            }
            Operation::Set { key, value, lifetime } => {
                self.put(key, Some(value), expiry(*lifetime))
            }
            Operation::Delete { key } => self.put(key, None, None),
            Operation::List { prefix, after, limit } => self.list(prefix, after, *limit),
            Operation::Increment { key, by } => {
                let (value, expires) = self.get(key)?.unwrap_or((b"0".into(), None));
                // As in Redis, only a number's one plain spelling counts.
                let number = str::from_utf8(&value).ok().and_then(|text| text.parse::<i64>().ok());
                let number = number.filter(|number| number.to_string().as_bytes() == value);
                let sum =
                    number.and_then(|number| number.checked_add(*by)).ok_or(Error::NotANumber)?;
                self.put(key, Some(sum.to_string().as_bytes()), expires)
                    .map(|_| Answer::Number(sum))
            }
            Operation::Swap { key, expected, value, lifetime } => {
                if self.get(key)?.map(|(value, _)| value) != *expected {
                    return Ok(Answer::No);
                }
                self.put(key, value.as_deref(), expiry(*lifetime))
            }
        }
    }

    fn get(&self, key: &str) -> rusqlite::Result<Option<(Vec<u8>, Option<i64>)>> {
        let query = "SELECT value, expires FROM entries WHERE key = ?1 AND (expires IS NULL OR expires > ?2)";
        let mut statement = self.connection.prepare_cached(query)?;
        statement.query_row(params![key, self.now], |row| row.try_into()).optional()
    }

    fn put(&self, key: &str, value: Option<&[u8]>, expires: Option<i64>) -> Result<Answer, Error> {
        let prepare = |query| self.connection.prepare_cached(query);
        match value {
            Some(value) => prepare("REPLACE INTO entries VALUES (?1, ?2, ?3)")?
                .execute(params![key, value, expires]),
            None => prepare("DELETE FROM entries WHERE key = ?1")?.execute([key]),
        }?;
        Ok(Answer::Done)
    }

    fn list(&self, prefix: &str, after: &str, limit: usize) -> Result<Answer, Error> {
        let query = "SELECT key FROM entries WHERE key >= max(?1, ?2) AND key != ?2
                     AND (expires IS NULL OR expires > ?3) ORDER BY key";
        let mut statement = self.connection.prepare_cached(query)?;
        let keys =
            statement.query_map(params![prefix, after, self.now], |row| row.get::<_, String>(0))?;
        let keys = keys.take_while(|key| key.as_ref().map_or(true, |key| key.starts_with(prefix)));
        Ok(Answer::Keys(keys.take(limit).collect::<Result<_, _>>()?))
    }

    /// Each write clears away some of what has expired, and so keeps ahead of it.
    fn sweep(&self) -> rusqlite::Result<usize> {
        let query = "DELETE FROM entries WHERE rowid IN (SELECT rowid FROM entries WHERE expires <= ?1 LIMIT 32)";
        self.connection.prepare_cached(query)?.execute([self.now])
    }
}
