//! The flags that serving and checking have in common, and the first load.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::complain;
use crate::loader::{Loaded, Loader, Options};

#[derive(Args)]
pub struct LoadArgs {
    /// The file that maps routes to modules
    #[arg(short, long, value_name = "FILE", default_value = "modules.toml")]
    config: PathBuf,
    /// Where compiled code is cached [default: ~/.cache/dayfly]
    #[arg(long, value_name = "DIR", env = "DAYFLY_CACHE_DIR")]
    cache_dir: Option<PathBuf>,
    /// Where deployed modules and their history are kept [default: .dayfly, beside modules.toml]
    #[arg(long, value_name = "DIR", env = "DAYFLY_STATE_DIR")]
    state_dir: Option<PathBuf>,
}

impl LoadArgs {
    /// Fails with the report if it has errors, and prints it if it has only warnings.
    pub fn load(&self, keep_bytes: bool) -> Result<(Loader, Loaded)> {
        let options = Options {
            config: self.config.clone(),
            cache: self.cache_dir(),
            state: self.state_dir(),
            keep_bytes,
        };
        let (loader, loaded) = Loader::start(options)?;
        if loaded.report.has_errors() {
            return Err(loaded.report.into());
        }
        if !loaded.report.is_empty() {
            complain(&loaded.report);
        }
        Ok((loader, loaded))
    }

    /// Not beside modules.toml: that folder may be read-only, or a guest's volume.
    fn cache_dir(&self) -> Option<PathBuf> {
        let standard =
            std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|dir| dir.is_absolute());
        let standard = standard.or_else(|| Some(std::env::home_dir()?.join(".cache")));
        self.cache_dir.clone().or(standard.map(|dir| dir.join("dayfly")))
    }

    /// Two configurations in one folder get a state folder each.
    fn state_dir(&self) -> PathBuf {
        self.state_dir.clone().unwrap_or_else(|| {
            self.config.with_file_name(match self.config.file_name().unwrap_or_default() {
                name if name == "modules.toml" => ".dayfly".into(),
                name => format!(".dayfly-{}", name.display()),
            })
        })
    }
}
