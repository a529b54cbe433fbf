//! A JavaScript project: its files, and building it with npm.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use include_dir::{Dir, include_dir};

use super::builder::{Toolchain, run};
use super::scaffold::{Files, from_template};

static TEMPLATE: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/template/javascript");

const INSTALL: &str =
    "help: install Node.js 20.19, 22.12 or later, with npm, from https://nodejs.org";

pub fn files(name: &str) -> Files {
    let files = from_template(&TEMPLATE, "/dist\n/node_modules\n").into_iter();
    files.map(|(path, text)| (path, text.replace("{name}", name))).collect()
}

pub struct Npm;

impl Npm {
    pub fn new() -> Result<Self> {
        let version = |program| {
            let output = Command::new(program).arg("--version").output().ok()?;
            Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
        };
        let (node, npm) = (version("node"), version("npm"));
        let missing = if node.is_none() { "node" } else { "npm" };
        let Some((node, _)) = node.zip(npm) else {
            anyhow::bail!(
                "Node.js is needed to build this project, and {missing} is not on the PATH\n  {INSTALL}"
            );
        };
        let numbers: Vec<u32> =
            node.trim_start_matches('v').split('.').flat_map(str::parse).collect();
        let is_too_old =
            matches!(numbers[..], [..=19 | 21, ..] | [20, ..=18, ..] | [22, ..=11, ..]);
        ensure!(!is_too_old, "Node.js {node} is too old for the bundler\n  {INSTALL}");
        Ok(Self)
    }
}

impl Toolchain for Npm {
    fn build(&self, folder: &Path) -> Result<()> {
        let modified = |name| folder.join(name).metadata().and_then(|file| file.modified()).ok();
        let installed = modified("node_modules/.package-lock.json");
        if installed.is_none() || modified("package.json") > installed {
            tracing::info!("installing the project's packages");
            // The build's own tools are among the development packages, whatever NODE_ENV says.
            run(folder, "npm", &["install", "--include=dev", "--no-audit", "--no-fund"])?;
        }
        run(folder, "npm", &["run", "--silent", "build"])
    }

    fn is_source(&self, file: &Path) -> bool {
        let is_code = file.extension().is_some_and(|kind| {
            ["js", "mjs", "cjs", "jsx", "ts", "mts", "cts", "tsx"].iter().any(|code| kind == *code)
        });
        let is_setting =
            ["package.json", "tsconfig.json"].iter().any(|name| file == Path::new(name));
        file.starts_with("src") || is_setting || is_code && !file.starts_with("dist")
    }
}
