//! Keeps the notes in SQL. The folder `migrations` makes their table, in SQLite or in Postgres.

use dayfly_sdk::Result;
use dayfly_sdk::sql::Database;

use crate::notes::{NewNote, Note};

fn database() -> Database {
    Database::open("notes")
}

/// Every note, oldest first.
pub fn all() -> Result<Vec<Note>> {
    database().query("SELECT id, text, tags FROM notes ORDER BY id", ())
}

pub fn find(id: u64) -> Result<Option<Note>> {
    database().query_one("SELECT id, text, tags FROM notes WHERE id = ?", [id])
}

pub fn add(NewNote { text, tags }: NewNote) -> Result<Note> {
    let insert = "INSERT INTO notes (text, tags) VALUES (?, ?) RETURNING id, text, tags";
    Ok(database()
        .query_one(insert, (text, serde_json::to_string(&tags)?))?
        .ok_or("no row was added")?)
}
