//! Finding a site's files, and reading them.

use std::fs::{self, Metadata};
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Component, Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, UNIX_EPOCH};

use include_dir::DirEntry;

use super::Embedded;
use crate::{Error, Result, guess_mime_type};

#[derive(Clone, Debug)]
pub(super) enum Source {
    Folder(PathBuf),
    Embedded(Embedded),
}

pub(super) enum Entry {
    File(File),
    Folder,
}

pub(super) struct File {
    pub(super) media_type: &'static str,
    pub(super) length: u64,
    /// Since 1970. An embedded file has none, so that builds are reproducible.
    pub(super) modified: Option<Duration>,
    content: Content,
}

#[derive(Clone)]
enum Content {
    Open(Rc<fs::File>),
    Embedded(&'static [u8]),
}

impl Source {
    pub(super) fn find(&self, path: &str) -> Result<Option<Entry>> {
        let names: Vec<_> = path.split('/').filter(|name| !name.is_empty()).collect();
        if !names.iter().all(|name| is_plain(name)) {
            return Ok(None);
        }
        match self {
            Self::Embedded(files) => Ok(find_embedded(*files, &names)),
            Self::Folder(root) => match find_below(root, &names) {
                Err(error) if means_absent(&error) => Ok(None),
                found => found.map_err(|error| {
                    Error::unlocated(format!("cannot read {path:?} in {root:?}: {error}"))
                }),
            },
        }
    }

    /// Fails if the folder itself is missing, which 404s would hide from the operator.
    pub(super) fn check(&self) -> Result<()> {
        match self {
            Self::Folder(root) if !root.join(".").is_dir() => Err(Error::unlocated(format!(
                "the site's folder {root:?} is missing: is it in the module's `volumes`?"
            ))),
            _ => Ok(()),
        }
    }
}

/// Whether a name can only mean an entry of its folder, on any system.
fn is_plain(name: &str) -> bool {
    !name.contains(['\\', '\0'])
        && matches!(Path::new(name).components().next(), Some(Component::Normal(_)))
}

fn find_embedded(files: Embedded, names: &[&str]) -> Option<Entry> {
    let mut entries = files.0.entries();
    for (depth, name) in (1..).zip(names) {
        match entries.iter().find(|entry| entry.path().ends_with(name))? {
            DirEntry::Dir(folder) => entries = folder.entries(),
            DirEntry::File(file) => {
                return (depth == names.len()).then_some(Entry::File(File {
                    media_type: guess_mime_type(name),
                    length: file.contents().len() as u64,
                    modified: None,
                    content: Content::Embedded(file.contents()),
                }));
            }
        }
    }
    Some(Entry::Folder)
}

fn find_below(root: &Path, names: &[&str]) -> io::Result<Option<Entry>> {
    let mut path = root.to_owned();
    let mut is_folder = true;
    // The host keeps a link within its volume, but not within the site or away from its dotfiles.
    for name in names {
        path.push(name);
        let kind = fs::symlink_metadata(&path)?.file_type();
        is_folder = kind.is_dir();
        if !is_folder && !kind.is_file() {
            return Ok(None);
        }
    }
    if is_folder {
        return Ok(Some(Entry::Folder));
    }
    // Asked of the open file, so that the headers fit the bytes even while it is being replaced.
    let file = fs::File::open(&path)?;
    let metadata = file.metadata()?;
    Ok(Some(Entry::File(File {
        media_type: guess_mime_type(&path),
        length: metadata.len(),
        modified: modified(&metadata),
        content: Content::Open(Rc::new(file)),
    })))
}

fn modified(metadata: &Metadata) -> Option<Duration> {
    metadata.modified().ok()?.duration_since(UNIX_EPOCH).ok()
}

/// A name that no file could have is the client's mistake, and no 500.
fn means_absent(error: &io::Error) -> bool {
    use ErrorKind::{InvalidFilename, InvalidInput, NotADirectory, NotFound};
    matches!(error.kind(), NotFound | NotADirectory | InvalidFilename | InvalidInput)
}

impl File {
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

/// Seeks for each read, as the spans of one response share an open file.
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
            Content::Open(file) => {
                let mut file = file.as_ref();
                file.seek(SeekFrom::Start(self.span.start))?;
                file.read(buffer)?
            }
        };
        self.span.start += count as u64;
        Ok(count)
    }
}
