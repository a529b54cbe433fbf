//! The one way from modules.toml to a table: resolve, compile, link, check.

mod compile;
mod lint;
mod paths;
mod resolve;

use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use compile::Source;
use paths::Paths;
use resolve::Resolved;

use crate::cgi::Script;
use crate::config::{Config, text};
use crate::digest::Digest;
use crate::report::{Problem, Report, cause};
use crate::sandbox::{Compiled, Grants, Sandbox};
use crate::table::{Function, Table};

const BUILD: &str = "build it with `cargo build --release --target wasm32-wasip1`";

pub fn read_config(path: &Path, report: &mut Report) -> Config {
    let bytes = fs::read(path).map_err(|error| {
        Problem::error(format!("cannot read {}: {}", path.display(), cause(&error)))
            .help("name the configuration with `-c FILE`")
    });
    match report.accept(bytes.and_then(|bytes| text::decode(&bytes))) {
        Some(text) => Config::parse(&text, report),
        None => Config::default(),
    }
}

/// Builds the table. It is whole only if `report` has no errors.
pub fn load(sandbox: &Sandbox, path: &Path, config: &Config, report: &mut Report) -> Table {
    lint::lint(config, report);
    let paths = Paths { config: path };
    let entries: Vec<_> =
        config.entries.iter().map(|e| resolve::resolve(e, &paths, report)).collect();

    let (mut sources, mut digests) = (HashMap::new(), HashMap::new());
    for Resolved { entry, module, .. } in &entries {
        digests.entry(module.clone()).or_insert_with(|| {
            let name = entry.module.value.clone();
            let bytes = fs::read(module).map_err(|error| {
                Problem::error(format!("cannot read {name}: {}", cause(&error)))
                    .help(paths.advice(&name, BUILD))
            })?;
            let digest = Digest::of(&bytes);
            sources.insert(digest, Source { name, bytes });
            Ok::<_, Problem>(digest)
        });
    }
    let outcomes = compile::compile_all(sandbox, &sources);

    let mut table = Table::default();
    for resolved in entries {
        let entry = resolved.entry;
        let function = digests[&resolved.module].clone().and_then(|digest| {
            let compiled = outcomes[&digest].clone();
            compiled
                .and_then(|compiled| function(sandbox, resolved, digest, &compiled))
                .map_err(|problem| problem.about(&entry.module.value))
        });
        match function {
            Ok(function) => table.insert(function),
            Err(problem) => {
                report.push(problem.about_route(&entry.route.value).at(entry.module.line))
            }
        }
    }
    table
}

fn function(
    sandbox: &Sandbox,
    resolved: Resolved<'_>,
    digest: Digest,
    compiled: &Arc<Compiled>,
) -> Result<Function, Problem> {
    let Resolved { entry, environment, secrets, volumes, .. } = resolved;
    let route = entry.route.value.clone();
    let limits = entry.limits.clone();
    let grants =
        Grants { route: route.to_string(), volumes, secrets, limits, quota: Arc::default() };
    compiled.entry(&entry.entrypoint.value).map_err(|problem| problem.at(entry.entrypoint.line))?;
    Ok(Function {
        script: Script::new(&route, &environment, entry.pass_authorization),
        program: Arc::new(sandbox.program(compiled, &entry.entrypoint.value, grants)?),
        source: entry.module.value.clone(),
        route,
        digest,
    })
}
