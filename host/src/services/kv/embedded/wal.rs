//! Tells whether a `-wal` file belongs to the store that it lies beside.
//!
//! SQLite applies any log that it finds, also to a backup that was copied over the store after a
//! crash. So each write marks the first page, and a log belongs to a file whose mark leads to one
//! of its own. <https://sqlite.org/fileformat2.html> has the offsets.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::services::{set_log_aside, with_suffix};

const LOG_HEADER: usize = 32;
const FRAME_HEADER: usize = 24;

#[derive(Clone, Copy)]
pub struct Mark {
    /// SQLite's schema cookie. The first host to open a file makes it random, and `.backup` and
    /// `VACUUM INTO` give their copies another.
    pub edition: u32,
    /// SQLite's application id, which counts writes. It shows a plain copy to be an old one.
    writes: u32,
}

impl Mark {
    /// Reads the first page of a database, which begins at `offset`.
    pub fn read(file: &File, offset: u64) -> io::Result<Option<Self>> {
        let page = read::<72>(file, offset)?.filter(|page| page.starts_with(b"SQLite format 3\0"));
        Ok(page.map(|page| Self { edition: word(&page, 40), writes: word(&page, 68) }))
    }

    /// Whether `next` is this state, or one transaction after it.
    fn leads_to(self, next: Self) -> bool {
        let editions = next.edition.wrapping_sub(self.edition);
        match (self.edition, next.writes.wrapping_sub(self.writes) & (u32::MAX >> 1)) {
            (_, 0 | 1) if editions == 0 => true,
            // The table and the index were made in a new file.
            (0, 0) => editions == 2,
            // Someone changed the schema by hand. Only a backup has edition 1.
            (2.., 0) => editions <= 16,
            _ => false,
        }
    }
}

pub fn beside(store: &Path) -> PathBuf {
    with_suffix(store, "-wal")
}

/// Deals with a log that was left behind. No process may have the store open.
pub fn settle(store: &File, path: &Path) -> io::Result<()> {
    let log = beside(path);
    if !fs::metadata(&log).is_ok_and(|log| log.len() > LOG_HEADER as u64) {
        return Ok(());
    }
    let name = path.display();
    if !is_foreign(store, path)? {
        tracing::info!("{name} was not closed, so its last writes are taken from its -wal file");
        return Ok(());
    }
    set_log_aside(path)
}

/// A log that holds no mark cannot be told apart, and counts as the store's own.
pub fn is_foreign(store: &File, path: &Path) -> io::Result<bool> {
    let log = File::open(beside(path))?;
    let Some(header) = read::<LOG_HEADER>(&log, 0)? else { return Ok(false) };
    let (own, frame_size) = (Mark::read(store, 0)?, FRAME_HEADER as u64 + word(&header, 8) as u64);
    let (mut offset, mut has_mark) = (LOG_HEADER as u64, false);
    // Frames with other salts are left from before the log last started anew.
    while let Some(frame) = read::<FRAME_HEADER>(&log, offset)?
        && frame[8..16] == header[16..24]
    {
        if word(&frame, 0) == 1
            && let Some(mark) = Mark::read(&log, offset + FRAME_HEADER as u64)?
        {
            if own.is_some_and(|own| own.leads_to(mark)) {
                return Ok(false);
            }
            has_mark = true;
        }
        offset += frame_size;
    }
    Ok(has_mark)
}

fn read<const N: usize>(file: &File, offset: u64) -> io::Result<Option<[u8; N]>> {
    let mut bytes = [0; N];
    match file.read_exact_at(&mut bytes, offset) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
        outcome => outcome.map(|()| Some(bytes)),
    }
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(std::array::from_fn(|index| bytes[at + index]))
}
