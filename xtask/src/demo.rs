//! `cargo xtask demo`: builds everything, and serves the examples.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use xtask::{DEMO_PATHS, cargo, guests, root};

/// Becomes the host, so that signals and the exit status are the host's own.
pub fn run(host_arguments: &[String]) -> Result<()> {
    eprintln!("Building the examples for WebAssembly (step 1 of 2)");
    guests::build_examples()?;
    eprintln!("Building the host, which takes some minutes the first time (step 2 of 2)");
    let host = build_host()?;
    let announcer =
        Command::new(std::env::current_exe()?).arg("announce").stdin(Stdio::piped()).spawn()?;
    let stdout = announcer.stdin.context("the announcer has no stdin")?;
    let error = Command::new(host).current_dir(root()).args(host_arguments).stdout(stdout).exec();
    Err(error).context("cannot start the host")
}

/// An optimised host, on the very libraries that `cargo test --workspace` uses.
fn build_host() -> Result<PathBuf> {
    let mut build = cargo("build");
    // With `--examples`, of which there are none, Cargo chooses features as it does for tests.
    build.args(["--workspace", "--bin", "dayfly", "--examples"]);
    for setting in [
        "opt-level=2",
        "codegen-units=1",
        "debug=false",
        "debug-assertions=false",
        "overflow-checks=false",
        "incremental=false",
    ] {
        build.args(["--config", &format!("profile.dev.package.dayfly.{setting}")]);
    }
    xtask::run(&mut build).map(|()| root().join("target/debug/dayfly"))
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
