//! `cargo xtask demo`: builds everything, and serves the examples.

use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use xtask::{DEMO_PATHS, build_release, guests, root};

/// Becomes the host, so that signals and the exit status are the host's own.
pub fn run(host_arguments: &[String]) -> Result<()> {
    guests::build_examples()?;
    let host = build_release("dayfly")?;
    let announcer =
        Command::new(std::env::current_exe()?).arg("announce").stdin(Stdio::piped()).spawn()?;
    let stdout = announcer.stdin.context("the announcer has no stdin")?;
    let error = Command::new(host).current_dir(root()).args(host_arguments).stdout(stdout).exec();
    Err(error).context("cannot start the host")
}

/// Passes the host's stdout on, and adds URLs once the host says where it listens.
pub fn announce() -> Result<()> {
    for line in std::io::stdin().lines() {
        let line = line?;
        println!("{line}");
        if let Some(base) = line.strip_prefix("Ready: serving on ") {
            println!("\nTry these, and stop with Ctrl-C:");
            DEMO_PATHS.iter().for_each(|path| println!("  {base}{path}"));
        }
    }
    Ok(())
}
