//! Lines for the host's log.

use std::fmt::{Display, Write};

/// Writes one line to standard error, which the host puts in its log.
///
/// Control characters are escaped, so text from a client cannot forge a second line. Unlike `println!`, it also
/// works under WAGI, where standard output is the response.
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// # let req = Request::new(Method::GET, "/");
/// log(format_args!("{} {}", req.method(), req.path()));
/// ```
pub fn log(message: impl Display) {
    write_line(&message);
}

fn write_line(message: &dyn Display) {
    let line = line(message);
    crate::cgi::sys::log(&line);
}

fn line(message: &dyn Display) -> String {
    let mut line = Line(String::with_capacity(128));
    // Only a broken `Display` fails, and what it wrote until then is still worth logging.
    let _ = write!(line, "{message}");
    line.0.push('\n');
    line.0
}

struct Line(String);

impl Write for Line {
    fn write_str(&mut self, text: &str) -> std::fmt::Result {
        for c in text.chars() {
            if c.is_control() || matches!(c, '\u{2028}' | '\u{2029}') {
                self.0.extend(c.escape_default());
            } else {
                self.0.push(c);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::line;

    #[test]
    fn a_message_is_one_line_whatever_it_holds() {
        assert_eq!(line(&"a\r\nb\x1b[0m é"), "a\\r\\nb\\u{1b}[0m é\n");
    }
}
