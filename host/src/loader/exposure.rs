//! Keeps a guest from using a writable volume to change what the host opens or runs.

use std::path::{Component, Path, PathBuf};

use super::resolve::Resolved;
use crate::report::{Problem, Report, cause};

/// `guarded` are the files and folders that the host trusts.
pub fn check<'a>(
    entries: &mut [&mut Resolved<'_>],
    guarded: impl Iterator<Item = &'a Path>,
    report: &mut Report,
) {
    let volumes = entries.iter().flat_map(|resolved| &resolved.volumes);
    let mut writable: Vec<_> =
        volumes.filter(|volume| !volume.read_only).filter_map(|v| real(&v.host)).collect();
    writable.sort();
    writable.dedup();
    if writable.is_empty() {
        return;
    }
    let guarded: Vec<_> = guarded.filter_map(|path| Some((path, real(path)?))).collect();

    for Resolved { entry, volumes, .. } in entries.iter_mut().map(|resolved| &mut **resolved) {
        for (volume, written) in volumes.iter_mut().zip(&entry.volumes) {
            let name = &written.value.host;
            let mut push = |problem: Problem| {
                report.push(problem.about_route(&entry.route.value).at(written.line))
            };
            let Some(folder) = real(&volume.host).filter(|folder| folder.is_dir()) else {
                continue;
            };

            if let Some((path, _)) =
                guarded.iter().find(|(_, real)| !volume.read_only && real.starts_with(&folder))
            {
                let warning = format!(
                    "the volume {name} lets the guest rewrite {}, which the host trusts",
                    path.display()
                );
                push(
                    Problem::warning(warning)
                        .help("give it a folder of its own, or set `read_only`"),
                );
            }
            let spellings = [std::path::absolute(&volume.host).unwrap_or_default(), folder];
            if let Some(parts) =
                spellings.iter().find_map(|path| split_at_writable(path, &writable))
            {
                (volume.host, volume.beneath) = parts;
                if let Err(error) = volume.open() {
                    let problem = format!(
                        "cannot open the volume {name} without following links: {}",
                        cause(&error)
                    );
                    push(
                        Problem::error(problem).help(
                            "it is inside a writable volume, where a guest could make a link",
                        ),
                    );
                }
            }
        }
    }
}

/// Splits a path where it first names something that a guest could replace with a link.
fn split_at_writable(path: &Path, writable: &[PathBuf]) -> Option<(PathBuf, PathBuf)> {
    let mut ancestors: Vec<_> = path.ancestors().collect();
    ancestors.reverse();
    ancestors.into_iter().find_map(|outer| {
        let rest = path.strip_prefix(outer).ok()?;
        let descends = matches!(rest.components().next(), Some(Component::Normal(_)));
        let is_writable =
            outer.canonicalize().is_ok_and(|outer| writable.iter().any(|w| outer.starts_with(w)));
        (descends && is_writable).then(|| (outer.to_owned(), rest.to_owned()))
    })
}

/// Resolves links, through the nearest folder that exists: the state folder may not yet.
fn real(path: &Path) -> Option<PathBuf> {
    let path = std::path::absolute(path).ok()?;
    path.ancestors()
        .find_map(|known| Some(known.canonicalize().ok()?.join(path.strip_prefix(known).ok()?)))
}
