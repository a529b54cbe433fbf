//! The command line.

mod load;
mod push;
mod remote;
mod serve;
mod wagi;

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::log;
use crate::report::{Report, cause};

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
    /// Put a module in an OCI registry, for all hosts that follow its tag
    Push(push::PushArgs),
}

/// Runs the `dayfly` command with the arguments of this process.
pub fn main() -> ExitCode {
    let outcome = run(Cli::parse());
    if let Err(error) = &outcome {
        match error.downcast_ref::<Report>() {
            Some(report) => complain(report),
            None => complain(format_args!("error: {error:#}")),
        }
    }
    log::flush();
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run(cli: Cli) -> anyhow::Result<()> {
    log::start(cli.serve.log_format)?;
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
        Some(Command::Push(push)) => push.run(),
    }
}

fn read(file: &std::path::Path) -> anyhow::Result<Vec<u8>> {
    std::fs::read(file)
        .map_err(|error| anyhow::anyhow!("cannot read {}: {}", file.display(), cause(&error)))
}

fn block_on<T>(work: impl Future<Output = T>) -> std::io::Result<T> {
    Ok(tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work))
}

// `println!` would panic on a closed pipe, and a host must outlive whoever read its output.

fn say(text: impl std::fmt::Display) {
    if log::is_json() {
        return tracing::info!("{text}");
    }
    let _ = std::io::stdout().write_all(format!("{text}\n").as_bytes());
}

fn complain(text: impl std::fmt::Display) {
    let text = text.to_string();
    match log::is_json() {
        true if text.lines().any(|line| line.starts_with("error")) => tracing::error!("{text}"),
        true => tracing::warn!("{text}"),
        false => {
            log::flush();
            let _ = std::io::stderr().write_all(format!("{text}\n").as_bytes());
        }
    }
}
