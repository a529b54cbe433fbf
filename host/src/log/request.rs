//! The id that ties a request's log lines, its guest and its error reply together.

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

tokio::task_local! {
    static CURRENT: RequestId;
}

thread_local! {
    static SEQUENCE: Cell<u64> = Cell::new(RandomState::new().hash_one(0));
}

/// Unique, but no secret.
#[derive(Clone)]
pub enum RequestId {
    Own([u8; 16]),
    FromProxy(Arc<str>),
}

impl RequestId {
    pub fn new() -> Self {
        // SplitMix64: a thread's ids do not repeat, and no two threads share a counter.
        let mut bits = SEQUENCE.get().wrapping_add(0x9E37_79B9_7F4A_7C15);
        SEQUENCE.set(bits);
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        Self::Own(std::array::from_fn(|digit| {
            b"0123456789abcdef"[(bits >> (4 * digit)) as usize & 15]
        }))
    }

    pub fn from_proxy(text: &str) -> Option<Self> {
        let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        ((1..=64).contains(&text.len()) && text.bytes().all(plain))
            .then(|| Self::FromProxy(text.into()))
    }

    pub fn current() -> Option<Self> {
        CURRENT.try_with(Self::clone).ok()
    }

    /// Makes this the current id while `work` runs, or is dropped.
    pub fn scope<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        CURRENT.scope(self, work)
    }

    /// As `scope`, for work that does not wait.
    pub fn during(self, work: impl FnOnce()) {
        CURRENT.sync_scope(self, work);
    }

    pub fn as_str(&self) -> &str {
        match self {
            Self::Own(digits) => str::from_utf8(digits).unwrap_or_default(),
            Self::FromProxy(text) => text,
        }
    }
}
