//! The one way from modules.toml to a table: resolve, compile, link, check.
//!
//! Start-up, the watcher and the admin API all come through here. It blocks, so it never runs on
//! a thread that serves requests.

mod assemble;
mod compile;
mod declared;
mod exposure;
mod lint;
mod migrations;
mod modules;
mod pack;
mod paths;
mod progress;
pub mod quick;
mod resolve;
mod services;
mod snapshots;
mod variables;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use assemble::{Assembler, Parts};
use modules::{Batch, Modules};
pub use pack::pack;
use paths::Paths;
use resolve::Resolved;
use services::Services;

use crate::config::{Config, Entry, Place, text};
use crate::digest::Digest;
use crate::file::Limit;
use crate::registry::{Reference, Registry};
use crate::report::{Problem, Report, cause};
use crate::sandbox::Sandbox;
use crate::table::{Mount, Table};
use crate::watch::Inputs;

const BUILD: &str =
    "build it with `dayfly build`, or `cargo build --release --target wasm32-wasip1`";

/// What the command line adds to modules.toml.
pub struct Options {
    pub config: PathBuf,
    pub variables: Vec<(String, String)>,
    pub env_files: Vec<PathBuf>,
    pub log_dir: Option<PathBuf>,
    pub cache: Option<PathBuf>,
    pub module_cache: Option<PathBuf>,
    pub state: PathBuf,
    /// Whether migrations are applied, and not only checked.
    pub migrates: bool,
    /// Whether each module's bytes stay in memory, for a deploy to store what it replaces.
    pub keep_bytes: bool,
    /// Under `dayfly dev`, crashes are shown and no snapshot is taken.
    pub is_dev: bool,
    /// The host's own key and token files, which no volume should hold.
    pub secrets: Vec<PathBuf>,
    /// Drives pulls and `_routes`.
    pub runtime: tokio::runtime::Handle,
}

pub struct Loader {
    pub options: Options,
    pub sandbox: Arc<Sandbox>,
    modules: Modules,
    assembler: Assembler,
    services: Services,
}

/// The outcome of a load. The table is whole only if the report has no errors.
pub struct Loaded {
    pub table: Table,
    pub report: Report,
    pub inputs: Inputs,
    /// The migrations that it has left for a host to apply.
    pub due: Vec<String>,
}

/// A load that has read modules.toml, and nothing else yet.
struct Draft {
    config: Config,
    report: Report,
    inputs: Inputs,
}

impl Draft {
    /// Reads the file, or takes `replacement` as its content.
    fn read(path: &Path, replacement: Option<&[u8]>) -> Self {
        let (mut report, mut inputs) = (Report::new(path), Inputs::default());
        let bytes = match replacement {
            Some(bytes) => Ok(inputs.stand_in(path, bytes)),
            None => inputs.read(path, Limit::CONFIG).map_err(|error| {
                Problem::error(format!("cannot read {}: {}", path.display(), cause(&error)))
                    .help("name the configuration with `-c FILE`")
            }),
        };
        let text = report.accept(bytes.and_then(|bytes| text::decode(&bytes)));
        let config = text.map(|text| Config::parse(&text, &mut report)).unwrap_or_default();
        Self { config, report, inputs }
    }
}

/// Reads modules.toml, and nothing that it names.
pub fn read_config(path: &Path) -> anyhow::Result<Config> {
    let Draft { config, report, .. } = Draft::read(path, None);
    if report.has_errors() { Err(report.into()) } else { Ok(config) }
}

impl Loader {
    /// Makes the first load, whose `[server]` limits hold for as long as the loader lives.
    pub fn start(options: Options) -> anyhow::Result<(Self, Loaded)> {
        let draft = Draft::read(&options.config, None);
        let sandbox = Arc::new(Sandbox::new(&draft.config.server, options.cache.as_deref())?);
        let modules = Modules::new(&options, draft.config.server.max_module);
        let mut loader = Self {
            options,
            sandbox,
            modules,
            assembler: Assembler::default(),
            services: Services::default(),
        };
        let loaded = loader.build(draft);
        Ok((loader, loaded))
    }

    /// Loads again, with `replacement`, if given, as the content of modules.toml.
    pub fn load(&mut self, replacement: Option<&[u8]>) -> Loaded {
        let mut draft = Draft::read(&self.options.config, replacement);
        if !draft.report.has_errors() && draft.config.server != *self.sandbox.limits() {
            draft.report.push(Problem::warning("the changes under [server] need a restart"));
        }
        self.build(draft)
    }

    /// As `load`, for a table that may never be the live one, whose tags must go on being followed.
    pub fn load_aside(&mut self, replacement: &[u8]) -> Loaded {
        let (tags, loaded) = (self.tags(), self.load(Some(replacement)));
        self.modules.tags = tags;
        loaded
    }

    /// The tags that the last load used, each with the module that it then stood for.
    pub fn tags(&self) -> Vec<(Reference, Option<Digest>)> {
        self.modules.tags.clone()
    }

    pub fn registry(&self) -> Arc<Registry> {
        self.modules.registry.clone()
    }

    pub fn refresh_tags(&mut self) {
        self.modules.refresh_tags();
    }

    fn build(&mut self, Draft { config, mut report, mut inputs }: Draft) -> Loaded {
        lint::settings(&config, &mut report);
        self.assembler.forget_unused();
        self.sandbox.forget_unused_snapshots();
        self.modules.compiler.keeps_bytes =
            self.options.keep_bytes || config.entries.iter().any(Entry::wants_snapshot);
        let shared = variables::shared(&self.options, &mut inputs, &mut report);

        let mut paths = Paths { config: &self.options.config, inputs: &mut inputs };
        let services = self.services.open(&config, &self.options.state, &mut paths, &mut report);
        let plans = migrations::read(&config, &services, &mut paths, &mut report);

        let (mut batch, mut entries) = (Batch::default(), Vec::new());
        for entry in &config.entries {
            let mut paths = Paths { config: &self.options.config, inputs: &mut inputs };
            let mut resolved = resolve::resolve(entry, &mut paths, &mut report);
            resolved.environment.extend(shared.clone());
            if let Some(file) = &mut resolved.file {
                match self.options.is_dev {
                    true => *file = quick::beside(file).unwrap_or(file.clone()),
                    false => report.extend(quick::staleness(file)),
                }
            }
            let digest = fetch(&mut self.modules, &mut batch, &resolved, paths, &mut report);
            entries.push((resolved, digest));
        }
        let Options { state, cache, module_cache, secrets, .. } = &self.options;
        let guarded = [state]
            .into_iter()
            .chain(cache)
            .chain(module_cache)
            .chain(secrets)
            .map(PathBuf::as_path);
        let mut resolved: Vec<_> = entries.iter_mut().map(|(resolved, _)| resolved).collect();
        exposure::check(&mut resolved, inputs.files().chain(guarded), &mut report);
        let modules = self.modules.compile(batch, &self.sandbox);

        let (mut table, mut order) = (Table::default(), lint::Order::default());
        for (resolved, digest) in entries {
            let entry = resolved.entry;
            let (route, source) = (entry.route.value.clone(), entry.module.value.written.clone());
            let assemble = |digest| {
                let module = modules[&digest].clone()?;
                let parts = Parts {
                    options: &self.options,
                    sandbox: &self.sandbox,
                    services: &services,
                    resolved,
                    module: &module,
                };
                Ok((self.assembler.functions(parts, &mut inputs, &mut report)?, module))
            };
            match digest.and_then(|digest| {
                assemble(digest).map_err(|problem: Problem| problem.about(&source))
            }) {
                Ok((functions, module)) => {
                    functions
                        .iter()
                        .for_each(|function| order.push(&function.route, entry, &mut report));
                    let functions = functions.into_iter().map(Arc::new).collect();
                    let (schedules, arbiter) =
                        (entry.schedules.clone(), services.arbiter_of(entry));
                    table.insert(Mount { route, source, module, functions, schedules, arbiter });
                }
                Err(problem) => report.push(problem.about_route(route).at(entry.module.line)),
            }
        }
        // Last, as nothing else that a load does is there to stay.
        let due = match report.has_errors() {
            false => migrations::carry_out(&plans, &self.options, &mut report),
            true => Vec::new(),
        };
        self.modules.finish(&mut report);
        self.sandbox.trim_cache();
        Loaded { table, report, inputs, due }
    }
}

/// Adds an entry's module to the batch, from its file or its registry.
fn fetch(
    modules: &mut Modules,
    batch: &mut Batch,
    resolved: &Resolved<'_>,
    paths: Paths<'_>,
    report: &mut Report,
) -> Result<Digest, Problem> {
    let (entry, name) = (resolved.entry, &resolved.entry.module.value.written);
    match &entry.module.value.place {
        Place::Path(written) => {
            let file = resolved.file.as_deref().unwrap_or(Path::new(written));
            modules
                .read(batch, paths.inputs, file, name)
                .map_err(|error| paths.unreadable(name, written, &error, BUILD))
        }
        Place::Registry(reference) => {
            let (digest, warning) =
                modules.pull(batch, reference, name).map_err(|problem| problem.about(name))?;
            if let Some(warning) = warning {
                report.push(
                    warning.about(name).about_route(&entry.route.value).at(entry.module.line),
                );
            }
            Ok(digest)
        }
    }
}
