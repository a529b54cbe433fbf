//! Where the notes come from: a fixed list, since an instance ends with its request.

use dayfly_sdk::Result;

use crate::notes::{NewNote, Note};

/// What the API's page says about storage.
pub const ABOUT: &str =
    "A few fixed notes. A new one is checked and returned, but nothing is kept.";

const FIXED: [(&str, &str); 3] = [
    ("Mayflies live for a day", "nature"),
    ("An instance lives for a request", "dayfly"),
    ("Nothing that you add here is kept", "dayfly"),
];

/// Every note, oldest first.
pub fn all() -> Result<Vec<Note>> {
    let note = |(id, (text, tag)): (u64, (&str, &str))| Note {
        id,
        text: text.into(),
        tags: vec![tag.into()],
    };
    Ok((1..).zip(FIXED).map(note).collect())
}

pub fn find(id: u64) -> Result<Option<Note>> {
    Ok(all()?.into_iter().find(|note| note.id == id))
}

/// Gives the note the next id, and does not keep it.
pub fn add(new: NewNote) -> Result<Note> {
    let id = all()?.last().map_or(1, |note| note.id + 1);
    Ok(Note { id, text: new.text, tags: new.tags })
}
