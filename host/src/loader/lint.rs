//! Warns of settings that load, but may not do what their author expects.

use crate::config::{Config, Entry, ServerLimits};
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
    let wider = earlier.find_prefix(route.mount())?;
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
