//! Applies migrations: all that are due in one transaction, under a lock that other hosts wait for.

use std::collections::BTreeMap;
use std::time::Duration;

use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use tokio::runtime::Handle;

use super::{Database, Engine, Error, postgres};
use crate::digest::Digest;
use crate::services::lock;

/// The version of its format is in the table's name.
const TABLE: &str = "_dayfly_migrations_1";
/// How long another host's migrations may take.
const PATIENCE: Duration = Duration::from_secs(600);
/// Any number that all hosts agree on.
const POSTGRES_LOCK: i64 = i64::from_be_bytes(*b"dayfly:1");

#[derive(Clone, PartialEq, Eq)]
pub struct Migration {
    pub number: i64,
    pub file: String,
    pub sql: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Only compares them with those that have been applied.
    Check,
    /// Applies them, and rolls back.
    Rehearse,
    Apply,
}

impl Migration {
    fn digest(&self) -> String {
        Digest::of(self.sql.as_bytes()).to_string()
    }

    fn failed(&self, error: Error) -> Error {
        Error {
            message: format!("{} failed, and nothing was changed: {}", self.file, error.message),
            ..error
        }
    }
}

/// What an engine does for migrations. Dropping it rolls back.
trait Ledger {
    /// The digest of each that has been applied, by its number.
    fn applied(&mut self) -> Result<BTreeMap<i64, String>, Error>;
    /// Waits for the lock.
    fn begin(&mut self) -> Result<(), Error>;
    fn run(&mut self, sql: &str) -> Result<(), Error>;
    /// Runs a migration, which must not end the transaction.
    fn run_confined(&mut self, migration: &Migration) -> Result<(), Error>;
    /// Checks the constraints that wait for the end.
    fn verify(&mut self) -> Result<(), Error>;
}

impl Database {
    /// Gives the files that were due. It blocks.
    pub fn migrate(
        &self,
        all: &[Migration],
        mode: Mode,
        runtime: &Handle,
    ) -> Result<Vec<String>, Error> {
        let mut ledger: Box<dyn Ledger> = match &self.engine {
            Engine::Sqlite(file) if mode == Mode::Check && file.inode().is_none() => {
                return Ok(all.iter().map(|migration| migration.file.clone()).collect());
            }
            Engine::Sqlite(file) => Box::new(file.connect()?),
            // A server that is down must not hold back a change that has nothing to do with it.
            Engine::Postgres(_) if *lock(&self.migrated) == all => return Ok(Vec::new()),
            Engine::Postgres(server) => {
                let connecting =
                    async { tokio::time::timeout(self.limits.timeout, server.connect()).await };
                let connection = runtime
                    .block_on(connecting)
                    .map_err(|_| Error::unavailable("its server does not answer"))??;
                Box::new(Remote(connection, runtime.clone()))
            }
        };
        let mut due = due(all, &ledger.applied()?)?;
        if !due.is_empty() && mode != Mode::Check {
            ledger.begin()?;
            ledger.run(&format!(
                "CREATE TABLE IF NOT EXISTS {TABLE} (number BIGINT PRIMARY KEY, digest TEXT NOT NULL, applied_at TEXT NOT NULL)"
            ))?;
            due = self::due(all, &ledger.applied()?)?;
            for migration in &due {
                ledger
                    .run_confined(migration)
                    .and_then(|()| ledger.verify())
                    .map_err(|error| migration.failed(error))?;
                let (number, digest, now) =
                    (migration.number, migration.digest(), jiff::Timestamp::now());
                ledger
                    .run(&format!("INSERT INTO {TABLE} VALUES ({number}, '{digest}', '{now}')"))?;
            }
            ledger.run(if mode == Mode::Apply { "COMMIT" } else { "ROLLBACK" })?;
        }
        if due.is_empty() || mode == Mode::Apply {
            *lock(&self.migrated) = all.to_vec();
        }
        Ok(due.into_iter().map(|migration| migration.file.clone()).collect())
    }
}

/// One that is applied and has no file is no fault: the code may have been rolled back.
fn due<'a>(
    all: &'a [Migration],
    applied: &BTreeMap<i64, String>,
) -> Result<Vec<&'a Migration>, Error> {
    let last = applied.keys().next_back();
    let refuse = |message| Err(Error::new("MIGRATION", message));
    let mut due = Vec::new();
    for migration @ Migration { number, file, .. } in all {
        match (applied.get(number), last.filter(|last| *last > number)) {
            (Some(digest), _) if *digest == migration.digest() => {}
            (Some(_), _) => {
                return refuse(format!(
                    "{file} was edited after it was applied; undo that, and add another migration"
                ));
            }
            (None, Some(last)) => {
                return refuse(format!(
                    "{file} comes before {last}, which has been applied; give it a higher number"
                ));
            }
            (None, None) => due.push(migration),
        }
    }
    Ok(due)
}

impl Ledger for rusqlite::Connection {
    fn applied(&mut self) -> Result<BTreeMap<i64, String>, Error> {
        if !self.table_exists(None, TABLE)? {
            return Ok(BTreeMap::new());
        }
        let mut query = self.prepare(&format!("SELECT number, digest FROM {TABLE}"))?;
        Ok(query.query_map([], |row| row.try_into())?.collect::<Result<_, _>>()?)
    }

    /// SQLite changes a table by making it anew, and dropping the old one must not cascade.
    fn begin(&mut self) -> Result<(), Error> {
        self.busy_timeout(PATIENCE)?;
        self.run("PRAGMA foreign_keys = OFF; BEGIN IMMEDIATE")
    }

    fn run(&mut self, sql: &str) -> Result<(), Error> {
        Ok(self.execute_batch(sql)?)
    }

    fn run_confined(&mut self, migration: &Migration) -> Result<(), Error> {
        self.authorizer(Some(|context: AuthContext<'_>| match context.action {
            AuthAction::Transaction { .. } | AuthAction::Attach { .. } => Authorization::Deny,
            _ => Authorization::Allow,
        }))?;
        let outcome = self.run(&migration.sql).map_err(|error| match &*error.code {
            "SQLITE_AUTH" => {
                Error { message: "a migration cannot hold BEGIN, COMMIT or ATTACH".into(), ..error }
            }
            _ => error,
        });
        self.authorizer(None::<fn(AuthContext<'_>) -> Authorization>)?;
        outcome
    }

    fn verify(&mut self) -> Result<(), Error> {
        match self
            .prepare("PRAGMA foreign_key_check")?
            .query_map([], |row| row.get::<_, String>(0))?
            .next()
        {
            None => Ok(()),
            Some(table) => {
                Err(Error::new("MIGRATION", format!("a row of {} breaks a foreign key", table?)))
            }
        }
    }
}

struct Remote(postgres::Connection, Handle);

impl Ledger for Remote {
    fn applied(&mut self) -> Result<BTreeMap<i64, String>, Error> {
        let read = async {
            let exists = self
                .0
                .client
                .query_one(&format!("SELECT to_regclass('{TABLE}') IS NOT NULL"), &[])
                .await?;
            if !exists.try_get::<_, bool>(0)? {
                return Ok(BTreeMap::new());
            }
            let rows =
                self.0.client.query(&format!("SELECT number, digest FROM {TABLE}"), &[]).await?;
            rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
        };
        self.1.block_on(read)
    }

    fn begin(&mut self) -> Result<(), Error> {
        let patience = PATIENCE.as_millis();
        self.run(&format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = {patience}; SELECT pg_advisory_xact_lock({POSTGRES_LOCK})"
        ))
    }

    fn run(&mut self, sql: &str) -> Result<(), Error> {
        Ok(self.1.block_on(self.0.client.batch_execute(sql))?)
    }

    /// In a block, where the server refuses BEGIN and COMMIT. No text holds its own digest.
    fn run_confined(&mut self, migration: &Migration) -> Result<(), Error> {
        let (tag, sql) = (Digest::of(migration.sql.as_bytes()).hex(), &migration.sql);
        self.run(&format!(
            "DO $a{tag}$ BEGIN EXECUTE $b{tag}${sql}\n$b{tag}$; END $a{tag}$; RESET search_path"
        ))
    }

    fn verify(&mut self) -> Result<(), Error> {
        self.run("SET CONSTRAINTS ALL IMMEDIATE")
    }
}
