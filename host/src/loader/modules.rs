//! Reads and compiles modules, doing neither again for one that is still in use.

use std::collections::HashMap;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use super::compile::{Source, compile_all};
use super::inputs::{Inputs, Stamp};
use crate::digest::Digest;
use crate::report::Problem;
use crate::sandbox::Sandbox;
use crate::table::Module;

/// What is known from earlier loads. It keeps no module alive.
#[derive(Default)]
pub struct Modules {
    pub keep_bytes: bool,
    files: HashMap<PathBuf, (Stamp, Digest)>,
    live: HashMap<Digest, Weak<Module>>,
}

/// The modules of one load.
#[derive(Default)]
pub struct Batch {
    read: HashMap<PathBuf, Digest>,
    sources: HashMap<Digest, Source>,
    outcomes: HashMap<Digest, Result<Arc<Module>, Problem>>,
}

impl Modules {
    /// Adds the file at `path` to the batch, under `name`.
    pub fn read(
        &mut self,
        batch: &mut Batch,
        inputs: &mut Inputs,
        path: &Path,
        name: &str,
    ) -> io::Result<Digest> {
        if let Some(digest) = batch.read.get(path) {
            return Ok(*digest);
        }
        let stamp = inputs.note(path);
        let unchanged = self.files.get(path).filter(|(known, _)| *known == stamp);
        let digest = match unchanged {
            Some((_, digest)) if self.reuse(batch, *digest) => *digest,
            _ => {
                let trustworthy = !stamp.is_fresh();
                let digest = self.add(batch, fs::read(path)?, name);
                if trustworthy {
                    self.files.insert(path.to_owned(), (stamp, digest));
                }
                digest
            }
        };
        inputs.note_content(digest);
        batch.read.insert(path.to_owned(), digest);
        Ok(digest)
    }

    pub fn add(&self, batch: &mut Batch, bytes: Vec<u8>, name: &str) -> Digest {
        let digest = Digest::of(&bytes);
        if !self.reuse(batch, digest) {
            batch.sources.insert(digest, Source { name: name.to_owned(), bytes });
        }
        digest
    }

    fn reuse(&self, batch: &mut Batch, digest: Digest) -> bool {
        let module = self.live.get(&digest).and_then(Weak::upgrade);
        module.map(|module| batch.outcomes.insert(digest, Ok(module))).is_some()
    }

    pub fn compile(
        &mut self,
        mut batch: Batch,
        sandbox: &Sandbox,
    ) -> HashMap<Digest, Result<Arc<Module>, Problem>> {
        self.files.retain(|path, _| batch.read.contains_key(path));
        self.live.retain(|_, module| module.strong_count() > 0);
        for (digest, outcome) in compile_all(sandbox, &batch.sources) {
            let bytes = batch.sources.remove(&digest).map(|source| source.bytes);
            let bytes = bytes.filter(|_| self.keep_bytes);
            let outcome = outcome.map(|compiled| Arc::new(Module { digest, compiled, bytes }));
            self.live.extend(outcome.iter().map(|module| (digest, Arc::downgrade(module))));
            batch.outcomes.insert(digest, outcome);
        }
        batch.outcomes
    }
}
