//! `dayfly` without a subcommand: loads everything, then opens the port.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use anyhow::Context;
use clap::Args;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

use super::{LoadArgs, say};
use crate::quota::DESCRIPTORS;
use crate::server::{self, Host};

#[derive(Args)]
pub struct ServeArgs {
    /// The address to serve on; port 0 takes any free one
    #[arg(short, long, value_name = "ADDR", default_value = "127.0.0.1:3000", value_parser = address)]
    listen: SocketAddr,
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let found = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| "expected a host and a port, such as 127.0.0.1:3000 or [::]:80".into())
}

pub fn serve(load: &LoadArgs, args: &ServeArgs) -> anyhow::Result<()> {
    std::sync::LazyLock::force(&DESCRIPTORS);
    let (sandbox, table) = load.load()?;
    let host = Arc::new(Host::new(sandbox, table));
    let runtime = server::runtime()?;
    let outcome = runtime.block_on(serve_until_signalled(host, args));
    // A guest may have left a thread blocked for good, on a named pipe in a volume for one.
    runtime.shutdown_background();
    outcome
}

async fn serve_until_signalled(host: Arc<Host>, args: &ServeArgs) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut signalled =
        async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };

    let listener = server::bind(args.listen).with_context(|| {
        format!("cannot listen on {}; choose another address with `-l`", args.listen)
    })?;
    let (table, address) = (host.table.load_full(), listener.local_addr()?);
    say(format_args!("Routes:\n{table}Ready: serving on http://{address}"));
    drop(table);

    let (stop, stopped) = oneshot::channel();
    let serving =
        tokio::spawn(server::serve(host, listener, async { stopped.await.unwrap_or(()) }));
    signalled().await;
    tracing::info!("stopping once the requests in hand are answered; signal again to stop now");
    let _ = stop.send(());
    tokio::select! {
        drained = serving => Ok(drained?),
        () = signalled() => anyhow::bail!("stopped with requests unfinished"),
    }
}
