//! Accepts connections until told to stop, then waits for the work in hand.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{sleep, timeout};

use super::{Host, connection};
use crate::quota::DESCRIPTORS;

const BACKLOG: u32 = 4096;
/// How many connections over the limit are told so at once. Further ones are just closed.
const SURPLUS: u64 = 64;
/// Lets a request that was already on its way arrive before its connection is closed as idle.
const LAST_CALL: Duration = Duration::from_millis(200);

pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

pub async fn serve(host: Arc<Host>, listener: TcpListener, stop: impl Future<Output = ()>) {
    tokio::select! {
        () = accept(&host, &listener) => {}
        () = stop => {}
    }
    host.drain.begin();
    admit_backlog(&host, listener);

    let drained = async {
        let in_hand = || host.connections.used() > 0 || host.sandbox.instances_running() > 0;
        if in_hand() {
            sleep(LAST_CALL).await;
        }
        host.drain.close();
        while in_hand() {
            sleep(Duration::from_millis(10)).await;
        }
    };
    if timeout(host.limits.drain_timeout, drained).await.is_err() {
        tracing::warn!("stopping with requests unfinished; raise `drain_timeout` under [server]");
    }
}

async fn accept(host: &Arc<Host>, listener: &TcpListener) {
    loop {
        match listener.accept().await {
            Ok((stream, remote)) => admit(host, stream, remote),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                // Most often the descriptors have run out, and some will come back.
                host.warn(format_args!("cannot accept a connection: {error}"));
                sleep(Duration::from_millis(50)).await;
            }
        }
    }
}

/// Closing a listener resets the connections that the kernel has accepted for it.
fn admit_backlog(host: &Arc<Host>, listener: TcpListener) {
    let Ok(listener) = listener.into_std() else { return };
    for (stream, remote) in (0..BACKLOG).map_while(|_| listener.accept().ok()) {
        if let Ok(stream) = stream.set_nonblocking(true).and_then(|()| TcpStream::from_std(stream))
        {
            admit(host, stream, remote);
        }
    }
}

fn admit(host: &Arc<Host>, stream: TcpStream, remote: SocketAddr) {
    // Half of the descriptors stay free for volumes, uploads and reloads.
    let (limit, remedy) = match (host.limits.max_connections as u64, *DESCRIPTORS / 2) {
        (wanted, possible) if wanted <= possible => (wanted, "`max_connections` under [server]"),
        (_, possible) => (possible, "`ulimit -n`"),
    };
    let mut claim = host.connections.claim();
    let surplus = !claim.grow(1, limit);
    if surplus {
        host.warn(format_args!("refused a connection, as {limit} are open; raise {remedy}"));
        if !claim.grow(1, limit + SURPLUS) {
            return;
        }
    }
    let host = host.clone();
    tokio::spawn(async move {
        connection::serve(host, stream, remote, surplus).await;
        drop(claim);
    });
}
