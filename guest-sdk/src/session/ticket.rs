//! What the two kinds of session cookie have in common.
//!
//! A cookie is the name of its format, a dot, and unpadded URL-safe Base64. Browsers hold these
//! for weeks, so a format never changes: a new layout gets a new name.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::secret::Secrets;
use crate::{Error, Result};

/// A place for the data of sessions. `name` is the cookie's.
pub(super) trait Keeper {
    /// Keeps the data, and returns the value of the cookie.
    fn issue(
        &self,
        secrets: &Secrets<'_>,
        name: &str,
        lifetime: Lifetime,
        json: &[u8],
    ) -> Result<String>;

    /// Puts new data in place of the old, and returns the value of the cookie. Gives `None` if the
    /// session no longer has the old.
    fn change(
        &self,
        secrets: &Secrets<'_>,
        name: &str,
        ticket: &Ticket,
        old_and_new: [&[u8]; 2],
    ) -> Result<Option<String>>;

    /// What a cookie holds, if it was issued under this name and one of these secrets.
    fn open(&self, secrets: &Secrets<'_>, name: &str, value: &str) -> Option<Ticket>;

    fn data(&self, ticket: &Ticket) -> Result<Option<Vec<u8>>>;

    fn revoke(&self, ticket: &Ticket) -> Result<()>;
}

/// The inside of a genuine cookie.
pub(super) struct Ticket {
    pub(super) lifetime: Lifetime,
    /// The data, or the id under which a store has it.
    pub(super) content: Vec<u8>,
}

impl Ticket {
    /// The start and the age as big-endian 64-bit numbers, then the content.
    pub(super) fn write(lifetime: Lifetime, content: &[u8]) -> Vec<u8> {
        [&lifetime.start.to_be_bytes(), &lifetime.age.to_be_bytes(), content].concat()
    }

    pub(super) fn read(bytes: &[u8]) -> Option<Self> {
        let (start, rest) = bytes.split_first_chunk()?;
        let (age, content) = rest.split_first_chunk()?;
        let (start, age) = (u64::from_be_bytes(*start), u64::from_be_bytes(*age));
        Some(Self { lifetime: Lifetime { start, age }, content: content.to_vec() })
    }
}

/// In seconds, the start since 1970.
#[derive(Clone, Copy)]
pub(super) struct Lifetime {
    start: u64,
    age: u64,
}

impl Lifetime {
    pub(super) fn starting_now(age: Duration) -> Result<Self> {
        match age.as_secs() {
            0 => Err(Error::unlocated("the age of a session must be at least one second")),
            age => Ok(Self { start: now(), age }),
        }
    }

    pub(super) fn age(self) -> Duration {
        Duration::from_secs(self.age)
    }

    /// At least a second.
    pub(super) fn left(self) -> Duration {
        Duration::from_secs(self.age.saturating_sub(now().saturating_sub(self.start)).max(1))
    }

    /// A start in the future counts as running: it comes from a host whose clock is ahead.
    pub(super) fn is_running(self, max_age: Duration) -> bool {
        now().saturating_sub(self.start) < self.age.min(max_age.as_secs())
    }
}

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

pub(super) fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| format!("no random bytes: {error}"))?;
    Ok(bytes)
}

pub(super) fn encode(format: &str, bytes: &[u8]) -> String {
    format!("{format}.{}", URL_SAFE_NO_PAD.encode(bytes))
}

pub(super) fn decode(format: &str, value: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(value.strip_prefix(format)?.strip_prefix('.')?).ok()
}
