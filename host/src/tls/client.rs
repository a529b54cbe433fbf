//! The HTTP client behind outbound calls, registries and the admin commands.

use std::error::Error;

use reqwest::{Client, ClientBuilder, NoProxy, Proxy};
use rustls::CertificateError;

/// An HTTP client that trusts the system's roots, or those in `SSL_CERT_FILE`.
pub fn client(configure: impl Fn(ClientBuilder) -> ClientBuilder) -> reqwest::Result<Client> {
    super::install_provider();
    let builder = || configure(proxies().fold(Client::builder().no_proxy(), ClientBuilder::proxy));
    // On a system without any roots, plain HTTP must still work.
    builder().build().or_else(|_| builder().tls_certs_only([]).build())
}

/// Those that the environment names. A proxy's loopback is not ours, so that is never sent there.
fn proxies() -> impl Iterator<Item = Proxy> {
    let variable = |name: &str| std::env::var(name).or_else(|_| std::env::var(name.to_lowercase()));
    let exempt = variable("NO_PROXY").unwrap_or_default() + ",localhost,127.0.0.0/8,::1";
    let named = [
        variable("HTTP_PROXY").map(Proxy::http),
        variable("HTTPS_PROXY").map(Proxy::https),
        variable("ALL_PROXY").map(Proxy::all),
    ];
    named.into_iter().flatten().flatten().map(move |p| p.no_proxy(NoProxy::from_string(&exempt)))
}

/// Why a call failed, without its URL, which may hold a secret.
pub fn explain(error: &reqwest::Error) -> String {
    let Some(fault) = certificate_fault(error) else {
        return match causes(error).skip(1).last() {
            Some(cause) => cause.to_string(),
            None => "the request could not be made".into(),
        };
    };
    let names = |word| format!("{fault:?}").contains(word);
    match fault {
        CertificateError::UnknownIssuer | CertificateError::BadSignature => {
            "its certificate is not trusted; if it is self-signed or from a private authority, \
             set SSL_CERT_FILE to that certificate"
                .into()
        }
        _ if names("CaUsedAsEndEntity") => {
            "its certificate is marked as an authority's, as self-signed ones from `openssl req -x509` \
             are; make it with `-addext basicConstraints=critical,CA:FALSE` and a subjectAltName, \
             and set SSL_CERT_FILE to it"
                .into()
        }
        _ if names("UnsupportedCertVersion") => format!("its certificate {}", super::VERSION_1),
        _ if names("NotValidForName") => format!("{fault}; the name must be in its subjectAltName"),
        _ => format!("its certificate is not valid: {fault}"),
    }
}

pub fn certificate_fault(error: &reqwest::Error) -> Option<&CertificateError> {
    causes(error).find_map(|cause| match cause.downcast_ref() {
        Some(rustls::Error::InvalidCertificate(fault)) => Some(fault),
        _ => None,
    })
}

fn causes<'a>(error: &'a reqwest::Error) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error as &(dyn Error + 'static)), |&error| {
        // An I/O error gives as its source not the error that it wraps, but that one's source.
        match error.downcast_ref::<std::io::Error>() {
            Some(error) => error.get_ref().map(|inner| inner as _),
            None => error.source(),
        }
    })
}
