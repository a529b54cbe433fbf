//! A file that is open or embedded, and reading it.

use std::cell::Cell;
use std::fs;
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;
use std::rc::Rc;
use std::time::{Duration, UNIX_EPOCH};

use crate::guess_mime_type;

pub(crate) struct File {
    pub(super) media_type: &'static str,
    pub(super) length: u64,
    /// Since 1970. An embedded file has none, so that builds are reproducible.
    pub(super) modified: Option<Duration>,
    content: Content,
}

#[derive(Clone)]
enum Content {
    /// With its position, so that reading on from there needs no seek.
    Open(Rc<(fs::File, Cell<u64>)>),
    #[cfg_attr(not(feature = "site"), expect(dead_code))]
    Embedded(&'static [u8]),
}

/// A name that no file could have, too long or with a NUL, is the client's mistake and no 500.
pub(crate) fn means_absent(error: &io::Error) -> bool {
    use ErrorKind::{InvalidFilename, InvalidInput, IsADirectory, NotADirectory, NotFound};
    matches!(error.kind(), NotFound | NotADirectory | IsADirectory | InvalidFilename | InvalidInput)
}

impl File {
    /// Gives `None` for all but a regular file.
    pub(crate) fn open(path: &Path) -> io::Result<Option<Self>> {
        // Asked of the open file, so that the headers fit the bytes even while it is being replaced.
        let file = fs::File::open(path)?;
        let metadata = file.metadata()?;
        Ok(metadata.is_file().then(|| Self {
            media_type: guess_mime_type(path),
            length: metadata.len(),
            modified: metadata.modified().ok().and_then(|at| at.duration_since(UNIX_EPOCH).ok()),
            content: Content::Open(Rc::new((file, Cell::new(0)))),
        }))
    }

    #[cfg(feature = "site")]
    pub(crate) fn embedded(name: &str, bytes: &'static [u8]) -> Self {
        let (media_type, length) = (guess_mime_type(name), bytes.len() as u64);
        Self { media_type, length, modified: None, content: Content::Embedded(bytes) }
    }

    /// A strong entity tag, with its quotes.
    pub(super) fn tag(&self) -> String {
        let version = match self.content {
            Content::Open(_) => self.modified.unwrap_or_default().as_nanos() as u64,
            Content::Embedded(bytes) => {
                let mut hasher = DefaultHasher::new();
                hasher.write(bytes);
                hasher.finish()
            }
        };
        format!("\"{version:x}-{:x}\"", self.length)
    }

    /// Reads a span, which must lie within the file.
    pub(super) fn reader(&self, span: Range<u64>) -> impl Read + use<> {
        SpanReader { content: self.content.clone(), span }
    }
}

/// The spans of one response share an open file.
struct SpanReader {
    content: Content,
    span: Range<u64>,
}

impl Read for SpanReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = (self.span.end - self.span.start).min(buffer.len() as u64) as usize;
        let buffer = &mut buffer[..wanted];
        let count = match &self.content {
            Content::Embedded(bytes) => (&bytes[self.span.start as usize..]).read(buffer)?,
            Content::Open(open) => {
                let (mut file, position) = (&open.0, &open.1);
                if position.replace(u64::MAX) != self.span.start {
                    file.seek(SeekFrom::Start(self.span.start))?;
                }
                file.read(buffer).inspect(|count| position.set(self.span.start + *count as u64))?
            }
        };
        self.span.start += count as u64;
        Ok(count)
    }
}
