//! What `dayfly new` makes, built.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use xtask::{guests, output, root, run};

use super::folder;

/// What a new JavaScript project builds.
pub fn hono() -> Result<PathBuf> {
    let (project, kept) = (guests::javascript_project("bench")?, folder().join("hono.wasm"));
    // No two builds are equal, and each would have to be compiled.
    let mut newer = Command::new("find");
    let is_stale = !kept.exists()
        || !output(newer.arg(root().join("host/template/javascript")).arg("-newer").arg(&kept))?
            .is_empty();
    if is_stale {
        run(Command::new("npm").args(["run", "--silent", "build"]).current_dir(&project))?;
        fs::rename(project.join("dist/bench.wasm"), &kept)?;
    }
    Ok(kept)
}

/// In the folder `python`. Its wsgi.toml serves a bare WSGI app in place of Flask.
pub fn python(host: &str) -> Result<()> {
    let project = folder().join("python");
    run(Command::new("cp").arg("-R").arg(root().join("host/template/python/.")).arg(&project))?;
    fs::copy(root().join("xtask/bench/hello.py"), project.join("app/hello.py"))?;
    let config = fs::read_to_string(project.join("modules.toml"))?;
    fs::write(project.join("wsgi.toml"), config.replace("app:app", "hello:app"))?;
    run(Command::new(host).args(["build", "--cache-dir", "../cache"]).current_dir(&project))
}
