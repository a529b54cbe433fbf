//! Key-value stores, for what must outlive a request. This needs the `kv` feature, and a Dayfly host.
//!
//! ```
//! use dayfly_sdk::kv::Store;
//! use dayfly_sdk::prelude::*;
//!
//! let app = App::new([post("/", |_| {
//!     let votes = Store::open("polls").increment("votes", 1)?;
//!     Ok(text(format!("{votes} so far")))
//! })]);
//!
//! app.handle(Request::new(Method::POST, "/"));
//! let res = app.handle(Request::new(Method::POST, "/"));
//! assert_eq!(res.body().as_bytes(), Some(&b"2 so far"[..]));
//! ```

#[cfg(target_os = "wasi")]
#[path = "host.rs"]
mod backend;
#[cfg(not(target_os = "wasi"))]
#[path = "memory.rs"]
mod backend;

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use http::StatusCode;

use crate::{Error, OrStatus, Result};

/// The most keys that the host lists at once.
const PAGE: usize = 1000;

/// A store that modules.toml grants with `stores = ["NAME"]`.
///
/// A key is 1 to 512 bytes without NUL. Each method is atomic. A failure is an [`Error`] whose
/// cause is a [`Fault`]: a 400 for a bad key, a 413 for too large a value, a 503 if the store is
/// unavailable, and otherwise a 500.
///
/// In a native build, stores live in memory, apart for each thread. So each test starts with empty
/// ones, and can fill and inspect those that its handlers use.
#[derive(Clone, Debug)]
pub struct Store {
    name: Cow<'static, str>,
}

impl Store {
    /// Names a store. This costs nothing, and cannot fail: one that is not granted fails when used.
    pub fn open(name: impl Into<Cow<'static, str>>) -> Self {
        Self { name: name.into() }
    }

    /// The value of `key`, unless it has none or has expired.
    ///
    /// ```
    /// # let store = dayfly_sdk::kv::Store::open("demo");
    /// store.set("colour", "green")?;
    /// assert_eq!(store.get("colour")?.unwrap(), b"green");
    /// store.delete("colour")?;
    /// assert_eq!(store.get("colour")?, None);
    /// # Ok::<(), dayfly_sdk::Error>(())
    /// ```
    #[track_caller]
    pub fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        settle(backend::get(&self.name, key))
    }

    /// Gives `key` a value that does not expire.
    #[track_caller]
    pub fn set(&self, key: &str, value: impl AsRef<[u8]>) -> Result<()> {
        settle(backend::set(&self.name, key, value.as_ref(), 0))
    }

    /// Gives `key` a value that is gone after `lifetime`.
    #[track_caller]
    pub fn set_expiring(
        &self,
        key: &str,
        value: impl AsRef<[u8]>,
        lifetime: Duration,
    ) -> Result<()> {
        settle(backend::set(&self.name, key, value.as_ref(), milliseconds(Some(lifetime))))
    }

    /// Removes `key`, if it is there.
    #[track_caller]
    pub fn delete(&self, key: &str) -> Result<()> {
        settle(backend::delete(&self.name, key))
    }

    /// Up to `limit` keys that start with `prefix` and come after `after`, in byte order. Pass `""`
    /// to start at the first, and the last key of one page to get the next. More than 1,000 keys
    /// take several calls, which are not atomic together.
    ///
    /// ```
    /// # let store = dayfly_sdk::kv::Store::open("demo");
    /// for key in ["note/2", "note/1", "other"] {
    ///     store.set(key, "")?;
    /// }
    /// assert_eq!(store.list("note/", "", 10)?, ["note/1", "note/2"]);
    /// assert_eq!(store.list("note/", "note/1", 10)?, ["note/2"]);
    /// # Ok::<(), dayfly_sdk::Error>(())
    /// ```
    #[track_caller]
    pub fn list(&self, prefix: &str, after: &str, limit: usize) -> Result<Vec<String>> {
        let mut keys: Vec<String> = Vec::new();
        loop {
            let (after, wanted) =
                (keys.last().map_or(after, |key| key), PAGE.min(limit - keys.len()));
            let page = settle(backend::list(&self.name, prefix, after, wanted))?;
            let is_last = page.len() < PAGE;
            keys.extend(page);
            if is_last || keys.len() == limit {
                return Ok(keys);
            }
        }
    }

    /// Adds to the decimal number under `key`, which is 0 if absent, and returns the sum. Any expiry
    /// stays as it was.
    #[track_caller]
    pub fn increment(&self, key: &str, by: i64) -> Result<i64> {
        settle(backend::increment(&self.name, key, by))
    }

    /// Gives `key` the `new` value only if it now has the `expected` one, and says whether it did.
    /// `None` stands for no value, on either side.
    ///
    /// ```
    /// # let store = dayfly_sdk::kv::Store::open("demo");
    /// let minute = Some(std::time::Duration::from_secs(60));
    /// assert!(store.compare_and_swap("lock", None, Some(b"mine"), minute)?);
    /// assert!(!store.compare_and_swap("lock", None, Some(b"yours"), minute)?);
    /// assert!(store.compare_and_swap("lock", Some(b"mine"), None, None)?);
    /// # Ok::<(), dayfly_sdk::Error>(())
    /// ```
    #[track_caller]
    pub fn compare_and_swap(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
        lifetime: Option<Duration>,
    ) -> Result<bool> {
        settle(backend::swap(&self.name, key, expected, new, milliseconds(lifetime)))
    }
}

/// JSON values. These need the Cargo feature `json`.
#[cfg(feature = "json")]
impl Store {
    /// The value of `key`, read as JSON. One that is not a `T` is a 500.
    ///
    /// ```
    /// # let store = dayfly_sdk::kv::Store::open("demo");
    /// store.set_json("scores", &[3, 1])?;
    /// assert_eq!(store.get_json("scores")?, Some(vec![3, 1]));
    /// # Ok::<(), dayfly_sdk::Error>(())
    /// ```
    #[track_caller]
    pub fn get_json<T: serde::de::DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        let Some(value) = self.get(key)? else { return Ok(None) };
        // Not serde's message, which quotes the data.
        let unfit =
            |_| format!("a value in {:?} is no `{}`", self.name, std::any::type_name::<T>());
        Ok(Some(serde_json::from_slice(&value).map_err(unfit)?))
    }

    /// Gives `key` a value in JSON that does not expire.
    #[track_caller]
    pub fn set_json(&self, key: &str, value: &impl serde::Serialize) -> Result<()> {
        self.set(key, serde_json::to_vec(value)?)
    }

    /// Gives `key` a value in JSON that is gone after `lifetime`.
    #[track_caller]
    pub fn set_json_expiring(
        &self,
        key: &str,
        value: &impl serde::Serialize,
        lifetime: Duration,
    ) -> Result<()> {
        self.set_expiring(key, serde_json::to_vec(value)?, lifetime)
    }
}

/// With this, ending a session revokes it on every host that shares the store.
#[cfg(feature = "session")]
impl crate::session::Store for Store {
    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        self.get(key)
    }

    fn set(&self, key: &str, value: &[u8], ttl: Duration) -> Result<()> {
        self.set_expiring(key, value, ttl)
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.delete(key)
    }

    fn replace(&self, key: &str, old: &[u8], new: &[u8], ttl: Duration) -> Result<bool> {
        self.compare_and_swap(key, Some(old), Some(new), Some(ttl))
    }
}

/// Zero means no expiry to the host, so a lifetime is at least 1.
fn milliseconds(lifetime: Option<Duration>) -> u64 {
    lifetime.map_or(0, |lifetime| u64::try_from(lifetime.as_millis()).unwrap_or(u64::MAX).max(1))
}

#[track_caller]
fn settle<T>(outcome: Result<T, Fault>) -> Result<T> {
    // Keys and values are most often made of what a client sent.
    let (status, message) = match outcome {
        Err(Fault::BadKey) => {
            (StatusCode::BAD_REQUEST, Some("The key is empty, too long or holds a NUL"))
        }
        Err(Fault::TooLarge) => {
            (StatusCode::PAYLOAD_TOO_LARGE, Some("The value is too large to store"))
        }
        Err(Fault::Unavailable) => (StatusCode::SERVICE_UNAVAILABLE, None),
        _ => (StatusCode::INTERNAL_SERVER_ERROR, None),
    };
    outcome.or_status(status).map_err(|error| message.into_iter().fold(error, Error::saying))
}

/// Why a store refused a call.
///
/// ```
/// use dayfly_sdk::kv::{Fault, Store};
///
/// let error = Store::open("demo").get("").unwrap_err();
/// assert_eq!(Fault::of(&error), Some(Fault::BadKey));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// The module's `stores` does not name it.
    NotGranted,
    /// The key is empty, over 512 bytes, or holds a NUL.
    BadKey,
    /// The value is over the store's `max_value`.
    TooLarge,
    /// The value is not a whole number, or the sum is out of range.
    NotANumber,
    /// The store has no more room.
    Full,
    /// The store is down or slow. A write may or may not have happened.
    Unavailable,
}

impl Fault {
    /// The fault behind an error, if a store caused it.
    pub fn of(error: &Error) -> Option<Self> {
        error.cause()?.downcast_ref().copied()
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotGranted => "the store is not in this module's `stores`",
            Self::BadKey => "a key must have 1 to 512 bytes, and no NUL",
            Self::TooLarge => "the value is over the store's `max_value`",
            Self::NotANumber => "the value is not a whole number, or the sum is out of range",
            Self::Full => "the store is full",
            Self::Unavailable => "the store is unavailable",
        })
    }
}

impl std::error::Error for Fault {}
