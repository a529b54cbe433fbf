//! A bundle: a module with its read-only volumes and its way of being started, in one Wasm file.
//!
//! All of that is in the file's last section, a custom one. docs/bundles.md has the format.

mod format;
mod gather;
mod unpack;

use std::borrow::Cow;
use std::collections::HashSet;

use serde::{Deserialize, Serialize};

pub use gather::gather;
pub use unpack::{Shelf, Unpacked};

use crate::config::{Entry, Located, Protocol};
use crate::report::Problem;

const MOST_VOLUMES: usize = 64;
/// Of files and folders, in all volumes.
const MOST_ITEMS: usize = 50_000;
const LONGEST_PATH: usize = 800;
const LONGEST_NAME: usize = 255;

#[derive(Default)]
pub struct Bundle<'a> {
    /// The module without the bundle's section.
    pub code: &'a [u8],
    pub keys: Keys,
    pub volumes: Vec<Volume<'a>>,
}

/// Those of a `[[module]]` that a bundle may bring. None of them grants anything.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    argv: Option<String>,
    protocol: Option<Protocol>,
    pub snapshot: Option<bool>,
}

pub struct Volume<'a> {
    pub guest: String,
    /// Each folder comes before what it holds.
    pub items: Vec<Item<'a>>,
}

pub struct Item<'a> {
    pub path: String,
    /// A folder has none.
    pub content: Option<Cow<'a, [u8]>>,
}

impl Keys {
    pub fn of(entry: &Entry) -> Self {
        Self {
            argv: entry.argv.clone().map(|key| key.value),
            protocol: entry.protocol.map(|key| key.value),
            snapshot: entry.snapshot.map(|key| key.value),
        }
    }

    /// `entry`, with these keys where it has none of its own.
    pub fn beneath(&self, entry: &Entry) -> Entry {
        let (mut entry, line) = (entry.clone(), entry.module.line);
        entry.argv = entry.argv.or(self.argv.clone().map(|value| Located { value, line }));
        entry.protocol = entry.protocol.or(self.protocol.map(|value| Located { value, line }));
        entry.snapshot = entry.snapshot.or(self.snapshot.map(|value| Located { value, line }));
        entry
    }
}

/// Whether two paths in a guest name one place.
pub fn is_same_place(one: &str, other: &str) -> bool {
    let parts = |path| str::split(path, '/').filter(|part| !matches!(*part, "" | "."));
    parts(one).eq(parts(other))
}

impl Bundle<'_> {
    /// Checks the limits, and that unpacking can only make new names inside its folder.
    fn check(&self) -> Result<(), Problem> {
        let refuse = |what: String| Err(Problem::error(format!("the bundle has {what}")));
        if self.volumes.len() > MOST_VOLUMES {
            return refuse(format!("over {MOST_VOLUMES} volumes"));
        }
        if self.volumes.iter().map(|volume| volume.items.len()).sum::<usize>() > MOST_ITEMS {
            return refuse(format!("over {MOST_ITEMS} files and folders"));
        }
        let mut texts = self.volumes.iter().map(|volume| &volume.guest).chain(&self.keys.argv);
        if texts.any(|text| text.contains('\0') || text.len() > 64 << 10) {
            return refuse("an `argv` or a volume's path with NUL, or over 64 KiB".into());
        }
        for volume in &self.volumes {
            let (mut folders, mut paths) = (HashSet::new(), HashSet::new());
            for Item { path, content } in &volume.items {
                let (parent, name) =
                    path.rsplit_once('/').map_or((None, &**path), |(a, b)| (Some(a), b));
                let fault = if path.len() > LONGEST_PATH || name.len() > LONGEST_NAME {
                    "a path that is too long"
                } else if matches!(name, "" | "." | "..")
                    || name.contains('\0')
                    || parent.is_some_and(|parent| !folders.contains(parent))
                {
                    "a path that is in none of its folders"
                } else if !paths.insert(path) {
                    "a path twice"
                } else {
                    folders.extend(content.is_none().then_some(path.as_str()));
                    continue;
                };
                return refuse(format!("{fault}: {:?}", format!("{path:.100}")));
            }
        }
        Ok(())
    }
}
