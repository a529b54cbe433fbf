//! Builds guests for WebAssembly.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::{cargo, root, run};

pub const TARGET: &str = "wasm32-wasip1";

/// Builds all that the root modules.toml mounts.
pub fn build_examples() -> Result<()> {
    examples()?.iter().try_for_each(|name| build(name, TARGET).map(drop))?;
    make_session_secret()
}

/// The account example's secret is made on each machine, so that no two demos share one.
fn make_session_secret() -> Result<()> {
    let _alone = lock()?;
    let path = root().join("target/session-secret");
    if !path.exists() {
        let mut random = [0; 32];
        fs::File::open("/dev/urandom")?.read_exact(&mut random)?;
        let secret: String = random.iter().map(|byte| format!("{byte:02x}")).collect();
        fs::File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)?
            .write_all(secret.as_bytes())?;
    }
    Ok(())
}

pub fn examples() -> Result<Vec<String>> {
    let mut names = Vec::new();
    for folder in fs::read_dir(root().join("examples"))? {
        let folder = folder?;
        if folder.path().join("Cargo.toml").exists() {
            names.push(folder.file_name().to_string_lossy().into_owned());
        }
    }
    names.sort();
    Ok(names)
}

/// Builds one package by itself, so that it gets no SDK feature that only another asks for.
pub fn build(package: &str, target: &str) -> Result<PathBuf> {
    add_target(target)?;
    run(cargo("build").args(["--profile", "guest", "--target", target, "--package", package]))?;
    Ok(root().join(format!("target/{target}/guest/{package}.wasm")))
}

/// A copy of the JavaScript template, with its packages installed.
pub fn javascript_project(name: &str) -> Result<PathBuf> {
    let project = crate::outside::folder().join(format!("javascript-{name}"));
    fs::create_dir_all(&project)?;
    run(Command::new("cp").arg("-R").arg(root().join("host/template/javascript/.")).arg(&project))?;
    for file in ["package.json", "dayfly/build.js"].map(|file| project.join(file)) {
        fs::write(&file, fs::read_to_string(&file)?.replace("{name}", name))?;
    }
    run(Command::new("npm").args(["install", "--silent"]).current_dir(&project))?;
    Ok(project)
}

pub fn add_target(target: &str) -> Result<()> {
    let _alone = lock()?;
    crate::rustup::add_target(root(), target)
}

/// Tests ask for guests at the same time, and rustup cannot run twice at once.
fn lock() -> Result<fs::File> {
    fs::create_dir_all(root().join("target"))?;
    let file = fs::File::create(root().join("target/guests.lock"))?;
    file.lock()?;
    Ok(file)
}
