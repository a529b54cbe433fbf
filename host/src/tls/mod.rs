//! TLS, by rustls with ring.

mod identity;

pub use identity::Identity;
use reqwest::{Client, ClientBuilder};

#[allow(deprecated, reason = "the other provider makes every build much longer")]
fn provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// reqwest takes its provider from the process.
pub fn install_provider() {
    // It fails only if it has been done before.
    let _ = provider().install_default();
}

/// An HTTP client that trusts the system's roots, or those in `SSL_CERT_FILE`.
pub fn client(configure: impl Fn(ClientBuilder) -> ClientBuilder) -> reqwest::Result<Client> {
    install_provider();
    // On a system without any roots, plain HTTP must still work.
    configure(Client::builder())
        .build()
        .or_else(|_| configure(Client::builder()).tls_certs_only([]).build())
}
