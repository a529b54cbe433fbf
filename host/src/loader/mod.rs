//! The one way from modules.toml to a table: resolve, compile, link, check.
//!
//! Start-up, the watcher and the admin API all come through here. It blocks, so it never runs on
//! a thread that serves requests.

mod compile;
mod inputs;
mod lint;
mod modules;
mod paths;
mod resolve;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

pub use inputs::Inputs;
use modules::{Batch, Modules};
use paths::Paths;
use resolve::Resolved;

use crate::cgi::Script;
use crate::config::{Config, text};
use crate::quota::Quota;
use crate::report::{Problem, Report, cause};
use crate::routes::Pattern;
use crate::sandbox::{Grants, Sandbox};
use crate::table::{Function, Module, Table};

const BUILD: &str = "build it with `cargo build --release --target wasm32-wasip1`";

/// What the command line adds to modules.toml.
pub struct Options {
    pub config: PathBuf,
    pub cache: Option<PathBuf>,
    pub state: PathBuf,
    /// Whether each module's bytes stay in memory, for a deploy to store what it replaces.
    pub keep_bytes: bool,
}

pub struct Loader {
    pub options: Options,
    pub sandbox: Arc<Sandbox>,
    modules: Modules,
    quotas: HashMap<Pattern, Weak<Quota>>,
}

/// The outcome of a load. The table is whole only if the report has no errors.
pub struct Loaded {
    pub table: Table,
    pub report: Report,
    pub inputs: Inputs,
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
            None => inputs.read(path).map_err(|error| {
                Problem::error(format!("cannot read {}: {}", path.display(), cause(&error)))
                    .help("name the configuration with `-c FILE`")
            }),
        };
        let text = report.accept(bytes.and_then(|bytes| text::decode(&bytes)));
        let config = text.map(|text| Config::parse(&text, &mut report)).unwrap_or_default();
        Self { config, report, inputs }
    }
}

impl Loader {
    /// Makes the first load, whose `[server]` limits hold for as long as the loader lives.
    pub fn start(options: Options) -> anyhow::Result<(Self, Loaded)> {
        let draft = Draft::read(&options.config, None);
        let sandbox = Arc::new(Sandbox::new(&draft.config.server, options.cache.as_deref())?);
        let mut modules = Modules::default();
        modules.keep_bytes = options.keep_bytes;
        let mut loader = Self { options, sandbox, modules, quotas: HashMap::new() };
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

    fn build(&mut self, Draft { config, mut report, mut inputs }: Draft) -> Loaded {
        lint::lint(&config, &mut report);
        self.quotas.retain(|_, quota| quota.strong_count() > 0);

        let (mut batch, mut entries) = (Batch::default(), Vec::new());
        for entry in &config.entries {
            let mut paths = Paths { config: &self.options.config, inputs: &mut inputs };
            let resolved = resolve::resolve(entry, &mut paths, &mut report);
            lint::exposure(&resolved, &self.options, &mut report);
            let name = &entry.module.value;
            let digest = self.modules.read(&mut batch, paths.inputs, &resolved.module, name);
            let digest = digest.map_err(|error| {
                Problem::error(format!("cannot read {name}: {}", cause(&error)))
                    .help(paths.advice(name, BUILD))
            });
            entries.push((resolved, digest));
        }
        let modules = self.modules.compile(batch, &self.sandbox);

        let mut table = Table::default();
        for (resolved, digest) in entries {
            let entry = resolved.entry;
            let function = digest.and_then(|digest| {
                let function =
                    modules[&digest].clone().and_then(|module| self.function(resolved, module));
                function.map_err(|problem| problem.about(&entry.module.value))
            });
            match function {
                Ok(function) => table.insert(function),
                Err(problem) => {
                    report.push(problem.about_route(&entry.route.value).at(entry.module.line))
                }
            }
        }
        Loaded { table, report, inputs }
    }

    fn function(
        &mut self,
        resolved: Resolved<'_>,
        module: Arc<Module>,
    ) -> Result<Function, Problem> {
        let Resolved { entry, environment, secrets, volumes, .. } = resolved;
        let (route, entrypoint) = (entry.route.value.clone(), &entry.entrypoint);
        let (limits, quota) = (entry.limits.clone(), self.quota(&route));
        let grants = Grants { route: route.to_string(), volumes, secrets, limits, quota };
        module.compiled.entry(&entrypoint.value).map_err(|problem| problem.at(entrypoint.line))?;
        Ok(Function {
            script: Script::new(&route, &environment, entry.pass_authorization),
            program: Arc::new(self.sandbox.program(&module.compiled, &entrypoint.value, grants)?),
            source: entry.module.value.clone(),
            route,
            module,
        })
    }

    /// The route's quota, shared with any version of it that still has a request in flight.
    fn quota(&mut self, route: &Pattern) -> Arc<Quota> {
        let known = self.quotas.entry(route.clone()).or_default();
        let quota = known.upgrade().unwrap_or_default();
        *known = Arc::downgrade(&quota);
        quota
    }
}
