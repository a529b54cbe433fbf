//! Adds a target to the user's Rust. `xtask` compiles this file too, so it uses nothing of the host.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// `folder` may choose the toolchain. rustup says by itself what it is doing.
pub fn add_target(folder: &Path, target: &str) -> Result<()> {
    let libraries = Command::new("rustc")
        .current_dir(folder)
        .args(["--print=target-libdir", "--target", target])
        .output();
    let libraries = libraries
        .context("Rust is needed to build a project; install it from https://rustup.rs")?;
    if Path::new(String::from_utf8_lossy(&libraries.stdout).trim()).is_dir() {
        return Ok(());
    }
    let added = Command::new("rustup").current_dir(folder).args(["target", "add", target]).status();
    ensure!(
        added.is_ok_and(|status| status.success()),
        "Rust's standard library for {target} is missing, and rustup could not add it\n  \
         help: run `rustup target add {target}`, or install that target as you installed Rust"
    );
    Ok(())
}
