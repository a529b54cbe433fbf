//! How much a form may hold.

use http::StatusCode;

use crate::{Error, Result};

const MIB: u64 = 1024 * 1024;

/// How much a multipart form may hold. More is a 413 that names the limit.
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// use dayfly_sdk::multipart::Limits;
///
/// const AVATAR: Limits = Limits::new().with_file_bytes(200_000).with_parts(3);
///
/// let route = post("/avatar", |req| {
///     Ok(text(format!("{} files", req.multipart_within(AVATAR)?.files().len())))
/// });
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Limits {
    body_bytes: u64,
    file_bytes: u64,
    text_bytes: u64,
    parts: usize,
}

impl Limits {
    /// A body of 16 MiB, with 1,000 parts and 1 MiB in each text field.
    pub const fn new() -> Self {
        Self { body_bytes: 16 * MIB, file_bytes: u64::MAX, text_bytes: MIB, parts: 1000 }
    }

    /// Sets the size of the whole body.
    pub const fn with_body_bytes(self, body_bytes: u64) -> Self {
        Self { body_bytes, ..self }
    }

    /// Sets the size of each file, which otherwise only the body's bounds.
    pub const fn with_file_bytes(self, file_bytes: u64) -> Self {
        Self { file_bytes, ..self }
    }

    /// Sets the size of each text field.
    pub const fn with_text_bytes(self, text_bytes: u64) -> Self {
        Self { text_bytes, ..self }
    }

    /// Sets the number of text fields and files together.
    pub const fn with_parts(self, parts: usize) -> Self {
        Self { parts, ..self }
    }

    pub(super) fn check_body(&self, length: u64) -> Result<()> {
        within(length, self.body_bytes, "bytes", || "The form".into())
    }

    pub(super) fn check_parts(&self, count: usize) -> Result<()> {
        within(count as u64, self.parts as u64, "parts", || "The form".into())
    }

    pub(super) fn check_file(&self, name: &str, content: &[u8]) -> Result<()> {
        within(content.len() as u64, self.file_bytes, "bytes", || format!("The file in `{name}`"))
    }

    pub(super) fn check_text(&self, name: &str, content: &[u8]) -> Result<()> {
        within(content.len() as u64, self.text_bytes, "bytes", || format!("The field `{name}`"))
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self::new()
    }
}

fn within(amount: u64, limit: u64, unit: &str, subject: impl FnOnce() -> String) -> Result<()> {
    if amount > limit {
        let message = format!("{} has more than {limit} {unit}", subject());
        return Err(Error::new(StatusCode::PAYLOAD_TOO_LARGE, message));
    }
    Ok(())
}
