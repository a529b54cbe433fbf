//! Keeps the notes in a key-value store, each as JSON under its id.

use dayfly_sdk::Result;
use dayfly_sdk::kv::Store;

use crate::notes::{NewNote, Note};

fn store() -> Store {
    Store::open("notes")
}

/// Keys are listed in byte order, so the ids in them are of one length.
fn key(id: u64) -> String {
    format!("note/{id:020}")
}

fn read(key: &str) -> Result<Option<Note>> {
    Ok(store().get(key)?.map(|json| serde_json::from_slice(&json)).transpose()?)
}

/// Every note, oldest first.
pub fn all() -> Result<Vec<Note>> {
    let keys = store().list("note/", "", usize::MAX)?;
    keys.iter().filter_map(|key| read(key).transpose()).collect()
}

pub fn find(id: u64) -> Result<Option<Note>> {
    read(&key(id))
}

pub fn add(NewNote { text, tags }: NewNote) -> Result<Note> {
    // Atomic, so two requests never get the same id.
    let note = Note { id: store().increment("last-id", 1)?.try_into()?, text, tags };
    store().set(&key(note.id), serde_json::to_vec(&note)?)?;
    Ok(note)
}
