//! Notes, and how a list of them is written. The doc comments appear in the OpenAPI document.

use dayfly_sdk::escape_html;
use dayfly_sdk::typed::Render;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A note that has been added.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Note {
    pub id: u64,
    pub text: String,
    pub tags: Vec<String>,
}

/// A note to add.
#[derive(Deserialize, JsonSchema)]
pub struct NewNote {
    /// Must not be blank.
    #[schemars(example = &"Buy milk")]
    pub text: String,
    #[serde(default)]
    pub tags: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Notes(pub Vec<Note>);

impl Render for Notes {
    const FORMATS: &[(&str, fn(&Self) -> String)] = &[("text/html", page), ("text/plain", lines)];
}

fn page(notes: &Notes) -> String {
    let item = |note: &Note| format!("<li>{}</li>\n", escape_html(&note.text));
    let items: String = notes.0.iter().map(item).collect();
    format!("<!doctype html>\n<title>Notes</title>\n<ul>\n{items}</ul>\n")
}

fn lines(notes: &Notes) -> String {
    let line = |note: &Note| format!("{}. {}\n", note.id, note.text.replace(char::is_control, " "));
    notes.0.iter().map(line).collect()
}
