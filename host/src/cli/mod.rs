//! The command line.

mod load;
mod remote;
mod serve;
mod wagi;

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::log;
use crate::report::Report;

/// Serves WebAssembly modules over HTTP, with a fresh instance for every request.
#[derive(Parser)]
#[command(name = "dayfly", version, args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    load: load::LoadArgs,
    #[command(flatten)]
    serve: serve::ServeArgs,
}

#[derive(Subcommand)]
enum Command {
    /// Check the configuration and its modules, and print the routes, without serving
    Check(load::LoadArgs),
    #[command(flatten)]
    Remote(remote::Remote),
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
        None => cli.serve.run(&cli.load),
        Some(Command::Check(args)) => {
            let runtime = crate::server::runtime()?;
            let (loader, loaded) = args.load(runtime.handle(), false)?;
            let config = loader.options.config.display();
            say(format_args!("Routes:\n{}{config} is ready to serve", loaded.table));
            Ok(())
        }
        Some(Command::Remote(remote)) => remote.run(),
    }
}

// `println!` would panic on a closed pipe, and a host must outlive whoever read its output.

fn say(text: impl std::fmt::Display) {
    let _ = std::io::stdout().write_all(format!("{text}\n").as_bytes());
}

fn complain(text: impl std::fmt::Display) {
    let _ = std::io::stderr().write_all(format!("{text}\n").as_bytes());
}
