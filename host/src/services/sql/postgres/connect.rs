//! From a URL to a connection, whose server cannot send more than there is room for.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use anyhow::{Result, anyhow};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio::task::AbortHandle;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres::{CancelToken, Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::file::{self, Limit};
use crate::report::cause;

const IS_MIGHTY: &str = "SELECT pg_has_role('pg_read_server_files', 'member') \
    OR pg_has_role('pg_write_server_files', 'member') OR pg_has_role('pg_execute_server_program', 'member')";

pub struct Target {
    name: String,
    config: Config,
    host: Host,
    port: u16,
    tls: MakeRustlsConnect,
    has_checked_role: AtomicBool,
}

pub struct Connection {
    pub client: Client,
    /// How many more bytes the server may send. The client would gather a row of any size.
    allowance: Arc<AtomicI64>,
    task: AbortHandle,
}

impl Target {
    /// No error quotes the URL, which may hold a password.
    pub fn parse(name: &str, url: &str) -> Result<Self, String> {
        const UNFIT: &str = "its `url` is not like postgres://user:password@host:5432/name";
        let (start, query) = url.split_once('?').unwrap_or((url, ""));
        let value = |name| query.split('&').find_map(|pair| pair.strip_prefix(name));
        let others = query
            .split('&')
            .filter(|pair| !pair.starts_with("sslmode=") && !pair.starts_with("sslrootcert="));
        let rest = format!("{start}?{}", Vec::from_iter(others).join("&"));
        let is_url = start.starts_with("postgres://") || start.starts_with("postgresql://");
        let mut config: Config = rest.parse().ok().filter(|_| is_url).ok_or(UNFIT)?;
        let [host] =
            config.get_hosts().to_vec().try_into().map_err(|_| "its `url` must name one host")?;
        let is_local = match &host {
            Host::Tcp(name) => {
                name == "localhost"
                    || name.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
            }
            Host::Unix(_) => true,
        };
        let is_secure = match value("sslmode=") {
            None | Some("prefer" | "allow") => !is_local,
            Some("disable") => false,
            Some("require" | "verify-ca" | "verify-full") => true,
            Some(_) => return Err("its `sslmode` is neither `disable` nor `require`".into()),
        };
        config.ssl_mode(if is_secure { SslMode::Require } else { SslMode::Disable });
        if config.get_application_name().is_none() {
            config.application_name("dayfly");
        }
        let tls = MakeRustlsConnect::new(tls_settings(is_secure, value("sslrootcert="))?);
        let port = config.get_ports().first().copied().unwrap_or(5432);
        Ok(Self {
            name: name.into(),
            config,
            host,
            port,
            tls,
            has_checked_role: AtomicBool::new(false),
        })
    }

    pub async fn connect(&self) -> Result<Connection> {
        let (socket, tls) = self.dial().await?;
        let allowance = socket.allowance.clone();
        let (client, driver) = self.config.connect_raw(socket, tls).await.map_err(|error| {
            let advice = "; it needs a certificate that the system or `sslrootcert` trusts, or `sslmode=disable`";
            anyhow!("{}{}", explain(&error), if error.to_string().contains("TLS") { advice } else { "" })
        })?;
        let connection =
            Connection { client, allowance, task: tokio::spawn(driver).abort_handle() };
        if !self.has_checked_role.swap(true, Relaxed)
            && connection
                .client
                .query_one(IS_MIGHTY, &[])
                .await
                .is_ok_and(|row| row.try_get(0).unwrap_or(false))
        {
            tracing::warn!(
                "the role for the database {} can reach the server's files and programs, and so can its guests; \
                 use one that is no superuser",
                self.name
            );
        }
        Ok(connection)
    }

    pub async fn cancel(&self, token: CancelToken) {
        if let Ok((socket, tls)) = self.dial().await {
            let _ = token.cancel_query_raw(socket, tls).await;
        }
    }

    async fn dial(
        &self,
    ) -> Result<(Metered, <MakeRustlsConnect as MakeTlsConnect<Metered>>::TlsConnect)> {
        let unreachable = |error| anyhow!("cannot connect to its server: {}", cause(&error));
        let (socket, name): (Box<dyn Socket>, _) = match &self.host {
            Host::Tcp(name) => {
                let socket = TcpStream::connect((&**name, self.port)).await.map_err(unreachable)?;
                socket.set_nodelay(true)?;
                (Box::new(socket), &**name)
            }
            Host::Unix(folder) => {
                let socket =
                    UnixStream::connect(folder.join(format!(".s.PGSQL.{}", self.port))).await;
                (Box::new(socket.map_err(unreachable)?), "localhost")
            }
        };
        let tls = MakeTlsConnect::<Metered>::make_tls_connect(&mut self.tls.clone(), name)?;
        Ok((Metered { socket, allowance: AtomicI64::new(i64::MAX).into() }, tls))
    }
}

fn tls_settings(is_secure: bool, roots: Option<&str>) -> Result<rustls::ClientConfig, String> {
    let mut trusted = rustls::RootCertStore::empty();
    match roots.filter(|roots| *roots != "system") {
        _ if !is_secure => {}
        None => {
            _ = trusted.add_parsable_certificates(rustls_native_certs::load_native_certs().certs)
        }
        Some(path) => {
            let path = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
            let pem = file::read(path.as_ref().as_ref(), Limit::SECRET);
            let pem = pem.map_err(|error| {
                format!("cannot read its `sslrootcert` {path}: {}", cause(&error))
            })?;
            if trusted.add_parsable_certificates(CertificateDer::pem_slice_iter(&pem).flatten()).0
                == 0
            {
                return Err(format!("its `sslrootcert` {path} holds no PEM certificate"));
            }
        }
    }
    let builder = rustls::ClientConfig::builder_with_provider(crate::tls::provider().into());
    let builder =
        builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())?;
    Ok(builder.with_root_certificates(trusted).with_no_client_auth())
}

pub fn explain(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(refusal), _) => refusal.message().into(),
        (None, Some(source)) => format!("{error}: {source}"),
        (None, None) => error.to_string(),
    }
}

impl Connection {
    pub fn allow(&self, bytes: u64) {
        self.allowance.store(bytes.try_into().unwrap_or(i64::MAX), Relaxed);
    }

    pub fn is_flooded(&self) -> bool {
        self.allowance.load(Relaxed) < 0
    }
}

/// Its task would go on for as long as the server had something to say.
impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Socket for T {}

struct Metered {
    socket: Box<dyn Socket>,
    allowance: Arc<AtomicI64>,
}

impl AsyncRead for Metered {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(cx, buffer))?;
        let more = (buffer.filled().len() - before) as i64;
        let is_over = self.allowance.fetch_sub(more, Relaxed) < more;
        Poll::Ready(if is_over {
            Err(io::Error::other("the server sent too much"))
        } else {
            Ok(())
        })
    }
}

impl AsyncWrite for Metered {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
