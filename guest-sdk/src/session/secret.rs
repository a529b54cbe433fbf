//! The operator's secrets, and the keys made from them.

use hkdf::Hkdf;
use sha2::Sha256;

use crate::{Error, Request, Result};

const MIN_LENGTH: usize = 32;

/// At least one secret, the current one first.
pub(super) struct Secrets<'a>(Vec<&'a str>);

impl<'a> Secrets<'a> {
    pub(super) fn read(req: &'a Request, variable: &str) -> Result<Self> {
        let listed = req.env(variable).unwrap_or_default();
        let secrets: Vec<_> = listed.split(',').flat_map(str::split_ascii_whitespace).collect();
        let problem = if variable.starts_with("HTTP_") {
            "is one that clients can set, with a header; choose another name"
        } else if secrets.is_empty() {
            "is not set; put the output of `openssl rand -hex 32` in the module's `environment`"
        } else if secrets.iter().any(|secret| secret.len() < MIN_LENGTH) {
            "has a secret of under 32 bytes; make one with `openssl rand -hex 32`"
        } else {
            return Ok(Self(secrets));
        };
        // A name as long as a secret may be the secret itself, given by mistake.
        let shown = match variable.len() {
            ..MIN_LENGTH => variable.to_owned(),
            _ => format!("{variable:.4}…"),
        };
        Err(Error::unlocated(format!("the session secret's variable `{shown}` {problem}")))
    }

    pub(super) fn current_key(&self, format: &str) -> [u8; 32] {
        key(self.0[0], format)
    }

    pub(super) fn keys(&self, format: &str) -> impl Iterator<Item = [u8; 32]> {
        self.0.iter().map(move |secret| key(secret, format))
    }
}

/// Each format has a key of its own, so that a cookie of one can never pass for another.
fn key(secret: &str, format: &str) -> [u8; 32] {
    let mut key = [0; 32];
    Hkdf::<Sha256>::new(Some(b"dayfly session"), secret.as_bytes())
        .expand(format.as_bytes(), &mut key)
        .expect("HKDF gives up to 255 blocks, and this is one");
    key
}
