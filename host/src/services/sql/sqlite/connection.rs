//! One connection, set up to run a guest's statements within limits.

use std::sync::Arc;

use rusqlite::ErrorCode;
use rusqlite::config::DbConfig;
use rusqlite::fallible_iterator::FallibleIterator;
use rusqlite::limits::Limit;

use super::guard::{self, Signals};
use super::{File, memory, statement};
use crate::config::DatabaseLimits;
use crate::services::sql::hrana::Rows;
use crate::services::sql::{Done, Error, Job, Room, Statement, plain_begin};

/// The longest value, and the most results, of a read on a request's own thread.
const INLINE_BYTES: u32 = 64 << 10;

pub struct Connection {
    inner: rusqlite::Connection,
    pub signals: Arc<Signals>,
    pub limits: DatabaseLimits,
    pub inode: u64,
    /// What SQLite has allocated for it.
    memory: i64,
    /// After a write it knows the last row's id, and how many rows have changed.
    has_written: bool,
    reads_only: bool,
}

impl Connection {
    pub fn open(
        file: &File,
        limits: &DatabaseLimits,
        signals: Arc<Signals>,
    ) -> Result<Self, Error> {
        let mut inner = file.connect()?;
        let mut confine = || {
            let page: u32 = inner.pragma_query_value(None, "page_size", |row| row.get(0))?;
            let pages = (limits.max_size / u64::from(page)).clamp(1, u64::from(u32::MAX - 1));
            // Sorting and temporary tables take memory, which has a limit, and no files.
            inner.execute_batch(&format!(
                "PRAGMA max_page_count = {pages}; PRAGMA temp_store = MEMORY"
            ))?;
            inner.set_db_config(DbConfig::SQLITE_DBCONFIG_DEFENSIVE, true)?;
            inner.set_db_config(DbConfig::SQLITE_DBCONFIG_TRUSTED_SCHEMA, false)?;
            inner.set_limit(Limit::SQLITE_LIMIT_ATTACHED, 0)?;
            inner.set_prepared_statement_cache_capacity(64);
            guard::install(&mut inner, &signals)
        };
        confine().map_err(Error::unavailable)?;
        let (limits, inode) = (limits.clone(), file.inode().unwrap_or(0));
        Ok(Self { inner, signals, limits, inode, memory: 0, has_written: false, reads_only: false })
    }

    /// Whether nothing sets it apart from a new one.
    pub fn is_clean(&self) -> bool {
        !self.has_written && !self.signals.is_spoilt() && self.inner.is_autocommit()
    }

    /// Whether its last statement was one that `read_inline` would take.
    pub fn may_be_inline(&self) -> bool {
        self.is_clean() && !self.signals.was_costly()
    }

    pub fn run(&mut self, job: &Job, room: &mut Room) -> Result<Done, Error> {
        self.signals.begin(false);
        let mut used = self.memory;
        let outcome = memory::within(&mut used, self.limits.max_memory, || match job {
            Job::Execute(statement) => self.execute(statement, room).map(Done::Rows),
            Job::Sequence(sql) => self.sequence(sql).map(|()| Done::Sequence),
            Job::Describe(sql) => {
                statement::describe(&self.inner.prepare(sql)?, room).map(Done::Described)
            }
        });
        self.memory = used;
        outcome
    }

    /// Gives `None` if it fails, or would take long or wait. It has then had no effect.
    pub fn read_inline(&mut self, statement: &Statement, room: &mut Room) -> Option<Rows> {
        self.signals.begin(true);
        let usual = self.inner.set_limit(Limit::SQLITE_LIMIT_LENGTH, INLINE_BYTES as i32).ok()?;
        let allowed = room.0.min(INLINE_BYTES.into());
        let mut left = Room(allowed);
        let rows = memory::within(&mut self.memory, self.limits.max_memory, || {
            let mut prepared =
                self.inner.prepare_cached(&statement.sql).ok().filter(|it| it.readonly())?;
            statement::execute(&mut prepared, statement, &mut left).ok()
        });
        self.inner.set_limit(Limit::SQLITE_LIMIT_LENGTH, usual).ok()?;
        room.0 -= allowed - left.0;
        rows
    }

    /// It is prepared anew, so that the guard sees all that it does.
    fn execute(&mut self, statement: &Statement, room: &mut Room) -> Result<Rows, Error> {
        let mut prepared = self.inner.prepare(&statement.sql)?;
        if self.inner.is_autocommit() {
            self.reads_only = plain_begin(&statement.sql) == Some(true);
        }
        let writes = !prepared.readonly();
        check_reading(self.reads_only && writes)?;
        self.has_written |= writes;
        let before = self.inner.total_changes();
        let mut rows = statement::execute(&mut prepared, statement, room)?;
        if self.inner.total_changes() != before {
            rows.affected_row_count = self.inner.changes();
            rows.last_insert_rowid = Some(self.inner.last_insert_rowid().to_string());
        }
        Ok(rows)
    }

    fn sequence(&mut self, sql: &str) -> Result<(), Error> {
        self.has_written = true;
        let mut statements = rusqlite::Batch::new(&self.inner, sql);
        while let Some(mut prepared) = statements.next()? {
            self.reads_only &= !self.inner.is_autocommit();
            check_reading(self.reads_only && !prepared.readonly())?;
            let mut rows = prepared.query([])?;
            while rows.next()?.is_some() {}
        }
        Ok(())
    }
}

fn check_reading(would_write: bool) -> Result<(), Error> {
    if would_write {
        Err(Error::new("SQLITE_READONLY", "the transaction is for reading only"))
    } else {
        Ok(())
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        let (code, message) = match &error {
            // Its own text would quote the statement.
            rusqlite::Error::SqlInputError { error, msg, .. } => (Some(error.code), msg.clone()),
            rusqlite::Error::MultipleStatement => {
                return Self::new(
                    "SQL_MANY_STATEMENTS",
                    "there is more than one statement; send a sequence",
                );
            }
            other => (other.sqlite_error_code(), other.to_string()),
        };
        match code {
            Some(ErrorCode::ConstraintViolation) => Self::new("SQLITE_CONSTRAINT", message),
            Some(ErrorCode::DatabaseBusy) => Self::new("SQLITE_BUSY", message),
            Some(ErrorCode::ReadOnly) => Self::new("SQLITE_READONLY", message),
            Some(ErrorCode::DiskFull) => Self::new(
                "SQLITE_FULL",
                "the database is full; raise its `max_size`, or make room on its disk",
            ),
            Some(ErrorCode::OutOfMemory) => Self::new(
                "SQLITE_NOMEM",
                "the statement needs too much memory; raise the database's `max_memory`",
            ),
            Some(ErrorCode::AuthorizationForStatementDenied) => {
                Self::new("SQLITE_AUTH", guard::REFUSAL)
            }
            Some(
                ErrorCode::SystemIoFailure
                | ErrorCode::DatabaseCorrupt
                | ErrorCode::NotADatabase
                | ErrorCode::CannotOpen,
            ) => Self::unavailable(message),
            _ => Self::new("SQLITE_ERROR", message),
        }
    }
}
