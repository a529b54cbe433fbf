//! Copies embedded stores and databases out and back, through SQLite's locks. So a host may be serving.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rusqlite::backup::{Backup, StepResult};
use rusqlite::{Connection, OpenFlags};

use super::{Kind, kv, sql, with_suffix};
use crate::report::cause;

/// The file that marks a folder as a backup, with the version of its layout.
const MARK: (&str, &str) = ("dayfly-backup", "1\n");
/// How long a host's transaction is waited for.
const PATIENCE: Duration = Duration::from_secs(60);

/// What a state folder or a backup has.
pub fn list(folder: &Path) -> Vec<(Kind, String)> {
    let of = |kind: Kind| {
        let files = fs::read_dir(folder.join(kind.folder())).into_iter().flatten().flatten();
        let mut names: Vec<_> = files
            .filter_map(|file| Some(file.file_name().to_str()?.strip_suffix(".sqlite")?.to_owned()))
            .collect();
        names.sort();
        names.into_iter().map(move |name| (kind, name))
    };
    [Kind::Store, Kind::Database].into_iter().flat_map(of).collect()
}

/// Makes `folder` ready for a backup. It may hold an earlier one.
pub fn prepare(folder: &Path) -> Result<()> {
    let is_free = fs::read_dir(folder).map_or(true, |mut files| files.next().is_none());
    ensure!(is_free || check(folder).is_ok(), "{} is neither empty nor a backup", folder.display());
    let marked =
        super::take_turn(&folder.join(MARK.0)).and_then(|_| fs::write(folder.join(MARK.0), MARK.1));
    marked.map_err(|error| anyhow!("cannot write to {}: {}", folder.display(), cause(&error)))
}

pub fn check(folder: &Path) -> Result<()> {
    match fs::read_to_string(folder.join(MARK.0)) {
        Ok(version) if version.trim() == MARK.1.trim() => Ok(()),
        Ok(version) => bail!("the backup's format {:.10} needs a newer Dayfly", version.trim()),
        Err(_) => bail!("{} is not a folder that `dayfly backup` has made", folder.display()),
    }
}

/// Writes the live file, as it is at one moment, to `to`. An earlier file there stays until then.
pub fn save(kind: Kind, live: &Path, to: &Path) -> Result<()> {
    drop(super::take_turn(to)?);
    let draft = with_suffix(to, ".draft");
    let _ = fs::remove_file(&draft);
    let write = |from: &Connection| {
        let mut copy = Connection::open(&draft)?;
        transfer(from, &mut copy)?;
        // It is then one file, and no log can be taken for its own.
        anyhow::Ok(copy.execute_batch("PRAGMA journal_mode = DELETE")?)
    };
    let written = match kind {
        Kind::Store => open_store(live).and_then(|store| write(store.connection())),
        Kind::Database => sql::sqlite::File::at(live)
            .connect()
            .map_err(|e| anyhow!(e.message))
            .and_then(|it| write(&it)),
    };
    written.inspect_err(|_| drop(fs::remove_file(&draft)))?;
    fs::rename(draft, to)?;
    Ok(fs::File::open(to.with_file_name(""))?.sync_all()?)
}

/// Opens a file of a backup, if it is whole.
pub fn open_copy(kind: Kind, path: &Path) -> Result<Connection> {
    let open = || {
        ensure!(path.metadata()?.len() > 0, "it is empty");
        let copy = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        let verdict: String = copy.pragma_query_value(None, "integrity_check", |row| row.get(0))?;
        ensure!(verdict == "ok", "{verdict:.200}");
        let version: i32 = copy.pragma_query_value(None, "user_version", |row| row.get(0))?;
        ensure!(kind == Kind::Database || version == 1, "it is no store of format 1");
        Ok(copy)
    };
    open().with_context(|| format!("{} is damaged", path.display()))
}

/// Gives the live file the content of `copy`, in one transaction. What it had is kept beside it,
/// and the place of that is returned.
pub fn restore(kind: Kind, copy: &Connection, live: &Path) -> Result<Option<std::path::PathBuf>> {
    let stamp = jiff::Timestamp::now().as_millisecond();
    let kept = live.exists().then(|| with_suffix(live, &format!(".replaced-{stamp}")));
    if let Some(kept) = &kept
        && let Err(error) = save(kind, live, kept)
    {
        // No host can be serving a file that cannot be read.
        let cause = format!("{error:#}");
        ensure!(cause.contains("malformed") || cause.contains("not a database"), error);
        for suffix in ["-wal", "-shm"] {
            let _ = fs::rename(with_suffix(live, suffix), with_suffix(kept, suffix));
        }
        fs::rename(live, kept)?;
    }
    match kind {
        Kind::Database => {
            let file = sql::sqlite::File::at(live);
            transfer(copy, &mut file.connect().map_err(|error| anyhow!(error.message))?)?;
        }
        // Row by row, so that the marks which tie the file to its log stay its own.
        Kind::Store => {
            open_store(live)?.write(|store| replace_entries(copy, store)).map_err(store_error)?
        }
    }
    Ok(kept)
}

fn open_store(path: &Path) -> Result<kv::OpenFile> {
    let store = kv::OpenFile::open(path, &Default::default()).map_err(store_error)?;
    store.connection().busy_timeout(PATIENCE)?;
    Ok(store)
}

fn store_error(error: kv::Error) -> anyhow::Error {
    anyhow!(if let kv::Error::Unavailable(cause) = error {
        cause
    } else {
        "the disk is full".into()
    })
}

fn replace_entries(copy: &Connection, store: &Connection) -> Result<(), kv::Error> {
    store.execute("DELETE FROM entries", [])?;
    let mut insert = store.prepare("INSERT INTO entries VALUES (?1, ?2, ?3)")?;
    let mut select = copy.prepare("SELECT key, value, expires FROM entries")?;
    for entry in select.query_map([], |row| <(String, Vec<u8>, Option<i64>)>::try_from(row))? {
        insert.execute(entry?)?;
    }
    Ok(())
}

fn transfer(from: &Connection, to: &mut Connection) -> Result<()> {
    to.busy_timeout(PATIENCE)?;
    let outcome = Backup::new(from, to)?.step(-1)?;
    ensure!(outcome == StepResult::Done, "a host has kept it locked for a minute; try again");
    Ok(())
}
