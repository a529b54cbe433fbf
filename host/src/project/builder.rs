//! Builds a project whenever its sources change. The host's own watcher then finds the new module.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use anyhow::{Result, ensure};

use super::rustup;
use crate::watch::{Inputs, Trigger, Watched};

const TARGET: &str = "wasm32-wasip1";

pub struct Builder {
    folder: PathBuf,
    /// As they were when the last build began.
    sources: Mutex<Inputs>,
}

impl Builder {
    pub fn new(folder: PathBuf) -> Result<Self> {
        ensure!(
            folder.join("Cargo.toml").exists(),
            "there is no Cargo.toml in {}\n  help: run this in a project; `dayfly new NAME` makes one",
            folder.display()
        );
        rustup::add_target(&folder, TARGET)?;
        Ok(Self { folder, sources: Mutex::default() })
    }

    /// Says whether the build succeeded. Cargo shows its errors itself.
    pub fn build(&self) -> bool {
        let mut sources = self.sources.lock().unwrap_or_else(PoisonError::into_inner);
        *sources = self.scan();
        let start = Instant::now();
        let mut cargo = Command::new("cargo");
        // Whatever CARGO_TARGET_DIR says, as modules.toml looks in `target`.
        cargo.args(["build", "--release", "--target", TARGET, "--target-dir", "target"]);
        let succeeded = cargo.current_dir(&self.folder).status().map(|status| status.success());
        match &succeeded {
            Ok(true) => tracing::info!("built in {:.1}s", start.elapsed().as_secs_f32()),
            Ok(false) => tracing::error!(
                "the build failed; the last good one, if any, serves until the next save"
            ),
            Err(error) => tracing::error!("cannot run cargo: {error}"),
        }
        // A first build tells of files outside the folder, or included as data.
        self.note_dependencies(&mut sources);
        succeeded.unwrap_or(false)
    }

    fn scan(&self) -> Inputs {
        let mut sources = Inputs::default();
        note_sources(&self.folder, &mut sources);
        self.note_dependencies(&mut sources);
        sources
    }

    /// What the last build read, from the Makefile rules that Cargo leaves beside its output.
    fn note_dependencies(&self, sources: &mut Inputs) {
        let output = fs::read_dir(self.folder.join(format!("target/{TARGET}/release"))).into_iter();
        let rules = output.flatten().flatten().map(|file| file.path());
        let rules = rules.filter(|path| path.extension().is_some_and(|kind| kind == "d"));
        let text: String = rules.filter_map(|path| fs::read_to_string(path).ok()).collect();
        let text = text.replace("\\ ", "\0");
        for word in text.split_whitespace().filter(|word| !word.ends_with(':')) {
            sources.note(&self.folder.join(word.replace('\0', " ")));
        }
    }
}

impl Watched for Builder {
    fn changed_files(&self) -> Option<Inputs> {
        let last = self.sources.lock().unwrap_or_else(PoisonError::into_inner);
        Some(self.scan()).filter(|now| now.has_news_for(&last))
    }

    fn reload(&self, _: Trigger) {
        self.build();
    }
}

fn note_sources(folder: &Path, sources: &mut Inputs) {
    for file in fs::read_dir(folder).into_iter().flatten().flatten() {
        let (name, path) = (file.file_name().to_string_lossy().into_owned(), file.path());
        if name.starts_with('.') || name == "target" || name == "node_modules" {
            continue;
        }
        if file.file_type().is_ok_and(|kind| kind.is_dir()) {
            note_sources(&path, sources);
        } else if name.ends_with(".rs") || name == "Cargo.toml" {
            sources.note(&path);
        }
    }
}
