//! Warns of settings that load, but may not do what their author expects.

use std::path::Path;

use super::Options;
use super::resolve::Resolved;
use crate::config::{Config, Entry, ServerLimits};
use crate::digest::Digest;
use crate::report::{Problem, Report};
use crate::routes::{HEALTH, Routes};

pub fn lint(config: &Config, report: &mut Report) {
    let mut earlier = Routes::<&Entry>::default();
    for entry in &config.entries {
        let warnings = [overlap(entry, &earlier), outgrows(entry, &config.server)];
        for warning in warnings.into_iter().flatten() {
            report.push(warning.about_route(&entry.route.value).at(entry.route.line));
        }
        earlier.insert(&entry.route.value, entry);
    }
}

fn overlap(entry: &Entry, earlier: &Routes<&Entry>) -> Option<Problem> {
    let route = &entry.route.value;
    if route.as_str() == HEALTH {
        return Some(Problem::warning("it is never reached, as the host answers this path itself"));
    }
    if let Some(first) = earlier.get(route) {
        return Some(Problem::warning(format!(
            "it is ignored, as line {} has it too",
            first.route.line
        )));
    }
    // What a deploy appended was never read by WAGI.
    let stem = Path::new(&entry.module.value).file_stem().and_then(|stem| stem.to_str());
    let was_deployed = stem.and_then(Digest::from_hex).is_some();
    let wider = earlier.find_prefix(route.mount()).filter(|_| !was_deployed)?;
    let (wider, line) = (&wider.route.value, wider.route.line);
    let warning =
        format!("it wins over \"{wider}\" on line {line}, where WAGI took the first match");
    Some(Problem::warning(warning).help("put the more specific route first to silence this"))
}

fn outgrows(entry: &Entry, server: &ServerLimits) -> Option<Problem> {
    let (key, cap) = if entry.limits.max_body > server.max_uploads {
        ("max_body", "max_uploads")
    } else if entry.limits.max_concurrency > server.max_instances {
        ("max_concurrency", "max_instances")
    } else {
        return None;
    };
    let warning = Problem::warning(format!("`{key}` is over `{cap}`, which all modules share"));
    Some(warning.help(format!("lower `{key}`, or raise `{cap}` under [server]")))
}

/// Warns of a volume through which a guest could change what the host runs.
pub fn exposure(resolved: &Resolved<'_>, options: &Options, report: &mut Report) {
    // Through the nearest folder that exists, as the state folder may not yet.
    let real = |path: &Path| {
        let path = std::path::absolute(path).ok()?;
        path.ancestors()
            .find_map(|known| Some(known.canonicalize().ok()?.join(path.strip_prefix(known).ok()?)))
    };
    for (volume, written) in resolved.volumes.iter().zip(&resolved.entry.volumes) {
        let Some(folder) = real(&volume.host).filter(|_| !volume.read_only) else { continue };
        let guarded =
            [&options.config, &resolved.module, &options.state].into_iter().chain(&options.cache);
        let mut inside =
            guarded.filter(|path| real(path).is_some_and(|path| path.starts_with(&folder)));
        if let Some(path) = inside.next() {
            let (name, path) = (&written.value.host, path.display());
            let warning = format!(
                "the volume {name} lets the guest rewrite {path}, and so what the host runs"
            );
            let warning =
                Problem::warning(warning).help("give it a folder of its own, or set `read_only`");
            report.push(warning.about_route(&resolved.entry.route.value).at(written.line));
        }
    }
}
