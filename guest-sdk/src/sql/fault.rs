//! Why a statement failed.

use std::fmt;

use crate::{Error, OrStatus, Result, StatusCode};

/// Why a database refused a call. The log has the database's own words.
///
/// ```
/// use dayfly_sdk::sql::{Database, Fault};
///
/// let script = "CREATE TABLE users (name UNIQUE); INSERT INTO users VALUES ('a'), ('a')";
/// let error = Database::open("demo").execute_script(script).unwrap_err();
/// assert_eq!(Fault::of(&error), Some(Fault::Constraint));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// The module's `databases` does not name it.
    NotGranted,
    /// A row would break a constraint, such as UNIQUE or a foreign key.
    Constraint,
    /// Another transaction was in the way. This one may be tried again.
    Busy,
    /// The database is down or slow. A write may or may not have happened.
    Unavailable,
    /// A row does not fit the type that was asked for.
    Mismatch,
    /// The statement is wrong, or over a limit.
    Statement,
}

impl Fault {
    /// The fault behind an error, if a database caused it.
    pub fn of(error: &Error) -> Option<Self> {
        error.cause()?.downcast_ref().map(|Failure(fault, _)| *fault)
    }
}

#[derive(Debug)]
pub(super) struct Failure(pub(super) Fault, pub(super) String);

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.1)
    }
}

impl std::error::Error for Failure {}

impl serde::de::Error for Failure {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self(Fault::Mismatch, message.to_string())
    }

    // Serde's own message would put the data in the log.
    fn invalid_type(_: serde::de::Unexpected<'_>, expected: &dyn serde::de::Expected) -> Self {
        Self::custom(format_args!("it is not {expected}"))
    }
}

#[track_caller]
pub(super) fn settle<T>(outcome: Result<T, Failure>) -> Result<T> {
    let status = match outcome {
        Err(Failure(Fault::Busy | Fault::Unavailable, _)) => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    };
    outcome.or_status(status)
}
