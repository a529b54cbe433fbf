//! SQL databases. This needs the `sql` feature, and a Dayfly host.
//!
//! ```
//! use dayfly_sdk::sql::Database;
//!
//! #[derive(serde::Deserialize)]
//! struct Note {
//!     id: u64,
//!     text: String,
//! }
//!
//! let db = Database::open("app");
//! db.execute_script("CREATE TABLE notes (id INTEGER PRIMARY KEY, text TEXT)")?;
//! db.execute("INSERT INTO notes (text) VALUES (?)", ["Buy milk"])?;
//!
//! let notes: Vec<Note> = db.query("SELECT id, text FROM notes WHERE id < ?", [10])?;
//! assert_eq!((notes[0].id, notes[0].text.as_str()), (1, "Buy milk"));
//! # Ok::<(), dayfly_sdk::Error>(())
//! ```

#[cfg(all(target_os = "wasi", target_env = "p1"))]
#[path = "host.rs"]
mod backend;
#[cfg(not(target_family = "wasm"))]
#[path = "memory.rs"]
mod backend;
#[cfg(all(target_family = "wasm", not(all(target_os = "wasi", target_env = "p1"))))]
compile_error!("the feature `sql` needs the target wasm32-wasip1");
mod fault;
mod rows;
mod value;

use std::borrow::Cow;
use std::cell::RefCell;

use serde::de::DeserializeOwned;

use crate::Result;
use backend::Stream;
pub use fault::Fault;
use fault::{Failure, settle};
use rows::Rows;
pub use value::{Params, Value};

/// A database that modules.toml grants with `databases = ["NAME"]`.
///
/// Write `?`, or `?1` and so on, for each parameter. A failure is an [`Error`](crate::Error) with a
/// [`Fault`]: a 503 if the database is unavailable or busy, and otherwise a 500.
///
/// In a native build, each is an empty SQLite database in memory, apart for each thread.
#[derive(Debug)]
pub struct Database {
    name: Cow<'static, str>,
    transaction: Option<RefCell<Stream>>,
}

enum Job<'a> {
    Statement(&'a str, Vec<Value>),
    Script(&'a str),
}

impl Database {
    /// Names a database. This costs nothing, and cannot fail: one that is not granted fails when used.
    pub fn open(name: impl Into<Cow<'static, str>>) -> Self {
        Self { name: name.into(), transaction: None }
    }

    /// Runs one statement, and gives the number of rows that it has changed.
    #[track_caller]
    pub fn execute(&self, sql: &str, params: impl Params) -> Result<u64> {
        settle(self.run(Job::Statement(sql, params.into_values())).map(|rows| rows.changed))
    }

    /// Runs one statement, and gives its rows.
    ///
    /// A struct is filled by the columns' names, and a tuple by their order. Any other type takes
    /// a single column. A field that is a list, a map or a struct is read from JSON text.
    #[track_caller]
    pub fn query<T: DeserializeOwned>(&self, sql: &str, params: impl Params) -> Result<Vec<T>> {
        let rows = self.run(Job::Statement(sql, params.into_values()));
        settle(rows.and_then(|rows| rows.read().collect()))
    }

    /// As [`query`](Self::query), for the first row, if there is one.
    ///
    /// ```
    /// # let db = dayfly_sdk::sql::Database::open("demo");
    /// assert_eq!(db.query_one("SELECT ? + 1, ?", (1, "a"))?, Some((2, 'a')));
    /// # Ok::<(), dayfly_sdk::Error>(())
    /// ```
    #[track_caller]
    pub fn query_one<T: DeserializeOwned>(
        &self,
        sql: &str,
        params: impl Params,
    ) -> Result<Option<T>> {
        let rows = self.run(Job::Statement(sql, params.into_values()));
        settle(rows.and_then(|rows| rows.read().next().transpose()))
    }

    /// Runs statements without parameters, such as a migration in a test.
    #[track_caller]
    pub fn execute_script(&self, sql: &str) -> Result<()> {
        settle(self.run(Job::Script(sql)).map(drop))
    }

    /// Commits what `work` does with the database that it is given, or undoes it all if it fails.
    ///
    /// In SQLite it holds the lock for writing from the start. One inside another is a savepoint.
    ///
    /// ```
    /// # let db = dayfly_sdk::sql::Database::open("demo");
    /// # db.execute_script("CREATE TABLE accounts (id, balance)")?;
    /// db.transaction(|db| {
    ///     db.execute("UPDATE accounts SET balance = balance - ? WHERE id = ?", (5, "ada"))?;
    ///     db.execute("UPDATE accounts SET balance = balance + ? WHERE id = ?", (5, "bo"))
    /// })?;
    /// # Ok::<(), dayfly_sdk::Error>(())
    /// ```
    #[track_caller]
    pub fn transaction<T>(&self, work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let own = Self { name: self.name.clone(), transaction: Some(RefCell::default()) };
        let (db, [begin, commit, undo]) = match self.transaction {
            Some(_) => {
                (self, ["SAVEPOINT nested", "RELEASE nested", "ROLLBACK TO nested; RELEASE nested"])
            }
            None => (&own, ["BEGIN IMMEDIATE", "COMMIT", "ROLLBACK"]),
        };
        db.execute(begin, ())?;
        let outcome = work(db).and_then(|value| db.execute(commit, ()).map(|_| value));
        if outcome.is_err() {
            // If this fails, the transaction has ended already.
            let _ = db.run(Job::Script(undo));
        }
        outcome
    }

    fn run(&self, job: Job<'_>) -> Result<Rows, Failure> {
        backend::run(
            &self.name,
            self.transaction.as_ref().map(RefCell::borrow_mut).as_deref_mut(),
            job,
        )
    }
}
