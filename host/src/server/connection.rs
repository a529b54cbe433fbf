//! Serves one connection, and closes it when its client stalls or the host drains.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use http::{HeaderValue, Request, Response, StatusCode, Version, header};
use hyper::body::{Body as _, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep};

use super::activity::{Activity, Phase};
use super::body::Body;
use super::listener::Port;
use super::socket::Socket;
use super::{Host, handler, plain};
use crate::cgi::Peer;

/// How long a connection over `max_connections` may take to ask for its 503.
const SURPLUS_PATIENCE: Duration = Duration::from_secs(1);

struct Connection<'a> {
    host: &'a Host,
    port: &'a Port,
    remote: SocketAddr,
    peer: Peer,
    activity: Arc<Activity>,
    /// It is over `max_connections`, and only here to be told so.
    surplus: bool,
}

pub async fn serve(port: &Port, stream: TcpStream, remote: SocketAddr, surplus: bool) {
    let Ok(local) = stream.local_addr() else { return };
    let default_host = SocketAddr::new(local.ip().to_canonical(), local.port()).to_string();
    let peer = Peer::new(remote, default_host, false);
    let connection =
        Connection { host: &port.host, port, remote, peer, activity: Arc::default(), surplus };
    let socket = Socket::new(stream, connection.activity.clone());
    tokio::select! {
        biased;
        () = connection.speak(socket) => {}
        () = connection.watch() => {}
    }
}

impl Connection<'_> {
    async fn speak(&self, socket: Socket) {
        let service = service_fn(|request| self.answer(request));
        let http = http1::Builder::new()
            .max_header_size(self.host.limits.max_request_headers)
            .max_buf_size(self.host.limits.max_request_headers.max(256 << 10))
            .serve_connection(TokioIo::new(socket), service);
        let outcome = self.until_closed(pin!(http), http1::Connection::graceful_shutdown).await;
        if outcome.is_err_and(|error| error.is_parse_too_large()) {
            self.host.warn(format_args!(
                "refused a request from {} with over 100 headers, or too large ones; \
                 raise `max_request_headers` under [server]",
                self.remote
            ));
        }
    }

    /// Runs `http`, and tells it to `close` when the host has drained.
    async fn until_closed<C: Future>(
        &self,
        mut http: Pin<&mut C>,
        close: fn(Pin<&mut C>),
    ) -> C::Output {
        let mut closing = pin!(self.host.drain.closing());
        let (mut subscribed, mut closed) = (false, false);
        std::future::poll_fn(|cx| {
            // Polling `closing` takes a lock that all connections share. Once is enough to be
            // woken, as a task's waker stays the same.
            if !std::mem::replace(&mut subscribed, true) {
                let _: Poll<()> = closing.as_mut().poll(cx);
            }
            if self.host.drain.is_closing() && !std::mem::replace(&mut closed, true) {
                close(http.as_mut());
            }
            http.as_mut().poll(cx)
        })
        .await
    }

    fn answer(
        &self,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<Body>, Infallible>> {
        let in_flight = self.activity.begin();
        let (version, has_body) = (request.version(), !request.body().is_end_stream());
        async move {
            let outcome = match &self.port.endpoint {
                _ if self.surplus => Err(plain::status(StatusCode::SERVICE_UNAVAILABLE)),
                Some(endpoint) => endpoint.clone().handle(request).await,
                None => handler::handle(self.host, &self.peer, request).await,
            };
            let body_unread = has_body && outcome.is_err();
            let (Ok(mut response) | Err(mut response)) = outcome;
            if body_unread {
                self.activity.leave_body_unread();
            }
            if body_unread || self.surplus || self.host.drain.has_begun() {
                let close = HeaderValue::from_static("close");
                let _ = response.headers_mut().try_insert(header::CONNECTION, close);
            }
            response.body_mut().in_flight =
                Some(in_flight.ends_with_connection(version == Version::HTTP_10));
            Ok(response)
        }
    }

    /// Returns once the client has kept the connection waiting for too long.
    async fn watch(&self) {
        let limits = &self.host.limits;
        let shortest = limits.header_timeout.min(limits.send_timeout).min(limits.idle_timeout);
        let pause = (shortest / 4).min(Duration::from_secs(1));
        let (mut phase, mut since) = (self.activity.phase(), Instant::now());
        loop {
            sleep(pause).await;
            let now = self.activity.phase();
            if now != phase {
                (phase, since) = (now, Instant::now());
            }
            let (limit, complaint) = match phase {
                Phase::Guest => continue,
                _ if self.surplus => (SURPLUS_PATIENCE, None),
                Phase::Idle { .. } => (limits.idle_timeout, None),
                // Browsers open connections that they never use.
                Phase::Head { .. } if !self.activity.client_may_be_sending() => {
                    (limits.header_timeout, None)
                }
                Phase::Head { .. } => {
                    (limits.header_timeout, Some(("send its headers", "header_timeout")))
                }
                Phase::Reader { .. } => {
                    (limits.send_timeout, Some(("read its response", "send_timeout")))
                }
            };
            if since.elapsed() >= limit {
                if let Some((what, key)) = complaint {
                    let client = self.remote;
                    self.host.warn(format_args!(
                        "{client} was too slow to {what}; raise `{key}` under [server]"
                    ));
                }
                return;
            }
        }
    }
}
