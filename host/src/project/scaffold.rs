//! Writes a new project.
//!
//! The SDK is not published, so the binary carries its source and each project gets a copy.
//! `sdk/` reaches that source through links, which `cargo package` follows.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use include_dir::{Dir, include_dir};
use toml_edit::{DocumentMut, value};

use crate::report::cause;

static SDK_SOURCE: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/sdk/src");

/// Cargo refuses these for a program, or the SDK has the name.
const RESERVED: [&str; 7] =
    ["build", "deps", "examples", "incremental", "test", "dayfly-sdk", "dayfly_sdk"];

/// The project is named after its folder, which must be new or empty.
pub fn create(folder: &Path) -> Result<()> {
    let absolute = std::path::absolute(folder)?;
    let name = absolute.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    ensure!(
        plain && name.starts_with(|first: char| first.is_ascii_alphabetic()),
        "{name:?} cannot name a project: start with a letter, and use only letters, digits, `-` and `_`"
    );
    ensure!(
        !RESERVED.contains(&name),
        "{name:?} cannot name a project, as Cargo or the SDK has that name"
    );
    let is_free =
        !folder.exists() || fs::read_dir(folder).is_ok_and(|mut files| files.next().is_none());
    ensure!(is_free, "{} is already there, and is not an empty folder", folder.display());

    let files = [
        ("Cargo.toml", include_str!("../../template/rust/manifest.toml").replace("{name}", name)),
        ("modules.toml", include_str!("../../template/rust/modules.toml").replace("{name}", name)),
        ("src/main.rs", include_str!("../../template/rust/main.rs").into()),
        (".gitignore", "/target\n/.dayfly\n/token\n".into()),
        ("dayfly-sdk/Cargo.toml", sdk_manifest()?),
        ("dayfly-sdk/build.rs", include_str!("../../sdk/build.rs").into()),
        ("dayfly-sdk/LICENSE-MIT", include_str!("../../LICENSE-MIT").into()),
        ("dayfly-sdk/LICENSE-APACHE", include_str!("../../LICENSE-APACHE").into()),
    ];
    let write = || {
        fs::create_dir_all(folder.join("src"))?;
        fs::create_dir_all(folder.join("dayfly-sdk/src"))?;
        SDK_SOURCE.extract(folder.join("dayfly-sdk/src"))?;
        files.iter().try_for_each(|(path, text)| fs::write(folder.join(path), text))
    };
    write().map_err(|error| anyhow!("cannot write to {}: {}", folder.display(), cause(&error)))
}

/// The SDK's manifest, without what ties it to its workspace and its tests.
fn sdk_manifest() -> Result<String> {
    let mut manifest: DocumentMut = include_str!("../../sdk/manifest.toml").parse()?;
    for table in ["lints", "dev-dependencies", "target"] {
        manifest.remove(table);
    }
    let package = manifest["package"].as_table_mut().context("the SDK has no [package]")?;
    for (key, inherited) in [
        ("version", env!("CARGO_PKG_VERSION")),
        ("edition", "2024"),
        ("rust-version", env!("CARGO_PKG_RUST_VERSION")),
        ("license", env!("CARGO_PKG_LICENSE")),
    ] {
        package.insert(key, value(inherited));
    }
    Ok(format!("{manifest}\n[lib]\ntest = false\ndoctest = false\n"))
}
