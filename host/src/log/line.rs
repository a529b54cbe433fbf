//! Lays out one entry of the log.

use std::fmt::{self, Write};
use std::time::SystemTime;

use tracing::Level;
use tracing::field::{Field, Visit};

#[derive(Default)]
pub struct Line {
    pub message: String,
    fields: Vec<(&'static str, String)>,
}

impl Line {
    pub fn text(&self, level: Level) -> String {
        let now = humantime::format_rfc3339_millis(SystemTime::now());
        let mut line = format!("{now} {level:>5} ");
        for (name, value) in &self.fields {
            let _ = write!(line, "{name}=");
            escape_into(&mut line, value);
            line.push(' ');
        }
        // Further lines are indented, so that none can pass for an entry of its own.
        for (index, part) in self.message.trim_end().split('\n').enumerate() {
            line.push_str(if index == 0 { "" } else { "\n    " });
            escape_into(&mut line, part);
        }
        line.push('\n');
        line
    }
}

/// Spells out what could move a terminal's cursor, break a line or reorder the text.
pub fn escape_into(line: &mut String, text: &str) {
    for character in text.chars() {
        let reorders = matches!(character, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
        if reorders || (character.is_control() && character != '\t') {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
    }
}

impl Visit for Line {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.record_debug(field, &format_args!("{value}"));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        match field.name() {
            "message" => self.message = format!("{value:?}"),
            name => self.fields.push((name, format!("{value:?}"))),
        }
    }
}
