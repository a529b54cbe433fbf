//! Key-value stores: the one place, besides volumes, where a guest's state outlives its request.

mod embedded;
mod redis;

use std::path::PathBuf;
use std::time::Duration;

pub use embedded::{close_all, close_unused};

use crate::config::StoreLimits;

pub const MAX_KEY: usize = 512;
pub const MAX_PAGE: usize = 1000;

/// Where a store is. It is not `Debug`, as a URL may hold a password.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Location {
    File(PathBuf),
    Redis(String),
}

pub struct Store {
    pub name: String,
    pub limits: StoreLimits,
    backend: Backend,
}

enum Backend {
    Embedded(embedded::Embedded),
    Redis(Box<redis::Redis>),
}

/// Each is atomic.
pub enum Operation {
    Get {
        key: String,
    },
    Set {
        key: String,
        value: Vec<u8>,
        lifetime: Option<Duration>,
    },
    Delete {
        key: String,
    },
    /// The first `limit` keys, in byte order, that start with `prefix` and come after `after`.
    List {
        prefix: String,
        after: String,
        limit: usize,
    },
    /// The value is a decimal number, and 0 if absent. Its expiry stays.
    Increment {
        key: String,
        by: i64,
    },
    /// `None` stands for no value, on either side.
    Swap {
        key: String,
        expected: Option<Vec<u8>>,
        value: Option<Vec<u8>>,
        lifetime: Option<Duration>,
    },
}

impl Operation {
    fn only_reads(&self) -> bool {
        matches!(self, Self::Get { .. } | Self::List { .. })
    }
}

pub enum Answer {
    Done,
    /// There is no such key, or it has not the expected value.
    No,
    Value(Vec<u8>),
    Keys(Vec<String>),
    Number(i64),
}

#[derive(Clone)]
pub enum Error {
    NotANumber,
    Full,
    /// A write may or may not have happened.
    Unavailable(String),
}

impl Store {
    /// Opens nothing yet, so a store that is down does not stop a load.
    pub fn new(name: &str, location: &Location, limits: &StoreLimits) -> Result<Self, String> {
        let backend = match location {
            Location::File(path) => {
                Backend::Embedded(embedded::Embedded::new(path, limits.max_size))
            }
            Location::Redis(url) => {
                Backend::Redis(Box::new(redis::Redis::new(url, name, limits.timeout)?))
            }
        };
        Ok(Self { name: name.to_owned(), limits: limits.clone(), backend })
    }

    pub async fn run(&self, operation: Operation) -> Result<Answer, Error> {
        if let Backend::Embedded(store) = &self.backend
            && let Some(answer) = store.try_at_once(&operation)
        {
            return Ok(answer);
        }
        // Boxed, so that a read which needs no wait does not carry its size.
        Box::pin(self.wait_for(operation)).await
    }

    async fn wait_for(&self, operation: Operation) -> Result<Answer, Error> {
        let run = async {
            match &self.backend {
                Backend::Embedded(store) => store.run(operation).await,
                Backend::Redis(store) => store.run(operation).await,
            }
        };
        tokio::time::timeout(self.limits.timeout, run).await.unwrap_or_else(|_| {
            if let Backend::Redis(store) = &self.backend {
                store.disconnect();
            }
            let limit = humantime::format_duration(self.limits.timeout);
            Err(Error::Unavailable(format!("no answer within its `timeout` of {limit}")))
        })
    }
}
