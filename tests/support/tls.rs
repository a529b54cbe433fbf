//! Certificates, and a full HTTP client for TLS and HTTP/2.

use super::{PATIENCE, Site};

pub struct Certificate {
    pub pem: String,
    pub key: String,
}

impl Certificate {
    /// Self-signed, for 127.0.0.1.
    pub fn new() -> Self {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        Self { pem: made.cert.pem(), key: made.signing_key.serialize_pem() }
    }

    /// A client that trusts this certificate alone.
    pub fn client(&self) -> reqwest::ClientBuilder {
        http_client().tls_certs_only([reqwest::Certificate::from_pem(self.pem.as_bytes()).unwrap()])
    }
}

impl Site {
    pub fn with_tls(self, certificate: &Certificate) -> Self {
        let site = self.file("cert.pem", &certificate.pem).file("key.pem", &certificate.key);
        site.args(&["--tls-cert", "cert.pem", "--tls-key", "key.pem"])
    }
}

pub fn http_client() -> reqwest::ClientBuilder {
    #[allow(deprecated, reason = "it is the provider that the host is built with")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    reqwest::Client::builder().no_proxy().timeout(PATIENCE).tls_certs_only([])
}

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(future)
}
