//! Finding a site's files.

use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use include_dir::DirEntry;

use super::Embedded;
use crate::file::{File, means_absent};
use crate::{Error, Result};

#[derive(Clone, Debug)]
pub(super) enum Source {
    Folder(PathBuf),
    Embedded(Embedded),
}

pub(super) enum Entry {
    File(File),
    Folder,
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
                return (depth == names.len())
                    .then(|| Entry::File(File::embedded(name, file.contents())));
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
    Ok(File::open(&path)?.map(Entry::File))
}
