//! Reads each database's folder of migrations, and has them checked or applied.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Options;
use super::paths::Paths;
use super::services::Opened;
use crate::config::{Config, Located, text};
use crate::file::Limit;
use crate::report::{Problem, Report};
use crate::services::sql::{Database, ENGINES, Migration, Mode};

const NAMING: &str =
    "name them like 001_notes.sql, or 001_notes.sqlite.sql and 001_notes.postgres.sql";

pub struct Plan {
    database: Arc<Database>,
    migrations: Vec<Migration>,
    line: usize,
}

pub fn read(
    config: &Config,
    opened: &Opened,
    paths: &mut Paths<'_>,
    report: &mut Report,
) -> Vec<Plan> {
    let declared = config
        .databases
        .iter()
        .filter_map(|one| Some((&one.value.name, one.value.migrations.as_ref()?)));
    let of_modules = config
        .entries
        .iter()
        .filter_map(|entry| entry.databases.first().zip(entry.migrations.as_ref()));
    let mut folders = BTreeMap::<_, &Located<String>>::new();
    for (name, folder) in declared.chain(of_modules) {
        let first = folders.entry(name).or_insert(folder);
        if first.value != folder.value {
            let problem =
                format!("database {name}: line {} gives it other `migrations`", first.line);
            report.push(Problem::error(problem).at(folder.line));
        }
    }
    let plan = |(name, folder): (&String, &Located<String>)| {
        let (database, _) = opened.databases.get(name)?.clone();
        let migrations = list(&folder.value, database.engine(), paths);
        let migrations = migrations
            .map_err(|problem| problem.about(format_args!("database {name}")).at(folder.line));
        Some(Plan { migrations: report.accept(migrations)?, database, line: folder.line })
    };
    folders.into_iter().filter_map(plan).collect()
}

fn list(written: &str, engine: &str, paths: &mut Paths<'_>) -> Result<Vec<Migration>, Problem> {
    let (folder, _) = paths.find(written);
    paths.inputs.note_listing(&folder);
    let files = folder.read_dir().and_then(|files| files.collect::<Result<Vec<_>, _>>());
    let files = files.map_err(|error| {
        paths.unreadable(written, written, &error, "it is a folder of .sql files")
    })?;
    let mut names: Vec<_> =
        files.iter().map(|file| file.file_name().to_string_lossy().into_owned()).collect();
    names.sort();
    // For each number: the file for all engines, and the one for this engine alone.
    let mut found = BTreeMap::<i64, [Option<String>; 2]>::new();
    for name in names {
        let lower = name.to_lowercase();
        let Some(stem) = lower
            .strip_suffix(".sql")
            .filter(|stem| !stem.starts_with('.') && !stem.ends_with(".down"))
        else {
            continue;
        };
        let number = stem
            .split(|character: char| !character.is_ascii_digit())
            .next()
            .and_then(|digits| digits.parse().ok());
        let number = number.ok_or_else(|| {
            Problem::error(format!("{name:?} does not begin with a number")).help(NAMING)
        })?;
        let only_for =
            stem.rsplit_once('.').map(|(_, end)| end).filter(|end| ENGINES.contains(end));
        if only_for.is_none_or(|only| only == engine)
            && let Some(other) = found.entry(number).or_default()[usize::from(only_for.is_some())]
                .replace(name.clone())
        {
            return Err(
                Problem::error(format!("{other:?} and {name:?} have one number")).help(NAMING)
            );
        }
    }
    let chosen =
        found.into_iter().filter_map(|(number, [general, own])| Some((number, own.or(general)?)));
    let read = |(number, name): (i64, String)| {
        let (file, bytes) = (
            format!("{}/{name}", written.trim_end_matches('/')),
            paths.inputs.read(&folder.join(&name), Limit::CONFIG),
        );
        let bytes = bytes
            .map_err(|error| paths.unreadable(&file, written, &error, "it is a file of SQL"))?;
        // Git may change line ends, which is no edit.
        let sql = text::decode(&bytes)
            .map_err(|problem| problem.in_file(&folder.join(&name)).about(&file))?
            .replace("\r\n", "\n");
        // It would count as applied, and could then not be written.
        if sql.trim().is_empty() {
            return Err(Problem::error(format!("{file} is empty")));
        }
        Ok(Migration { number, file, sql })
    };
    chosen.map(read).collect()
}

/// Applies what is due, if this load is to be served. Otherwise it gives what would be.
pub fn carry_out(plans: &[Plan], options: &Options, report: &mut Report) -> Vec<String> {
    let pass = |mode, report: &mut Report| -> Vec<_> {
        let one = |Plan { database, migrations, line }: &Plan| match database.migrate(
            migrations,
            mode,
            &options.runtime,
        ) {
            Ok(due) => due.into_iter().map(|file| (file, database.name.clone())).collect(),
            Err(error) => {
                let problem = match error.is_unavailable() && !options.migrates {
                    true => Problem::warning(format!(
                        "its migrations cannot be checked: {}",
                        error.message
                    )),
                    false => Problem::error(error.message),
                };
                report.push(problem.about(format_args!("database {}", database.name)).at(*line));
                Vec::new()
            }
        };
        plans.iter().flat_map(one).collect()
    };
    let due = pass(Mode::Check, report);
    if !options.migrates || due.is_empty() {
        return due.iter().map(|(file, name)| format!("{file} to the database {name}")).collect();
    }
    // No transaction spans two databases, so none is changed until each has shown that it can be.
    if !report.has_errors() && due.iter().any(|(_, name)| *name != due[0].1) {
        pass(Mode::Rehearse, report);
    }
    if !report.has_errors() {
        pass(Mode::Apply, report)
            .iter()
            .for_each(|(file, name)| tracing::info!("applied {file} to the database {name}"));
    }
    Vec::new()
}
