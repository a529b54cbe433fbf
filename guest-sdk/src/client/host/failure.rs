//! Why an exchange failed, as a status for the client and words for the log.

use http::StatusCode;

use crate::Error;
use crate::client::Outbound;

pub(super) const TOO_SMALL: u32 = 4;

pub(super) enum Failure {
    /// What an import returned.
    Code(u32),
    /// The part of the response that cannot be read.
    Malformed(&'static str),
}

impl From<u32> for Failure {
    fn from(code: u32) -> Self {
        Self::Code(code)
    }
}

impl Failure {
    pub(super) fn explain(self, request: &Outbound) -> Error {
        let origin = request.origin().unwrap_or_default();
        let status = match self {
            Self::Code(11) | Self::Malformed(_) => StatusCode::BAD_GATEWAY,
            Self::Code(13) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Code(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let reason = match self {
            Self::Malformed(part) => &format!("cannot read the response's {part}"),
            Self::Code(1) => "the host does not know the response's handle",
            Self::Code(2) => "the module exports no memory",
            Self::Code(3) => "the host could not write to the module's memory",
            Self::Code(TOO_SMALL) => "a buffer is too small, or outside the module's memory",
            Self::Code(5) => "the response has no such header",
            Self::Code(6) => "the URL, the method or a header is not UTF-8",
            Self::Code(7) => &format!(
                "denied: add \"{origin}\" to this module's `allowed_hosts`, \
                 and any origin that it redirects to"
            ),
            Self::Code(8) => "the host refuses the method",
            Self::Code(9) => "the host cannot encode a header",
            Self::Code(10) => "the host cannot parse the URL, or an entry of `allowed_hosts`",
            Self::Code(11) => {
                "the server cannot be reached, or its response is broken or over the host's cap"
            }
            Self::Code(12) => "the host had an internal failure",
            Self::Code(13) => "too many requests are open; see `http_max_concurrency`",
            Self::Code(code) => &format!("the host returned the unknown code {code}"),
        };
        Error::caused(status, format!("{} {origin}: {reason}", request.method()))
    }
}
