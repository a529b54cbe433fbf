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
    let mut writable: Vec<_> = volumes
        .filter(|volume| !volume.read_only)
        .filter_map(|v| v.host.canonicalize().ok())
        .collect();
    writable.sort();
    writable.dedup();
    if writable.is_empty() {
        return;
    }
    let exposed: Vec<_> = guarded
        .filter_map(|path| {
            // Through a name inside it, so that a folder that is itself a volume counts too.
            Some((path, split_at_writable(&path.join("inside"), &writable)?.0))
        })
        .collect();

    for Resolved { entry, volumes, .. } in entries.iter_mut().map(|resolved| &mut **resolved) {
        for (volume, written) in volumes.iter_mut().zip(&entry.volumes) {
            let name = &written.value.host;
            let mut push = |problem: Problem| {
                report.push(problem.about_route(&entry.route.value).at(written.line))
            };
            let Ok(folder) = volume.host.canonicalize() else { continue };

            if let Some((path, _)) =
                exposed.iter().find(|(_, within)| !volume.read_only && *within == folder)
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
            if let Some(parts) = split_at_writable(&volume.host, &writable) {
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

/// Splits a path where it first names something that a guest could replace with a link. The
/// links before that point are the operator's, and are followed.
fn split_at_writable(path: &Path, writable: &[PathBuf]) -> Option<(PathBuf, PathBuf)> {
    let (mut known, mut rest) = (PathBuf::new(), std::path::absolute(path).ok()?);
    // Bounded, for links that lead in a circle.
    for _ in 0..4096 {
        let mut parts = rest.components();
        let (next, mut after) = (parts.next()?, parts.as_path().to_owned());
        match next {
            Component::Normal(_) if writable.iter().any(|folder| known.starts_with(folder)) => {
                return Some((known, rest));
            }
            Component::ParentDir => _ = known.pop(),
            _ => match known.join(next).read_link() {
                Ok(target) => after = target.join(after),
                Err(_) => known.push(next),
            },
        }
        rest = after;
    }
    None
}
