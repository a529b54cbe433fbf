//! The command line.

mod serve;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use clap::{Args, Parser, Subcommand};

use crate::report::Report;
use crate::sandbox::Sandbox;
use crate::table::Table;
use crate::{loader, log};

/// Serves WebAssembly modules over HTTP, with a fresh instance for every request.
#[derive(Parser)]
#[command(name = "dayfly", version)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    load: LoadArgs,
    #[command(flatten)]
    serve: serve::ServeArgs,
}

#[derive(Subcommand)]
enum Command {
    /// Check the configuration and its modules, and print the routes, without serving
    Check,
}

/// What serving and checking have in common.
#[derive(Args)]
struct LoadArgs {
    /// The file that maps routes to modules
    #[arg(short, long, global = true, value_name = "FILE", default_value = "modules.toml")]
    config: PathBuf,
}

/// Runs the `dayfly` command with the arguments of this process.
pub fn main() -> ExitCode {
    let outcome = run(Cli::parse());
    log::flush();
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    match error.downcast_ref::<Report>() {
        Some(report) => complain(report),
        None => complain(format_args!("error: {error:#}")),
    }
    ExitCode::FAILURE
}

fn run(cli: Cli) -> anyhow::Result<()> {
    log::start()?;
    match cli.command {
        None => serve::serve(&cli.load, &cli.serve),
        Some(Command::Check) => {
            let (_, table) = cli.load.load()?;
            say(format_args!("Routes:\n{table}{} is ready to serve", cli.load.config.display()));
            Ok(())
        }
    }
}

impl LoadArgs {
    fn load(&self) -> anyhow::Result<(Arc<Sandbox>, Table)> {
        let mut report = Report::new(&self.config);
        let config = loader::read_config(&self.config, &mut report);
        let sandbox = Arc::new(Sandbox::new(&config.server)?);
        let table = loader::load(&sandbox, &self.config, &config, &mut report);
        if report.has_errors() {
            return Err(report.into());
        }
        if !report.is_empty() {
            complain(report);
        }
        Ok((sandbox, table))
    }
}

// `println!` would panic on a closed pipe, and a host must outlive whoever read its output.

fn say(text: impl std::fmt::Display) {
    let _ = std::io::stdout().write_all(format!("{text}\n").as_bytes());
}

fn complain(text: impl std::fmt::Display) {
    let _ = std::io::stderr().write_all(format!("{text}\n").as_bytes());
}
