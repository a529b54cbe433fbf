//! Where a request was sent, and from where.

use std::net::IpAddr;

use http::Version;

use super::Request;
use super::build::sent_path;

/// The URL and the connection.
///
/// The client chooses the host and port, through `Host`. Behind one of its `trusted_proxies`,
/// Dayfly has put what the proxy says in their place. The SDK itself reads no `X-Forwarded-` header.
impl Request {
    /// The whole URL: origin, mount point, the path as it was sent, and query.
    ///
    /// ```
    /// # use dayfly_sdk::prelude::*;
    /// let req = Request::new(Method::GET, "https://example.com:443/a%20b?c").with_mount_point("/app");
    /// assert_eq!(req.href(), "https://example.com/app/a%20b?c");
    /// ```
    pub fn href(&self) -> String {
        let mount_point = crate::redirect::as_url(self.mount_point());
        let path = super::rooted(mount_point + &sent_path(&self.0.env));
        let query = self.raw_query();
        let mark = if query.is_empty() { "" } else { "?" };
        [&self.origin(), &path, mark, query].concat()
    }

    /// Scheme, host, and the port unless it is the scheme's own: `http://localhost:3000`.
    pub fn origin(&self) -> String {
        let scheme = self.scheme();
        match self.authority() {
            (host, port) if port == self.default_port() => format!("{scheme}://{host}"),
            (host, port) => format!("{scheme}://{host}:{port}"),
        }
    }

    /// `http` or `https`.
    pub fn scheme(&self) -> &'static str {
        if self.is_secure() { "https" } else { "http" }
    }

    /// Whether the request reached the host over TLS.
    pub fn is_secure(&self) -> bool {
        // WAGI does not set `HTTPS`.
        self.0.env.get("HTTPS").eq_ignore_ascii_case("on")
            || self.0.env.get("X_FULL_URL").starts_with("https://")
    }

    /// The host's name, without the port. An IPv6 address keeps its brackets.
    pub fn host(&self) -> &str {
        self.authority().0
    }

    /// The port that the client addressed.
    pub fn port(&self) -> u16 {
        self.authority().1
    }

    /// The version of HTTP, or 1.1 if the host does not say.
    pub fn version(&self) -> Version {
        match self.0.env.get("SERVER_PROTOCOL") {
            "HTTP/0.9" => Version::HTTP_09,
            "HTTP/1.0" => Version::HTTP_10,
            "HTTP/2" | "HTTP/2.0" => Version::HTTP_2,
            "HTTP/3" | "HTTP/3.0" => Version::HTTP_3,
            _ => Version::HTTP_11,
        }
    }

    /// The client's address. Behind a proxy that is not in `trusted_proxies`, it is the proxy's.
    pub fn remote_addr(&self) -> Option<IpAddr> {
        self.0.env.get("REMOTE_ADDR").parse().ok()
    }

    fn default_port(&self) -> u16 {
        if self.is_secure() { 443 } else { 80 }
    }

    /// `Host` comes first, because WAGI's `SERVER_PORT` is wrong when `Host` has no port, and its
    /// `SERVER_NAME` is wrong for IPv6.
    fn authority(&self) -> (&str, u16) {
        let (host, port) = self.header("host").and_then(split_authority).unwrap_or_else(|| {
            let name = Some(self.0.env.get("SERVER_NAME")).filter(|name| is_host(name));
            (name.unwrap_or("localhost"), self.0.env.get("SERVER_PORT").parse().ok())
        });
        (host, port.unwrap_or_else(|| self.default_port()))
    }
}

/// Splits `host[:port]`, and refuses anything that would change the meaning of a URL.
fn split_authority(authority: &str) -> Option<(&str, Option<u16>)> {
    let (host, port) = match authority.rsplit_once(':') {
        Some((host, "")) => (host, None),
        Some((host, port)) if !authority.ends_with(']') => (host, Some(port.parse().ok()?)),
        _ => (authority, None),
    };
    is_host(host).then_some((host, port))
}

fn is_host(host: &str) -> bool {
    let only = |text: &str, others: &[u8]| {
        !text.is_empty()
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || others.contains(&byte))
    };
    match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) => only(address, b":."),
        None => only(host, b"-._~"),
    }
}
