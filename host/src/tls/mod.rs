//! TLS, by rustls with ring.

/// The start of every HTTP client that the host makes.
pub fn client() -> reqwest::ClientBuilder {
    #[allow(deprecated, reason = "the other provider makes every build much longer")]
    // It fails only if it has been done before.
    let _ = rustls::crypto::ring::default_provider().install_default();
    reqwest::Client::builder()
}
