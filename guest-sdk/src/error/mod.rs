//! Failures, and how they become responses.

mod boxed;

use std::borrow::Cow;
use std::error::Error as StdError;
use std::fmt;
use std::panic::Location;

use http::StatusCode;

use crate::log;

/// A `Result` whose error is [`Error`] unless another is named.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure in a handler or in middleware: a status, a message for the client, and perhaps a
/// cause for the log.
///
/// `?` turns any other error into a 500 whose cause is logged, with the line of the `?`, and not
/// sent. `Display` shows only the message, so it is safe in a response; `Debug` shows everything.
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// fn report(req: Request) -> Result<Response> {
///     if req.query("year").is_none() {
///         return Err(Error::new(StatusCode::BAD_REQUEST, "Which year?"));
///     }
///     Ok(text(std::fs::read_to_string("no-such-report.txt")?))
/// }
///
/// let app = App::new([get("/", report)]);
/// assert_eq!(app.handle(Request::new(Method::GET, "/")).into_text()?, "Which year?");
/// assert_eq!(app.handle(Request::new(Method::GET, "/?year=2001")).status(), 500);
/// # Ok::<(), Error>(())
/// ```
pub struct Error(Box<Inner>);

struct Inner {
    status: StatusCode,
    message: Option<Cow<'static, str>>,
    cause: Option<Box<dyn StdError>>,
    location: Option<&'static Location<'static>>,
    logged: bool,
}

impl Error {
    /// An error that answers with this status and this message, as plain text.
    #[track_caller]
    pub fn new(status: StatusCode, message: impl Into<Cow<'static, str>>) -> Self {
        Self::build(status, Some(message.into()), None, Some(Location::caller()))
    }

    /// A 500 for which no line of the SDK would tell the reader anything.
    pub(crate) fn unlocated(cause: impl Into<Box<dyn StdError>>) -> Self {
        Self::build(StatusCode::INTERNAL_SERVER_ERROR, None, Some(cause.into()), None)
    }

    /// As [`unlocated`](Self::unlocated), with any status.
    #[cfg(all(feature = "client", any(test, all(target_os = "wasi", target_env = "p1"))))]
    pub(crate) fn caused(status: StatusCode, cause: String) -> Self {
        Self::build(status, None, Some(cause.into()), None)
    }

    /// Replaces what the client is told.
    #[cfg(feature = "kv")]
    pub(crate) fn saying(mut self, message: &'static str) -> Self {
        self.0.message = Some(message.into());
        self
    }

    fn build(
        status: StatusCode,
        message: Option<Cow<'static, str>>,
        cause: Option<Box<dyn StdError>>,
        location: Option<&'static Location<'static>>,
    ) -> Self {
        Self(Box::new(Inner { status, message, cause, location, logged: false }))
    }

    /// The status of the response.
    pub fn status(&self) -> StatusCode {
        self.0.status
    }

    /// What the client may be told: the message given to [`new`](Self::new), or else the name of
    /// the status.
    pub fn message(&self) -> &str {
        self.0.message.as_deref().or(self.0.status.canonical_reason()).unwrap_or("Error")
    }

    /// The error that this was made from. An error handler can `downcast_ref` it.
    pub fn cause(&self) -> Option<&(dyn StdError + 'static)> {
        self.0.cause.as_deref()
    }

    /// Everything known, on one line for the log.
    pub(crate) fn details(&self) -> impl fmt::Display {
        fmt::from_fn(move |f| {
            f.write_str("error")?;
            if let Some(location) = self.0.location {
                write!(f, " at {location}")?;
            }
            if self.0.message.is_some() || self.0.cause.is_none() {
                write!(f, ": {self}")?;
            }
            std::iter::successors(self.cause(), |&cause| cause.source())
                .try_for_each(|cause| write!(f, ": {cause}"))
        })
    }

    pub(crate) fn log_once(&mut self) {
        if self.0.status.is_server_error() && !std::mem::replace(&mut self.0.logged, true) {
            log(self.details());
        }
    }
}

// This bound, not `E: StdError`, also admits `anyhow::Error`, boxed errors and strings.
#[cfg(not(feature = "boxed-error"))]
impl<E: Into<Box<dyn StdError>>> From<E> for Error {
    #[track_caller]
    fn from(cause: E) -> Self {
        let status = StatusCode::INTERNAL_SERVER_ERROR;
        Self::build(status, None, Some(cause.into()), Some(Location::caller()))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.message())
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.0.status.as_str(), self.details())
    }
}

/// Gives a status to a failed `Result` or a missing `Option`.
///
/// ```
/// # use dayfly_sdk::prelude::*;
/// let app = App::new([get("/planets/<index>", |req| {
///     let index: usize = req.param("index").parse().or_status(StatusCode::BAD_REQUEST)?;
///     let planet = ["Mercury", "Venus"].get(index).or_status(StatusCode::NOT_FOUND)?;
///     Ok(text(*planet))
/// })]);
///
/// assert_eq!(app.handle(Request::new(Method::GET, "/planets/x")).status(), 400);
/// assert_eq!(app.handle(Request::new(Method::GET, "/planets/9")).status(), 404);
/// ```
pub trait OrStatus<T>: sealed::Sealed {
    /// Turns failure into an [`Error`] with this status. The cause is kept, and not sent.
    fn or_status(self, status: StatusCode) -> Result<T>;
}

impl<T, E: Into<Error>> OrStatus<T> for Result<T, E> {
    #[track_caller]
    fn or_status(self, status: StatusCode) -> Result<T> {
        let location = Location::caller();
        self.map_err(|error| {
            let mut error = error.into();
            error.0.status = status;
            error.0.location = Some(location);
            error
        })
    }
}

impl<T> OrStatus<T> for Option<T> {
    #[track_caller]
    fn or_status(self, status: StatusCode) -> Result<T> {
        let location = Location::caller();
        self.ok_or_else(|| Error::build(status, None, None, Some(location)))
    }
}

mod sealed {
    pub trait Sealed {}
    impl<T, E> Sealed for Result<T, E> {}
    impl<T> Sealed for Option<T> {}
}
